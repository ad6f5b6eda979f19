//! Holds records back until they are known to make whole atomic batches.
//!
//! A consumer gets a batch one message at a time, and only the messages that its filter matches, so
//! the one that marks the end may never come.

use keystrata_core::provider::{Bytes, Entry, KeyChange, Revision};

/// One message of a bucket.
#[derive(Clone)]
pub(crate) struct Record {
    pub(crate) sequence: u64,
    pub(crate) key: String,
    /// The value, or `None` for the marker of a removal.
    pub(crate) value: Option<Bytes>,
    pub(crate) has_own_expiry: bool,
    pub(crate) part: Part,
}

/// A message's place in an atomic batch.
#[derive(Clone, PartialEq)]
pub(crate) enum Part {
    Alone,
    Of {
        batch: String,
        number: u64,
        is_last: bool,
    },
    /// The message came through a mirror, which takes the marks of a batch off.
    Unknown,
}

impl Record {
    pub(crate) fn new(sequence: u64, key: &str, payload: Bytes, header: impl Fn(&str) -> Option<String>) -> Self {
        // Removal is told by these headers, never by an empty body.
        let is_removal = header("KV-Operation").is_some_and(|operation| operation != "PUT")
            || header("Nats-Marker-Reason").is_some();
        let part = header("Nats-Batch-Id").map_or(Part::Alone, |batch| Part::Of {
            batch,
            number: header("Nats-Batch-Sequence").and_then(|number| number.parse().ok()).unwrap_or_default(),
            is_last: header("Nats-Batch-Commit").is_some(),
        });
        let value = if is_removal { None } else { Some(payload) };
        let has_own_expiry = header("Nats-TTL").is_some();
        Self { sequence, key: key.to_owned(), value, has_own_expiry, part }
    }

    pub(crate) fn entry(&self) -> Option<Entry> {
        Some(Entry::new(&self.key, self.value.clone()?, Revision(self.sequence)))
    }

    pub(crate) fn into_change(self) -> KeyChange {
        self.entry().map_or(KeyChange::Delete(self.key), KeyChange::Put)
    }
}

/// Whether the buffered records make whole batches, going by their marks.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Completeness {
    /// No record belongs to a batch.
    Plain,
    /// Each batch has come from its first message to its last.
    Whole,
    /// Only the server can tell whether the batches are whole.
    Unsure,
}

/// A sequence by which the server has stored every batch that had begun at some earlier sequence.
#[derive(Clone, Copy)]
pub(crate) struct End {
    pub(crate) sequence: u64,
    /// The stream was growing while its end was asked for.
    pub(crate) may_split_a_later_batch: bool,
}

#[derive(Default)]
pub(crate) struct BatchBuffer {
    records: Vec<Record>,
    pub(crate) bytes: usize,
    /// The batch that has begun, and the number of its latest message.
    open: Option<(String, u64)>,
    has_batch: bool,
    has_gap: bool,
}

impl BatchBuffer {
    /// `may_have_skipped` says that a message before this one may have been replaced before it was sent.
    pub(crate) fn push(&mut self, record: Record, may_have_skipped: bool) {
        let open = self.open.take();
        if may_have_skipped {
            self.has_gap = true;
        } else {
            self.has_gap |= match &record.part {
                Part::Alone => open.is_some(),
                Part::Unknown => true,
                Part::Of { batch, number, is_last } => {
                    if !is_last {
                        self.open = Some((batch.clone(), *number));
                    }
                    open.map_or(*number != 1, |(open, latest)| open != *batch || number.checked_sub(1) != Some(latest))
                }
            };
        }
        self.has_batch |= record.part != Part::Alone;
        self.bytes += record.value.as_ref().map_or(0, Bytes::len);
        self.records.push(record);
    }

    pub(crate) fn len(&self) -> usize {
        self.records.len()
    }

    pub(crate) fn completeness(&self) -> Completeness {
        if !self.has_batch {
            Completeness::Plain
        } else if self.has_gap || self.open.is_some() {
            Completeness::Unsure
        } else {
            Completeness::Whole
        }
    }

