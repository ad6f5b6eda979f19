//! A copy of what a store holds for one source, and the tree that it decodes to. Only what has
//! changed is decrypted and parsed again.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

use keystrata_core::provider::{Entry, KeyChange, Revision, Selector, WatchEvent};
use keystrata_core::{Error, ErrorKind, Place, Result, Value};

use super::member::Member;
use super::tree::{MountPoint, Tree, locate};
use crate::fleet::record::{Version, is_content};
use crate::source::Trigger;
use crate::source::decode::{Decoded, Decrypted, Shape, StoredValue, empty_tree};
use crate::store::{CacheWrite, Contents, LedgerWrite};

#[derive(Default)]
pub(super) struct Replica {
    entries: BTreeMap<String, Leaf>,
    /// The same entries, for a source that has an offline cache.
    contents: Option<Contents>,
    revision: Revision,
    pub(super) version: Version,
    /// Keys whose bytes have not been decoded, and those that could not be.
    pending: BTreeSet<String>,
    failed: BTreeMap<String, Error>,
    tree: Tree,
    /// Totals over the whole source, which the limits apply to.
    stored_bytes: usize,
    decoded_bytes: usize,
    values: usize,
    /// How many entries the store has marked as secret.
    secret_entries: usize,
    has_warned_of_secrets: bool,
    keys_digest: u64,
    keys_failed: bool,
    /// The signing dates of the values that are decoded, but not yet accepted.
    dates: HashMap<String, u64>,
}

struct Leaf {
    entry: Entry,
    size: Size,
}

/// What a leaf adds to the totals, once it is decoded.
#[derive(Default)]
struct Size {
    bytes: usize,
    values: usize,
}

impl Replica {
    pub(super) fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    /// Whether every leaf has been decoded.
    pub(super) fn is_settled(&self) -> bool {
        self.pending.is_empty()
    }

    pub(super) fn len(&self) -> usize {
        self.entries.len()
    }

    /// Whether the store has marked any entry as a secret.
    pub(super) fn has_secrets(&self) -> bool {
        self.secret_entries > 0
    }

    pub(super) fn revision(&self) -> Revision {
        self.revision
    }

    /// What to keep for an offline start. A secret that the store has marked is kept only encrypted.
    pub(super) fn cache_write(&mut self, member: &Member) -> Option<CacheWrite> {
        let cache = member.cache.as_ref()?;
        if self.has_secrets() && !cache.can_keep_secrets() && !self.has_warned_of_secrets {
            self.has_warned_of_secrets = true;
            let name = &member.name;
            tracing::warn!(
                "{name} is not cached, as its secrets would lie there in plain text; give `Remote::cache_keyring`"
            );
        }
        Some(cache.write_of(self.revision, self.contents.clone().unwrap_or_default(), self.has_secrets()))
    }

    /// Marks the leaves to be decoded again that failed, if a server was the cause. Returns whether there are any.
    pub(super) fn retry_after_outage(&mut self) -> bool {
        let is_due = self.awaits_server();
        if is_due {
            self.pending.extend(self.failed.keys().cloned());
        }
        is_due
    }

    /// Whether a leaf could not be decoded because a server, such as one that holds its key, did not answer or refused.
    pub(super) fn awaits_server(&self) -> bool {
        self.failed.values().any(|error| matches!(error.kind(), ErrorKind::Unreachable | ErrorKind::Denied))
    }

    /// Whether the keyring is no longer what the tree was last decoded, or refused, with.
    pub(super) fn needs_new_keys(&self, member: &Member) -> bool {
        !self.is_empty() && (self.keys_failed || member.decoder.refresh_keys() != Ok(self.keys_digest))
    }

    pub(super) fn would_be_empty(&self, event: &WatchEvent) -> bool {
        match event {
            WatchEvent::Listing(listing) => listing.entries().is_empty(),
            WatchEvent::Changes(changes, _) => {
                let deleted: HashSet<&String> = changes
                    .iter()
                    .filter_map(|change| if let KeyChange::Delete(key) = change { Some(key) } else { None })
                    .collect();
                matches!(changes.last(), Some(KeyChange::Delete(_)))
                    && self.entries.keys().all(|key| deleted.contains(key))
            }
            _ => false,
        }
    }

    /// Applies an event, and returns whether any content changed. Revisions can go back, so content is what is
    /// compared.
    pub(super) fn apply(&mut self, event: WatchEvent, member: &Member) -> bool {
        let mut changed = false;
        match event {
            WatchEvent::Listing(listing) => {
                self.revision = listing.revision();
                // The cause of a failure may have passed, as with a decryptor that calls a service.
                self.pending.extend(self.failed.keys().cloned());
                let entries = listing.into_entries();
                let is_listed = |key: &&String| entries.binary_search_by(|entry| entry.key.cmp(key)).is_ok();
                for key in self.entries.keys().filter(|key| !is_listed(key)).cloned().collect::<Vec<_>>() {
                    changed |= self.remove(&key, member);
                }
                for entry in entries {
                    changed |= self.put(entry, member);
                }
            }
            WatchEvent::Changes(changes, revision) => {
                self.revision = revision;
                for change in changes {
                    changed |= match change {
                        KeyChange::Put(entry) => self.put(entry, member),
                        KeyChange::Delete(key) => self.remove(&key, member),
                    };
                }
            }
            _ => {}
        }
        changed
    }

