//! Keys and their holders, as people refer to them.

use std::fmt;

/// A key as people refer to it.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub struct KeyName {
    /// The key's ID, which for OpenPGP and age is 16 hexadecimal digits.
    pub id: String,
    /// The user ID, where a keyring tells it.
    pub user: Option<String>,
}

impl fmt::Display for KeyName {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.user {
            Some(user) => write!(out, "{} ({})", self.id, user.escape_debug()),
            None => out.write_str(&self.id),
        }
    }
}

impl KeyName {
    /// A key of which only the ID is known.
    pub fn new(id: impl Into<String>) -> Self {
        Self { id: id.into(), user: None }
    }
}

/// Who signed a value, and for which stored key.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Signer {
    /// The signing key.
    pub key: KeyName,
    /// The stored key that the signature is bound to, without a leading `/`.
    pub path: Option<String>,
}

impl Signer {
    /// A signature by `key`, for the stored key `path`.
    pub fn new(key: KeyName, path: Option<String>) -> Self {
        Self { key, path }
    }
}

/// One holder in a keyring.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Holder {
    /// The primary key.
    pub name: KeyName,
    /// Its fingerprint, in hexadecimal, or the recipient if it is a key of age or SSH.
    pub fingerprint: String,
    /// The IDs of its subkeys, by which stored values name their readers.
    pub subkeys: Vec<String>,
    /// Whether it may be used.
    pub standing: Standing,
    /// What the keyring has of its secret keys.
    pub secret: SecretPart,
    /// The [name](crate::Cipher::name) of its cipher, such as `OpenPGP` or `age`.
    pub cipher: &'static str,
}

impl Holder {
    /// A valid holder that has one key, whose ID is also its fingerprint.
    pub fn new(cipher: &'static str, name: KeyName, secret: SecretPart) -> Self {
        Self { fingerprint: name.id.clone(), name, subkeys: Vec::new(), standing: Standing::Valid, secret, cipher }
    }

    /// Whether the key or subkey with this ID is the holder's.
    pub fn has_key(&self, id: &str) -> bool {
        self.name.id == id || self.subkeys.iter().any(|subkey| subkey == id)
    }
}

/// Whether a key may be used to encrypt and sign. One that has expired or is revoked still decrypts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Standing {
    /// It may be used.
    Valid,
    /// It has expired.
    Expired,
    /// It is revoked.
    Revoked,
    /// Its algorithm is too weak or not supported, or its own signatures do not hold.
    Unusable,
}

/// What a keyring has of a holder's secret keys.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum SecretPart {
    /// It has none, or only placeholders for keys that are offline.
    Absent,
    /// Some of them need a passphrase.
    Locked,
    /// They are ready for use.
    Unlocked,
}

impl fmt::Display for Standing {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&format!("{self:?}").to_lowercase())
    }
}

impl fmt::Display for SecretPart {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&format!("{self:?}").to_lowercase())
    }
}
