//! Checks by reading that a watch has reported every change, where the server's word is not to be had.

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};

use etcd_client::{GetOptions, SortOrder, SortTarget};
use keystrata_core::provider::{Entry, KeyChange, Listing};

/// The keys as they have been reported.
pub(crate) struct Audit {
    /// The revision at which the keys were last found to match the store's.
    matched_at: i64,
    known: HashMap<String, Version>,
    hasher: RandomState,
    was_miscounted: bool,
}

#[derive(PartialEq)]
struct Version {
    revision: i64,
    digest: u64,
}

#[derive(Debug, PartialEq)]
pub(crate) enum Finding {
    Match,
    /// The stream has yet to reach this revision.
    Awaits(i64),
    /// The stream has passed over a change.
    Loss,
}

pub(crate) fn newest_first(end: Vec<u8>) -> GetOptions {
    GetOptions::new().with_range(end).with_sort(SortTarget::Mod, SortOrder::Descend)
}

fn written_at(entry: &Entry) -> i64 {
    entry.revision.0.cast_signed()
}

impl Audit {
    pub(crate) fn new(listing: &Listing) -> Self {
        let matched_at = listing.revision().0.cast_signed();
        let mut audit = Self { matched_at, known: HashMap::new(), hasher: RandomState::new(), was_miscounted: false };
        audit.known = listing.entries().iter().map(|entry| (entry.key.clone(), audit.version(entry))).collect();
        audit
    }

    pub(crate) fn matched_at(&self) -> i64 {
        self.matched_at
    }

    fn version(&self, entry: &Entry) -> Version {
        Version { revision: written_at(entry), digest: self.hasher.hash_one(&entry.value) }
    }

    pub(crate) fn note(&mut self, change: &KeyChange) {
        match change {
            KeyChange::Put(entry) => self.known.insert(entry.key.clone(), self.version(entry)),
            KeyChange::Delete(key) => self.known.remove(key),
        };
    }

    /// Asks for the names that were written since the last match, and at most one more than we know of.
    pub(crate) fn newer_keys_request(&self, end: Vec<u8>) -> GetOptions {
        let written = self.known.values().filter(|known| known.revision > self.matched_at).count();
        newest_first(end).with_keys_only().with_min_mod_revision(self.matched_at + 1).with_limit(written as i64 + 1)
    }

    /// Compares the reported keys with the store's. At `revision` the range had `keys` in all, and `newer`
    /// lists those written since the last match. The stream is at `cursor`.
    pub(crate) fn compare(&mut self, revision: i64, keys: usize, newer: &[Entry], cursor: i64) -> Finding {
        let is_known =
            |entry: &Entry| self.known.get(&entry.key).is_some_and(|known| known.revision == written_at(entry));
        if newer.iter().any(|entry| written_at(entry) <= cursor && !is_known(entry)) {
            return Finding::Loss;
        }
        match newer.first().map(written_at) {
            Some(newest) if newest > cursor => Finding::Awaits(newest),
            _ if keys == self.known.len() => {
                self.matched_at = revision;
                self.was_miscounted = false;
                Finding::Match
            }
            // A deletion leaves no revision to wait for.
            _ if self.was_miscounted => Finding::Loss,
            _ => {
                self.was_miscounted = true;
                Finding::Awaits(cursor + 1)
            }
        }
    }

    /// Whether the store's `newest` value is ours too, or one that is still to come. A store that was
    /// restored gives its revisions out again, and behind a proxy no connection breaks to tell of that.
    pub(crate) fn has_same_past(&self, newest: Option<&Entry>) -> bool {
        let Some(newest) = newest else { return self.known.is_empty() };
        let ours = self.known.values().map(|known| known.revision).max().unwrap_or(0);
        match written_at(newest) {
            theirs if theirs == ours => self.known.get(&newest.key) == Some(&self.version(newest)),
            theirs => theirs > ours.max(self.matched_at),
        }
    }
}

/// No server can be made to lose an event when asked.
#[cfg(test)]
mod tests {
    use keystrata_core::Limits;
    use keystrata_core::provider::Revision;

    use super::*;

    fn at(key: &str, revision: u64) -> Entry {
        Entry::new(key, "value", Revision(revision))
    }

    fn audit() -> Audit {
        let mut listing = Listing::new(Revision(10));
        listing.push(at("a", 3), &Limits::default()).expect("within the limits");
        Audit::new(&listing)
    }

    #[test]
    fn a_later_event_does_not_hide_a_lost_one() {
        let with_b = || {
            let mut audit = audit();
            audit.note(&KeyChange::Put(at("b", 12)));
            audit
        };
        assert_eq!(with_b().compare(20, 2, &[at("b", 12)], 12), Finding::Match);
        assert_eq!(with_b().compare(20, 2, &[at("a", 13), at("b", 12)], 12), Finding::Awaits(13));
        assert_eq!(with_b().compare(20, 2, &[at("b", 12), at("a", 11)], 12), Finding::Loss);
        let mut short = with_b();
        assert_eq!([(); 2].map(|()| short.compare(20, 1, &[at("b", 12)], 12)), [Finding::Awaits(13), Finding::Loss]);
    }

    #[test]
    fn revisions_that_are_given_out_again_are_noticed() {
        assert!(audit().has_same_past(Some(&at("a", 3))) && audit().has_same_past(Some(&at("b", 11))));
        for other in
            [None, Some(at("a", 2)), Some(at("b", 3)), Some(at("b", 7)), Some(Entry::new("a", "new", Revision(3)))]
        {
            assert!(!audit().has_same_past(other.as_ref()), "{other:?}");
        }
    }
}
