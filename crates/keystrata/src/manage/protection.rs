//! Who can read a stored value and who signed it, and how a write changes that.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use keystrata_core::internal::by_longest_prefix;
use keystrata_core::provider::Entry;
use keystrata_crypto::{KeyName, Opened, Standing};

use super::carried::is_carried;
use super::{Documents, Notice};

/// How a write changes the protection of one value.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ProtectionChange {
    /// The stored key.
    pub key: String,
    /// The keys that open the new value, and not the old.
    pub added: Vec<KeyName>,
    /// The keys that open the old value, and not the new.
    pub removed: Vec<KeyName>,
    /// Whether the old value is encrypted.
    pub was_encrypted: bool,
    /// Whether the new value is encrypted.
    pub is_encrypted: bool,
    /// Who signed the old value. This is `None` without a secret key that opens it.
    pub old_signers: Option<Vec<KeyName>>,
    /// Who signed the new value. This is `None` without a secret key that opens it.
    pub new_signers: Option<Vec<KeyName>>,
    pub(super) is_risky: bool,
    signature_changes: bool,
    is_untrusted: bool,
}

impl fmt::Display for ProtectionChange {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let names = |keys: &[KeyName]| keys.iter().map(KeyName::to_string).collect::<Vec<_>>().join(", ");
        let mut changes = Vec::new();
        if self.was_encrypted && !self.is_encrypted {
            changes.push("stored as plain text, and no longer encrypted".to_owned());
        } else if !self.was_encrypted && self.is_encrypted {
            changes.push("encrypted, and no longer plain text".to_owned());
        } else if !self.added.is_empty() || !self.removed.is_empty() {
            changes.push("not encrypted to the same keys".to_owned());
        }
        for (what, keys) in [("readers added", &self.added), ("readers removed", &self.removed)] {
            if !keys.is_empty() {
                changes.push(format!("{what}: {}", names(keys)));
            }
        }
        if self.signature_changes {
            let old = self.old_signers.as_deref().unwrap_or_default();
            let new = self.new_signers.as_deref().unwrap_or_default();
            changes.push(match (old, new) {
                ([], []) => "not signed, although there are trusted signers".to_owned(),
                (_, []) => format!("signature removed: {}", names(old)),
                ([], _) => format!("signature added: {}", names(new)),
                _ => format!("signed by {}, in place of {}", names(new), names(old)),
            });
        }
        if self.is_untrusted {
            changes.push("the trusted signers will reject it".to_owned());
        }
        write!(out, "the protection of {} changes: {}", self.key, changes.join("; "))
    }
}

/// The readers and signers of one stored value.
#[derive(Clone)]
pub(super) struct Protection {
    /// The readers by their IDs, or `None` for plain text.
    readers: Option<BTreeMap<String, KeyName>>,
    /// The signers, or `None` if the value cannot be opened.
    signers: Option<Vec<KeyName>>,
}

impl Protection {
    /// The same protection with unknown signers. A new key is compared with this, so that trusted signers are not given
    /// an unsigned value in silence.
    pub(super) fn unopened(&self) -> Self {
        Self { signers: None, ..self.clone() }
    }

    pub(super) fn is_signed(&self) -> bool {
        self.signers.as_ref().is_some_and(|signers| !signers.is_empty())
    }

    fn reader_ids(&self) -> Option<Vec<&String>> {
        self.readers.as_ref().map(|readers| readers.keys().collect())
    }
}

impl Documents {
    /// The protection of what is stored under `key`. A signature for another key is worth nothing there.
    pub(super) fn protection_of(&self, key: &str, stored: &[u8], opened: Option<&Opened>) -> Protection {
        let signers = opened.map(|opened| {
            let is_for_key = |path: &String| path == key.strip_prefix('/').unwrap_or(key);
            let claimed = opened.claimed_signers().into_iter();
            claimed.filter(|signer| signer.path.as_ref().is_none_or(is_for_key)).map(|signer| signer.key).collect()
        });
        self.protection_with(stored, signers)
    }

    /// The protection of `stored`, whose signers are known from elsewhere.
    pub(super) fn protection_with(&self, stored: &[u8], signers: Option<Vec<KeyName>>) -> Protection {
        let readers = self.readers(stored).map(|keys| keys.into_iter().map(|key| (key.id.clone(), key)).collect());
        Protection {
            signers: if readers.is_some() && !is_carried(stored) { signers } else { Some(Vec::new()) },
            readers,
        }
    }

