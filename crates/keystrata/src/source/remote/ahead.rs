//! Decrypts many leaves on every core, before they are decoded one by one.

use std::collections::HashMap;
use std::num::NonZero;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread;

use keystrata_core::Limits;
use keystrata_core::provider::Entry;

use crate::source::decode::{Decoder, Decrypted};

/// A thread costs about as much as one decryption of the quickest kind.
const LEAVES_PER_THREAD: usize = 4;

/// The leaves that are opened, by key. It stops at the first that fails and at the limit on
/// bytes, as decoding will. Whatever it leaves out is decrypted then, so that is where errors come from.
pub(super) fn decrypt_ahead(decoder: &Decoder, leaves: &[&Entry], limits: &Limits) -> HashMap<String, Decrypted> {
    let wanted = leaves.len() / LEAVES_PER_THREAD;
    if wanted < 2 || !decoder.may_decrypt_on_any_thread() {
        return HashMap::new();
    }
    let next = AtomicUsize::new(0);
    let bytes = AtomicUsize::new(0);
    let work = || {
        let mut opened = Vec::new();
        while let Some(leaf) = leaves.get(next.fetch_add(1, Ordering::Relaxed)) {
            let Some(outcome) = decoder.decrypt_alone(&leaf.key, &leaf.value, limits) else { continue };
            let length = outcome.as_ref().map_or(0, |(plaintext, _)| plaintext.len());
            match outcome.ok().filter(|_| bytes.fetch_add(length, Ordering::Relaxed) + length <= limits.max_bytes) {
                Some(decrypted) => opened.push((leaf.key.clone(), decrypted)),
                None => next.store(leaves.len(), Ordering::Relaxed),
            }
        }
        opened
    };
    thread::scope(|scope| {
        let threads = thread::available_parallelism().map_or(1, NonZero::get).min(wanted);
        // Where a thread cannot be had, the others do its share.
        let spawn = |_| thread::Builder::new().name("keystrata-open".into()).spawn_scoped(scope, work).ok();
        let helpers: Vec<_> = (1..threads).map_while(spawn).collect();
        let own = work();
        own.into_iter().chain(helpers.into_iter().flat_map(|helper| helper.join().unwrap_or_default())).collect()
    })
}
