//! Writes INI that reads back as it was meant.

use std::collections::HashMap;

use keystrata_core::{KeyPath, Limits, Result, Value};

use super::read::{is_aws, read};
use crate::flat::{self, dotted};
use crate::support::unwritable;

/// Finds the plainest way to write `text` in `section`, or the first with the `usual` quote.
/// The spelling of a text of several lines starts with a line end.
pub(super) fn spell(text: &str, section: &str, usual: Option<char>) -> Result<String> {
    let in_quotes = |quote| format!("{quote}{text}{quote}");
    let indented = || {
        text.split('\n').map(|line| if line.is_empty() { "\n".to_owned() } else { format!("\n    {line}") }).collect()
    };
    let spellings = if text.contains('\n') {
        vec![indented()]
    } else {
        let escaped = format!("\"{}\"", text.replace('\\', "\\\\").replace('"', "\\\""));
        let preferred =
            usual.map(|quote| if quote == '"' && text.contains(quote) { escaped.clone() } else { in_quotes(quote) });
        preferred.into_iter().chain([text.to_owned(), in_quotes('"'), in_quotes('\''), escaped]).collect()
    };
    let reads_back = |spelling: &String| {
        let sample = format!("[{section}]\nkey = {spelling}\nnext = \"\"\n");
        let entries = read(&sample, &Limits::default()).map(|document| document.entries).unwrap_or_default();
        matches!(&entries[..], [entry, _] if entry.key == "key" && entry.value.as_str() == Some(text))
    };
    let is_text = !text.contains(['\r', '\0']);
    spellings.into_iter().find(|spelling| is_text && reads_back(spelling)).ok_or_else(|| {
        if is_aws(section) && spell(text, "other", usual).is_ok() {
            return unwritable(
                "INI",
                "lines that are all `name = value` in this section, where they make one of AWS's groups",
            );
        }
        unwritable(
            "INI",
            "lines with white space or a comment mark at their edge, or both kinds of quote around such a mark",
        )
    })
}

/// Splits a path into its section and its key.
pub(super) fn split(path: &KeyPath) -> Result<(String, &str)> {
    let is_plain = |segment: &str| {
        !segment.is_empty()
            && segment == segment.trim()
            && !segment.contains(['=', ':', '[', ']', '"', ';', '#', '\n', '\r', '\0', '\u{feff}'])
    };
    let is_key = |key: &str| !key.starts_with("//") && !key.contains("include ") && !key.contains("includedir ");
    let key = path.segments().next_back().unwrap_or_default();
    if path.is_root() || !path.segments().all(is_plain) || !(key.starts_with(char::is_alphanumeric) || is_key(key)) {
        return Err(unwritable("INI", "this key").at_key(path));
    }
    Ok((dotted(&path.prefix(path.segments().len() - 1)), key))
}

/// Joins `start`, which ends with the sign and any spaces, to the value.
pub(super) fn assignment(start: &str, spelled: &str) -> String {
    format!("{}{spelled}", if spelled.starts_with('\n') { start.trim_end() } else { start })
}

pub(crate) fn write(tree: &Value) -> Result<String> {
    let mut sections: Vec<String> = vec![String::new()];
    let mut positions = HashMap::from([(String::new(), 0)]);
    for (path, text) in flat::flatten(tree, "INI")? {
        let (section, key) = split(&path)?;
        let spelled = spell(&text, &section, None).map_err(|error| error.at_key(&path))?;
        let position = *positions.entry(section).or_insert_with_key(|section| {
            sections.push(format!("\n[{section}]\n"));
            sections.len() - 1
        });
        sections[position] += &(assignment(&format!("{key} = "), &spelled) + "\n");
    }
    Ok(sections.concat().trim_start().to_owned())
}
