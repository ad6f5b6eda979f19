//! HCL's quoted strings and heredocs. `${name}` stays as written, for Keystrata's own interpolation.

use keystrata_core::{Error, Result};

use crate::support::LineIndex;

pub(super) fn starts_name(letter: char) -> bool {
    letter.is_alphabetic() || letter == '_'
}

pub(super) fn is_name_letter(letter: char) -> bool {
    letter.is_alphanumeric() || matches!(letter, '_' | '-')
}

pub(super) fn not_literal(lines: &LineIndex<'_>, offset: usize) -> Error {
    let error = lines.error(offset, "HCL expressions, variables and functions are not evaluated");
    error.with_remedy("write a literal value, and quote strings")
}

pub(super) struct StringScanner<'a> {
    pub(super) lines: &'a LineIndex<'a>,
    pub(super) is_interpolated: bool,
}

impl StringScanner<'_> {
    /// Reads the string whose quote is at `start`, and gives the offset after it.
    pub(super) fn quoted(&self, start: usize) -> Result<(String, usize)> {
        let text = self.lines.text;
        let mut content = String::new();
        let mut at = start + 1;
        loop {
            at += match text[at..].chars().next() {
                Some('"') => return Ok((content, at + 1)),
                None | Some('\n') => return Err(self.lines.error(start, "a string is not closed on its line")),
                Some('\\') => {
                    let invalid = || self.lines.error(at, "this is no escape; write a backslash as two");
                    let (letter, length) = escape(&text[at + 1..]).ok_or_else(invalid)?;
                    content.push(letter);
                    length + 1
                }
                Some(_) => self.copy(at, &mut content)?,
            };
        }
    }

    /// Reads the heredoc whose `<<` is at `start`, and gives the offset after its closing word.
    pub(super) fn heredoc(&self, start: usize) -> Result<(String, usize)> {
        let mut lines = self.lines.text[start..].split_inclusive('\n');
        let opener = lines.next().unwrap_or_default();
        let delimiter = opener.trim_start_matches(['<', '-']).trim_end();
        if delimiter.is_empty() || !delimiter.chars().all(is_name_letter) {
            return Err(not_literal(self.lines, start));
        }
        let mut at = start + opener.len();
        let mut content = String::new();
        for line in lines {
            let after = line.trim_start_matches([' ', '\t']).strip_prefix(delimiter);
            let closes =
                |after: &str| after.trim().is_empty() || after.trim_start().starts_with([',', ']', '}', '#', '/']);
            if let Some(after) = after
                && closes(after)
            {
                let content = if opener.starts_with("<<-") { unindented(&content) } else { content };
                return Ok((content, at + line.len() - after.len()));
            }
            let end = at + line.len();
            while at < end {
                at += self.copy(at, &mut content)?;
            }
        }
        Err(self.lines.error(start, "a heredoc is not closed"))
    }

    /// Copies one letter, escape or reference, and returns its length as written.
    fn copy(&self, at: usize, content: &mut String) -> Result<usize> {
        let rest = &self.lines.text[at..];
        if rest.starts_with("$${") || rest.starts_with("%%{") {
            *content += &rest[usize::from(rest.starts_with('%') || !self.is_interpolated)..3];
            return Ok(3);
        } else if !rest.starts_with("${") && !rest.starts_with("%{") {
            content.extend(rest.chars().next());
            return Ok(rest.chars().next().map_or(1, char::len_utf8));
        }
        let open = rest[2..].trim_start_matches(' ');
        let after = open.trim_start_matches(|letter| is_name_letter(letter) || letter == '.');
        let name = &open[..open.len() - after.len()];
        let is_name = name.split('.').all(|part| part.starts_with(starts_name) || part.parse::<u32>().is_ok());
        if is_name
            && rest.starts_with('$')
            && let Some(after) = after.trim_start_matches(' ').strip_prefix('}')
        {
            content.extend(["${", name, "}"]);
            return Ok(rest.len() - after.len());
        }
        Err(not_literal(self.lines, at).with_remedy("write `${dotted.name}`, or `$${` for the text itself"))
    }
}

/// Reads the escape that follows a backslash, and gives its length.
fn escape(rest: &str) -> Option<(char, usize)> {
    let by_number = |length: usize| {
        let digits = rest.get(1..=length).filter(|digits| digits.bytes().all(|byte| byte.is_ascii_hexdigit()))?;
        Some((char::from_u32(u32::from_str_radix(digits, 16).ok()?)?, length + 1))
    };
    let letter = match rest.chars().next()? {
        'u' => return by_number(4),
        'U' => return by_number(8),
        'x' => return by_number(2).filter(|(letter, _)| letter.is_ascii()),
        'a' => '\x07',
        'b' => '\x08',
        'f' => '\x0c',
        'n' => '\n',
        'r' => '\r',
        't' => '\t',
        'v' => '\x0b',
        letter @ ('"' | '\\' | '/') => letter,
        _ => return None,
    };
    Some((letter, 1))
}

fn unindented(text: &str) -> String {
    let indent = |line: &str| line.len() - line.trim_start_matches([' ', '\t']).len();
    let margin = text.lines().filter(|line| !line.trim().is_empty()).map(indent).min().unwrap_or(0);
    text.split_inclusive('\n').map(|line| &line[margin.min(indent(line))..]).collect()
}
