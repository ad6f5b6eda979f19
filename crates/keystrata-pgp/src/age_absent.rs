//! Stands for `age.rs` when the `age` feature is off: there are no such keys, and such values name the feature.

use keystrata_core::decrypt::{Plaintext, is_age};
use keystrata_core::store_options::Credential;
use keystrata_core::{Error, ErrorKind, Limits, Result};

#[derive(Clone)]
pub(crate) struct AgeKeyring;

#[expect(dead_code, reason = "no key is ever read")]
pub(crate) enum SecretState {
    Absent,
    Locked,
    Unlocked,
}

pub(crate) struct Holder {
    pub(crate) id: String,
    pub(crate) name: String,
    pub(crate) recipient: String,
    pub(crate) secret: SecretState,
}

fn absent() -> Error {
    Error::new(ErrorKind::Unsupported, "age is not compiled in").with_remedy("turn on the `age` feature of keystrata")
}

pub(crate) fn mentions_keys(bytes: &[u8]) -> bool {
    let starts: [&[u8]; 4] = [b"age1", b"AGE-", b"ssh-", b"-----BEGIN OPENSSH"];
    is_age(bytes) || bytes.split(|&byte| byte == b'\n').any(|line| starts.iter().any(|start| line.starts_with(start)))
}

pub(crate) fn readers(stored: &[u8]) -> Option<Vec<String>> {
    is_age(stored).then(|| vec!["keys of age".into()])
}

pub(crate) fn without_key(keyring: &[u8], _: &str) -> Result<Plaintext> {
    Ok(keyring.to_vec().into())
}

impl AgeKeyring {
    pub(crate) fn from_bytes(name: &str, _: &[u8]) -> Result<Self> {
        let error = Error::new(ErrorKind::Keyring, "it holds keys of age or SSH, and age is not compiled in");
        Err(error.in_source(name).with_remedy("turn on the `age` feature of keystrata"))
    }

    pub(crate) fn among_other_text(name: &str, bytes: &[u8]) -> Self {
        if mentions_keys(bytes) {
            tracing::warn!("keyring {name}: keys of age or SSH are left out, since age is not compiled in");
        }
        Self
    }

    pub(crate) fn joined<'a>(_: &str, _: impl Iterator<Item = &'a Self>) -> Self {
        Self
    }

    pub(crate) fn holders(&self) -> Vec<Holder> {
        Vec::new()
    }

    pub(crate) fn is_locked(&self) -> bool {
        false
    }

    pub(crate) fn unlock(&self, _: &Credential) -> Result<Self> {
        Ok(Self)
    }

    pub(crate) fn check_recipients(&self) -> Result<()> {
        Err(absent())
    }

    pub(crate) fn encrypt(&self, _: &[u8]) -> Result<Vec<u8>> {
        Err(absent())
    }

    pub(crate) fn decrypt(&self, _: &[u8], _: &Limits) -> Result<Plaintext> {
        Err(absent())
    }
}
