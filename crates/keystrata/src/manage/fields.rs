//! Documents in a store of secrets, which has fields where other stores have bytes.

use keystrata_core::decrypt::Plaintext;
use keystrata_core::{Error, ErrorKind, Result};

use super::Documents;
use crate::formats::is_fields;
use crate::formats::sops::is_sops;

impl Documents {
    pub(super) fn is_secret(&self) -> bool {
        self.is_encrypted || self.client.provider().holds_secrets()
    }

    pub(super) fn holds_fields(&self) -> bool {
        !self.is_encrypted && self.client.provider().holds_secrets()
    }

    /// A plain document as the store will give it back. Under a key with no extension a map becomes
    /// fields, as other tools expect; under one with an extension it stays as it is written.
    pub(super) fn as_stored(&self, key: &str, document: &[u8]) -> Result<Plaintext> {
        let is_kept = !self.holds_fields()
            || is_sops(document)
            || (self.formats.implied_by(key).is_some() && !is_fields(document));
        let format = self.formats.named(self.format.as_deref().unwrap_or("yaml"));
        let tree = format.ok().filter(|_| !is_kept).and_then(|format| self.parse_unmarked(&*format, document).ok());
        let Some(tree) = tree.filter(|tree| tree.as_map().is_some_and(|map| !map.is_empty())) else {
            return Ok(document.to_vec().into());
        };
        let mut fields = serde_json::to_value(tree)
            .map_err(|_| Error::new(ErrorKind::Unsupported, "JSON cannot hold this document"))?;
        fields.sort_all_objects();
        Ok(fields.to_string().into_bytes().into())
    }
}
