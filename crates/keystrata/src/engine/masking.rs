//! Takes secrets out of text that the program wrote.
//!
//! A secret that is a plain word or a small number may stand in a message by chance, and to blot it
//! out there would give it away. Such a message is in doubt, until its origin is known.

use std::collections::{BTreeSet, HashSet};
use std::ops::Range;

use keystrata_core::internal::MASK;
use keystrata_core::{Map, Value, View};

/// A secret such as `1` would otherwise be found in most messages.
const SHORTEST: usize = 4;
const LONGEST_SMALL_NUMBER: usize = 5;
const WITHHELD: &str = "the reason is withheld, since it may quote a secret";

#[derive(Default)]
pub(crate) struct Secrets {
    texts: HashSet<String>,
    lengths: BTreeSet<usize>,
}

/// A message that is safe to show.
pub(crate) struct Masked {
    pub(crate) message: String,
    /// The secrets in the original that may have been its own words.
    pub(crate) doubtful: Vec<String>,
}

impl Secrets {
    /// Those in `root` that are long enough to be told from other words.
    pub(crate) fn telling(root: &Value) -> Self {
        let mut secrets = Self::default();
        secrets.add(root, SHORTEST);
        secrets
    }

    fn add(&mut self, value: &Value, shortest: usize) {
        // To blot out `true` would tell as much as to show it.
        let text = value.to_text().filter(|_| value.contains_secret() && !matches!(value.view(), View::Bool(_)));
        if let Some(text) = text.filter(|text| text.len() >= shortest) {
            for text in [text.escape_debug().to_string(), text] {
                self.lengths.insert(text.len());
                self.texts.insert(text);
            }
        }
        value.children().for_each(|child| self.add(child, shortest));
    }

    /// The longest secret at `start`. A very short one must be a word by itself.
    fn at(&self, message: &str, start: usize) -> Option<usize> {
        let is_secret = |&length: &usize| {
            let is_word = || {
                neighbours(message, &(start..start + length)).iter().flatten().all(|letter| !letter.is_alphanumeric())
            };
            message.get(start..start + length).is_some_and(|text| self.texts.contains(text))
                && (length >= SHORTEST || is_word())
        };
        self.lengths.range(..=message.len() - start).rev().copied().find(is_secret)
    }

    /// Where `message` has one of these secrets, or any secret of `subject`, however short.
    fn places(&self, message: &str, subject: Option<&Value>) -> Vec<Range<usize>> {
        let mut own = Self::default();
        let mut places = Vec::<Range<usize>>::new();
        subject.into_iter().for_each(|subject| own.add(subject, 1));
        for (start, _) in message.char_indices() {
            match (self.at(message, start).max(own.at(message, start)), places.last_mut()) {
                (Some(length), Some(last)) if start < last.end => last.end = last.end.max(start + length),
                (Some(length), _) => places.push(start..start + length),
                (None, _) => {}
            }
        }
        places
    }

    /// `message` without secrets. `decoys` are known not to be its own words.
    pub(crate) fn masked(&self, message: &str, subject: Option<&Value>, decoys: &[String]) -> Masked {
        let places = self.places(message, subject);
        let is_doubtful = |place: &&Range<usize>| {
            let text = &message[(*place).clone()];
            could_be_wording(text) && !decoys.iter().any(|decoy| decoy == text)
        };
        let doubtful: Vec<_> = places.iter().filter(is_doubtful).collect();
        // Quotes, or the signs of a URL, show that a value stands there.
        let is_set_off = |place: &&Range<usize>| {
            neighbours(message, place).iter().all(|next| next.is_some_and(|sign| sign.is_ascii_punctuation()))
        };
        let mut masked = message.to_owned();
        for place in places.iter().rev() {
            masked.replace_range(place.clone(), MASK);
        }
        Masked {
            message: if doubtful.iter().all(is_set_off) { masked } else { WITHHELD.to_owned() },
            doubtful: doubtful.into_iter().map(|place| message[place.clone()].to_owned()).collect(),
        }
    }
}

fn neighbours(message: &str, place: &Range<usize>) -> [Option<char>; 2] {
    [message[..place.start].chars().next_back(), message[place.end..].chars().next()]
}

fn could_be_wording(text: &str) -> bool {
    let is_small_number = text.len() <= LONGEST_SMALL_NUMBER && text.bytes().all(|byte| byte.is_ascii_digit());
    is_small_number || text.chars().all(|letter| letter.is_alphabetic() || " _-".contains(letter))
}

/// Other text of the same length and kind, which a check most likely judges alike.
pub(crate) fn decoy(secret: &str) -> String {
    if let Some(start) = secret.strip_suffix(|last: char| last.is_ascii_digit()) {
        return format!("{start}{}", if secret.ends_with('7') { 6 } else { 7 });
    }
    let other = |(index, letter): (usize, char)| {
        let [first, second] = if index % 2 == 0 { ['q', 'j'] } else { ['z', 'x'] };
        let other = if letter.eq_ignore_ascii_case(&first) { second } else { first };
        match letter {
            _ if letter.is_uppercase() => other.to_ascii_uppercase(),
            _ if letter.is_alphabetic() => other,
            sign => sign,
        }
    };
    secret.chars().enumerate().map(other).collect()
}

/// `value` with a decoy in place of each of these secrets.
pub(crate) fn with_decoys(value: &Value, secrets: &[String]) -> Value {
    let text = value.to_text().filter(|_| value.contains_secret());
    match (value.view(), text) {
        (View::Map(map), _) => {
            map.iter().map(|(key, child)| (key, with_decoys(child, secrets))).collect::<Map>().into()
        }
        (View::List(items), _) => items.iter().map(|item| with_decoys(item, secrets)).collect::<Vec<_>>().into(),
        (_, Some(text)) if secrets.iter().any(|secret| is_within(secret, &text)) => {
            let within = secrets.iter().filter(|secret| is_within(secret, &text));
            Value::text(&within.fold(text.clone(), |text, secret| text.replace(secret, &decoy(secret)))).into_secret()
        }
        _ => value.clone(),
    }
}

/// A URL may hold a password that is also a secret of its own.
fn is_within(secret: &str, text: &str) -> bool {
    text == secret || (secret.len() >= SHORTEST && text.contains(secret))
}
