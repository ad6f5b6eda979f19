//! This module tells which values sops was told to encrypt.

use regex::{Regex, RegexBuilder};

use crate::metadata::Metadata;

/// Whoever writes the document chooses the pattern, and matching costs its size for each letter.
const MAX_PATTERN_BYTES: usize = 64 << 10;

/// A value must have this form.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum ExpectedForm {
    Encrypted,
    Clear,
    /// sops may have chosen by a comment, which may itself be encrypted, so the value's own form counts.
    Either,
}

enum Pattern {
    Suffix(String),
    Regex(Regex),
}

pub(crate) struct Selector {
    /// Values have this form unless they are beneath a key that matches.
    pub(crate) usual: ExpectedForm,
    pattern: Option<Pattern>,
}

impl Selector {
    pub(crate) fn of(metadata: &Metadata) -> Self {
        let rules = [
            ("unencrypted_suffix", ExpectedForm::Encrypted),
            ("encrypted_suffix", ExpectedForm::Clear),
            ("unencrypted_regex", ExpectedForm::Encrypted),
            ("encrypted_regex", ExpectedForm::Clear),
        ];
        let chosen = rules.into_iter().find_map(|(name, usual)| {
            let text = metadata.get(name)?;
            let pattern = if name.ends_with("suffix") {
                Pattern::Suffix(text.to_owned())
            } else {
                Pattern::Regex(RegexBuilder::new(text).size_limit(MAX_PATTERN_BYTES).build().ok()?)
            };
            Some(Self { usual, pattern: Some(pattern) })
        });
        chosen.unwrap_or(Self { usual: ExpectedForm::Either, pattern: None })
    }

    /// Returns the form of the values beneath `key`, where those of its parent have the form `outer`.
    pub(crate) fn beneath(&self, outer: ExpectedForm, key: &str) -> ExpectedForm {
        let is_matched = match &self.pattern {
            Some(Pattern::Suffix(suffix)) => key.ends_with(suffix),
            // Go's `\w`, `\d` and `\b` know only ASCII, and ours know more.
            Some(Pattern::Regex(_)) if !key.is_ascii() && outer == self.usual => return ExpectedForm::Either,
            Some(Pattern::Regex(regex)) => regex.is_match(key),
            None => false,
        };
        match self.usual {
            ExpectedForm::Encrypted if is_matched => ExpectedForm::Clear,
            ExpectedForm::Clear if is_matched => ExpectedForm::Encrypted,
            _ => outer,
        }
    }
}
