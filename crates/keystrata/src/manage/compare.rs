//! Versions of one document, compared and merged by path.

use keystrata_core::decrypt::Plaintext;
use keystrata_core::internal::{Rules, diff};
use keystrata_core::{Case, ErrorKind, KeyPath, Map, PathChange, Result, Value};

use super::{Documents, Stored};
use crate::formats::edit_document;
use crate::formats::sops::is_sops;

/// Two people's changes to one document, together.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Merged {
    /// The document. Where the changes clash, it has ours.
    pub document: Plaintext,
    /// The paths that both changed, each in another way, or where the format cannot take their
    /// change. A list counts as one value.
    pub clashes: Vec<KeyPath>,
}

/// The edits that add their changes to ours, and the paths that clash.
#[derive(Default)]
struct MergePlan<'a> {
    edits: Vec<(KeyPath, Option<&'a Value>)>,
    clashes: Vec<KeyPath>,
}

impl<'a> MergePlan<'a> {
    fn add(&mut self, path: KeyPath, base: Option<&Value>, ours: Option<&Value>, theirs: Option<&'a Value>) {
        if theirs == base || theirs == ours {
            return;
        }
        let maps = ours.and_then(Value::as_map).zip(theirs.and_then(Value::as_map));
        match maps {
            Some((ours, theirs)) => {
                let base = base.and_then(Value::as_map);
                let removed = base.into_iter().flat_map(Map::iter).filter(|(key, _)| theirs.get(key).is_none());
                for (key, _) in theirs.iter().chain(removed) {
                    self.add(path.child(key), base.and_then(|base| base.get(key)), ours.get(key), theirs.get(key));
                }
            }
            None if ours == base => self.edits.push((path, theirs)),
            None => self.clashes.push(path),
        }
    }
}

impl Documents {
    /// Merges `ours` and `theirs`, which are both changes to the document `base` under `key`.
    ///
    /// It goes by path. Both sides' comments are kept, unless the changes are on neighbouring
    /// lines; then ours are. What has no paths is merged by line.
    ///
    /// # Errors
    /// `ours` does not parse.
    pub fn merge(&self, key: &str, base: &[u8], ours: &[u8], theirs: &[u8]) -> Result<Merged> {
        let format = self.format_or_json(key)?;
        let by_line = diffy::merge_bytes(base, ours, theirs).ok().map(Plaintext::from);
        let parse = |document: &[u8]| self.parse_unmarked(key, &*format, document).map_err(self.client.blame(key));
        let our_tree = parse(ours);
        if self.format_of(key)?.is_some() && !self.is_forced {
            our_tree.clone()?;
        }
        let (Ok(base), Ok(mut wanted), Ok(their_tree)) = (parse(base), our_tree, parse(theirs)) else {
            let clashes = if by_line.is_none() { vec![KeyPath::root()] } else { Vec::new() };
            return Ok(Merged { document: by_line.unwrap_or_else(|| ours.to_vec().into()), clashes });
        };
        let mut plan = MergePlan::default();
        plan.add(KeyPath::root(), Some(&base), Some(&wanted), Some(&their_tree));
        for (path, value) in &plan.edits {
            match value {
                Some(value) => wanted.set_path(path, (*value).clone(), Case::Sensitive)?,
                None => drop(wanted.remove_path(path, Case::Sensitive)?),
            }
        }
        if let Some(document) = by_line.filter(|document| parse(document).is_ok_and(|tree| tree == wanted)) {
            return Ok(Merged { document, clashes: plan.clashes });
        }
        let rules = Rules { limits: self.client.limits, case: Case::Sensitive, ..Rules::default() };
        let mut document = Plaintext::from(ours.to_vec());
        for (path, value) in plan.edits {
            match edit_document(&*format, &document, &path, value, &rules) {
                Ok(edited) => document = edited.into(),
                Err(error) if error.kind() == ErrorKind::Unsupported => plan.clashes.push(path),
                Err(error) => return Err(self.client.blame(key)(error)),
            }
        }
        Ok(Merged { document, clashes: plan.clashes })
    }

    /// The values in `document`, which are secret if documents are encrypted. Under a key that names
    /// no format, what is not JSON is one piece of text.
    pub fn tree_or_text(&self, key: &str, document: &[u8]) -> Result<Value> {
        let has_format = self.format_of(key)?.is_some();
        match self.parse(key, &*self.format_or_json(key)?, document) {
            Err(error) if !has_format && error.kind() == ErrorKind::Parse => {
                let text = Value::text(&String::from_utf8_lossy(document));
                Ok(if self.is_secret(key) { text.into_secret() } else { text })
            }
            parsed => parsed,
        }
    }

    /// What storing `document` in place of `old` would change, path by path. If documents are
    /// encrypted, the values on both sides are secret.
    pub fn diff(&self, old: &Stored, document: &[u8]) -> Result<Vec<PathChange>> {
        let tree = |bytes: &[u8]| self.tree_or_text(&old.key, bytes);
        let opened =
            if self.is_encrypted && is_sops(document) { Some(self.open_sops(&old.key, document)?) } else { None };
        let document = match &opened {
            Some(opened) if !is_sops(&old.content) => &opened[..],
            _ => document,
        };
        Ok(diff(
            &KeyPath::root(),
            Some(&tree(&old.content).map_err(self.client.blame(&old.key))?),
            Some(&tree(document)?),
        ))
    }
}
