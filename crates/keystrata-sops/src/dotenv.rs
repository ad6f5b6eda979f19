//! sops splits each line of dotenv at its first `=`, and knows nothing of quotes or `export`.
//!
//! So the lines are decrypted as sops sees them, and only then read as any other dotenv file is.

use std::collections::BTreeSet;

use keystrata_core::decrypt::Plaintext;
use keystrata_core::format::{Format, ParseContext};
use keystrata_core::{Limits, Map, Result, Value};
use zeroize::Zeroizing;

use crate::errors::{altered, start_of};
use crate::metadata::MetadataFields;
use crate::opener::{DecryptedValue, Opener, as_text};

pub(crate) struct Assignment {
    line: usize,
    name: String,
    value: String,
}

pub(crate) fn read(bytes: &[u8], limits: &Limits) -> Result<(Vec<Assignment>, MetadataFields)> {
    // To sops a carriage return is part of the value, unless a checkout has added one to every line.
    let text = match str::from_utf8(bytes) {
        Ok(text) if text.contains('\r') && !text.ends_with("\r\n") => text.into(),
        _ => keystrata_formats::decode(bytes)?.0,
    };
    let mut assignments = Vec::new();
    let mut fields = MetadataFields::new();
    for (text, line) in text.split('\n').zip(1..).filter(|(text, _)| !text.is_empty() && !text.starts_with('#')) {
        limits.check_values(assignments.len() + fields.len())?;
        let (name, value) =
            text.split_once('=').ok_or_else(|| altered("a line has no `=`").at_position(start_of(line)))?;
        let value = value.replace("\\n", "\n");
        if let Some(field) = name.strip_prefix("sops_") {
            fields.insert(field.to_owned(), value);
        } else {
            assignments.push(Assignment { line, name: name.to_owned(), value });
        }
    }
    Ok((assignments, fields))
}

/// A line of the decrypted text came from this line of the stored document.
#[derive(Clone, Copy)]
struct SourceLine {
    line: usize,
    was_encrypted: bool,
}

/// The decrypted text has no comments or blank lines, which the MAC does not cover and a quote could take in.
pub(crate) struct DecryptedDotenv {
    pub(crate) text: Plaintext,
    origins: Vec<SourceLine>,
}

pub(crate) fn open(opener: &mut Opener<'_>, assignments: &[Assignment]) -> Result<DecryptedDotenv> {
    // The buffer has room for the whole text, so that growing leaves no unwiped copy behind.
    let room = assignments.iter().map(|pair| pair.name.len() + 2 * pair.value.len() + 2).sum();
    let mut text = Zeroizing::new(String::with_capacity(room));
    let mut origins = Vec::new();
    for Assignment { line, name, value } in assignments {
        let blame = |error: keystrata_core::Error| error.at_key(name).at_position(start_of(*line));
        let scope = opener.enter(opener.root(), name);
        let leaf = opener.open(scope, value).map_err(blame)?;
        let value = match &leaf {
            DecryptedValue::Clear => value.as_str(),
            DecryptedValue::Comment => return Err(blame(altered("a value is a comment"))),
            DecryptedValue::Secret { content, .. } => as_text(content).map_err(blame)?,
        };
        let was_encrypted = matches!(leaf, DecryptedValue::Secret { .. });
        let start = text.len();
        text.extend([name, "=", &Zeroizing::new(value.replace('\n', "\\n")), "\n"]);
        // A carriage return ends a line too.
        let lines = text[start..].matches(['\r', '\n']).count() - text[start..].matches("\r\n").count();
        origins.extend(std::iter::repeat_n(SourceLine { line: *line, was_encrypted }, lines));
    }
    Ok(DecryptedDotenv { text: std::mem::take(&mut *text).into_bytes().into(), origins })
}

impl DecryptedDotenv {
    pub(crate) fn tree(&self, dotenv: &dyn Format, context: &ParseContext<'_>) -> Result<Value> {
        let origin = |line: usize| self.origins.get(line.saturating_sub(1)).map_or(0, |origin| origin.line);
        let tree = dotenv.parse(&self.text, context).map_err(|error| match error.position() {
            Some(position) => {
                let unplaced = keystrata_core::Error::new(error.kind(), format!("once decrypted, {}", error.message()));
                unplaced.at_position(start_of(origin(position.line))).with_remedy("correct it with `sops edit`")
            }
            None => error,
        })?;
        let mut marked = Map::new();
        let starts: BTreeSet<usize> = tree.children().map(Value::line).collect();
        for (name, value) in tree.as_map().into_iter().flat_map(Map::iter) {
            // A quoted value may go on over further lines, up to the next variable's.
            let most = 1 + value.as_str().map_or(0, |text| text.matches('\n').count());
            let length = starts.range(value.line() + 1..).next().map_or(most, |next| most.min(next - value.line()));
            let mut lines = self.origins.iter().skip(value.line().saturating_sub(1)).take(length);
            let placed = value.clone().at_line(origin(value.line()));
            marked.insert(name, if lines.any(|line| line.was_encrypted) { placed.into_secret() } else { placed });
        }
        Ok(marked.into())
    }
}
