//! This module encrypts with whichever cipher a keyring has.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use keystrata_core::decrypt::SignedAt;
use keystrata_core::{Error, ErrorKind, Limits, Result};

use crate::cipher::{Bounds, Cipher};
use crate::holder::KeyName;
use crate::keyring::Keyring;
use crate::opened::Opened;
use crate::peer::{Audience, FileKeys, SignatureRequest, Signing, keyring_error};

/// An encryptor encrypts documents to every holder in a keyring, and optionally signs them.
#[derive(Clone)]
pub struct Encryptor {
    keys: SealingKeys,
    recipients: Vec<KeyName>,
    timeout: Duration,
    signer: Option<(KeyName, Arc<dyn FileKeys>)>,
    /// The value that is being replaced was signed at this time.
    predecessor: Option<SignedAt>,
}

#[derive(Clone)]
enum SealingKeys {
    OfFile(Arc<dyn FileKeys>),
    Custom(Arc<dyn Cipher>),
}

impl SealingKeys {
    fn cipher(&self) -> &dyn Cipher {
        match self {
            Self::OfFile(keys) => &**keys,
            Self::Custom(cipher) => &**cipher,
        }
    }

    fn signing(&self) -> Option<&dyn Signing> {
        match self {
            Self::OfFile(keys) => keys.signing(),
            Self::Custom(_) => None,
        }
    }
}

impl Encryptor {
    /// Encrypts to each holder in `recipients`. A value has one cipher, so OpenPGP is taken before
    /// age, and age before a cipher of your own. Keys of the others are left out, with a warning.
    ///
    /// # Errors
    /// [`Keyring`](ErrorKind::Keyring) if any of them is expired, revoked or unusable. It is not
    /// left out, since that holder would lose access unawares.
    pub fn new(recipients: &Keyring) -> Result<Self> {
        let mut ciphers = recipients.ciphers_with_keys();
        let chosen = ciphers.next().map(Cipher::name).unwrap_or_default();
        for left_out in ciphers.flat_map(Cipher::holders) {
            tracing::warn!(
                "keyring {}: {} is left out and cannot read the value, since {} and {chosen} cannot be mixed; give keys of one kind",
                recipients.name,
                left_out.name,
                left_out.cipher
            );
        }
        Self::for_audience(recipients, Audience::Holders)
    }

    /// Encrypts notes that only the holder of `own` reads again, such as a cache. Keys that have expired count too.
    pub fn for_oneself(own: &Keyring) -> Result<Self> {
        Self::for_audience(own, Audience::Oneself)
    }

    fn for_audience(keyring: &Keyring, audience: Audience) -> Result<Self> {
        let keys = if let Some(keys) = keyring.file_keys.iter().find(|keys| !keys.is_empty()) {
            SealingKeys::OfFile(keys.for_sealing(audience)?)
        } else if let Some(cipher) = keyring.custom_ciphers.first() {
            SealingKeys::Custom(cipher.clone())
        } else {
            return Err(keyring_error(&keyring.name, "it holds no key", "give the public keyring"));
        };
        let recipients = keys.cipher().recipients()?;
        Ok(Self { keys, recipients, timeout: keyring.timeout, signer: None, predecessor: None })
    }

    /// Tells whether what this encryptor writes can hold a signature, as only OpenPGP's messages can.
    pub fn carries_signatures(&self) -> bool {
        self.keys.signing().is_some()
    }

    /// Dates its signatures after those of `old`, even if that signer's clock was ahead of ours.
    #[must_use]
    pub fn succeeding(self, old: &Opened) -> Self {
        Self { predecessor: old.signatures.as_ref().and_then(|signatures| signatures.newest()), ..self }
    }

    /// Also signs each value, bound to its key, with the one holder in `signer` who can.
    ///
    /// # Errors
    /// [`Keyring`](ErrorKind::Keyring) unless exactly one holder has a usable, unlocked signing key,
    /// and [`Unsupported`](ErrorKind::Unsupported) if the recipients are not keys of OpenPGP.
    pub fn signed_by(self, signer: &Keyring) -> Result<Self> {
        if !self.carries_signatures() {
            let message = format!("a value that is encrypted with {} cannot be signed", self.keys.cipher().name());
            let error = Error::new(ErrorKind::Unsupported, message);
            return Err(error.with_remedy("encrypt to OpenPGP keys, or do without `Encryptor::signed_by`"));
        }
        for keys in signer.file_keys.iter().filter(|keys| !keys.is_empty()) {
            if let Some(signing) = keys.signing() {
                return Ok(Self { signer: Some((signing.signing_key()?, keys.clone())), ..self });
            }
        }
        let cipher = signer.ciphers_with_keys().next().map(Cipher::name).unwrap_or_default();
        Err(keyring_error(&signer.name, format!("keys of {cipher} cannot sign"), "give an OpenPGP key"))
    }

    /// Returns the keys that values are encrypted to.
    pub fn recipients(&self) -> Vec<KeyName> {
        self.recipients.clone()
    }

    /// Returns the key that signs, if any.
    pub fn signer(&self) -> Option<KeyName> {
        self.signer.as_ref().map(|(name, _)| name.clone())
    }

    /// Returns whoever can open `stored`, or `None` if it is not of the cipher that this encrypts with.
    pub fn readers(&self, stored: &[u8]) -> Option<Vec<KeyName>> {
        self.keys.cipher().readers(stored)
    }

    /// Returns the bytes to store under `key` for `document`.
    ///
    /// # Errors
    /// The back end fails.
    pub fn encrypt(&self, key: &str, document: &[u8]) -> Result<Vec<u8>> {
        self.seal(key, document, None)
    }

    /// Returns the bytes to store under `key` for a value that was encrypted to others. Its signatures
    /// carry over and stay valid, unless this encryptor signs in their place or [carries
    /// none](Self::carries_signatures).
    ///
    /// # Errors
    /// The back end fails.
    pub fn reencrypt(&self, key: &str, opened: &Opened) -> Result<Vec<u8>> {
        self.seal(key, opened.document(), Some(opened))
    }

    fn seal(&self, key: &str, document: &[u8], earlier: Option<&Opened>) -> Result<Vec<u8>> {
        let signer = self.signer.as_ref().map(|(_, keys)| &**keys);
        let sealed = match self.keys.signing() {
            Some(signing) => {
                signing.seal_signed(key, document, &SignatureRequest { signer, earlier, predecessor: self.predecessor })
            }
            None => self.keys.cipher().seal(key, document, &Bounds::new(Limits::default(), self.timeout)),
        };
        sealed.map_err(|error| error.at_key(key))
    }
}

impl fmt::Debug for Encryptor {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Encryptor").field("recipients", &self.recipients).field("signer", &self.signer()).finish()
    }
}
