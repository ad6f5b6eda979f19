//! These types hold one key of any of age's kinds.

use std::sync::Arc;

use age::{pq, ssh, x25519};
use keystrata_core::decrypt::Plaintext;
use keystrata_core::store_options::Credential;
use keystrata_crypto::peer::AGE;
use keystrata_crypto::{Holder, KeyName, SecretPart};
use sha2::{Digest, Sha256};

/// The state says what a keyring has of a holder's secret key, and is ordered from the least to the most.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum SecretState {
    Absent,
    Locked,
    Unlocked,
}

#[derive(Clone)]
pub(crate) enum Recipient {
    Classic(x25519::Recipient),
    PostQuantum(Box<pq::Recipient>),
    Ssh(Box<ssh::Recipient>),
}

impl Recipient {
    pub(crate) fn text(&self) -> String {
        match self {
            Self::Classic(key) => key.to_string(),
            Self::PostQuantum(key) => key.to_string(),
            Self::Ssh(key) => key.to_string(),
        }
    }

    pub(crate) fn as_age(&self) -> &dyn age::Recipient {
        match self {
            Self::Classic(key) => key,
            Self::PostQuantum(key) => &**key,
            Self::Ssh(key) => &**key,
        }
    }
}

#[derive(Clone)]
pub(crate) enum SecretKey {
    Absent,
    Ready(Arc<dyn age::Identity + Send + Sync>),
    LockedSsh(ssh::EncryptedKey),
    /// age has encrypted this file of identities to a passphrase.
    LockedFile(Plaintext),
}

#[derive(Clone)]
pub(crate) struct Key {
    /// A [`SecretKey::LockedFile`] hides its recipients, and so has none.
    pub(crate) recipient: Option<Recipient>,
    pub(crate) secret: SecretKey,
    pub(crate) comment: Option<String>,
}

/// Returns sixteen hexadecimal digits that name a recipient, and with which no one can encrypt to it.
pub fn id_of(recipient: &str) -> String {
    // An SSH key's comment is no part of it.
    short_digest(recipient.split_whitespace().take(2).collect::<Vec<_>>().join(" ").as_bytes())
}

fn short_digest(bytes: &[u8]) -> String {
    Sha256::digest(bytes)[..8].iter().map(|byte| format!("{byte:02X}")).collect()
}

impl Key {
    pub(crate) fn id(&self) -> String {
        match (&self.recipient, &self.secret) {
            (None, SecretKey::LockedFile(file)) => short_digest(file),
            (recipient, _) => id_of(&recipient.as_ref().map(Recipient::text).unwrap_or_default()),
        }
    }

    pub(crate) fn secret_state(&self) -> SecretState {
        match self.secret {
            SecretKey::Absent => SecretState::Absent,
            SecretKey::LockedSsh(_) | SecretKey::LockedFile(_) => SecretState::Locked,
            SecretKey::Ready(_) => SecretState::Unlocked,
        }
    }

    pub(crate) fn holder(&self) -> Holder {
        /// A name shows this many characters, so that an X25519 recipient fits whole.
        const SHOWN: usize = 62;
        let recipient = self.recipient.as_ref().map(Recipient::text).unwrap_or_default();
        let name = self.comment.clone().unwrap_or_else(|| match recipient.len() {
            0 => "age keys behind a passphrase".to_owned(),
            1..=SHOWN => recipient.clone(),
            _ => format!("{}…", &recipient[..SHOWN]),
        });
        let secret = match self.secret_state() {
            SecretState::Absent => SecretPart::Absent,
            SecretState::Locked => SecretPart::Locked,
            SecretState::Unlocked => SecretPart::Unlocked,
        };
        let mut holder = Holder::new(AGE, KeyName::new(self.id()), secret);
        holder.name.user = Some(name);
        holder.fingerprint = recipient;
        holder
    }
}

pub(crate) fn for_age(passphrase: &Credential) -> age::secrecy::SecretString {
    passphrase.expose().to_owned().into()
}
