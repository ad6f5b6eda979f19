//! This module decrypts a document's values in their order, and checks the MAC over them all.

use aes_gcm::aead::consts::U32;
use aes_gcm::aead::{Aead, Payload};
use aes_gcm::aes::Aes256;
use aes_gcm::{AesGcm, KeyInit};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use keystrata_core::decrypt::Plaintext;
use keystrata_core::{Error, ErrorKind, Limits, Result};
use keystrata_crypto::sops::VALUE_START;
use sha2::{Digest, Sha256, Sha512};

use crate::errors::altered;
use crate::metadata::Metadata;
use crate::selector::{ExpectedForm, Selector};

/// sops writes an encrypted value in these four parts.
struct EncryptedValue<'a> {
    data: &'a str,
    nonce: &'a str,
    tag: &'a str,
    type_name: &'a str,
}

impl<'a> EncryptedValue<'a> {
    fn parse(text: &'a str) -> Option<Self> {
        let (data, rest) = text.strip_prefix(VALUE_START)?.split_once(",iv:")?;
        let (nonce, rest) = rest.split_once(",tag:")?;
        let (tag, rest) = rest.split_once(",type:")?;
        Some(Self { data, nonce, tag, type_name: rest.strip_suffix(']')? })
    }
}

/// A value turns out to be clear, a comment or a secret.
pub(crate) enum DecryptedValue<'a> {
    Clear,
    /// sops keeps a list's comments as items.
    Comment,
    Secret {
        content: Plaintext,
        type_name: &'a str,
    },
}

/// A key path says where in the document a value is.
#[derive(Clone, Copy)]
pub(crate) struct KeyPath {
    /// This many bytes of [`Opener::path`] lead to the value.
    length: usize,
    expected: ExpectedForm,
}

pub(crate) struct Opener<'a> {
    cipher: AesGcm<Aes256, U32>,
    selector: Selector,
    /// The path has the keys that lead to a value, each with a `:` after it. The value is bound to them.
    path: String,
    bound_bytes: usize,
    digest: Sha512,
    covers_clear_values: bool,
    stated_mac: Plaintext,
    limits: &'a Limits,
}

impl<'a> Opener<'a> {
    pub(crate) fn new(metadata: &Metadata, data_key: &[u8], limits: &'a Limits) -> Result<Self> {
        let cipher = AesGcm::new_from_slice(data_key).map_err(|_| altered("its key has the wrong length"))?;
        let mac = metadata.get("mac").and_then(EncryptedValue::parse);
        let stated_mac = mac.and_then(|mac| decrypt(&cipher, &mac, metadata.get("lastmodified")?));
        let covers_clear_values = metadata.get("mac_only_encrypted") != Some("true");
        Ok(Self {
            stated_mac: stated_mac
                .ok_or_else(|| altered("its key, `lastmodified` and `mac` do not belong together"))?,
            cipher,
            selector: Selector::of(metadata),
            path: String::new(),
            bound_bytes: 0,
            digest: if covers_clear_values { Sha512::new() } else { Sha512::new_with_prefix(Sha256::digest("sops")) },
            covers_clear_values,
            limits,
        })
    }

    pub(crate) fn root(&self) -> KeyPath {
        KeyPath { length: 0, expected: self.selector.usual }
    }

    /// Returns the path of `key` beneath `outer`. It is valid until `outer`, or a path above that, is entered again.
    pub(crate) fn enter(&mut self, outer: KeyPath, key: &str) -> KeyPath {
        self.path.truncate(outer.length);
        self.path.extend([key, ":"]);
        KeyPath { length: self.path.len(), expected: self.selector.beneath(outer.expected, key) }
    }

    /// Takes the next value, as sops spells it for the MAC.
    pub(crate) fn open<'t>(&mut self, scope: KeyPath, text: &'t str) -> Result<DecryptedValue<'t>> {
        let encrypted = match (EncryptedValue::parse(text), scope.expected) {
            (Some(encrypted), ExpectedForm::Encrypted | ExpectedForm::Either) => encrypted,
            (None, ExpectedForm::Encrypted) if !text.is_empty() => return Err(altered("a value is not encrypted")),
            _ => {
                if self.covers_clear_values {
                    self.digest.update(text);
                }
                return Ok(DecryptedValue::Clear);
            }
        };
        // A long key above many values would cost its length for each.
        self.bound_bytes += scope.length;
        self.limits.check_bytes(self.bound_bytes / 4)?;
        let content = decrypt(&self.cipher, &encrypted, &self.path[..scope.length]);
        let content = content.ok_or_else(|| altered("a value was changed, or moved to another key"))?;
        if encrypted.type_name == "comment" {
            return Ok(DecryptedValue::Comment);
        }
        self.digest.update(&content[..]);
        Ok(DecryptedValue::Secret { content, type_name: encrypted.type_name })
    }

    pub(crate) fn check_mac(self) -> Result<()> {
        let found: String = self.digest.finalize().iter().map(|byte| format!("{byte:02X}")).collect();
        if found.as_bytes() == &self.stated_mac[..] {
            Ok(())
        } else {
            Err(altered("its MAC does not hold, so values were added, removed, changed or reordered"))
        }
    }
}

fn decrypt(cipher: &AesGcm<Aes256, U32>, value: &EncryptedValue<'_>, bound_to: &str) -> Option<Plaintext> {
    let nonce: [u8; 32] = STANDARD.decode(value.nonce).ok()?.try_into().ok()?;
    let message = [STANDARD.decode(value.data).ok()?, STANDARD.decode(value.tag).ok()?].concat();
    cipher.decrypt(&nonce.into(), Payload { msg: &message, aad: bound_to.as_bytes() }).ok().map(Plaintext::from)
}

pub(crate) fn as_text(content: &[u8]) -> Result<&str> {
    str::from_utf8(content).map_err(|_| {
        Error::new(ErrorKind::Parse, "a value of the sops document is not UTF-8 text")
            .with_remedy("keep binary data as base64, or in a file of its own")
    })
}
