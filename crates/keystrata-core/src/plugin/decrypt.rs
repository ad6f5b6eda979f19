//! The trait that decryptors implement, and how ciphertext is recognised.

use std::fmt;
use std::ops::Deref;
use std::path::PathBuf;

use base64::Engine;
use zeroize::Zeroizing;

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
    fn decrypt(&self, key: &str, stored: &[u8], limits: &Limits) -> Result<Plaintext>;

    /// Whether `stored` is meant for this decryptor. It sorts the leaves of a mixed tree.
    fn recognises(&self, stored: &[u8]) -> bool {
        looks_encrypted(stored)
    }

    /// The files that hold its keys. When one changes, [`refresh`](Self::refresh) is called.
    fn key_files(&self) -> Vec<PathBuf> {
        Vec::new()
    }

    /// Reads its keys again, and returns a number that differs whenever they do.
    fn refresh(&self) -> Result<u64> {
        Ok(0)
    }

    /// Whether it accepts only what trusted signers wrote.
    #[doc(hidden)]
    fn checks_signatures(&self) -> bool {
        false
    }

    /// Like `decrypt`, and if it checks signatures, tells when the trusted one was made.
    #[doc(hidden)]
    fn decrypt_dated(&self, key: &str, stored: &[u8], limits: &Limits) -> Result<(Plaintext, Option<SignedAt>)> {
        Ok((self.decrypt(key, stored, limits)?, None))
    }

    /// Whether decrypting runs none of the program's own code, so that any thread may do it.
    #[doc(hidden)]
    fn is_self_contained(&self) -> bool {
        false
    }

    /// Whether it is given the key of a sops document. A program's own decryptor is given the whole.
    #[doc(hidden)]
    fn opens_data_keys(&self) -> bool {
        false
    }

    /// Decrypts the key of a sops document, which no one signs.
    #[doc(hidden)]
    fn decrypt_data_key(&self, key: &str, sealed: &[u8], limits: &Limits) -> Result<Plaintext> {
        self.decrypt(key, sealed, limits)
    }
}

/// When a value was signed, in nanoseconds since 1970. A signature may tell only the second.
#[doc(hidden)]
#[derive(Clone, Copy, Debug)]
pub struct SignedAt {
    /// It was not before this.
    pub earliest: u64,
    /// It was not after this.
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

/// Whether `stored` starts as a file of age does, armored or not.
#[doc(hidden)]
pub fn is_age(stored: &[u8]) -> bool {
    let text = stored.strip_prefix("\u{feff}".as_bytes()).unwrap_or(stored).trim_ascii_start();
    stored.starts_with(b"age-encryption.org/") || text.starts_with(b"-----BEGIN AGE ENCRYPTED FILE-----")
}

/// Whether `stored` starts like a file of age, or like base64 of an OpenPGP message to a public key.
///
/// Nothing in a store marks a value as encrypted, so this reads the first packet's tag, length,
/// version and algorithm. A random base64 token passes about once in ten million.
pub fn looks_encrypted(stored: &[u8]) -> bool {
    if is_age(stored) {
        return true;
    }
    let Some(Ok(head)) =
        stored.trim_ascii_start().get(..64).map(|head| base64::engine::general_purpose::STANDARD.decode(head))
    else {
        return false;
    };
    let body = match head.as_slice() {
        [0xc1, 32..=191, body @ ..] | [0xc1, 192..=223, _, body @ ..] => body,
        [0x84, 32..=255, body @ ..] | [0x85, 0..=31, _, body @ ..] => body,
        _ => return false,
    };
    matches!(body, [3, _, _, _, _, _, _, _, _, 1 | 2 | 16 | 18 | 25 | 26, ..] | [6, 21, 4, ..] | [6, 33, 6, ..])
}
