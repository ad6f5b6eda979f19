//! Replacing parts of a text, with an eye to its lines.

use std::ops::Range;

pub(crate) struct Patch<'a> {
    pub(crate) text: &'a str,
    parts: Vec<(Range<usize>, String)>,
}

impl<'a> Patch<'a> {
    pub(crate) fn new(text: &'a str) -> Self {
        Self { text, parts: Vec::new() }
    }

    pub(crate) fn replace(&mut self, range: Range<usize>, new: impl Into<String>) {
        self.parts.push((range, new.into()));
    }

    pub(crate) fn insert(&mut self, offset: usize, new: impl Into<String>) {
        self.replace(offset..offset, new);
    }

    pub(crate) fn line_start(&self, offset: usize) -> usize {
        self.text[..offset].rfind('\n').map_or(0, |newline| newline + 1)
    }

    pub(crate) fn line_end(&self, offset: usize) -> usize {
        self.text[offset..].find('\n').map_or(self.text.len(), |length| offset + length)
    }

    /// Returns the white space that the line of `offset` begins with.
    pub(crate) fn indent(&self, offset: usize) -> &'a str {
        let line = &self.text[self.line_start(offset)..];
        &line[..line.len() - line.trim_start_matches([' ', '\t']).len()]
    }

    pub(crate) fn starts_line(&self, offset: usize) -> bool {
        self.line_start(offset) + self.indent(offset).len() == offset
    }

    /// Removes `range`. Its lines go too, if nothing else is on them but a comment that starts with one of `marks`.
    pub(crate) fn remove(&mut self, range: Range<usize>, marks: &[&str]) {
        let end = self.line_end(range.end);
        let after = self.text[range.end..end].trim_start();
        let is_alone =
            self.starts_line(range.start) && (after.is_empty() || marks.iter().any(|mark| after.starts_with(mark)));
        let lines = self.line_start(range.start)..(end + 1).min(self.text.len());
        self.replace(if is_alone { lines } else { range }, "");
    }

    pub(crate) fn apply(mut self) -> String {
        self.parts.sort_by_key(|(range, _)| range.start);
        let mut text = String::new();
        let mut done = 0;
        for (range, new) in self.parts {
            text += &self.text[done..range.start.max(done)];
            text += &new;
            done = done.max(range.end);
        }
        text + &self.text[done..]
    }
}
