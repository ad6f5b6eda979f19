//! Documents that sops or age has encrypted elsewhere. They are read and carried, and never changed.

use keystrata_core::decrypt::{Decryptor, Plaintext, is_age};
use keystrata_core::provider::Entry;
use keystrata_core::{Error, ErrorKind, Result};
use keystrata_pgp::{KeyName, Keyring, PgpDecryptor};

use super::{Documents, Stored};
use crate::formats::sops::{self, is_sops};

/// Whether `document` is stored as it is, however others are.
pub(super) fn is_carried(document: &[u8]) -> bool {
    is_sops(document) || is_age(document)
}

pub(super) fn lacks_a_key(error: &Error) -> bool {
    matches!(error.kind(), ErrorKind::WrongKey | ErrorKind::Keyring | ErrorKind::Unsupported)
}

/// Whoever can open `stored`, or has a share in that. `None` if it is plain text.
pub(super) fn readers(stored: &[u8]) -> Option<Vec<KeyName>> {
    let unknown = || vec![KeyName::with_id("the keys of sops".into())];
    keystrata_pgp::readers(stored).or_else(|| is_sops(stored).then(|| sops_readers(stored).unwrap_or_else(unknown)))
}

#[cfg(feature = "sops")]
fn sops_readers(stored: &[u8]) -> Option<Vec<KeyName>> {
    use keystrata_sops::internal::{Holder, KeyKind};

    let names = |holder: &Holder| match holder.kind {
        KeyKind::Age => {
            let mut name = KeyName::with_id(keystrata_age::internal::id_of(&holder.name));
            name.user = Some(holder.label());
            vec![name]
        }
        KeyKind::OpenPgp => keystrata_pgp::readers(holder.sealed.as_bytes()).unwrap_or_default(),
        KeyKind::Service(_) => vec![KeyName::with_id(holder.label())],
    };
    Some(sops::Sealed::read(stored, &crate::Limits::default()).ok()?.holders().flat_map(names).collect())
}

#[cfg(not(feature = "sops"))]
fn sops_readers(_: &[u8]) -> Option<Vec<KeyName>> {
    None
}

impl Documents {
    /// Also opens sops documents with these.
    #[cfg(feature = "sops")]
    #[doc(hidden)]
    pub fn sops_keys(self, keys: keystrata_sops::SopsKeys) -> Self {
        Self { sops_keys: Some(keys), ..self }
    }

    /// Like [`open`](Self::open), for a document that will be changed.
    #[doc(hidden)]
    pub async fn open_to_change(&self, entry: Entry) -> Result<Stored> {
        let blame = self.client.blame(&entry.key);
        let stored = if is_sops(&entry.value) { None } else { Some(self.open(entry).await?) };
        stored.filter(|stored| !is_sops(&stored.content)).ok_or_else(|| blame(sops::not_written()))
    }

    /// Every secret key that is at hand.
    fn decryptor(&self) -> Box<dyn Decryptor> {
        let keyrings: Vec<Keyring> = self.keyrings().cloned().collect();
        let own = Keyring::joined(&keyrings).ok().map(PgpDecryptor::from_keyring);
        #[cfg(feature = "sops")]
        if let Some(keys) = self.sops_keys.clone() {
            return Box::new(if let Some(own) = own { keys.beside(own) } else { keys });
        }
        own.map_or(Box::new(NoKeys), |own| Box::new(own))
    }

    /// For when there is no secret keyring.
    pub(super) fn no_secret_keyring(&self) -> Error {
        #[cfg(feature = "sops")]
        if let Some(error) = self.sops_keys.as_ref().and_then(|keys| keys.otherwise()) {
            return error.clone();
        }
        super::needs("a secret keyring")
    }

    /// The decrypted text of a sops document.
    pub(super) fn open_sops(&self, key: &str, stored: &[u8]) -> Result<Plaintext> {
        let format = self.format_of(key)?;
        let limits = &self.client.limits;
        sops::open(stored, &*self.decryptor(), format.as_deref(), limits)?.text(limits)
    }

    /// The same documents, for storing the bytes under `key` as they are.
    pub(super) fn carrying(&self, key: &str) -> Result<Self> {
        if self.encryptor_of(key).is_ok_and(|encryptor| encryptor.signer().is_some()) {
            let error = Error::new(ErrorKind::Untrusted, "sops or age has encrypted it, so it cannot be signed");
            return Err(self.client.blame(key)(
                error.with_remedy("decrypt the file first, or do without `Encryptor::signed_by`"),
            ));
        }
        Ok(Self { is_encrypted: false, ..self.clone() })
    }
}

struct NoKeys;

impl Decryptor for NoKeys {
    fn decrypt(&self, _: &str, _: &[u8], _: &crate::Limits) -> Result<Plaintext> {
        Err(super::needs("a secret keyring"))
    }
}
