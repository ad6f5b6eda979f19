//! Takes secrets out of text that the program wrote.

use std::collections::{BTreeSet, HashSet};

use keystrata_core::Value;
use keystrata_core::internal::MASK;

/// A secret such as `1` would otherwise blot out parts of unrelated messages.
const SHORTEST: usize = 4;

#[derive(Default)]
pub(crate) struct Secrets {
    texts: HashSet<String>,
    lengths: BTreeSet<usize>,
}

impl Secrets {
    /// Those in `root` that are long enough to be told from other words.
    pub(crate) fn telling(root: &Value) -> Self {
        let mut secrets = Self::default();
        secrets.add(root, SHORTEST);
        secrets
    }

    fn add(&mut self, value: &Value, shortest: usize) {
        if let Some(text) = value.to_text().filter(|text| text.len() >= shortest && value.contains_secret()) {
            for text in [text.escape_debug().to_string(), text] {
                self.lengths.insert(text.len());
                self.texts.insert(text);
            }
        }
        value.children().for_each(|child| self.add(child, shortest));
    }

    /// The length of the longest secret that `text` starts with.
    fn at_start(&self, text: &str) -> Option<usize> {
        self.lengths
            .range(..=text.len())
            .rev()
            .copied()
            .find(|&length| text.get(..length).is_some_and(|start| self.texts.contains(start)))
    }

    /// `message` without these secrets, nor any secret of `subject`, however short.
    pub(crate) fn masked(&self, message: &str, subject: Option<&Value>) -> String {
        let mut own = Self::default();
        subject.into_iter().for_each(|subject| own.add(subject, 1));
        let (mut masked, mut hidden_until) = (String::new(), 0);
        for (offset, letter) in message.char_indices() {
            let length = self.at_start(&message[offset..]).max(own.at_start(&message[offset..]));
            if offset >= hidden_until {
                masked += length.map_or(&message[offset..offset + letter.len_utf8()], |_| MASK);
            }
            hidden_until = hidden_until.max(offset + length.unwrap_or(0));
        }
        masked
    }
}
