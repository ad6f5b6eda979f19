//! Writing the stored form.

use std::fmt;
use std::io::Write;

use base64::Engine;
use flate2::Compression;
use flate2::write::GzEncoder;
use keystrata_core::decrypt::SignedAt;
use keystrata_core::{Error, ErrorKind, Result};
use sequoia_openpgp::crypto::KeyPair;
use sequoia_openpgp::packet::key::{PublicParts, UnspecifiedRole};
use sequoia_openpgp::packet::{Key, OnePassSig, Signature};
use sequoia_openpgp::policy::StandardPolicy;
use sequoia_openpgp::serialize::Serialize;
use sequoia_openpgp::serialize::stream::{self, LiteralWriter, Message, Recipient};
use sequoia_openpgp::types::{Features, RevocationStatus, SymmetricAlgorithm};
use sequoia_openpgp::{Cert, KeyHandle, Packet};
use zeroize::Zeroizing;

use crate::age::AgeKeyring;
use crate::unusable::{unsupported_algorithm, unsupported_in};
use crate::{KeyName, Keyring, Opened, from_sequoia, signature};

type PublicKey = Key<PublicParts, UnspecifiedRole>;

/// Encrypts documents to every holder in a keyring, and optionally signs them.
///
/// ```
/// # mod keystrata { pub use keystrata_core::*; pub mod pgp { pub use keystrata_pgp::*; } }
/// use keystrata::pgp::{Encryptor, KeyAlgorithm, Keyring, generate_keys};
///
/// let keys = generate_keys("ops", KeyAlgorithm::Curve25519, None)?;
/// let public = Keyring::from_bytes("public", &keys.public)?;
/// let secret = Keyring::from_bytes("secret", &keys.secret)?;
/// let stored = Encryptor::new(&public)?.signed_by(&secret)?.encrypt("app.yaml", b"port: 80")?;
///
/// let opened = secret.decrypt(&stored, &Default::default())?;
/// opened.verify("app.yaml", &public)?;
/// assert_eq!(&opened.document()[..], b"port: 80");
/// # Ok::<(), keystrata::Error>(())
/// ```
#[derive(Clone)]
pub struct Encryptor {
    recipients: Vec<PublicKey>,
    /// In place of `recipients`.
    age: Option<AgeKeyring>,
    signer: Option<KeyPair>,
    /// When the value that is being replaced was signed.
    predecessor: Option<SignedAt>,
}

impl Encryptor {
    /// Encrypts to each holder in `recipients`. A value is either OpenPGP's or age's, so keys of age
    /// that stand beside OpenPGP keys are left out, with a warning.
    ///
    /// # Errors
    /// [`Keyring`](ErrorKind::Keyring) if any of them is expired, revoked or unusable. It is not
    /// left out, since that holder would lose access unawares.
    pub fn new(recipients: &Keyring) -> Result<Self> {
        if recipients.certs.is_empty() {
            recipients.age.check_recipients()?;
            return Ok(Self { age: Some(recipients.age.clone()), ..Self::to(Vec::new()) });
        }
        for left_out in recipients.age.holders().into_iter().map(KeyName::of_age) {
            let name = recipients.name();
            tracing::warn!(
                "keyring {name}: {left_out} is left out and cannot read the value, since age and OpenPGP cannot be mixed; give keys of one kind"
            );
        }
        let keys = recipients.certs.iter().map(|cert| encryption_keys(recipients, cert)).collect::<Result<Vec<_>>>()?;
        Ok(Self::to(keys.concat()))
    }

    fn to(recipients: Vec<PublicKey>) -> Self {
        Self { recipients, age: None, signer: None, predecessor: None }
    }

    /// Whether what it writes can hold a signature, as a file of age cannot.
    #[doc(hidden)]
    pub fn carries_signatures(&self) -> bool {
        self.age.is_none()
    }

    /// For notes to oneself: encrypts to each key that can be encrypted to, even if it has expired.
    #[doc(hidden)]
    pub fn for_oneself(own: &Keyring) -> Result<Self> {
        let keys = own.certs.iter().flat_map(|cert| {
            let any = cert.keys().map(|key| key.key().clone());
            let any = any.filter(|key| key.pk_algo().for_encryption() && unsupported_algorithm(key).is_none());
            encryption_keys(own, cert).unwrap_or_else(|_| any.collect())
        });
        let recipients: Vec<PublicKey> = keys.collect();
        if recipients.is_empty() { Self::new(own) } else { Ok(Self::to(recipients)) }
    }

    /// Dates its signatures after those of `old`, even if its signer's clock was ahead of ours.
    #[doc(hidden)]
    #[must_use]
    pub fn succeeding(self, old: &Opened) -> Self {
        Self { predecessor: old.signatures.iter().filter_map(signature::signed_at).max_by_key(|at| at.latest), ..self }
    }

    /// Also signs each value, bound to its key, with the one holder in `signer` who can.
    ///
    /// # Errors
    /// [`Keyring`](ErrorKind::Keyring) unless exactly one holder has a usable, unlocked signing key,
    /// and [`Unsupported`](ErrorKind::Unsupported) if the recipients are keys of age.
    pub fn signed_by(self, signer: &Keyring) -> Result<Self> {
        if !self.carries_signatures() {
            let error = Error::new(ErrorKind::Unsupported, "a value that is encrypted with age cannot be signed");
            return Err(error.with_remedy("encrypt to OpenPGP keys, or do without `Encryptor::signed_by`"));
        }
        Ok(Self { signer: Some(signature::signing_key(signer)?), ..self })
    }

