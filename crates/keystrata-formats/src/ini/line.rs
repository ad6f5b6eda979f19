//! What one line of INI can be, taken by itself.

use std::borrow::Cow;

const COMMENT_MARKS: [char; 2] = [';', '#'];

#[derive(Clone, Copy)]
pub(super) struct IniLine<'a> {
    pub(super) start: usize,
    /// The text leaves out the line end.
    pub(super) text: &'a str,
}

/// Yields the lines of `text`, from the one that starts at `start`.
pub(super) fn lines_from(text: &str, start: usize) -> impl Iterator<Item = IniLine<'_>> {
    let lines = crate::support::lines_with_offsets(text.get(start..).unwrap_or_default());
    lines.map(move |(offset, text)| IniLine { start: start + offset, text })
}

pub(super) fn is_blank_or_comment(text: &str) -> bool {
    let content = text.trim_start();
    content.is_empty() || content.starts_with(COMMENT_MARKS)
}

/// Returns `text` without the comment that white space and a mark start. A word in quotes may hold both.
fn before_comment(text: &str) -> &str {
    let mut quoted_until = 0;
    let mut unclosed = Vec::new();
    for (at, letter) in text.char_indices().filter(|(_, letter)| letter.is_ascii()) {
        let before = text[..at].chars().next_back();
        if at < quoted_until {
            continue;
        } else if COMMENT_MARKS.contains(&letter) && matches!(before, Some(' ' | '\t')) {
            return text[..at].trim_end();
        } else if matches!(letter, '"' | '\'')
            && before.is_none_or(|before| " \t=!(:".contains(before))
            && !unclosed.contains(&letter)
        {
            match text[at + 1..].find(letter) {
                Some(length) => quoted_until = at + length + 2,
                None => unclosed.push(letter),
            }
        }
    }
    text.trim_end()
}

fn is_name(key: &str) -> bool {
    key.starts_with(|letter: char| letter.is_alphanumeric() || letter == '_')
        && key.chars().all(|letter| letter.is_alphanumeric() || "_-./".contains(letter))
}

impl<'a> IniLine<'a> {
    pub(super) fn end(&self) -> usize {
        self.start + self.text.len()
    }

    pub(super) fn indent(&self) -> &'a str {
        &self.text[..self.text.len() - self.text.trim_start().len()]
    }

    /// Tells whether this line is indented beneath `other`. Spaces are no deeper than a tab, nor a tab than spaces.
    pub(super) fn is_deeper_than(&self, other: &Self) -> bool {
        self.indent().strip_prefix(other.indent()).is_some_and(|more| !more.is_empty())
    }

    /// Returns the name of the section that this line starts. `[remote "origin"]` is `remote.origin`, as in git.
    pub(super) fn header(&self) -> Option<String> {
        let open = self.text.trim().strip_prefix('[')?;
        let (close, _) = open.match_indices(']').find(|(at, _)| is_blank_or_comment(&open[at + 1..]))?;
        let name = open[..close].trim();
        Some(match name.strip_suffix('"').and_then(|open| open.split_once('"')) {
            Some((parent, child)) if !parent.trim().is_empty() => format!("{}.{child}", parent.trim()),
            _ => name.to_owned(),
        })
    }

    /// Returns the line's key, and all that follows the `=` or `:`.
    pub(super) fn assignment(&self) -> Option<(&'a str, &'a str)> {
        let content = before_comment(self.text);
        let colon = content.find(':').filter(|colon| !content[*colon..].starts_with("://"));
        let sign = content.find('=').filter(|equals| !content[..*equals].contains(": ")).or(colon)?;
        let key = content[..sign].trim();
        if key.is_empty() || key.starts_with("//") { None } else { Some((key, &self.text[sign + 1..])) }
    }

    /// Tells whether the line is `name = value`, and not text that happens to hold the sign, as `a>=1` and `a==1` do.
    pub(super) fn is_plain_assignment(&self, sign: char) -> bool {
        self.assignment().is_some_and(|(key, rest)| {
            let words = match key.split_once('[') {
                Some((name, _)) if key.ends_with("[]") => name,
                _ => key,
            };
            self.sign(rest) == sign && !rest.starts_with('=') && words.split_whitespace().all(is_name)
        })
    }

    /// Returns the `=` or `:` before `rest`, which [`assignment`](Self::assignment) gave.
    pub(super) fn sign(&self, rest: &str) -> char {
        char::from(self.text.as_bytes()[self.text.len() - rest.len() - 1])
    }

    pub(super) fn bare_key(&self) -> Option<&'a str> {
        let key = before_comment(self.text).trim();
        if is_name(key) { Some(key) } else { None }
    }

    /// Tells whether the line is MySQL's `!include` or `!includedir`, or another tool's `%include` or `.include`.
    pub(super) fn is_include(&self) -> bool {
        let mut words = self.text.split_whitespace();
        words.next().is_some_and(|word| ["!include", "!includedir", "%include", ".include"].contains(&word))
            && words.next().is_some_and(|name| !name.starts_with('='))
    }
}

/// Reads the value that follows a sign, and gives how much of the text it takes after the white space.
pub(super) fn value(after_sign: &str) -> (Cow<'_, str>, usize) {
    let content = after_sign.trim_start();
    if let Some(quoted) = in_quotes(content) {
        return quoted;
    }
    // `colour = #fff` is a value, while `key = # why` is empty.
    let is_value =
        content.starts_with('#') && content.trim_start_matches('#').starts_with(|next: char| !next.is_whitespace());
    let value = before_comment(if is_value { content } else { after_sign }).trim_start();
    (value.into(), value.len())
}

/// Reads a value in quotes, and gives its length as written. A backslash is itself, as in a Windows path,
/// unless the quotes close only when it is an escape.
pub(super) fn in_quotes(content: &str) -> Option<(Cow<'_, str>, usize)> {
    let quote = content.chars().next().filter(|first| matches!(first, '"' | '\''))?;
    let (inner, after) = content[1..].split_once(quote)?;
    if is_blank_or_comment(after) {
        return Some((inner.into(), inner.len() + 2));
    }
    let mut letters = content.strip_prefix('"')?.chars();
    let mut value = String::new();
    loop {
        match letters.next()? {
            '"' => break,
            '\\' => match letters.next()? {
                'n' => value.push('\n'),
                't' => value.push('\t'),
                escaped @ ('"' | '\\') => value.push(escaped),
                other => value.extend(['\\', other]),
            },
            letter => value.push(letter),
        }
    }
    let after = letters.as_str();
    if is_blank_or_comment(after) { Some((value.into(), content.len() - after.len())) } else { None }
}
