//! This module decrypts the many leaves of a tree: in batches where a cipher takes them, and on every core.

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

impl Keyring {
    /// Groups the positions of `values` by the first cipher that recognises each, in batches of that
    /// cipher's size. The batches are in the order of their first values.
    fn batches(&self, values: &[&[u8]]) -> Vec<Vec<usize>> {
        let ciphers: Vec<&dyn Cipher> = self.ciphers().collect();
        let mut batches = Vec::<Vec<usize>>::new();
        let mut filling: Vec<Option<usize>> = vec![None; ciphers.len()];
        for (position, stored) in values.iter().enumerate() {
            let Some(index) = ciphers.iter().position(|cipher| cipher.recognises(stored)) else {
                batches.push(vec![position]);
                continue;
            };
            match filling[index] {
                Some(batch) if batches[batch].len() < ciphers[index].batch_size() => batches[batch].push(position),
                _ => {
                    filling[index] = Some(batches.len());
                    batches.push(vec![position]);
                }
            }
        }
        batches
    }

    /// Returns what `finish` makes of each of `values`, in order. No batch is begun after a failure, or once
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
                let stored: Vec<&[u8]> = batch.iter().map(|&position| values[position]).collect();
                for (&position, opened) in batch.iter().zip(self.decrypt_together(&stored, limits)) {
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
