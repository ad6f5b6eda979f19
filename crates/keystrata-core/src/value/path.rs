//! Key paths, and the dotted text that spells them.

use std::borrow::Cow;
use std::fmt;
use std::str::FromStr;

use smallvec::SmallVec;

use crate::{Error, ErrorKind, Result};

/// A path into a configuration tree, as a list of segments.
///
/// In text, segments are joined by `.`. A segment may be quoted (`hosts."a.example"`), and a
/// list index may be written `users.0` or `users[0]`. The empty text is the root.
///
/// ```
/// # use keystrata_core as keystrata;
/// let path: keystrata::KeyPath = r#"hosts."a.example".ports[0]"#.parse()?;
/// assert_eq!(path.segments().collect::<Vec<_>>(), ["hosts", "a.example", "ports", "0"]);
/// # Ok::<(), keystrata::Error>(())
/// ```
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct KeyPath(Vec<String>);

impl KeyPath {
    /// The path of the whole tree.
    pub fn root() -> Self {
        Self::default()
    }

    /// Parses text whose segments are joined by `delimiter`.
    ///
    /// # Errors
    /// The text has an empty segment or an unclosed quote.
    pub fn parse(text: &str, delimiter: &str) -> Result<Self> {
        Ok(split(text, delimiter)?.into_iter().map(|segment| segment.text).collect())
    }

    /// The segments, outermost first.
    pub fn segments(&self) -> impl DoubleEndedIterator<Item = &str> + ExactSizeIterator + Clone {
        self.0.iter().map(String::as_str)
    }

    /// Whether this is the path of the whole tree.
    pub fn is_root(&self) -> bool {
        self.0.is_empty()
    }

    /// This path with one more segment.
    #[must_use]
    pub fn child(&self, segment: &str) -> Self {
        self.segments().chain([segment]).collect()
    }

    /// This path followed by `rest`.
    #[must_use]
    pub fn join(&self, rest: &Self) -> Self {
        self.segments().chain(rest.segments()).collect()
    }

    /// The first `length` segments.
    #[must_use]
    pub fn prefix(&self, length: usize) -> Self {
        self.segments().take(length).collect()
    }

    /// Whether this path is `prefix` or lies beneath it.
    pub fn starts_with(&self, prefix: &Self) -> bool {
        crate::steps::step();
        self.0.starts_with(&prefix.0)
    }

    /// The text that [`parse`](Self::parse) reads back with the same `delimiter`.
    pub fn to_text(&self, delimiter: &str) -> String {
        let spell = |segment: &str| {
            let special = |letter| matches!(letter, '"' | '[') || delimiter.contains(letter);
            if segment.is_empty() || segment.contains(special) {
                format!("\"{}\"", segment.replace('\\', "\\\\").replace('"', "\\\""))
            } else {
                segment.to_owned()
            }
        };
        self.segments().map(spell).collect::<Vec<_>>().join(delimiter)
    }
}

impl<S: Into<String>> FromIterator<S> for KeyPath {
    fn from_iter<I: IntoIterator<Item = S>>(segments: I) -> Self {
        Self(segments.into_iter().map(Into::into).collect())
    }
}

impl FromStr for KeyPath {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        Self::parse(text, ".")
    }
}

impl fmt::Display for KeyPath {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&self.to_text("."))
    }
}

#[derive(Clone)]
pub(crate) struct Segment<'a> {
    pub(crate) text: Cow<'a, str>,
    /// An unquoted segment may also be part of a longer key.
    pub(crate) is_quoted: bool,
}

impl<'a> Segment<'a> {
    pub(crate) fn bare(text: &'a str) -> Self {
        Self { text: text.into(), is_quoted: false }
    }
}

pub(crate) type Segments<'a> = SmallVec<[Segment<'a>; 12]>;

pub(crate) fn split<'a>(path: &'a str, delimiter: &str) -> Result<Segments<'a>> {
    let malformed = |why: &str| {
        Error::new(ErrorKind::Usage, format!("the path {why}")).at_key(path).with_remedy(format!(
            "write it as `a{delimiter}b`, and quote unusual keys: `a{delimiter}\"b{delimiter}c\"`"
        ))
    };
    let mut segments = Segments::new();
    let mut rest = path;
    while !path.is_empty() {
        if let Some(quoted) = rest.strip_prefix('"') {
            let (text, after) = unquote(quoted).ok_or_else(|| malformed("has an unclosed quote"))?;
            segments.push(Segment { text, is_quoted: true });
            rest = after;
        } else {
            let word = rest.split_once(delimiter).map_or(rest, |(word, _)| word);
            let name = without_indexes(word);
            if word.is_empty() {
                return Err(malformed("has an empty segment"));
            }
            if !name.is_empty() {
                segments.push(Segment::bare(name));
            }
            rest = &rest[name.len()..];
        }
        while let Some((index, after)) = rest.strip_prefix('[').and_then(|inner| inner.split_once(']')) {
            segments.push(Segment { text: index.into(), is_quoted: list_index(index).is_none() });
            rest = after;
        }
        if rest.is_empty() {
            break;
        }
        rest = rest.strip_prefix(delimiter).ok_or_else(|| malformed("has text after a closing quote"))?;
    }
    Ok(segments)
}

/// Returns `word` without any indexes such as `[0]` at its end.
pub(crate) fn without_indexes(mut word: &str) -> &str {
    while let Some((name, index)) = word.strip_suffix(']').and_then(|open| open.rsplit_once('['))
        && list_index(index).is_some()
    {
        word = name;
    }
    word
}

fn unquote(quoted: &str) -> Option<(Cow<'_, str>, &str)> {
    let end = quoted.find(['"', '\\'])?;
    if let Some(after) = quoted[end..].strip_prefix('"') {
        return Some((quoted[..end].into(), after));
    }
    let mut text = String::new();
    let mut letters = quoted.chars();
    loop {
        match letters.next()? {
            '"' => return Some((text.into(), letters.as_str())),
            '\\' => text.push(letters.next()?),
            letter => text.push(letter),
        }
    }
}

/// The index that `segment` spells in its one plain form: no sign and no leading zero.
pub(crate) fn list_index(segment: &str) -> Option<usize> {
    let plain = segment == "0" || segment.starts_with(|digit| matches!(digit, '1'..='9'));
    if plain { segment.parse().ok() } else { None }
}
