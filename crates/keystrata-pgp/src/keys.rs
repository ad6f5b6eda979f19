//! This module holds the OpenPGP keys of a keyring.

use std::sync::Arc;

use keystrata_core::decrypt::Plaintext;
use keystrata_core::internal::{is_age, quotable};
use keystrata_core::store_options::Credential;
use keystrata_core::{Error, ErrorKind, Result};
use keystrata_crypto::KeyName;
use keystrata_crypto::peer::keyring_error;
use sequoia_openpgp::crypto::KeyPair;
use sequoia_openpgp::packet::Key;
use sequoia_openpgp::packet::key::{KeyRole, PublicParts, SecretParts, UnspecifiedRole};
use sequoia_openpgp::serialize::SerializeInto;
use sequoia_openpgp::{Cert, KeyHandle, KeyID, Packet};

use crate::from_sequoia;
use crate::keyring_parts::{between, parts};
use crate::unusable::{is_stub, unsupported_algorithm};

pub(crate) const OPENPGP: &str = "OpenPGP";

pub(crate) type PublicKey = Key<PublicParts, UnspecifiedRole>;

#[derive(Clone)]
pub(crate) struct PgpKeys {
    /// Messages call the keyring by this name.
    pub(crate) keyring: Arc<str>,
    pub(crate) certs: Arc<[Cert]>,
    /// Values are encrypted to these keys, once they have been chosen.
    pub(crate) chosen: Option<Vec<PublicKey>>,
}

pub(crate) fn name_of(cert: &Cert) -> KeyName {
    let mut name = KeyName::new(cert.keyid().to_hex());
    name.user = cert.userids().next().map(|user| String::from_utf8_lossy(user.userid().value()).into_owned());
    name
}

/// Returns the name of a key of which a message gives only the handle, or not even that.
pub(crate) fn name_by_handle(handle: Option<KeyHandle>) -> KeyName {
    KeyName::new(handle.map_or_else(KeyID::wildcard, KeyID::from).to_hex())
}

impl PgpKeys {
    /// Returns the keys in a file, and the text around them if there are any.
    pub(crate) fn read(keyring: &str, bytes: &[u8]) -> Result<(Self, Option<Plaintext>)> {
        let parts = if is_age(bytes) && !bytes.is_ascii() { Vec::new() } else { parts(keyring, bytes)? };
        let rest = if parts.is_empty() { None } else { Some(between(&parts, bytes)) };
        let revocations: Vec<Packet> = parts.iter().flat_map(|part| part.revocations.clone()).collect();
        Ok((Self::of(keyring, parts.into_iter().flat_map(|part| part.certs), &revocations)?, rest))
    }

    /// Joins repeated keys and applies `revocations`, so that a revoked copy of a key is never
    /// outvoted by an older one.
    pub(crate) fn of(keyring: &str, given: impl Iterator<Item = Cert>, revocations: &[Packet]) -> Result<Self> {
        let join = || -> sequoia_openpgp::Result<Vec<Cert>> {
            let mut certs: Vec<Cert> = Vec::new();
            for cert in given {
                match certs.iter_mut().find(|known| known.fingerprint() == cert.fingerprint()) {
                    Some(known) => *known = known.clone().merge_public_and_secret(cert)?,
                    None => certs.push(cert),
                }
            }
            certs.into_iter().map(|cert| Ok(cert.insert_packets(revocations.to_vec())?.0)).collect()
        };
        let certs = join()
            .map_err(|error| from_sequoia(ErrorKind::Keyring, "not an OpenPGP keyring", &error).in_source(keyring))?;
        Ok(Self { keyring: quotable(keyring).into(), certs: certs.into(), chosen: None })
    }

    pub(crate) fn has_locked_key(&self) -> bool {
        let mut keys = self.certs.iter().flat_map(|cert| cert.keys().secret());
        keys.any(|key| key.key().secret().is_encrypted() && !is_stub(key.key()))
    }

    /// Returns these keys with each one unlocked that `passphrase` fits, or `None` if it fits none.
    pub(crate) fn unlocked(&self, passphrase: &Credential) -> Result<Option<Self>> {
        let password = passphrase.expose().into();
        let mut fits = false;
        let mut certs = Vec::new();
        for cert in self.certs.iter() {
            let mut unlocked = Vec::<Packet>::new();
            for key in cert.keys().secret().filter(|key| key.key().secret().is_encrypted()) {
                let Ok(key) = key.key().clone().decrypt_secret(&password) else { continue };
                let is_primary = key.fingerprint() == cert.fingerprint();
                unlocked.push(if is_primary {
                    key.role_into_primary().into()
                } else {
                    key.role_into_subordinate().into()
                });
                fits = true;
            }
            let failed =
                |error| from_sequoia(ErrorKind::Keyring, "cannot unlock a key", &error).in_source(&self.keyring);
            certs.push(cert.clone().insert_packets(unlocked).map_err(failed)?.0);
        }
        Ok(if fits { Some(Self { certs: certs.into(), ..self.clone() }) } else { None })
    }

    pub(crate) fn find_user(&self, id: &str) -> Option<String> {
        name_of(self.certs.iter().find(|cert| cert.keys().any(|held| held.key().keyid().to_hex() == id))?).user
    }

    /// `what` says which key this is, for an error.
    pub(crate) fn key_pair<R: KeyRole + Clone>(&self, key: &Key<SecretParts, R>, what: &str) -> Result<KeyPair> {
        if is_stub(key) {
            let message = format!("{what} is only a placeholder for one that is offline or on a card");
            return Err(self.error(message, "export the secret key itself, or make a subkey that can be exported"));
        }
        key.clone().into_keypair().map_err(|_| self.error(format!("{what} is locked"), "give its passphrase"))
    }

    /// Returns the armored public keys of the holders whose secret keys are here.
    pub(crate) fn export_own(&self) -> Result<Vec<u8>> {
        let own =
            self.certs.iter().filter(|cert| cert.is_tsk() && unsupported_algorithm(cert.primary_key().key()).is_none());
        let armored: sequoia_openpgp::Result<Vec<_>> = own.map(|cert| cert.armored().to_vec()).collect();
        let failed = |error| from_sequoia(ErrorKind::Keyring, "cannot export a key", &error).in_source(&self.keyring);
        Ok(armored.map_err(failed)?.concat())
    }

    pub(crate) fn error(&self, message: impl AsRef<str>, remedy: &str) -> Error {
        keyring_error(&self.keyring, message, remedy)
    }
}
