//! Takes secrets out of text that somebody else wrote.
//!
//! [`Redactor`] finds the secrets of a tree in a message. [`OutputRedactor`] builds on it for files
//! that were made from the tree, where a secret may stand in part or in another form.

mod output;

use std::collections::{BTreeSet, HashSet};
use std::fmt;
use std::ops::Range;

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
}

impl fmt::Debug for Redactor {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("Redactor")
    }
}

impl Redactor {
    /// Knows the secrets in `root` that are long enough to be told from other words.
    pub fn new(root: &Value) -> Self {
        let mut redactor = Self::default();
        redactor.learn(root, TELLING_LENGTH);
        redactor
    }

    /// Returns `message` without secrets. Those of `subject`, which it is about, count however short they are.
    ///
    /// A secret that is a plain word or a small number may stand in a message by chance, and to mask
    /// it there would give it away. Such a message is withheld whole, unless it has the subject in quotes
    /// or the secret as the password of a URL.
    pub fn message(&self, message: &str, subject: Option<&Value>) -> String {
        let mut of_subject = Self::default();
        if let Some(subject) = subject {
            of_subject.learn(subject, 1);
        }
        let places =
            find_places(message, |start| self.length_at(message, start).max(of_subject.length_at(message, start)));
        let is_surely_a_value = |place: &Range<usize>| {
            let text = &message[place.clone()];
            !could_be_wording(text)
                || is_in_url(message, place)
                || (is_quoted(message, place) && of_subject.texts.contains(text))
        };
        if !places.iter().all(is_surely_a_value) {
            return WITHHELD.to_owned();
        }
        mask(message, &places)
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
        self.add(text.escape_debug().to_string());
        for line in text.lines().map(str::trim).filter(|line| line.len() >= TELLING_LENGTH) {
            self.add(line.to_owned());
        }
        // A client that connects with a URL often quotes it in another form, or only its password.
        if let Some(password) = password_in(&text).filter(|password| password.len() >= TELLING_LENGTH) {
            self.add(password.to_owned());
        }
        if let Some(number) = parse_integer(&text).map(|number| number.to_string())
            && number.len() >= shortest
        {
            self.add(number);
        }
        self.add(text);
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

/// The password of a URL such as `postgres://user:password@host`.
fn password_in(url: &str) -> Option<&str> {
    let (_, rest) = url.split_once("://")?;
    let (user_and_password, _) = rest.rsplit_once('@')?;
    Some(user_and_password.split_once(':')?.1)
}

/// Where `text` has a secret, given the length of the one at each offset. Places that overlap are joined.
fn find_places(text: &str, length_at: impl Fn(usize) -> Option<usize>) -> Vec<Range<usize>> {
    let mut places = Vec::<Range<usize>>::new();
    for (start, _) in text.char_indices() {
        let Some(length) = length_at(start) else { continue };
        match places.last_mut() {
            Some(last) if start < last.end => last.end = last.end.max(start + length),
            _ => places.push(start..start + length),
        }
    }
    places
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
