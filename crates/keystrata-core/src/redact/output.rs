//! Keeps secrets out of what is said about a rendered file, and out of what a check prints.
//!
//! A filter can change a secret, a check can quote part of one, and the old file holds secrets that
//! are no longer known. So this also goes by words: one that neither a template nor a plain value
//! accounts for is taken for a secret.

use std::collections::HashSet;
use std::fmt;
use std::ops::Range;
use std::sync::OnceLock;

use super::{MASK, Redactor, TELLING_LENGTH, find_places, joined, mask, runs};
use crate::Value;

/// These signs stand around a value, and are not taken for part of it.
const SYNTAX: &str = "=:\"';,<>()[]{}/@`";

/// Masks the text that templates make of a tree, and what programs say about that text.
#[derive(Default)]
pub struct OutputRedactor {
    tree: Option<Value>,
    /// The secrets of `tree`. They are gathered at the first masking, since most renders print nothing.
    whole_secrets: OnceLock<Redactor>,
    has_secrets: bool,
    secret_words: HashSet<String>,
    /// The words of the templates and of the keys.
    fixed_words: HashSet<String>,
    plain_words: HashSet<String>,
}

impl fmt::Debug for OutputRedactor {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("OutputRedactor")
    }
}

impl OutputRedactor {
    /// Knows the values of `tree`, and the words that these `templates` have of their own.
    pub fn new<'a>(tree: &Value, templates: impl Iterator<Item = &'a str>) -> Self {
        let mut redactor = Self::default();
        if tree.contains_secret() {
            redactor.tree = Some(tree.clone());
            redactor.fixed_words.extend(templates.flat_map(words));
            redactor.learn(tree);
        }
        redactor
    }

    /// Whether the tree has any secret that is not blank.
    pub fn has_secrets(&self) -> bool {
        self.has_secrets
    }

    /// Takes in what the templates gave, where a secret may stand in another form.
    pub fn learn_output(&mut self, output: &str) {
        if self.has_secrets {
            let unknown: Vec<String> = words(output).filter(|word| !self.is_known(word)).collect();
            self.secret_words.extend(unknown);
        }
    }

    /// Masks lines of a new file, or what a program has said about one.
    pub fn mask(&self, text: &str) -> String {
        text.split('\n').map(|line| self.mask_line(line)).collect::<Vec<_>>().join("\n")
    }

    /// Masks a line whose values are not known any more. Only the words of templates and keys stay.
    pub fn mask_values(&self, line: &str) -> String {
        self.mask(&mask_span(line, |word| !self.fixed_words.contains(word)))
    }

    /// The words that `line` has from templates and keys, which are the same whatever the values.
    pub fn shape(&self, line: &str) -> Vec<String> {
        words(line).filter(|word| self.fixed_words.contains(word)).collect()
    }

    fn learn(&mut self, value: &Value) {
        if let Some(map) = value.as_map() {
            self.fixed_words.extend(map.iter().flat_map(|(key, _)| words(key)));
        }
        for child in value.children() {
            self.learn(child);
        }
        let Some(text) = value.to_text() else { return };
        if value.contains_secret() {
            self.has_secrets |= !text.trim().is_empty();
            self.secret_words.extend(words(&text));
        } else {
            self.plain_words.extend(words(&text));
        }
    }

    fn mask_line(&self, line: &str) -> String {
        let whole_secrets = self.whole_secrets.get_or_init(|| Redactor::new(&self.tree));
        let mut places = find_places(line, |start| whole_secrets.length_at(line, start));
        // A secret such as `secret` would show in the masks that the line already has.
        places.retain(|place| !MASK.contains(&line[place.clone()]));
        let masked = mask(line, &places);
        let masked = mask(&masked, &joined(whole_secrets.fragments.encodings_in(&masked)));
        let tokens = masked.split_inclusive(char::is_whitespace);
        tokens.map(|token| mask_span(token, |word| self.is_secret(word))).collect()
    }

    fn is_known(&self, word: &str) -> bool {
        self.fixed_words.contains(word) || self.plain_words.contains(word)
    }

    fn is_secret(&self, word: &str) -> bool {
        let overlaps = |secret: &String| {
            secret.len().min(word.len()) >= TELLING_LENGTH && (secret.contains(word) || word.contains(secret))
        };
        self.secret_words.contains(word) || (!self.is_known(word) && self.secret_words.iter().any(overlaps))
    }
}

/// The words of `text`, in lower case.
fn words(text: &str) -> impl Iterator<Item = String> {
    runs(text, char::is_alphanumeric).map(|place| text[place].to_lowercase())
}

/// Masks from the first word that `is_secret` to the last, with the signs that touch them.
fn mask_span(text: &str, is_secret: impl Fn(&str) -> bool) -> String {
    let is_due = |place: &Range<usize>| is_secret(&text[place.clone()].to_lowercase()) && !is_mask(text, place);
    let found: Vec<Range<usize>> = runs(text, char::is_alphanumeric).filter(is_due).collect();
    let Some(first) = found.first() else { return text.to_owned() };
    let last = found.last().unwrap_or(first);
    let is_own_sign = |letter: char| !letter.is_alphanumeric() && !letter.is_whitespace() && !SYNTAX.contains(letter);
    [text[..first.start].trim_end_matches(is_own_sign), MASK, text[last.end..].trim_start_matches(is_own_sign)].concat()
}

fn is_mask(text: &str, word: &Range<usize>) -> bool {
    text.get(word.start.saturating_sub(1)..word.end + 1) == Some(MASK)
}
