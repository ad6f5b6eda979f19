//! Takes secrets out of text that somebody else wrote.
//!
//! [`Redactor`] finds the secrets of a tree in a message. [`OutputRedactor`] builds on it for files
//! that were made from the tree, where a secret may stand in part or in another form.

mod encodings;
mod escapes;
mod fragments;
mod output;

use std::collections::{BTreeSet, HashSet};
use std::fmt;
use std::ops::Range;

use self::encodings::{Decoded, decodings};
use self::fragments::Fragments;
pub use self::output::OutputRedactor;
use crate::value::convert::parse_integer;
use crate::value::ser::MASK;
use crate::{Value, View};

/// A shorter secret, such as `1`, would be found within too many other words.
const TELLING_LENGTH: usize = 4;
const LONGEST_SMALL_NUMBER: usize = 5;
const WITHHELD: &str = "the reason is withheld, since it may quote a secret";

/// The secrets of a tree, in each form in which a message may quote them.
#[derive(Default)]
pub struct Redactor {
    texts: HashSet<String>,
    lengths: BTreeSet<usize>,
    fragments: Fragments,
}

/// The secrets that were found in one message.
struct SecretsFound {
    /// The places that are surely secrets, in order.
    values: Vec<Range<usize>>,
    /// Whether the message also has a secret that may be its own wording.
    has_possible_wording: bool,
}

impl fmt::Debug for Redactor {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("Redactor")
    }
}

impl Redactor {
    /// Knows the secrets in these trees that are long enough to be told from other words.
    pub fn new<'a>(trees: impl IntoIterator<Item = &'a Value>) -> Self {
        let mut redactor = Self::default();
        for tree in trees {
            redactor.learn(tree, TELLING_LENGTH);
        }
        redactor
    }

    /// Returns `message` without secrets, whether whole, in part or encoded. Those of `subject`, which it is about,
    /// count however short they are.
    ///
    /// A secret that is a plain word or a small number may stand in a message by chance, and to mask
    /// it there would give it away. Such a message is withheld whole, unless it has the subject in quotes
    /// or the secret as the password of a URL.
    pub fn message(&self, message: &str, subject: Option<&Value>) -> String {
        let SecretsFound { values, has_possible_wording } = self.find(message, subject);
        if has_possible_wording { WITHHELD.to_owned() } else { mask(message, &values) }
    }

    /// Like [`message`](Self::message), for a message whose wording is known to hold no secret. It is never withheld.
    pub fn worded_message(&self, message: &str, subject: Option<&Value>) -> String {
        mask(message, &self.find(message, subject).values)
    }

    /// Whether `text` is one whole secret, and cannot be a word that agrees with one by chance.
    pub fn is_surely_secret(&self, text: &str) -> bool {
        self.texts.contains(text) && !could_be_wording(text)
    }

    fn find(&self, message: &str, subject: Option<&Value>) -> SecretsFound {
        let mut of_subject = Self::default();
        if let Some(subject) = subject {
            of_subject.learn(subject, 1);
        }
        let mut places =
            find_places(message, |start| self.length_at(message, start).max(of_subject.length_at(message, start)));
        // Other forms are looked for only between the whole secrets, so that the text around those stays.
        for gap in gaps(&places, message.len()) {
            let text = &message[gap.clone()];
            for fragments in [&self.fragments, &of_subject.fragments] {
                let found = [fragments.encodings_in(text), fragments.parts_in(text)].concat();
                places.extend(found.into_iter().map(|place| gap.start + place.start..gap.start + place.end));
            }
        }
        let is_surely_a_value = |place: &Range<usize>| {
            let text = &message[place.clone()];
            !could_be_wording(text)
                || is_in_url(message, place)
                || (is_quoted(message, place) && of_subject.texts.contains(text))
        };
        let (values, possible_wording): (Vec<_>, Vec<_>) = joined(places).into_iter().partition(is_surely_a_value);
        SecretsFound { values, has_possible_wording: !possible_wording.is_empty() }
    }

    fn learn(&mut self, value: &Value, shortest: usize) {
        for child in value.children() {
            self.learn(child, shortest);
        }
        // To mask `true` would tell as much as to show it.
        if !value.contains_secret() || matches!(value.view(), View::Bool(_)) {
            return;
        }
        let Some(text) = value.to_text() else { return };
        if text.len() < shortest {
            return;
        }
        if let Some(number) = parse_integer(&text).map(|number| number.to_string())
            && number.len() >= shortest
        {
            self.add(number);
        }
        self.learn_text(&text);
        self.learn_decoded(&text);
        // A client that connects with a URL often quotes it in another form, or only its password.
        if let Some(UrlWithPassword { password, .. }) = UrlWithPassword::parse(&text)
            && password.len() >= TELLING_LENGTH
        {
            self.learn_text(password);
            self.learn_decoded(password);
        }
    }

    fn learn_text(&mut self, text: &str) {
        let guarded = UrlWithPassword::parse(text).map_or_else(|| text.to_owned(), |url| url.without_server());
        self.fragments.learn(guarded.as_bytes());
        // The protocols of Windows and SQL Server send a password in UTF-16.
        self.fragments.learn(&guarded.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<u8>>());
        for line in text.lines().map(str::trim).filter(|line| line.len() >= TELLING_LENGTH) {
            self.add(line.to_owned());
        }
        for quoted in [format!("{text:?}"), serde_json::Value::from(text).to_string()] {
            self.add(quoted[1..quoted.len() - 1].to_owned());
        }
        self.add(text.escape_debug().to_string());
        self.add(text.escape_default().to_string());
        self.add(text.as_bytes().escape_ascii().to_string());
        if text.len() >= TELLING_LENGTH {
            self.add(text.to_lowercase());
            self.add(text.to_uppercase());
        }
        self.add(text.to_owned());
    }

    /// A secret that is stored in an encoding is decoded before it is used, and may be quoted so.
    fn learn_decoded(&mut self, text: &str) {
        let encoded = text.trim().trim_end_matches('=');
        for Decoded { place, bytes } in decodings(encoded) {
            if place.len() < encoded.len() || bytes.len() < TELLING_LENGTH {
                continue;
            }
            match std::str::from_utf8(&bytes) {
                Ok(decoded) => self.learn_text(decoded),
                Err(_) => self.fragments.learn(&bytes),
            }
        }
    }

    fn add(&mut self, text: String) {
        self.lengths.insert(text.len());
        self.texts.insert(text);
    }

    /// The length of the longest secret at `start`. A very short one must be a word by itself.
    fn length_at(&self, text: &str, start: usize) -> Option<usize> {
        let is_secret = |&length: &usize| {
            let place = start..start + length;
            text.get(place.clone()).is_some_and(|found| self.texts.contains(found))
                && (length >= TELLING_LENGTH || is_word(text, &place))
        };
        self.lengths.range(..=text.len() - start).rev().copied().find(is_secret)
    }
}

