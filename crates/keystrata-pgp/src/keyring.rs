//! Files of OpenPGP keys.

use std::fmt;
use std::path::Path;
use std::sync::Arc;

use keystrata_core::decrypt::is_age;
use keystrata_core::store_options::Credential;
use keystrata_core::{Error, ErrorKind, Result};
use keystrata_io::key_file::read_keyring;
use sequoia_openpgp::crypto::KeyPair;
use sequoia_openpgp::packet::Key;
use sequoia_openpgp::packet::key::{KeyRole, SecretParts};
use sequoia_openpgp::serialize::SerializeInto;
use sequoia_openpgp::{Cert, KeyHandle, KeyID, Packet};

use crate::age::{self, AgeKeyring, SecretState};
use crate::from_sequoia;
use crate::keyring_parts::{between, parts};
use crate::unusable::{is_stub, unsupported_algorithm};

/// One or more OpenPGP keys, public or secret, and with the `age` feature also keys of age and SSH.
/// Secret key material is wiped when it is dropped.
///
/// ```
/// # mod keystrata { pub use keystrata_core::*; pub mod pgp { pub use keystrata_pgp::*; } }
/// use keystrata::pgp::{KeyAlgorithm, Keyring, generate_keys};
///
/// let keys = generate_keys("ops", KeyAlgorithm::Curve25519, Some(&"passphrase".into()))?;
/// let keyring = Keyring::from_bytes("ops", &keys.secret)?;
/// assert!(keyring.is_locked());
/// assert!(!keyring.unlock(&"passphrase".into())?.is_locked());
/// # Ok::<(), keystrata::Error>(())
/// ```
#[derive(Clone)]
pub struct Keyring {
    name: Arc<str>,
    pub(crate) certs: Arc<[Cert]>,
    pub(crate) age: AgeKeyring,
}

/// A key as people refer to it.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub struct KeyName {
    /// The 16 hexadecimal digits of the key's ID.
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
    #[doc(hidden)]
    pub fn with_id(id: String) -> Self {
        Self { id, user: None }
    }

    pub(crate) fn of(cert: &Cert) -> Self {
        let user = cert.userids().next().map(|user| String::from_utf8_lossy(user.userid().value()).into_owned());
        Self { id: cert.keyid().to_hex(), user }
    }

    pub(crate) fn of_age(holder: age::Holder) -> Self {
        Self { id: holder.id, user: Some(holder.name) }
    }

    pub(crate) fn unknown(handle: Option<KeyHandle>) -> Self {
        Self { id: handle.map_or_else(KeyID::wildcard, KeyID::from).to_hex(), user: None }
    }
}

impl Keyring {
    /// Reads a keyring, armored or binary.
    ///
    /// # Errors
    /// [`Keyring`](ErrorKind::Keyring) if it cannot be read or holds no key.
    pub fn from_file(path: impl AsRef<Path>) -> Result<Self> {
        Self::from_bytes(&path.as_ref().display().to_string(), &read_keyring(path.as_ref())?)
    }

    /// Like [`from_file`](Self::from_file), with a `name` for messages.
    pub fn from_bytes(name: &str, bytes: &[u8]) -> Result<Self> {
        let parts = if is_age(bytes) && !bytes.is_ascii() { Vec::new() } else { parts(name, bytes)? };
        let age = if parts.is_empty() && age::mentions_keys(bytes) {
            AgeKeyring::from_bytes(name, bytes)?
        } else {
            AgeKeyring::among_other_text(name, &between(&parts, bytes))
        };
        let (certs, revocations): (Vec<_>, Vec<_>) =
            parts.into_iter().map(|part| (part.certs, part.revocations)).unzip();
        Self::of(name, certs.into_iter().flatten(), &revocations.concat(), age)
    }

    /// One keyring with the keys of all of `keyrings`.
    ///
    /// # Errors
    /// [`Keyring`](ErrorKind::Keyring) if there is none.
    pub fn joined(keyrings: &[Self]) -> Result<Self> {
        let name = keyrings.iter().map(Self::name).collect::<Vec<_>>().join(", ");
        let age = AgeKeyring::joined(&name, keyrings.iter().map(|keyring| &keyring.age));
        Self::of(&name, keyrings.iter().flat_map(|keyring| keyring.certs.iter().cloned()), &[], age)
    }

    /// Joins repeated keys and applies `revocations`, so that a revoked copy of a key is never
    /// outvoted by an older one.
    fn of(name: &str, given: impl Iterator<Item = Cert>, revocations: &[Packet], age: AgeKeyring) -> Result<Self> {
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
            .map_err(|error| from_sequoia(ErrorKind::Keyring, "not an OpenPGP keyring", &error).in_source(name))?;
        if certs.is_empty() && age.holders().is_empty() {
            return Err(Error::new(ErrorKind::Keyring, "the keyring holds no key")
                .in_source(name)
                .with_remedy("export the keys with `gpg --armor --export` or `--export-secret-keys`"));
        }
        Ok(Self { name: name.into(), certs: certs.into(), age })
    }

