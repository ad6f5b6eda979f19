//! What can be told about a stored value without showing it.

use keystrata_core::provider::Revision;
use keystrata_core::{Error, ErrorKind, Result};
use keystrata_crypto::{KeyName, Keyring, Signer};
use keystrata_io::blocking;

use super::Documents;
use super::carried::is_carried;
use crate::formats::sops;

/// Facts about a stored value.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Inspection {
    /// The revision of the value.
    pub revision: Revision,
    /// The size of the value as stored, in bytes.
    pub size: usize,
    /// The keys that the value is encrypted to, or `None` if it is plain text.
    pub recipients: Option<Vec<KeyName>>,
    /// The signers that the value claims. Signatures are inside the encryption, so this is `None` without a secret key
    /// that opens the value.
    pub signers: Option<Vec<Signer>>,
    /// Whether a trusted signer did sign the value for its key, or `None` if that was not checked.
    pub trust: Option<Result<Signer, Error>>,
}

impl Documents {
    /// Inspects the value under `key`. `names` are keyrings in which to look up user IDs.
    pub async fn inspect(&self, key: &str, names: &[Keyring]) -> Result<Inspection> {
        let this = names.iter().cloned().fold(self.clone(), Self::known_keys);
        let entry = self.client.get(key).await?;
        let inspect = move || {
            let mut inspection = Inspection {
                revision: entry.revision,
                size: entry.value.len(),
                recipients: None,
                signers: None,
                trust: None,
            };
            let identify = |name: KeyName| this.identify(name);
            let Some(readers) = this.readers(&entry.value) else { return Ok(inspection) };
            if is_carried(&entry.value) {
                inspection.recipients = Some(readers.into_iter().map(identify).collect());
                inspection.signers = Some(Vec::new());
            } else {
                let is_built_in = keystrata_crypto::readers(&entry.value).is_some();
                let recipients = if is_built_in { keystrata_crypto::recipients(&entry.value)? } else { readers };
                inspection.recipients = Some(recipients.into_iter().map(identify).collect());
            }
            if sops::is_sops(&entry.value) {
                if this.trusted_signers.is_some() {
                    inspection.trust = Some(Err(sops::unsigned()));
                }
                return Ok(inspection);
            }
            let opened =
                match this.secret_keyring.as_ref().map(|keyring| keyring.decrypt(&entry.value, &this.client.limits)) {
                    Some(Ok(opened)) => opened,
                    Some(Err(error)) if !matches!(error.kind(), ErrorKind::WrongKey | ErrorKind::Keyring) => {
                        return Err(error);
                    }
                    _ => return Ok(inspection),
                };
            let mut signers = opened.claimed_signers();
            for signer in &mut signers {
                signer.key = identify(signer.key.clone());
            }
            inspection.signers = Some(signers);
            inspection.trust = this.trusted_signers.as_ref().map(|trusted| opened.verify(&entry.key, trusted));
            Ok(inspection)
        };
        blocking(inspect).await.map_err(self.client.blame(key))
    }
}
