//! What the parsers and writers share.

use std::borrow::Cow;
use std::cell::Cell;

use keystrata_core::format::{ParseContext, Purpose};
use keystrata_core::{Error, ErrorKind, KeyPath, Limits, Map, Position, Result, Value, View};

pub(crate) type Parse = fn(&[u8], &ParseContext<'_>) -> Result<Value>;
pub(crate) type Write = fn(&Value) -> Result<String>;
pub(crate) type Edit = fn(&str, &KeyPath, Option<&Value>) -> Result<Option<String>>;

/// Returns the context in which an edit reads a document again, whose warnings have been given already.
pub(crate) fn known_document() -> ParseContext<'static> {
    let mut purpose = Purpose::default();
    purpose.is_known = true;
    ParseContext::default().for_purpose(purpose)
}

/// Counts values as they are made, so that a document is refused before it fills memory.
pub(crate) struct Budget {
    pub(crate) limits: Limits,
    values: usize,
}

impl Budget {
    pub(crate) fn new(limits: &Limits) -> Self {
        Self { limits: *limits, values: 0 }
    }

    #[inline]
    pub(crate) fn spend(&mut self, values: usize) -> Result<()> {
        self.values += values;
        self.limits.check_values(self.values)
    }
}

/// Finds the lines of byte offsets. It is fastest when each is near the one before.
pub(crate) struct LineIndex<'a> {
    pub(crate) text: &'a str,
    /// This holds the offset that was last asked for, and its line.
    last: Cell<(usize, usize)>,
}

impl<'a> LineIndex<'a> {
    pub(crate) fn new(text: &'a str) -> Self {
        Self { text, last: Cell::new((0, 1)) }
    }

    pub(crate) fn line(&self, offset: usize) -> usize {
        let offset = offset.min(self.text.len());
        let (known, line) = self.last.get();
        let between =
            self.text.as_bytes()[known.min(offset)..known.max(offset)].iter().filter(|&&byte| byte == b'\n').count();
        let line = if offset >= known { line + between } else { line - between };
        self.last.set((offset, line));
        line
    }

    pub(crate) fn error(&self, offset: usize, message: impl Into<Cow<'static, str>>) -> Error {
        syntax(message).at_position(Position::of_offset(self.text, offset))
    }
}

/// Makes a syntax error. A message that is a literal quotes nothing, so it is given for a secret document too.
pub(crate) fn syntax(message: impl Into<Cow<'static, str>>) -> Error {
    let message = message.into();
    let error = Error::new(ErrorKind::Parse, &*message).with_remedy("correct the document");
    if let Cow::Borrowed(reason) = message { error.with_reason(reason) } else { error }
}

/// Tells of lines that are not read as they may have been meant. It quotes none, since they may be secret.
pub(crate) fn warn_of_lines(context: &ParseContext<'_>, lines: &[usize], what: &str) {
    const NAMED: usize = 10;
    if lines.is_empty() || context.purpose().is_known {
        return;
    }
    let numbers = lines.iter().take(NAMED).map(usize::to_string).collect::<Vec<_>>().join(", ");
    let more = if lines.len() > NAMED { format!(" and {} more", lines.len() - NAMED) } else { String::new() };
    let place = context.purpose().source.map_or_else(|| "line ".to_owned(), |source| format!("{source}:"));
    tracing::warn!("{place}{numbers}{more}: {what}");
}

/// Makes the error for a key that is given twice, since which value was meant cannot be known.
pub(crate) fn duplicate(key: &str) -> Error {
    syntax(format!("the key `{key}` is given twice"))
        .with_reason("a key is given twice")
        .with_remedy("remove one of them")
}

/// Makes the error for a parser that stops at a depth of its own, which cannot be raised.
pub(crate) fn too_deep_for_parser(format: &str, levels: usize) -> Error {
    Error::new(ErrorKind::Limit, format!("past the {format} parser's own `max_depth` of {levels} levels of nesting"))
        .with_remedy("nest less deeply")
}

