//! Notices say what a write will do. They are printed, confirmed if a person is there, and kept for the JSON output.

use std::sync::{Arc, Mutex};

use console::style;
use keystrata::Result;
use keystrata::manage::{Documents, Notice, ProtectionChange};
use keystrata::pgp::KeyName;
use keystrata_io::lock;
use serde_json::{Value as Json, json};

use crate::output::note;
use crate::terminal::{Stdin, confirm};

const MOST_KEYS_NAMED: usize = 5;

#[derive(Clone, Default)]
pub(crate) struct Notices(Arc<Mutex<Vec<Notice>>>);

impl Notices {
    /// Prints and keeps the notices of `documents`. If `asking` is `None`, nobody is asked to confirm them.
    pub(crate) fn listen_to(&self, documents: Documents, asking: Option<Stdin>) -> Documents {
        let this = self.clone();
        documents.on_notice(move |notices| this.announce(notices, asking))
    }

    fn announce(&self, notices: &[Notice], asking: Option<Stdin>) -> Result<()> {
        for line in lines(notices) {
            note(format_args!("{} {line}", style("notice:").yellow().bold().for_stderr()));
        }
        lock(&self.0).extend_from_slice(notices);
        if let Some(stdin) = asking
            && notices.iter().any(Notice::needs_consent)
        {
            confirm(stdin)?;
        }
        Ok(())
    }

    /// Adds a member `notices` to `report`, if there were any.
    pub(crate) fn added_to(&self, mut report: Json) -> Json {
        let notices = lock(&self.0);
        if !notices.is_empty() {
            report["notices"] = notices.iter().map(as_json).collect();
        }
        report
    }
}

/// Turns notices into lines. Keys that change alike share a line.
fn lines(notices: &[Notice]) -> Vec<String> {
    let mut lines = Vec::new();
    let mut groups = Vec::<(ProtectionChange, Vec<String>)>::new();
    for notice in notices {
        match notice {
            Notice::Protection(change) => {
                let mut change = change.clone();
                let key = std::mem::take(&mut change.key);
                match groups.iter_mut().find(|(known, _)| *known == change) {
                    Some((_, keys)) => keys.push(key),
                    None => groups.push((change, vec![key])),
                }
            }
            Notice::Backup(file) => lines.push(format!(
                "{notice}; to undo the rotation, run `keystrata rotate --restore {}` on this store, and otherwise delete that file",
                file.display()
            )),
            Notice::Replaced { path, .. } if path.is_root() => {
                lines.push(format!("{notice}; to change one value, use `set --path`"));
            }
            other => lines.push(other.to_string()),
        }
    }
    for (mut change, keys) in groups {
        change.key = keys[..keys.len().min(MOST_KEYS_NAMED)].join(", ");
        if keys.len() > MOST_KEYS_NAMED {
            change.key += &format!(" and {} more", keys.len() - MOST_KEYS_NAMED);
        }
        lines.push(change.to_string());
    }
    lines
}

pub(crate) fn key_json(key: &KeyName) -> Json {
    json!({ "id": key.id, "user": key.user })
}

fn as_json(notice: &Notice) -> Json {
    let names = |keys: &Vec<KeyName>| keys.iter().map(key_json).collect::<Json>();
    let mut json = match notice {
        Notice::Protection(change) => json!({
            "kind": "protection",
            "key": change.key,
            "added": names(&change.added),
            "removed": names(&change.removed),
            "was_encrypted": change.was_encrypted,
            "is_encrypted": change.is_encrypted,
            "old_signers": change.old_signers.as_ref().map(names),
            "new_signers": change.new_signers.as_ref().map(names),
        }),
        Notice::Uncompared { key, .. } => json!({ "kind": "uncompared", "key": key }),
        Notice::Replaced { key, path, .. } => json!({ "kind": "replaced", "key": key, "path": path.to_string() }),
        Notice::UnusualReaders { key, .. } => json!({ "kind": "unusual_readers", "key": key }),
        Notice::Backup(file) => json!({ "kind": "backup", "file": file.display().to_string() }),
        _ => json!({ "kind": "other" }),
    };
    json["message"] = notice.to_string().into();
    json
}
