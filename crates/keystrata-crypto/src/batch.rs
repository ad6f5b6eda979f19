//! Decrypts the many leaves of a tree: in batches where a cipher takes them, and on every core.

use std::num::NonZero;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::thread;

use keystrata_core::{Limits, Result};

use crate::cipher::Cipher;
use crate::keyring::Keyring;
use crate::opened::Opened;

/// A thread costs about as much as one decryption of the quickest kind.
const BATCHES_PER_THREAD: usize = 4;

/// Values that one call opens.
struct Batch<'a> {
    /// `None` if no cipher recognises them.
    cipher: Option<&'a dyn Cipher>,
    positions: Vec<usize>,
}

impl Keyring {
    /// The batches, in the order of their first values.
    fn batches(&self, values: &[&[u8]]) -> Vec<Batch<'_>> {
        let ciphers: Vec<&dyn Cipher> = self.ciphers().collect();
        let mut batches = Vec::<Batch<'_>>::new();
        let mut filling: Vec<Option<usize>> = vec![None; ciphers.len()];
        for (position, stored) in values.iter().enumerate() {
            let Some(index) = ciphers.iter().position(|cipher| cipher.recognises(stored)) else {
                batches.push(Batch { cipher: None, positions: vec![position] });
                continue;
            };
            match filling[index] {
                Some(batch) if batches[batch].positions.len() < ciphers[index].batch_size() => {
                    batches[batch].positions.push(position);
                }
                _ => {
                    filling[index] = Some(batches.len());
                    batches.push(Batch { cipher: Some(ciphers[index]), positions: vec![position] });
                }
            }
        }
        batches
    }

    fn open_batch(&self, batch: &Batch<'_>, values: &[&[u8]], limits: &Limits) -> Vec<Result<Opened>> {
        let values: Vec<&[u8]> = batch.positions.iter().map(|&position| values[position]).collect();
        let Some(cipher) = batch.cipher else {
            return values.iter().map(|stored| self.decrypt(stored, limits)).collect();
        };
        let results = self.open_with(cipher, &values, limits).into_iter().zip(values);
        results
            .map(|(result, stored)| result.or_else(|error| self.decrypt_after(Some(error), stored, limits)))
            .collect()
    }

    /// What `finish` makes of each of `values`, in order. No batch is begun after a failure, or once
    /// the documents are past the limit on bytes, so the results may stop short.
    pub(crate) fn decrypt_all<T: Send>(
        &self,
        values: &[&[u8]],
        limits: &Limits,
        finish: impl Fn(usize, Opened) -> Result<T> + Sync,
    ) -> Vec<Result<T>> {
        let batches = self.batches(values);
        let next = AtomicUsize::new(0);
        let bytes = AtomicUsize::new(0);
        let is_stopped = AtomicBool::new(false);
        let work = || {
            let mut done = Vec::new();
            while !is_stopped.load(Ordering::Relaxed) {
                let Some(batch) = batches.get(next.fetch_add(1, Ordering::Relaxed)) else { break };
                for (&position, opened) in batch.positions.iter().zip(self.open_batch(batch, values, limits)) {
                    let length = opened.as_ref().map_or(0, |opened| opened.document().len());
                    let result = opened.and_then(|opened| finish(position, opened));
                    if result.is_err() || bytes.fetch_add(length, Ordering::Relaxed) + length > limits.max_bytes {
                        is_stopped.store(true, Ordering::Relaxed);
                    }
                    done.push((position, result));
                }
            }
            done
        };
        let mut done = thread::scope(|scope| {
            // Where a thread cannot be had, the others do its share.
            let spawn = |_| thread::Builder::new().name("keystrata-open".into()).spawn_scoped(scope, work).ok();
            let helpers: Vec<_> = helper_threads(batches.len()).map_while(spawn).collect();
            let mut done = work();
            for helper in helpers {
                done.extend(helper.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)));
            }
            done
        });
        done.sort_by_key(|(position, _)| *position);
        let unbroken = done.into_iter().enumerate().take_while(|(expected, (position, _))| position == expected);
        unbroken.map(|(_, (_, result))| result).collect()
    }
}

fn helper_threads(batches: usize) -> Range<usize> {
    let wanted = batches / BATCHES_PER_THREAD;
    if wanted < 2 { 0..0 } else { 1..thread::available_parallelism().map_or(1, NonZero::get).min(wanted) }
}
