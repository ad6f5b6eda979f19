//! Files of OpenPGP keys.

use std::fmt;
use std::io::Read;
use std::path::Path;
use std::sync::Arc;

use keystrata_core::store_options::Credential;
use keystrata_core::{Error, ErrorKind, Result};
use sequoia_openpgp::cert::CertParser;
use sequoia_openpgp::parse::Parse;
use sequoia_openpgp::types::PublicKeyAlgorithm;
use sequoia_openpgp::types::SignatureType;
use sequoia_openpgp::{Cert, KeyHandle, KeyID, Packet};
use zeroize::Zeroizing;

use crate::from_sequoia;

const MAX_FILE_BYTES: u64 = 32 << 20;
const ARMOR_START: &str = "-----BEGIN PGP";

/// One or more OpenPGP keys, public or secret. Secret key material is wiped when it is dropped.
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
    pub(crate) fn of(cert: &Cert) -> Self {
        let user = cert.userids().next().map(|user| String::from_utf8_lossy(user.userid().value()).into_owned());
        Self { id: cert.keyid().to_hex(), user }
    }

    pub(crate) fn unknown(handle: Option<KeyHandle>) -> Self {
        Self { id: handle.map_or_else(KeyID::wildcard, KeyID::from).to_hex(), user: None }
    }
}

pub(crate) fn read_file(path: &Path) -> Result<Zeroizing<Vec<u8>>> {
    let read = || {
        let file = std::fs::File::open(path)?;
        // Room for all of it, so that growing leaves no copy of a secret key behind.
        let mut bytes = Zeroizing::new(Vec::with_capacity(file.metadata()?.len().min(MAX_FILE_BYTES) as usize + 1));
        file.take(MAX_FILE_BYTES).read_to_end(&mut bytes).map(|_| bytes)
    };
    read().map_err(|error: std::io::Error| {
        Error::new(ErrorKind::Keyring, format!("cannot read the keyring: {error}"))
            .in_source(path.display())
            .with_remedy("give the path of a keyring, or make one with `pgp::generate_keys`")
            .with_cause(error)
    })
}

impl Keyring {
    /// Reads a keyring, armored or binary.
    ///
    /// # Errors
    /// [`Keyring`](ErrorKind::Keyring) if it cannot be read or holds no key.
    pub fn from_file(path: impl AsRef<Path>) -> Result<Self> {
        Self::from_bytes(&path.as_ref().display().to_string(), &read_file(path.as_ref())?)
    }

    /// Like [`from_file`](Self::from_file), with a `name` for messages.
    pub fn from_bytes(name: &str, bytes: &[u8]) -> Result<Self> {
        let invalid = |error: Error| {
            error.in_source(name).with_remedy("export the keys with `gpg --armor --export` or `--export-secret-keys`")
        };
        let certs = parse_certs(bytes)
            .map_err(|error| invalid(from_sequoia(ErrorKind::Keyring, "not an OpenPGP keyring", &error)))?;
        if certs.is_empty() {
            return Err(invalid(Error::new(ErrorKind::Keyring, "the keyring holds no key")));
        }
        Ok(Self { name: name.into(), certs: certs.into() })
    }

    /// Whether any secret key in it needs a passphrase.
    pub fn is_locked(&self) -> bool {
        self.certs
            .iter()
            .flat_map(|cert| cert.keys().secret())
            .any(|key| key.key().secret().is_encrypted() && !is_stub(key.key()))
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
        if !fitted {
            return Err(self.error("the passphrase fits no key", "check the passphrase"));
        }
        Ok(Self { name: self.name.clone(), certs: certs.into() })
    }

    /// The primary key of each holder.
    pub fn holders(&self) -> Vec<KeyName> {
        self.certs.iter().map(KeyName::of).collect()
    }

    /// `key` with its user ID filled in, if this keyring has that key or subkey.
    pub fn identify(&self, key: KeyName) -> KeyName {
        let holder = self.certs.iter().find(|cert| cert.keys().any(|held| held.key().keyid().to_hex() == key.id));
        KeyName { user: key.user.or_else(|| KeyName::of(holder?).user), id: key.id }
    }

    pub(crate) fn name(&self) -> &str {
        &self.name
    }

    pub(crate) fn error(&self, message: impl AsRef<str>, remedy: &str) -> Error {
        Error::new(ErrorKind::Keyring, format!("keyring {}: {}", self.name, message.as_ref())).with_remedy(remedy)
    }
}

/// GnuPG exports a placeholder for a key that is offline or on a card; no passphrase opens it.
fn is_stub<R: sequoia_openpgp::packet::key::KeyRole>(
    key: &sequoia_openpgp::packet::Key<sequoia_openpgp::packet::key::SecretParts, R>,
) -> bool {
    matches!(key.secret(), sequoia_openpgp::packet::key::SecretKeyMaterial::Encrypted(secret) if !secret.s2k().is_supported())
}

/// Joins repeated keys, and applies revocations that were appended on their own, so that a
/// revoked copy of a key is never outvoted by an older one.
fn parse_certs(bytes: &[u8]) -> sequoia_openpgp::Result<Vec<Cert>> {
    let mut certs: Vec<Cert> = Vec::new();
    let mut revocations: Vec<Packet> = Vec::new();
    for block in blocks(bytes) {
        if let Ok(revocation @ Packet::Signature(_)) = Packet::from_bytes(block) {
            revocations.push(revocation);
            continue;
        }
        for cert in CertParser::from_bytes(block)? {
            let cert = cert?;
            // In a binary keyring, an appended revocation is parsed as part of whichever key is last.
            let strays = cert.bad_signatures().chain(cert.primary_key().other_revocations());
            revocations
                .extend(strays.filter(|stray| stray.typ() == SignatureType::KeyRevocation).cloned().map(Packet::from));
            match certs.iter_mut().find(|known| known.fingerprint() == cert.fingerprint()) {
                Some(known) => *known = known.clone().merge_public_and_secret(cert)?,
                None => certs.push(cert),
            }
        }
    }
    certs.into_iter().map(|cert| Ok(cert.insert_packets(revocations.clone())?.0)).collect()
}

fn blocks(bytes: &[u8]) -> Vec<&[u8]> {
    let starts: Vec<usize> =
        std::str::from_utf8(bytes).unwrap_or_default().match_indices(ARMOR_START).map(|(at, _)| at).collect();
    if starts.is_empty() {
        return Vec::from_iter((!bytes.is_empty()).then_some(bytes));
    }
    starts.iter().zip(starts[1..].iter().chain([&bytes.len()])).map(|(&start, &end)| &bytes[start..end]).collect()
}

impl fmt::Debug for Keyring {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Keyring").field("name", &self.name).field("holders", &self.holders()).finish()
    }
}

#[allow(deprecated, reason = "it is named in order to refuse it")]
pub(crate) fn is_elgamal(algorithm: PublicKeyAlgorithm) -> bool {
    matches!(algorithm, PublicKeyAlgorithm::ElGamalEncrypt | PublicKeyAlgorithm::ElGamalEncryptSign)
}