/// A URL such as `postgres://user:password@host/path`, cut around its login.
struct UrlWithPassword<'a> {
    /// The scheme, and any text that stands before the URL.
    before_login: &'a str,
    password: &'a str,
    after_login: &'a str,
}

impl<'a> UrlWithPassword<'a> {
    fn parse(text: &'a str) -> Option<Self> {
        let (before_login, rest) = text.split_once("://")?;
        let (login, after_login) = rest.rsplit_once('@')?;
        Some(Self { before_login, password: login.split_once(':')?.1, after_login })
    }

    /// The text without its scheme, user and host. A message may show those, since they say which call failed.
    fn without_server(&self) -> String {
        let is_in_server = |letter: char| letter.is_alphanumeric() || ".-_:".contains(letter);
        let before = self.before_login.trim_end_matches(is_in_server);
        let after = self.after_login.trim_start_matches(is_in_server);
        [before, self.password, after].join("\n")
    }
}

/// Where a text of this `length` has none of these ordered `places`.
fn gaps(places: &[Range<usize>], length: usize) -> Vec<Range<usize>> {
    let starts = std::iter::once(0).chain(places.iter().map(|place| place.end));
    let ends = places.iter().map(|place| place.start).chain([length]);
    starts.zip(ends).map(|(start, end)| start..end).collect()
}

/// Where `text` has a secret, given the length of the one at each offset. Places that overlap are joined.
fn find_places(text: &str, length_at: impl Fn(usize) -> Option<usize>) -> Vec<Range<usize>> {
    joined(text.char_indices().filter_map(|(start, _)| Some(start..start + length_at(start)?)).collect())
}

/// Puts `places` in order, and joins those that overlap.
fn joined(mut places: Vec<Range<usize>>) -> Vec<Range<usize>> {
    places.sort_by_key(|place| place.start);
    let mut joined = Vec::<Range<usize>>::new();
    for place in places {
        match joined.last_mut() {
            Some(last) if place.start < last.end => last.end = last.end.max(place.end),
            _ => joined.push(place),
        }
    }
    joined
}

/// Where `text` has a run of the letters that `belongs` accepts.
fn runs(text: &str, belongs: fn(char) -> bool) -> impl Iterator<Item = Range<usize>> {
    let is_separator = move |letter: char| !belongs(letter);
    let places = text.split_inclusive(is_separator).scan(0, move |offset, piece| {
        let start = *offset;
        *offset += piece.len();
        Some(start..start + piece.trim_end_matches(is_separator).len())
    });
    places.filter(|place| !place.is_empty())
}

fn mask(text: &str, places: &[Range<usize>]) -> String {
    let mut masked = text.to_owned();
    for place in places.iter().rev() {
        masked.replace_range(place.clone(), MASK);
    }
    masked
}

fn is_word(text: &str, place: &Range<usize>) -> bool {
    !text[..place.start].ends_with(char::is_alphanumeric) && !text[place.end..].starts_with(char::is_alphanumeric)
}

/// Whether `place` is where a URL has its password, and so is none of the message's own words.
fn is_in_url(text: &str, place: &Range<usize>) -> bool {
    text[..place.start].ends_with(':') && text[place.end..].starts_with('@')
}

fn is_quoted(text: &str, place: &Range<usize>) -> bool {
    ['"', '\'', '`']
        .into_iter()
        .any(|quote| text[..place.start].ends_with(quote) && text[place.end..].starts_with(quote))
}

fn could_be_wording(text: &str) -> bool {
    let is_small_number = text.len() <= LONGEST_SMALL_NUMBER && text.bytes().all(|byte| byte.is_ascii_digit());
    is_small_number || text.chars().all(|letter| letter.is_alphabetic() || " _-".contains(letter))
}

/// Whether `word` is spelled as a sentence or a key would spell it, with no digit and no capital but the first.
fn is_plain_word(word: &str) -> bool {
    let rest = word.strip_prefix(char::is_uppercase).unwrap_or(word);
    rest.chars().all(|letter| (letter.is_alphabetic() && !letter.is_uppercase()) || "_-/".contains(letter))
}
