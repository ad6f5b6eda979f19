//! Keeps secrets out of what is said about a rendered file, and out of what a check prints.
//!
//! A filter can change a secret, a check can quote part of one, and the old file holds secrets that
//! are no longer known. So this goes by words: one that neither a template nor a plain value
//! accounts for is taken for a secret.

use std::collections::HashSet;
use std::ops::Range;

use keystrata::Value;

const MASK: &str = "<secret>";
/// Anything shorter is found within too many other words.
const TELLING_LENGTH: usize = 4;
/// What stands around a value, and is not taken for part of it.
const SYNTAX: &str = "=:\"';,<>()[]{}/@`";

#[derive(Default)]
pub(crate) struct Masking {
    /// Whole secrets, the longest first.
    secrets: Vec<String>,
    secret_words: HashSet<String>,
    /// Those of the templates, and keys.
    fixed_words: HashSet<String>,
    plain_words: HashSet<String>,
}

fn words(text: &str) -> impl Iterator<Item = (Range<usize>, String)> {
    let pieces = text.split_inclusive(|letter: char| !letter.is_alphanumeric()).scan(0, |offset, piece| {
        let start = std::mem::replace(offset, *offset + piece.len());
        Some(start..start + piece.trim_end_matches(|letter: char| !letter.is_alphanumeric()).len())
    });
    pieces.filter(|range| !range.is_empty()).map(|range| (range.clone(), text[range].to_lowercase()))
}

/// Masks from the first word that `is_secret` to the last, with the signs that touch them.
fn mask_span(text: &str, is_secret: impl Fn(&str) -> bool) -> String {
    let found: Vec<Range<usize>> =
        words(text).filter(|(range, word)| is_secret(word) && !is_mask(text, range)).map(|(range, _)| range).collect();
    let (Some(first), Some(last)) = (found.first(), found.last()) else { return text.to_owned() };
    let is_own_sign = |letter: char| !letter.is_alphanumeric() && !letter.is_whitespace() && !SYNTAX.contains(letter);
    [text[..first.start].trim_end_matches(is_own_sign), MASK, text[last.end..].trim_start_matches(is_own_sign)].concat()
}

fn is_mask(text: &str, word: &Range<usize>) -> bool {
    text.get(word.start.saturating_sub(1)..word.end + 1) == Some(MASK)
}

impl Masking {
    pub(crate) fn new<'a>(tree: &Value, templates: impl Iterator<Item = &'a str>) -> Self {
        let mut masking = Self::default();
        if tree.contains_secret() {
            masking.fixed_words.extend(templates.flat_map(words).map(|(_, word)| word));
            masking.learn(tree);
            masking.secrets.sort_by_key(|secret| std::cmp::Reverse(secret.len()));
        }
        masking
    }

    fn learn(&mut self, value: &Value) {
        let keys = value.as_map().into_iter().flat_map(|map| map.iter()).flat_map(|(key, _)| words(key));
        self.fixed_words.extend(keys.map(|(_, word)| word));
        for child in value.children() {
            self.learn(child);
        }
        let Some(text) = value.to_text() else { return };
        let known = if value.contains_secret() { &mut self.secret_words } else { &mut self.plain_words };
        known.extend(words(&text).map(|(_, word)| word));
        if value.contains_secret() {
            self.secrets.extend(text.lines().map(str::trim).filter(|line| !line.is_empty()).map(str::to_owned));
        }
    }

    /// Takes in what the templates gave, where a secret may stand in another form.
    pub(crate) fn learn_output(&mut self, output: &str) {
        let unknown: Vec<String> = words(output)
            .map(|(_, word)| word)
            .filter(|word| !self.secrets.is_empty() && !self.is_known(word))
            .collect();
        self.secret_words.extend(unknown);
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

    /// A line of a new file, or what a program has said about one.
    pub(crate) fn message(&self, text: &str) -> String {
        let mut text = text.to_owned();
        for secret in self.secrets.iter().filter(|secret| secret.len() >= TELLING_LENGTH && !MASK.contains(*secret)) {
            text = text.replace(secret, MASK);
        }
        text.split_inclusive(char::is_whitespace).map(|token| mask_span(token, |word| self.is_secret(word))).collect()
    }

    /// What a line has from the templates and keys, which is the same whatever the values.
    fn shape(&self, line: &str) -> Vec<String> {
        words(line).map(|(_, word)| word).filter(|word| self.fixed_words.contains(word)).collect()
    }

    /// A unified diff. An old line is shown whole only if lines of its shape now hold no secret.
    pub(crate) fn difference(&self, old: &str, new: &str) -> String {
        let mut plain_shapes = HashSet::new();
        let mut secret_shapes = HashSet::new();
        for line in new.lines() {
            if self.message(line) == line { &mut plain_shapes } else { &mut secret_shapes }.insert(self.shape(line));
        }
        let is_plain = |line: &str| {
            let shape = self.shape(line);
            self.secrets.is_empty()
                || (!shape.is_empty() && plain_shapes.contains(&shape) && !secret_shapes.contains(&shape))
        };
        let mut out = String::new();
        for hunk in diffy::create_patch(old, new).hunks() {
            out += &format!("@@ -{} +{} @@\n", hunk.old_range(), hunk.new_range());
            for line in hunk.lines() {
                let (sign, shown) = match *line {
                    diffy::Line::Context(line) => (' ', self.message(line)),
                    diffy::Line::Insert(line) => ('+', self.message(line)),
                    diffy::Line::Delete(line) if is_plain(line) => ('-', self.message(line)),
                    diffy::Line::Delete(line) => {
                        ('-', self.message(&mask_span(line, |word| !self.fixed_words.contains(word))))
                    }
                };
                out += &format!("{sign}{}\n", shown.trim_end_matches('\n'));
            }
        }
        out
    }
}