    /// The sequence, at or before `end`, up to which the records make whole batches. `end` was asked for at `seen`.
    pub(crate) fn whole_up_to(&self, end: End, seen: u64) -> Option<u64> {
        if !end.may_split_a_later_batch {
            return Some(end.sequence);
        }
        let before_end = &self.records[..self.records.partition_point(|record| record.sequence <= end.sequence)];
        let last = before_end.last().filter(|last| last.sequence > seen);
        match last.map(|last| &last.part) {
            None | Some(Part::Alone | Part::Of { is_last: true, .. }) => Some(end.sequence),
            Some(Part::Unknown) => None,
            Some(Part::Of { batch: open, .. }) => {
                let is_of_it = |record: &&Record| matches!(&record.part, Part::Of { batch, .. } if batch == open);
                let first = before_end.iter().rev().take_while(is_of_it).last()?.sequence;
                Some(if first <= seen { end.sequence } else { first - 1 })
            }
        }
    }

    /// Gives up the records as far as `sequence`, which lies within no batch.
    pub(crate) fn release_up_to(&mut self, sequence: u64) -> Vec<Record> {
        let mut released = std::mem::take(self).records;
        for later in released.split_off(released.partition_point(|record| record.sequence <= sequence)) {
            self.push(later, true);
        }
        released
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each word is `-` for a message by itself, or a batch's letter and number, with `!` on its last.
    fn buffer_of(words: &str) -> BatchBuffer {
        let mut buffer = BatchBuffer::default();
        for (sequence, word) in (1..).zip(words.split(' ')) {
            let header = |name: &str| match name {
                "Nats-Batch-Id" if word != "-" => Some(word[..1].to_owned()),
                "Nats-Batch-Sequence" => Some(word[1..].trim_end_matches('!').to_owned()),
                "Nats-Batch-Commit" if word.ends_with('!') => Some("1".to_owned()),
                _ => None,
            };
            buffer.push(Record::new(sequence, "key", "value".into(), header), false);
        }
        buffer
    }

    #[test]
    fn only_a_batch_that_came_from_first_to_last_is_whole() {
        assert_eq!(buffer_of("- -").completeness(), Completeness::Plain);
        for whole in ["a1!", "- a1 a2! -", "a1 a2! b1 b2!"] {
            assert_eq!(buffer_of(whole).completeness(), Completeness::Whole, "{whole}");
        }
        for unsure in ["a1", "a2!", "a1 a3!", "a1 -", "a1 b2!", "a1 b1!", "a1! b1"] {
            assert_eq!(buffer_of(unsure).completeness(), Completeness::Unsure, "{unsure}");
        }
    }

    #[test]
    fn an_end_that_may_split_a_batch_is_moved_before_it() {
        let moving = |sequence| End { sequence, may_split_a_later_batch: true };
        assert_eq!(buffer_of("a1 a2 b1 b2 b3").whole_up_to(moving(4), 1), Some(2));
        assert_eq!(buffer_of("a1 a2 b1 b2 b3").whole_up_to(moving(5), 3), Some(5));
        assert_eq!(buffer_of("a1 a2 b1 b2! c1").whole_up_to(moving(4), 1), Some(4));
        assert_eq!(buffer_of("a1 a2 - b1").whole_up_to(moving(3), 1), Some(3));
    }

    #[test]
    fn unmarked_messages_are_whole_only_up_to_an_end_that_splits_no_batch() {
        let mut unmarked = buffer_of("- - -");
        for record in &mut unmarked.records {
            record.part = Part::Unknown;
        }
        assert_eq!(unmarked.whole_up_to(End { sequence: 2, may_split_a_later_batch: true }, 1), None);
        assert_eq!(unmarked.whole_up_to(End { sequence: 2, may_split_a_later_batch: false }, 1), Some(2));
    }

    #[test]
    fn what_follows_a_release_is_still_held() {
        let mut buffer = buffer_of("a1 a2 b1");
        assert_eq!(
            (buffer.release_up_to(2).len(), buffer.len(), buffer.bytes, buffer.completeness()),
            (2, 1, 5, Completeness::Unsure)
        );
    }
}
