//! Tells ciphertext from text. Nothing in a store marks a value as encrypted, so this goes by its first bytes.

use base64::Engine;

use crate::text::without_mark;

/// A form in which a whole value is encrypted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ciphertext {
    /// A file of age, armored or not.
    Age,
    /// Base64 of an OpenPGP message to a public key, which is how values are stored.
    OpenPgp,
    /// An OpenPGP message as `gpg --armor` writes it.
    ArmoredOpenPgp,
    /// The value of a cipher that a program has added, if that cipher starts its values as the manual asks.
    Custom,
}

impl Ciphertext {
    /// The form of `stored`, or `None` if it has none of them.
    pub fn of(stored: &[u8]) -> Option<Self> {
        let text = without_mark(stored).trim_ascii_start();
        if stored.starts_with(b"age-encryption.org/") || text.starts_with(b"-----BEGIN AGE ENCRYPTED FILE-----") {
            Some(Self::Age)
        } else if text.starts_with(b"-----BEGIN PGP MESSAGE") {
            Some(Self::ArmoredOpenPgp)
        } else if starts_with_session_key(text) {
            Some(Self::OpenPgp)
        } else if text.starts_with(b"keystrata-cipher:") {
            Some(Self::Custom)
        } else {
            None
        }
    }
}

/// Whether `stored` starts as a file of age does, armored or not.
pub fn is_age(stored: &[u8]) -> bool {
    Ciphertext::of(stored) == Some(Ciphertext::Age)
}

/// Reads the first packet's tag, length, version and algorithm from base64.
fn starts_with_session_key(text: &[u8]) -> bool {
    let Some(Ok(head)) = text.get(..64).map(|head| base64::engine::general_purpose::STANDARD.decode(head)) else {
        return false;
    };
    let body = match head.as_slice() {
        [0xc1, 32..=191, body @ ..] | [0xc1, 192..=223, _, body @ ..] => body,
        [0x84, 32..=255, body @ ..] | [0x85, 0..=31, _, body @ ..] => body,
        _ => return false,
    };
    matches!(body, [3, _, _, _, _, _, _, _, _, 1 | 2 | 16 | 18 | 25 | 26, ..] | [6, 21, 4, ..] | [6, 33, 6, ..])
}