    /// The keys that values are encrypted to.
    pub fn recipients(&self) -> Vec<KeyName> {
        let of_age = self.age.iter().flat_map(AgeKeyring::holders).map(|holder| KeyName::with_id(holder.id));
        self.recipients.iter().map(|key| KeyName::unknown(Some(key.key_handle()))).chain(of_age).collect()
    }

    /// The key that signs, if any.
    pub fn signer(&self) -> Option<KeyName> {
        self.signer.as_ref().map(|signer| KeyName::unknown(Some(signer.public().key_handle())))
    }

    /// The bytes to store under `key` for `document`.
    ///
    /// # Errors
    /// The back end fails.
    pub fn encrypt(&self, key: &str, document: &[u8]) -> Result<Vec<u8>> {
        if let Some(age) = &self.age {
            return age.encrypt(document).map_err(|error| error.at_key(key));
        }
        stored_form(key, zip(document).and_then(|zipped| self.message(key, &zipped, &[])))
    }

    /// The bytes to store under `key` for a value that was encrypted to others. Its signatures
    /// carry over and stay valid, unless this encryptor signs in their place, or is for keys of age.
    ///
    /// # Errors
    /// The back end fails.
    pub fn reencrypt(&self, key: &str, opened: &Opened) -> Result<Vec<u8>> {
        if opened.signatures.is_empty() || !self.carries_signatures() {
            return self.encrypt(key, &opened.document);
        }
        stored_form(key, self.message(key, &opened.literal, &opened.signatures))
    }

    fn message(&self, key: &str, content: &[u8], earlier: &[Signature]) -> sequoia_openpgp::Result<Vec<u8>> {
        let signatures = match self.signer.clone() {
            Some(mut signer) => vec![signature::template(key, self.predecessor)?.sign_message(&mut signer, content)?],
            None => earlier.to_vec(),
        };

        // Version 1 integrity protection, whatever the keys prefer: Go's crypt reads no other.
        let recipients = self
            .recipients
            .iter()
            .map(|key| Recipient::new(Features::empty().set_seipdv1(), KeyHandle::from(key.keyid()), key));
        let mut bytes = Vec::new();
        let mut message = stream::Encryptor::for_recipients(Message::new(&mut bytes), recipients)
            .symmetric_algo(SymmetricAlgorithm::AES256)
            .build()?;
        // Announcements come before the data, in the opposite order to their signatures after it.
        for (position, signature) in signatures.iter().enumerate().rev() {
            let mut announcement = OnePassSig::try_from(signature)?;
            announcement.set_last(position == 0);
            Packet::from(announcement).serialize(&mut message)?;
        }
        let mut literal = LiteralWriter::new(message).build()?;
        literal.write_all(content)?;
        message =
            literal.finalize_one()?.ok_or_else(|| sequoia_openpgp::anyhow::anyhow!("the message was closed early"))?;
        signatures.into_iter().try_for_each(|signature| Packet::from(signature).serialize(&mut message))?;
        message.finalize()?;
        Ok(bytes)
    }
}

fn zip(document: &[u8]) -> sequoia_openpgp::Result<Zeroizing<Vec<u8>>> {
    // Room for all of it, so that growing leaves no unwiped copy behind.
    let mut zipped = Zeroizing::new(Vec::with_capacity(document.len() + document.len() / 100 + 64));
    let mut zipper = GzEncoder::new(&mut *zipped, Compression::default());
    zipper.write_all(document)?;
    zipper.finish()?;
    Ok(zipped)
}

fn stored_form(key: &str, message: sequoia_openpgp::Result<Vec<u8>>) -> Result<Vec<u8>> {
    let message = message.map_err(|error| from_sequoia(ErrorKind::Keyring, "cannot encrypt", &error).at_key(key))?;
    Ok(base64::engine::general_purpose::STANDARD.encode(message).into_bytes())
}

fn encryption_keys(keyring: &Keyring, cert: &Cert) -> Result<Vec<PublicKey>> {
    let unusable = |why: &str| {
        keyring.error(
            format!("the recipient {} {why}", KeyName::of(cert)),
            "renew or replace that key, or take it out of the keyring",
        )
    };
    let unsupported = unsupported_in(cert).map(|algorithm| {
        unusable(&format!("uses {algorithm}, which is not supported"))
            .with_remedy("use an RSA or Curve25519 key, such as one from `pgp::generate_keys`")
    });
    let policy = StandardPolicy::new();
    let valid = cert
        .with_policy(&policy, None)
        .map_err(|error| unsupported.clone().unwrap_or_else(|| unusable(&format!("is not valid ({error:#})"))))?;
    if matches!(valid.revocation_status(), RevocationStatus::Revoked(_)) {
        return Err(unusable("is revoked"));
    }
    let candidates = || valid.keys().supported().for_storage_encryption().for_transport_encryption();
    let keys: Vec<PublicKey> = candidates().alive().revoked(false).map(|key| key.key().clone()).collect();
    match (valid.alive(), keys.is_empty()) {
        (Ok(()), false) => Ok(keys),
        (Err(_), _) => Err(unusable("has expired")),
        _ if candidates().next().is_some() => Err(unusable("has only expired or revoked encryption keys")),
        _ => Err(unsupported.unwrap_or_else(|| unusable("has no usable encryption key"))),
    }
}

impl fmt::Debug for Encryptor {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Encryptor").field("recipients", &self.recipients()).field("signer", &self.signer()).finish()
    }
}
