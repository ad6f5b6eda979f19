//! Documents in a store of secrets, which has fields where other stores have bytes.

use keystrata_core::decrypt::Plaintext;
use keystrata_core::provider::Entry;
use keystrata_core::{Error, ErrorKind, Result};
use keystrata_io::lock;

use super::Documents;
use crate::formats::is_fields;
use crate::formats::sops::is_sops;

impl Documents {
    pub(super) fn is_secret(&self, key: &str) -> bool {
        self.is_encrypted || self.client.provider().facts(key).is_secret || lock(&self.marked_keys).contains(key)
    }

    /// Keeps the store's mark on `entry` for what is later made of its bytes, such as a diff or an error.
    pub(super) fn remember_mark(&self, entry: &Entry) {
        if entry.is_secret() {
            lock(&self.marked_keys).insert(entry.key.clone());
        }
    }

    pub(super) fn holds_fields(&self, key: &str) -> bool {
        !self.is_encrypted && self.client.provider().facts(key).has_fields
    }

    /// A plain document as the store will give it back. Under a key with no extension a map becomes
    /// fields, as other tools expect; under one with an extension it stays as it is written.
    pub(super) fn as_stored(&self, key: &str, document: &[u8]) -> Result<Plaintext> {
        let is_kept = !self.holds_fields(key)
            || is_sops(document)
            || (self.formats.implied_by(key).is_some() && !is_fields(document));
        if is_kept {
            return Ok(document.to_vec().into());
        }
        let format = self.formats.named(self.format.as_deref().unwrap_or("yaml"));
        let tree = match format.and_then(|format| self.parse_unmarked(key, &*format, document)) {
            Ok(tree) if tree.as_map().is_some_and(|map| !map.is_empty()) => tree,
            _ => return Ok(document.to_vec().into()),
        };
        let mut fields = serde_json::to_value(tree)
            .map_err(|_| Error::new(ErrorKind::Unsupported, "JSON cannot hold this document"))?;
        fields.sort_all_objects();
        Ok(fields.to_string().into_bytes().into())
    }
}
