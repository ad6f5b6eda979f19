//! What a keyring tells of each of its holders.

use std::fmt;

use sequoia_openpgp::Cert;
use sequoia_openpgp::policy::StandardPolicy;

use crate::age::{self, SecretState};
use crate::signature::is_revoked;
use crate::unusable::is_stub;
use crate::{KeyName, Keyring};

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
}

/// Whether a key may be used to encrypt and sign. One that has expired or is revoked still decrypts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Standing {
    /// It may.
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
    /// None, or only placeholders for keys that are offline.
    Absent,
    /// Some need a passphrase.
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

impl Keyring {
    /// Each holder, with more than [`holders`](Self::holders) tells.
    pub fn describe(&self) -> Vec<Holder> {
        self.certs.iter().map(describe).chain(self.age.holders().into_iter().map(describe_age)).collect()
    }
}

fn describe(cert: &Cert) -> Holder {
    let policy = StandardPolicy::new();
    let standing = match cert.with_policy(&policy, None) {
        Err(_) => Standing::Unusable,
        Ok(valid) if is_revoked(&valid.revocation_status()) => Standing::Revoked,
        Ok(valid) if valid.alive().is_err() => Standing::Expired,
        Ok(_) => Standing::Valid,
    };
    let real = cert.keys().secret().filter(|key| !is_stub(key.key()));
    let secret = match real.map(|key| key.key().secret().is_encrypted()).max() {
        None => SecretPart::Absent,
        Some(true) => SecretPart::Locked,
        Some(false) => SecretPart::Unlocked,
    };
    let subkeys = cert.keys().subkeys().map(|key| key.key().keyid().to_hex()).collect();
    Holder { name: KeyName::of(cert), fingerprint: cert.fingerprint().to_hex(), subkeys, standing, secret }
}

fn describe_age(holder: age::Holder) -> Holder {
    let secret = match holder.secret {
        SecretState::Absent => SecretPart::Absent,
        SecretState::Locked => SecretPart::Locked,
        SecretState::Unlocked => SecretPart::Unlocked,
    };
    let fingerprint = holder.recipient.clone();
    Holder { name: KeyName::of_age(holder), fingerprint, subkeys: Vec::new(), standing: Standing::Valid, secret }
}

impl Holder {
    /// Whether it is a key of age or SSH, which cannot sign or be revoked.
    #[doc(hidden)]
    pub fn is_age(&self) -> bool {
        self.fingerprint.is_empty() || !self.fingerprint.bytes().all(|byte| byte.is_ascii_hexdigit())
    }
}
