//! The trait that decryptors implement, and how ciphertext is recognised.

use std::fmt;
use std::ops::Deref;
use std::path::PathBuf;

use zeroize::Zeroizing;

use crate::plugin::ciphertext::Ciphertext;
use crate::{Limits, Result};

/// Turns stored bytes into a document. It is always called where it may block.
///
/// ```
/// # use keystrata_core as keystrata;
/// use keystrata::decrypt::{Decryptor, Plaintext};
/// use keystrata::{Error, ErrorKind, Limits};
///
/// /// For tests: a value counts as encrypted if it starts with `sealed:`.
/// struct Pretend;
///
/// impl Decryptor for Pretend {
///     fn decrypt(&self, _: &str, stored: &[u8], _: &Limits) -> keystrata::Result<Plaintext> {
///         let plain = || Error::new(ErrorKind::EncryptionMismatch, "the value is not sealed");
///         Ok(stored.strip_prefix(b"sealed:").ok_or_else(plain)?.to_vec().into())
///     }
/// }
///
/// assert_eq!(&Pretend.decrypt("key", b"sealed:x", &Limits::default())?[..], b"x");
/// # Ok::<(), keystrata::Error>(())
/// ```
pub trait Decryptor: Send + Sync + 'static {
    /// Decrypts what is stored under `key`, and checks its integrity before returning any of it.
    ///
    /// # Errors
    /// [`Unreachable`](crate::ErrorKind::Unreachable) if a server that holds the key does not answer.
    /// The source is then stale and tries again, where any other error rejects the value.
    fn decrypt(&self, key: &str, stored: &[u8], limits: &Limits) -> Result<Plaintext>;

    /// Whether `stored` is meant for this decryptor. It sorts the leaves of a mixed tree.
    fn recognises(&self, stored: &[u8]) -> bool {
        looks_encrypted(stored)
    }

    /// The files that hold the decryptor's keys. When one changes, [`refresh`](Self::refresh) is called.
    fn key_files(&self) -> Vec<PathBuf> {
        Vec::new()
    }

    /// Reads the decryptor's keys again, and returns a number that differs whenever they do.
    fn refresh(&self) -> Result<u64> {
        Ok(0)
    }

    /// Whether the decryptor accepts only what trusted signers wrote. A sops document is then refused, as
    /// it has no signature.
    fn checks_signatures(&self) -> bool {
        false
    }

    /// Decrypts as `decrypt` does, and tells when the trusted signature was made. A source needs that to
    /// reject replays.
    fn decrypt_dated(&self, key: &str, stored: &[u8], limits: &Limits) -> Result<(Plaintext, Option<SignedAt>)> {
        Ok((self.decrypt(key, stored, limits)?, None))
    }

    /// Decrypts many leaves of a tree together, if that is quicker than one by one. Each is a key and its stored bytes.
    ///
    /// The results are in the same order, and may stop short: the rest go through
    /// [`decrypt_dated`](Self::decrypt_dated). `limits` bound the sum of the documents.
    fn decrypt_batch(&self, values: &[(&str, &[u8])], limits: &Limits) -> Vec<Result<(Plaintext, Option<SignedAt>)>> {
        let _ = (values, limits);
        Vec::new()
    }

    /// Whether the decryptor is given only the key of a sops document. Otherwise `decrypt` is given the whole document.
    fn opens_data_keys(&self) -> bool {
        false
    }

    /// Decrypts the key of a sops document, which no one signs.
    fn decrypt_data_key(&self, key: &str, sealed: &[u8], limits: &Limits) -> Result<Plaintext> {
        self.decrypt(key, sealed, limits)
    }
}

/// When a value was signed, in nanoseconds since 1970. A signature may tell only the second.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SignedAt {
    /// The value was not signed before this.
    pub earliest: u64,
    /// The value was not signed after this.
    pub latest: u64,
}

/// Decrypted bytes. They are wiped when dropped, and `Debug` does not show them.
#[derive(Clone, PartialEq, Eq)]
pub struct Plaintext(Zeroizing<Vec<u8>>);

impl From<Vec<u8>> for Plaintext {
    fn from(bytes: Vec<u8>) -> Self {
        Self(Zeroizing::new(bytes))
    }
}

impl Deref for Plaintext {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.0
    }
}

impl fmt::Debug for Plaintext {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(crate::value::ser::MASK)
    }
}

/// Whether `stored` starts like a file of age, like base64 of an OpenPGP message to a public key, or with
/// the `keystrata-cipher:` of a cipher that a program has added.
///
/// Nothing in a store marks a value as encrypted, so this reads the first packet's tag, length,
/// version and algorithm. A random base64 token passes about once in ten million.
pub fn looks_encrypted(stored: &[u8]) -> bool {
    matches!(Ciphertext::of(stored), Some(Ciphertext::Age | Ciphertext::OpenPgp | Ciphertext::Custom))
}
