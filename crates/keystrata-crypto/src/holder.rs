//! These types name keys and their holders as people refer to them.

use std::fmt;

/// People refer to a key by this name.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub struct KeyName {
    /// The ID identifies the key. For OpenPGP and age it is 16 hexadecimal digits.
    pub id: String,
    /// The user ID is present where a keyring tells it.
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
    /// Returns a key of which only the ID is known.
    pub fn new(id: impl Into<String>) -> Self {
        Self { id: id.into(), user: None }
    }
}

/// A signer says who signed a value, and for which stored key.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Signer {
    /// This key made the signature.
    pub key: KeyName,
    /// The signature is bound to this stored key, which is given without a leading `/`.
    pub path: Option<String>,
}

impl Signer {
    /// Returns a signature by `key`, for the stored key `path`.
    pub fn new(key: KeyName, path: Option<String>) -> Self {
        Self { key, path }
    }
}

/// A holder is one party in a keyring, with a primary key and any subkeys.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Holder {
    /// This is the name of the primary key.
    pub name: KeyName,
    /// The fingerprint is in hexadecimal, or is the recipient for a key of age or SSH.
    pub fingerprint: String,
    /// Stored values name their readers by these IDs of the holder's subkeys.
    pub subkeys: Vec<String>,
    /// The standing says whether the holder's key may be used.
    pub standing: Standing,
    /// This says what the keyring has of the holder's secret keys.
    pub secret: SecretPart,
    /// This is the [name](crate::Cipher::name) of the holder's cipher, such as `OpenPGP` or `age`.
    pub cipher: &'static str,
}

impl Holder {
    /// Returns a valid holder that has one key, whose ID is also its fingerprint.
    pub fn new(cipher: &'static str, name: KeyName, secret: SecretPart) -> Self {
        Self { fingerprint: name.id.clone(), name, subkeys: Vec::new(), standing: Standing::Valid, secret, cipher }
    }

    /// Tells whether the key or subkey with this ID is the holder's.
    pub fn has_key(&self, id: &str) -> bool {
        self.name.id == id || self.subkeys.iter().any(|subkey| subkey == id)
    }
}

/// A key's standing says whether it may encrypt and sign. A key that has expired or is revoked still decrypts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Standing {
    /// The key may be used.
    Valid,
    /// The key has expired.
    Expired,
    /// The key is revoked.
    Revoked,
    /// The key's algorithm is too weak or not supported, or its own signatures do not hold.
    Unusable,
}

/// This says what a keyring has of a holder's secret keys.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum SecretPart {
    /// The keyring has no secret key, or only placeholders for keys that are offline.
    Absent,
    /// Some of the secret keys need a passphrase.
    Locked,
    /// The secret keys are ready for use.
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