pub(crate) fn unwritable(format: &str, what: &str) -> Error {
    Error::new(ErrorKind::Unsupported, format!("{format} cannot hold {what}"))
        .with_remedy("choose another format, such as YAML")
}

pub(crate) fn root_map<'a>(tree: &'a Value, format: &str) -> Result<&'a Map> {
    tree.as_map().ok_or_else(|| unwritable(format, &format!("{} as a whole document", tree.view().kind_name())))
}

/// Makes a value of `number`, if it is in the range of `i64` or `u64`.
pub(crate) fn integer(number: i128) -> Option<Value> {
    u64::try_from(number).map(Value::from).or(i64::try_from(number).map(Value::from)).ok()
}

/// Puts `text` in double quotes, with JSON's escapes.
pub(crate) fn quoted(text: &str) -> String {
    serde_json::Value::from(text).to_string()
}

pub(crate) fn write_json(tree: &Value) -> Result<String> {
    Ok(pretty_json(tree, "")? + "\n")
}

/// Writes `value` as JSON. Unlike `serde_json`, this keeps the digits of each number, and refuses the
/// numbers that JSON lacks.
pub(crate) fn pretty_json(value: &Value, indent: &str) -> Result<String> {
    let inner = format!("{indent}  ");
    let lines = |members: Vec<String>| format!("\n{inner}{}\n{indent}", members.join(&format!(",\n{inner}")));
    match value.view() {
        View::Float(number) if !number.is_finite() => Err(unwritable("JSON", "an infinite or undefined number")),
        View::Float(_) => match value.to_text() {
            Some(text) if serde_json::from_str::<f64>(&text).is_ok() => Ok(text),
            _ => Ok(value.to_string()),
        },
        View::List(items) if !items.is_empty() => {
            let items = items.iter().map(|item| pretty_json(item, &inner)).collect::<Result<_>>()?;
            Ok(format!("[{}]", lines(items)))
        }
        View::Map(map) if !map.is_empty() => {
            let mut members = Vec::new();
            for (key, child) in map.iter() {
                let child = pretty_json(child, &inner).map_err(|error| error.at_key(key))?;
                members.push(format!("{}: {child}", quoted(key)));
            }
            Ok(format!("{{{}}}", lines(members)))
        }
        _ => Ok(value.to_string()),
    }
}

/// Adds a value under a key that a document may repeat to make a list.
pub(crate) fn push_repeated(map: &mut Map, key: &str, value: Value) {
    let Some(existing) = map.get_mut(key) else {
        map.insert(key, value.repeatable());
        return;
    };
    match existing.as_list_mut() {
        Some(items) => items.push(value),
        None => *existing = vec![std::mem::take(existing), value].into(),
    }
}

/// Wraps `value` in maps, so that it lies at `path`.
pub(crate) fn nested<'a>(path: impl DoubleEndedIterator<Item = &'a str>, value: &Value) -> Value {
    path.rev().fold(value.clone(), |inner, key| Map::from_iter([(key, inner)]).into())
}

/// Makes the error for an edit that goes through something other than a map or an existing item.
pub(crate) fn no_such_place(path: &KeyPath) -> Error {
    Error::new(ErrorKind::Type, "the document has no place for this path")
        .at_key(path)
        .with_remedy("set the whole list or map that holds it")
}

/// Yields the offset of each line of `text`, and the line without its end.
pub(crate) fn lines_with_offsets(text: &str) -> impl Iterator<Item = (usize, &str)> {
    text.split_inclusive('\n').scan(0, |offset, line| {
        let start = std::mem::replace(offset, *offset + line.len());
        Some((start, line.strip_suffix('\n').unwrap_or(line)))
    })
}

/// Appends `document` to `original`, which holds only comments.
pub(crate) fn after_comments(original: &str, document: &str) -> String {
    let gap = if original.is_empty() || original.ends_with('\n') { "" } else { "\n" };
    format!("{original}{gap}{document}")
}