    /// Opens `stored` with any secret key that is at hand. Failing to is no error, since writing needs no such key.
    pub(super) fn try_to_open(&self, stored: &[u8]) -> Option<Opened> {
        self.keyrings().find_map(|keyring| keyring.decrypt(stored, &self.client.limits).ok())
    }

    /// Whether one of `signers` is among the trusted signers, and not revoked. `None` if either list is empty.
    pub fn trusts(&self, signers: &[KeyName]) -> Option<bool> {
        let holders = self.trusted_signers.as_ref()?.describe();
        let is_trusted = |signer: &KeyName| {
            let mut current = holders.iter().filter(|holder| holder.standing != Standing::Revoked);
            current.any(|holder| holder.has_key(&signer.id))
        };
        if signers.is_empty() { None } else { Some(signers.iter().any(is_trusted)) }
    }

    /// Compares the readers of `stored` with the usual ones of its prefix, for a key that has no value to compare with.
    pub(super) fn compare_with_prefix(&self, key: &str, stored: &[u8]) -> Option<Notice> {
        let (_, usual) = by_longest_prefix(&self.usual_readers, key)?;
        let usual: BTreeSet<&String> = usual.iter().map(|key| &key.id).collect();
        let is_usual = self.protection_with(stored, None).reader_ids() == Some(Vec::from_iter(usual));
        if is_usual { None } else { Some(Notice::UnusualReaders { key: key.to_owned() }) }
    }

    /// Gives a notice if an earlier value gains readers by being encrypted anew. Its own readers may have been fewer
    /// than the current value's.
    pub(super) fn compare_with_earlier(&self, earlier: &Entry, stored: &[u8]) -> Option<Notice> {
        let old = self.protection_with(&earlier.value, None);
        let new = self.protection_with(stored, None);
        match self.compare(&format!("revision {} of {}", earlier.revision, earlier.key), old, new)? {
            Notice::Protection(change) if !change.added.is_empty() => {
                Some(Notice::Protection(ProtectionChange { is_risky: false, ..change }))
            }
            _ => None,
        }
    }

    /// Compares the protection of two values whose bytes are stored just as they are.
    pub(super) fn compare_stored(&self, key: &str, old: &[u8], new: &[u8]) -> Option<Notice> {
        let old = self.protection_of(key, old, self.try_to_open(old).as_ref());
        let new = self.protection_of(key, new, self.try_to_open(new).as_ref());
        self.compare(key, old, new)
    }

    pub(super) fn compare(&self, key: &str, old: Protection, new: Protection) -> Option<Notice> {
        let is_trusted = self.trusts(new.signers.as_deref().unwrap_or_default());
        let (signature_changes, loses_trust) = match (old.signers.as_deref(), new.signers.as_deref()) {
            (Some([_, ..]), Some([])) => (true, true),
            (None, Some([])) => (self.trusted_signers.is_some(), self.trusted_signers.is_some()),
            (Some([]), Some([_, ..])) => (true, false),
            (Some(old), Some(new)) if old != new => match is_trusted {
                Some(is_trusted) => (!is_trusted, !is_trusted),
                None => (true, false),
            },
            _ => (false, false),
        };
        let readers_change = old.reader_ids() != new.reader_ids();
        let only_in = |one: &Protection, other: &Protection| {
            let is_shared =
                |reader: &&KeyName| other.readers.as_ref().is_some_and(|readers| readers.contains_key(&reader.id));
            let exclusive = one.readers.iter().flat_map(BTreeMap::values).filter(|reader| !is_shared(reader));
            exclusive.map(|reader| self.identify(reader.clone())).collect()
        };
        let named =
            |signers: Option<Vec<KeyName>>| Some(signers?.into_iter().map(|signer| self.identify(signer)).collect());
        if !readers_change && !signature_changes {
            return None;
        }
        Some(Notice::Protection(ProtectionChange {
            key: key.to_owned(),
            added: only_in(&new, &old),
            removed: only_in(&old, &new),
            was_encrypted: old.readers.is_some(),
            is_encrypted: new.readers.is_some(),
            old_signers: named(old.signers),
            new_signers: named(new.signers),
            is_risky: readers_change || loses_trust,
            signature_changes,
            is_untrusted: is_trusted == Some(false),
        }))
    }
}
