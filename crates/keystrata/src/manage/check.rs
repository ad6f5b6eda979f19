//! The checks that a document must pass to be stored.

use std::sync::Arc;

use keystrata_core::decrypt::looks_encrypted;
use keystrata_core::format::{Format, ParseContext};
use keystrata_core::internal::{MASK, is_age};
use keystrata_core::{Error, ErrorKind, KeyPath, Result, Value};

use super::carried::lacks_a_key;
use super::{Documents, Stored};
use crate::formats::{ciphertext_in_plain_source, is_fields, sops, withhold_detail};

impl Documents {
    pub(super) fn format_of(&self, key: &str) -> Result<Option<Arc<dyn Format>>> {
        match &self.format {
            Some(name) => self.formats.named(name).map(Some),
            None => Ok(self.formats.implied_by(key)),
        }
    }

    pub(super) fn format_or_json(&self, key: &str) -> Result<Arc<dyn Format>> {
        match self.format_of(key)? {
            Some(format) => Ok(format),
            None => self.formats.named("json"),
        }
    }

    pub(super) fn parse(&self, key: &str, format: &dyn Format, document: &[u8]) -> Result<Value> {
        self.parse_unmarked(key, format, document)
            .map(|tree| if self.is_secret(key) { tree.into_secret() } else { tree })
    }

    /// Parses without marking secrets. Use it only for values that go back into a document, and nowhere else.
    pub(super) fn parse_unmarked(&self, key: &str, format: &dyn Format, document: &[u8]) -> Result<Value> {
        if looks_encrypted(document) {
            return Err(ciphertext_in_plain_source().with_remedy(
                "give the document itself, not its stored form; to move ciphertext, use `store::CopyJob`",
            ));
        }
        let context = ParseContext::new(self.client.limits);
        let json = if self.holds_fields(key) && is_fields(document) { Some(self.formats.named("json")?) } else { None };
        let format = json.as_deref().unwrap_or(format);
        let tree = format.parse(document, &context);
        let tree =
            tree.map_err(|error| if self.is_secret(key) { withhold_detail(error, format.name()) } else { error })?;
        tree.check_limits(&self.client.limits)?;
        Ok(tree)
    }

    /// Checks that `document` parses in the format that `key` names, and satisfies the schema.
    /// A key that names no format may hold anything, as a leaf of a tree does.
    pub fn check(&self, key: &str, document: &[u8]) -> Result<()> {
        let check = || {
            self.client.limits.check_bytes(document.len())?;
            if sops::is_sops(document) {
                return self.check_sops(key, document);
            } else if sops::has_values(document) {
                tracing::warn!("{key} has values of sops but not its metadata, so readers get them still encrypted");
            }
            #[cfg(feature = "schema")]
            if let Some(schema) = &self.schema {
                return schema.check(&self.parse(key, &*self.format_or_json(key)?, document)?);
            }
            let is_unchecked = self.is_forced || (!self.is_encrypted && is_age(document));
            let Some(format) = self.format_of(key)? else { return Ok(()) };
            if is_unchecked {
                return Ok(());
            }
            let parsed = if document.trim_ascii().is_empty() {
                Err(Error::new(ErrorKind::Parse, "the document is empty"))
            } else {
                self.parse(key, &*format, document)
            };
            if parsed.as_ref().is_ok_and(|tree| tree.as_map().is_none()) {
                tracing::warn!("{key} does not hold a map, so it can be read only as a leaf of a tree");
            }
            parsed.map(drop).map_err(|error| {
                if error.kind() == ErrorKind::Parse {
                    error.with_remedy("nothing was stored; correct it, or use `Documents::force`")
                } else {
                    error
                }
            })
        };
        check().map_err(self.client.blame(key))
    }

    /// Checks a sops document. Its MAC is checked if a key is at hand, and a schema needs such a key.
    fn check_sops(&self, key: &str, document: &[u8]) -> Result<()> {
        if self.has_schema() {
            let secret = Self { is_encrypted: true, ..self.clone() };
            return secret.check(sops::inner_name(key), &self.open_sops(key, document)?);
        }
        match self.open_sops(key, document) {
            Err(error) if lacks_a_key(&error) || self.is_forced => {
                tracing::warn!("{key} is stored although its MAC is not known to hold: {}", error.message());
                Ok(())
            }
            opened => opened.map(drop),
        }
    }

    /// Refuses what `show` prints in place of a secret, unless `old` has it at the same path.
    pub(super) fn check_unmasked(&self, key: &str, document: &[u8], old: &[u8]) -> Result<()> {
        let masked = |document: &[u8]| match self
            .format_or_json(key)
            .and_then(|format| self.parse(key, &*format, document))
        {
            Ok(tree) => tree.leaves().into_iter().filter(|(_, leaf)| has_mask(leaf)).map(|(path, _)| path).collect(),
            Err(_) if text_has_mask(&String::from_utf8_lossy(document)) => vec![KeyPath::root()],
            Err(_) => Vec::new(),
        };
        // Some formats escape the brackets.
        if self.is_forced || !String::from_utf8_lossy(document).contains(MASK.trim_matches(['<', '>'])) {
            return Ok(());
        }
        let known = masked(old);
        let Some(path) = masked(document).into_iter().find(|path| !known.contains(path)) else { return Ok(()) };
        let error = Error::new(ErrorKind::Invalid, format!("it is the text `{MASK}`, which is shown in place of a secret"))
            .at_key(path)
            .with_remedy("nothing was stored; start from the real document, as `Documents::read` gives it, or use `Documents::force`");
        Err(self.client.blame(key)(error))
    }

    /// Checks that replacing `old` would not strip its signature, or turn ciphertext into text.
    pub fn check_replaceable(&self, old: &Stored) -> Result<()> {
        let signs = self.encryptor_of(&old.key).is_ok_and(|encryptor| encryptor.signer().is_some());
        let refusal = if self.client.provider().facts(&old.key).has_fields && old.revision.0 == 0 {
            Error::new(ErrorKind::Unsupported, "the mount is KV 1, which has no compare-and-swap")
                .with_remedy("store the whole secret with `Documents::write`, or run `bao kv enable-versioning`")
        } else if self.is_forced {
            return Ok(());
        } else if self.is_encrypted && sops::is_sops(&old.as_stored) {
            sops::not_written()
        } else if !self.is_encrypted && looks_encrypted(&old.content) {
            ciphertext_in_plain_source()
        } else if !signs && let Some(signer) = old.signers.first() {
            Error::new(
                ErrorKind::Untrusted,
                format!("the value is signed by {}, and would no longer be", self.identify(signer.key.clone())),
            )
            .with_remedy("sign it with `Encryptor::signed_by`, or drop the signature with `Documents::force`")
        } else {
            return Ok(());
        };
        Err(self.client.blame(&old.key)(refusal))
    }
}

fn has_mask(value: &Value) -> bool {
    value.as_str().is_some_and(|text| text == MASK || text.contains(&format!("\"{MASK}\"")))
        || value.children().any(has_mask)
}

/// Whether a document of no known format has a masked value. There, `<secret>` by itself on a line may be an XML tag.
fn text_has_mask(text: &str) -> bool {
    let is_padding = |letter: char| letter.is_whitespace() || "\"',".contains(letter);
    let is_masked_value = |line: &str| {
        let before = line.trim_end_matches(is_padding).strip_suffix(MASK);
        before.is_some_and(|before| before.trim_end_matches(is_padding).ends_with([':', '=', '-']))
    };
    text.trim() == MASK || text.lines().any(is_masked_value)
}
