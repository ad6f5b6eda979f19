//! Changing one path of a stored document, and nothing else in it.

use keystrata_core::decrypt::Plaintext;
use keystrata_core::internal::Rules;
use keystrata_core::provider::{Condition, Revision};
use keystrata_core::{Error, ErrorKind, KeyPath, Result, Value, View};
use keystrata_io::retry::Attempts;

use super::write::Announced;
use super::{Documents, Notice};
use crate::formats::edit_document;

/// What becomes of the path.
#[derive(Clone, Copy)]
enum PathEdit<'a> {
    /// The path is set from text, which is read as JSON if it is JSON, unless it replaces a string.
    Text(&'a str),
    Value(&'a Value),
    Remove,
}

impl Documents {
    /// Sets one path of a stored document from `text`, keeping its comments and order. A missing
    /// document is created, and another writer's change is kept.
    ///
    /// `text` is read as JSON if it is JSON, unless it replaces a string. Replacing a map or list
    /// with something else is [announced](Notice::Replaced).
    pub async fn set_path(&self, key: &str, path: &str, text: &str, condition: Condition) -> Result<Revision> {
        self.change_path(key, path, PathEdit::Text(text), condition).await
    }

    /// Like [`set_path`](Self::set_path), with a value that has its type.
    pub async fn set_value(&self, key: &str, path: &str, value: &Value, condition: Condition) -> Result<Revision> {
        self.change_path(key, path, PathEdit::Value(&value.revealed()), condition).await
    }

    /// Like [`set_path`](Self::set_path), but takes the path out.
    ///
    /// # Errors
    /// Also [`NotFound`](ErrorKind::NotFound), if there is no such key or path.
    pub async fn delete_path(&self, key: &str, path: &str, condition: Condition) -> Result<Revision> {
        self.change_path(key, path, PathEdit::Remove, condition).await
    }

    async fn change_path(&self, key: &str, path: &str, change: PathEdit<'_>, condition: Condition) -> Result<Revision> {
        let blame = self.client.blame(key);
        let mut announced = Announced::default();
        let mut attempts = Attempts::default();
        while attempts.next().await {
            let entry = match change {
                PathEdit::Remove => Some(self.client.get(key).await?),
                _ => self.client.find(key).await?,
            };
            if !condition.admits(entry.as_ref().map(|entry| entry.revision)) {
                return Err(blame(condition.conflict(key)));
            }
            let outcome = match entry {
                Some(entry) => {
                    let old = self.open_to_change(entry).await?;
                    let (document, notice) = self.edited(key, &old.content, path, change).map_err(&blame)?;
                    self.replace_announcing(&old, &document, &mut announced, notice).await
                }
                None => {
                    self.write(key, &self.edited(key, b"", path, change).map_err(&blame)?.0, Condition::Absent).await
                }
            };
            if !outcome.as_ref().is_err_and(|error| error.kind() == ErrorKind::Conflict) {
                return outcome;
            }
        }
        Err(blame(Condition::Always.conflict(key)))
    }

    fn edited(
        &self,
        key: &str,
        original: &[u8],
        path: &str,
        change: PathEdit<'_>,
    ) -> Result<(Plaintext, Option<Notice>)> {
        let rules = Rules { limits: self.client.limits, ..Rules::default() };
        let is_fields = self.holds_fields(key) && crate::formats::is_fields(original);
        let format = if is_fields { self.formats.named("json") } else { self.format_or_json(key) }?;
        let parsed_path = rules.parse_path(path)?;
        let tree = self.parse(key, &*format, original).map_err(|error| match self.format_of(key) {
            Ok(None) if error.kind() == ErrorKind::Parse => error
                .with_message("its key names no format, and it is not JSON")
                .with_remedy("set its format with `.format(\"yaml\")`"),
            _ => error,
        })?;
        let old = rules.find(&tree, path)?;
        let value = match change {
            PathEdit::Text(text) => {
                let replaces_string = old.as_ref().is_some_and(|old| old.as_str().is_some());
                let as_json = self.formats.parse("json", text.as_bytes()).ok();
                let as_json =
                    as_json.filter(|value| !text.trim().is_empty() && (!replaces_string || value.as_str().is_some()));
                // Only JSON can spell an integer that is too long for 64 bits; as a string it keeps its digits.
                let is_too_long =
                    |value: &Value| value.digits().is_some_and(|digits| !digits.contains(['.', 'e', 'E']));
                Some(
                    as_json
                        .filter(|value| format.name() == "json" || !is_too_long(value))
                        .unwrap_or_else(|| text.into()),
                )
            }
            PathEdit::Value(value) => Some(value.clone()),
            PathEdit::Remove => None,
        };
        let existing = tree.get_path(&rules.respell(&tree, &parsed_path)?);
        match &value {
            None if (existing.is_none() && (old.is_none() || format.name() != "properties"))
                || parsed_path.is_root() =>
            {
                let error = Error::new(ErrorKind::NotFound, "the document has no such path").at_key(path);
                return Err(error.with_remedy("nothing was changed; check the path"));
            }
            Some(_) if !self.is_forced => check_parents(&tree, &parsed_path, &rules)?,
            _ => {}
        }
        let lost = existing
            .filter(|existing| existing.children().next().is_some())
            .map(|existing| existing.view().kind_name());
        let lost = lost.filter(|kind| value.as_ref().is_some_and(|value| value.view().kind_name() != *kind));
        let document = edit_document(&*format, original, &parsed_path, value.as_ref(), &rules)?;
        Ok((document.into(), lost.map(|kind| Notice::Replaced { key: key.to_owned(), path: parsed_path, kind })))
    }
}

/// Refuses a new path that could be made only by turning a value on the way to it into a map.
fn check_parents(tree: &Value, path: &KeyPath, rules: &Rules) -> Result<()> {
    let find = |path: &KeyPath| rules.respell(tree, path).map(|path| tree.get_path(&path));
    if find(path)?.is_some() {
        return Ok(());
    }
    for (depth, segment) in path.segments().enumerate() {
        let parent = path.prefix(depth);
        match find(&parent)?.map(Value::view) {
            None | Some(View::Null | View::Map(_)) => {}
            Some(View::List(_)) if segment.parse::<usize>().is_ok() => {}
            Some(lost) => {
                return Err(Error::new(ErrorKind::Type, format!("it is {}, and would be lost", lost.kind_name()))
                    .at_key(parent)
                    .with_remedy("nothing was stored; check the path, or use `Documents::force`"));
            }
        }
    }
    Ok(())
}
