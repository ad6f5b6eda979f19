//! Where the parts of an OpenStep property list stand in its text.

use std::ops::Range;

/// Finds brackets and scalars. As the parser does, it passes over `=`, `;` and `,`.
pub(super) struct OpenStepTokens<'a> {
    pub(super) text: &'a str,
    pub(super) at: usize,
}

impl OpenStepTokens<'_> {
    pub(super) fn next(&mut self) -> Option<Range<usize>> {
        let is_filler = |letter| " \t\n=;,".contains(letter);
        let mut rest = self.text[self.at..].trim_start_matches(is_filler);
        while rest.starts_with("//") || rest.starts_with("/*") {
            rest =
                rest[2..].split_once(if rest.starts_with("//") { "\n" } else { "*/" })?.1.trim_start_matches(is_filler);
        }
        let length = match rest.chars().next()? {
            '{' | '}' | '(' | ')' => 1,
            quote @ ('"' | '\'') => {
                let mut is_escaped = false;
                let closes = |letter| {
                    let was_escaped = is_escaped;
                    is_escaped = letter == '\\' && !was_escaped;
                    letter == quote && !was_escaped
                };
                rest[1..].find(closes)? + 2
            }
            _ => rest.find(|letter| is_filler(letter) || "{}()".contains(letter)).unwrap_or(rest.len()),
        };
        let start = self.text.len() - rest.len();
        self.at = start + length;
        Some(start..self.at)
    }
}