    fn put(&mut self, entry: Entry, member: &Member) -> bool {
        if !is_content(&entry, &member.query.selector) {
            return self.remove(&entry.key, member);
        }
        if member.cache.is_some() {
            self.contents.get_or_insert_default().put(entry.clone());
        }
        self.stored_bytes += entry.value.len();
        self.secret_entries += usize::from(entry.is_secret());
        self.version = self.version.with(entry.revision);
        let Some(leaf) = self.entries.get_mut(&entry.key) else {
            self.pending.insert(entry.key.clone());
            self.entries.insert(entry.key.clone(), Leaf { entry, size: Size::default() });
            return true;
        };
        let old = std::mem::replace(&mut leaf.entry, entry);
        self.stored_bytes -= old.value.len();
        self.secret_entries -= usize::from(old.is_secret());
        self.version = self.version.without(old.revision);
        let is_secret = |entry: &Entry| entry.is_secret() || member.decoder.facts.is_secret;
        let changed = old.value != leaf.entry.value || is_secret(&old) != is_secret(&leaf.entry);
        if changed {
            self.pending.insert(old.key);
        } else if old.revision != leaf.entry.revision {
            self.tree.move_to(&locate(&old.key, member).path, &old.key, place(&leaf.entry, member));
        }
        changed
    }

    fn remove(&mut self, key: &str, member: &Member) -> bool {
        let Some(leaf) = self.entries.remove(key) else { return false };
        if let Some(contents) = &mut self.contents {
            contents.remove(key);
        }
        self.stored_bytes -= leaf.entry.value.len();
        self.secret_entries -= usize::from(leaf.entry.is_secret());
        self.version = self.version.without(leaf.entry.revision);
        self.decoded_bytes -= leaf.size.bytes;
        self.values -= leaf.size.values;
        self.pending.remove(key);
        self.failed.remove(key);
        self.dates.remove(key);
        self.tree.remove(&locate(key, member).path, key);
        true
    }

    /// Decodes what is pending, and returns the whole source's tree.
    pub(super) fn tree(&mut self, member: &Member, trigger: Trigger) -> Result<Value> {
        let limits = &member.query.limits;
        limits.check_bytes(self.stored_bytes)?;
        let keys_digest = member.decoder.refresh_keys();
        self.keys_failed = keys_digest.is_err();
        let keys_digest = keys_digest?;
        let has_new_keys = self.keys_digest != keys_digest;
        self.keys_digest = keys_digest;
        if has_new_keys || (trigger == Trigger::Reload && member.decoder.interpolates()) {
            self.pending.extend(self.entries.keys().cloned());
        }
        // What is about to be replaced no longer counts.
        for key in &self.pending {
            let size = self.entries.get_mut(key).map(|leaf| std::mem::take(&mut leaf.size)).unwrap_or_default();
            self.decoded_bytes -= size.bytes;
            self.values -= size.values;
        }
        let mut opened = self.decrypt_pending(member);
        // A bad leaf adds nothing to the totals, so going on past one would be unbounded work.
        loop {
            if let Some((_, error)) = self.failed.iter().find(|(key, _)| !self.pending.contains(*key)) {
                return Err(error.clone());
            }
            limits.check_bytes(self.decoded_bytes)?;
            limits.check_values(self.values)?;
            let Some(key) = self.pending.pop_first() else { break };
            let decrypted = opened.remove(&key);
            self.decode(key, decrypted, member);
        }

        if self.is_empty() { Ok(empty_tree()) } else { self.tree.root() }
    }

    fn decrypt_pending(&self, member: &Member) -> HashMap<String, Result<Decrypted>> {
        if member.decoder.decryptor.is_none() || self.failed.keys().any(|key| !self.pending.contains(key)) {
            return HashMap::new();
        }
        let leaves: Vec<&Entry> = self.pending.iter().filter_map(|key| Some(&self.entries.get(key)?.entry)).collect();
        member.decoder.decrypt_ahead(&leaves, &member.query.limits)
    }

    pub(super) fn dates_to_record(&mut self, member: &Member) -> Option<LedgerWrite> {
        member.ledger.as_ref()?.write_of(&mut self.dates)
    }

    fn decode(&mut self, key: String, decrypted: Option<Result<Decrypted>>, member: &Member) {
        let Some(leaf) = self.entries.get_mut(&key) else { return };
        let MountPoint { path: mount, format } = locate(&key, member);
        let shape = match (&member.query.selector, &format) {
            (Selector::Key(_), _) => Shape::Document,
            (_, Some(format)) => Shape::Mounted(&**format),
            (_, None) => Shape::Text,
        };
        let parsing = member.decoder.remote_context();
        let decoded = parsing.limits().check_depth(mount.segments().len()).and_then(|()| {
            let stored = StoredValue { bytes: &leaf.entry.value, is_secret: leaf.entry.is_secret(), decrypted };
            let decoded = member.decoder.decode_stored(&key, stored, &shape, place(&leaf.entry, member), &parsing)?;
            if let Some(ledger) = &member.ledger
                && let Some(signed_at) = decoded.signed_at
            {
                ledger.check(&key, signed_at)?;
                self.dates.insert(key.clone(), signed_at.earliest);
            }
            Ok(decoded)
        });
        match decoded {
            Ok(Decoded { tree, bytes, values, .. }) => {
                leaf.size = Size { bytes, values };
                self.decoded_bytes += bytes;
                self.values += values;
                self.failed.remove(&key);
                self.tree.insert(mount, key, tree);
            }
            Err(error) => {
                let source = format!("{} {key}", member.store);
                self.failed.insert(key, error.in_source(source));
            }
        }
    }
}

fn place(entry: &Entry, member: &Member) -> Place {
    Place::Store { store: member.store.clone(), key: entry.key.clone(), revision: entry.revision }
}
