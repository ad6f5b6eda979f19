//! This module reads the one dialect of INI that sops writes.

use keystrata_core::format::{Format, ParseContext};
use keystrata_core::{Error, ErrorKind, Limits, Map, Result, Value, View};

use crate::errors::{altered, start_of};
use crate::metadata::MetadataFields;
use crate::opener::{DecryptedValue, Opener, as_text};

const METADATA: &str = "sops";
/// sops gives this section to the keys that stand before any header.
const FIRST_SECTION: &str = "DEFAULT";
const LONG_QUOTES: &str = "\"\"\"";

pub(crate) enum Statement {
    Header(String),
    Entry { line: usize, key: String, value: String },
}

pub(crate) fn read(bytes: &[u8], limits: &Limits) -> Result<(Vec<Statement>, MetadataFields)> {
    let (text, _) = keystrata_formats::decode(bytes)?;
    let mut statements = Vec::new();
    let mut fields = MetadataFields::new();
    let mut is_metadata = false;
    let mut lines = text.split('\n').zip(1..);
    while let Some((text, line)) = lines.next() {
        limits.check_values(statements.len() + fields.len())?;
        let text = text.trim_start();
        let damaged = || altered("it does not parse").at_position(start_of(line));
        if text.is_empty() || text.starts_with(['#', ';']) {
            continue;
        } else if let Some(header) = text.strip_prefix('[') {
            let (name, _) = header.rsplit_once(']').ok_or_else(damaged)?;
            is_metadata = name == METADATA;
            if !is_metadata {
                statements.push(Statement::Header(name.to_owned()));
            }
            continue;
        }
        let (key, rest) = key_of(text).ok_or_else(damaged)?;
        let value = value_of(rest.trim_start(), lines.by_ref().map(|(text, _)| text)).ok_or_else(damaged)?;
        if is_metadata {
            fields.insert(key.to_owned(), value.replace("\\n", "\n"));
        } else {
            statements.push(Statement::Entry { line, key: key.to_owned(), value });
        }
    }
    Ok((statements, fields))
}

/// Returns the quotes that `text` starts with, and what follows them.
fn opening(text: &str) -> Option<(&'static str, &str)> {
    [LONG_QUOTES, "`"].into_iter().find_map(|quotes| Some((quotes, text.strip_prefix(quotes)?)))
}

/// Returns the key of `line`, and what follows its `=`.
fn key_of(line: &str) -> Option<(&str, &str)> {
    let (key, rest) = match opening(line) {
        Some((quotes, open)) => open.split_once(quotes).and_then(|(key, rest)| Some((key, rest.split_once('=')?.1)))?,
        None => line.split_once(['=', ':'])?,
    };
    Some((key.trim(), rest))
}

fn unquoted(text: &str) -> &str {
    for quote in ['"', '\''] {
        if let Some(inner) = text.strip_prefix(quote).and_then(|rest| rest.strip_suffix(quote))
            && !inner.contains(quote)
        {
            return inner;
        }
    }
    text
}

fn value_of<'a>(first: &'a str, further: impl Iterator<Item = &'a str>) -> Option<String> {
    let Some((quotes, open)) = opening(first) else {
        let bare = first.split(['#', ';']).next().unwrap_or_default().trim();
        return Some(unquoted(bare).to_owned());
    };
    let mut value = String::new();
    for line in std::iter::once(open).chain(further) {
        if let Some((last, _)) = line.rsplit_once(quotes) {
            return Some(value + last);
        }
        value.extend([line, "\n"]);
    }
    None
}

/// The outline is the document with a number in place of each value, so that keys nest as in any other INI file
/// while each value stays exactly what sops took it for.
pub(crate) struct DecryptedIni {
    outline: String,
    values: Vec<Value>,
}

pub(crate) fn open(opener: &mut Opener<'_>, statements: &[Statement]) -> Result<DecryptedIni> {
    let mut section = opener.enter(opener.root(), FIRST_SECTION);
    let mut decrypted = DecryptedIni { outline: String::new(), values: Vec::new() };
    for statement in statements {
        match statement {
            Statement::Header(name) => {
                section = opener.enter(opener.root(), name);
                decrypted.outline += &format!("[{name}]\n");
            }
            Statement::Entry { line, key, value } => {
                let blame = |error: Error| error.at_key(key).at_position(start_of(*line));
                let scope = opener.enter(section, key);
                let value = match opener.open(scope, value).map_err(blame)? {
                    DecryptedValue::Clear => Value::text(value),
                    DecryptedValue::Comment => return Err(blame(altered("a value is a comment"))),
                    DecryptedValue::Secret { content, .. } => {
                        Value::text(as_text(&content).map_err(blame)?).into_secret()
                    }
                };
                decrypted.outline += &format!("{key} = {}\n", decrypted.values.len());
                decrypted.values.push(value.at_line(*line));
            }
        }
    }
    Ok(decrypted)
}

impl DecryptedIni {
    pub(crate) fn tree(&self, ini: &dyn Format, context: &ParseContext<'_>) -> Result<Value> {
        let outline = match ini.parse(self.outline.as_bytes(), context) {
            Err(error) if error.kind() == ErrorKind::Limit => return Err(error),
            outline => outline.ok(),
        };
        let mut filled = 0;
        if let Some(outline) = outline
            && let Some(tree) = self.fill(&outline, &mut filled)
            && filled == self.values.len()
        {
            return Ok(tree);
        }
        let message = "a key or section of the sops document has a name that INI cannot spell";
        Err(Error::new(ErrorKind::Unsupported, message)
            .with_remedy("rename it with `sops edit`, or keep the document as YAML"))
    }

    fn fill(&self, outline: &Value, filled: &mut usize) -> Option<Value> {
        match outline.view() {
            View::Map(map) => {
                let children = map.iter().map(|(key, child)| Some((key, self.fill(child, filled)?)));
                children.collect::<Option<Map>>().map(Value::from)
            }
            View::List(items) => {
                items.iter().map(|item| self.fill(item, filled)).collect::<Option<Vec<_>>>().map(Value::from)
            }
            _ => {
                *filled += 1;
                self.values.get(outline.as_str()?.parse::<usize>().ok()?).cloned()
            }
        }
    }
}