    /// Whether any secret key in it needs a passphrase.
    pub fn is_locked(&self) -> bool {
        let mut keys = self.certs.iter().flat_map(|cert| cert.keys().secret());
        self.age.is_locked() || keys.any(|key| key.key().secret().is_encrypted() && !is_stub(key.key()))
    }

    /// The keyring with every key unlocked that `passphrase` fits.
    ///
    /// # Errors
    /// [`Keyring`](ErrorKind::Keyring) if it is locked and the passphrase fits no key.
    pub fn unlock(&self, passphrase: &Credential) -> Result<Self> {
        let password = passphrase.expose().into();
        let mut fitted = !self.is_locked();
        let mut certs = Vec::new();
        for cert in self.certs.iter() {
            let locked = cert.keys().secret().filter(|key| key.key().secret().is_encrypted());
            let unlocked: Vec<Packet> = locked
                .filter_map(|key| {
                    let unlocked = key.key().clone().decrypt_secret(&password).ok()?;
                    let is_primary = unlocked.fingerprint() == cert.fingerprint();
                    Some(if is_primary {
                        unlocked.role_into_primary().into()
                    } else {
                        unlocked.role_into_subordinate().into()
                    })
                })
                .collect();
            fitted |= !unlocked.is_empty();
            let merged = cert.clone().insert_packets(unlocked);
            certs.push(
                merged
                    .map_err(|error| {
                        from_sequoia(ErrorKind::Keyring, "cannot unlock a key", &error).in_source(&self.name)
                    })?
                    .0,
            );
        }
        let age = match self.age.unlock(passphrase) {
            Ok(_) if !fitted && !self.age.is_locked() => return Err(self.no_key_fits()),
            Err(_) if fitted => self.age.clone(),
            unlocked => unlocked?,
        };
        Ok(Self { name: self.name.clone(), certs: certs.into(), age })
    }

    /// Like [`unlock`](Self::unlock) with each of `passphrases`, of which one that fits is enough.
    #[doc(hidden)]
    pub fn unlock_with_any(&self, passphrases: &[Credential]) -> Result<Self> {
        let mut best = if passphrases.is_empty() { Ok(self.clone()) } else { Err(self.no_key_fits()) };
        for passphrase in passphrases {
            best = best.as_ref().unwrap_or(self).unlock(passphrase).or(best);
        }
        best
    }

    fn no_key_fits(&self) -> Error {
        self.error("the passphrase fits no key", "check the passphrase")
    }

    /// The primary key of each holder.
    pub fn holders(&self) -> Vec<KeyName> {
        self.certs.iter().map(KeyName::of).chain(self.age.holders().into_iter().map(KeyName::of_age)).collect()
    }

    /// `key` with its user ID filled in, if this keyring has that key or subkey.
    pub fn identify(&self, key: KeyName) -> KeyName {
        let holder = self.certs.iter().find(|cert| cert.keys().any(|held| held.key().keyid().to_hex() == key.id));
        let of_age = || self.age.holders().into_iter().find(|held| held.id == key.id).map(|held| held.name);
        KeyName { user: key.user.or_else(|| KeyName::of(holder?).user).or_else(of_age), id: key.id }
    }

    /// `what` says which key this is, for an error.
    pub(crate) fn key_pair<R: KeyRole + Clone>(&self, key: &Key<SecretParts, R>, what: &str) -> Result<KeyPair> {
        if is_stub(key) {
            let message = format!("{what} is only a placeholder for one that is offline or on a card");
            return Err(self.error(message, "export the secret key itself, or make a subkey that can be exported"));
        }
        key.clone().into_keypair().map_err(|_| self.error(format!("{what} is locked"), "give its passphrase"))
    }

    /// The public keys of the holders whose secret keys are here, as a keyring. It has one kind of key.
    #[doc(hidden)]
    pub fn own_public_keys(&self) -> Result<Vec<u8>> {
        let own =
            self.certs.iter().filter(|cert| cert.is_tsk() && unsupported_algorithm(cert.primary_key().key()).is_none());
        let armored: sequoia_openpgp::Result<Vec<_>> = own.map(|cert| cert.armored().to_vec()).collect();
        let armored = armored
            .map_err(|error| from_sequoia(ErrorKind::Keyring, "cannot export a key", &error).in_source(&self.name))?;
        // Only one, since not all of age's keys can be mixed.
        let of_age = self.age.holders().into_iter().find(|holder| matches!(holder.secret, SecretState::Unlocked));
        Ok(of_age.filter(|_| armored.is_empty()).map_or_else(|| armored.concat(), |holder| holder.recipient.into()))
    }

    pub(crate) fn name(&self) -> &str {
        &self.name
    }

    pub(crate) fn error(&self, message: impl AsRef<str>, remedy: &str) -> Error {
        Error::new(ErrorKind::Keyring, format!("keyring {}: {}", self.name, message.as_ref())).with_remedy(remedy)
    }
}

impl fmt::Debug for Keyring {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Keyring").field("name", &self.name).field("holders", &self.holders()).finish()
    }
}
