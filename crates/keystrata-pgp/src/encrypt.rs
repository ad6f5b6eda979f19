//! This module writes the stored form.

use std::io::Write;

use base64::Engine;
use flate2::Compression;
use flate2::write::GzEncoder;
use keystrata_core::{ErrorKind, Result};
use keystrata_crypto::peer::{SignatureRequest, downcast, signatures_of};
use sequoia_openpgp::packet::{OnePassSig, Signature};
use sequoia_openpgp::policy::StandardPolicy;
use sequoia_openpgp::serialize::Serialize;
use sequoia_openpgp::serialize::stream::{self, LiteralWriter, Message, Recipient};
use sequoia_openpgp::types::{Features, RevocationStatus, SymmetricAlgorithm};
use sequoia_openpgp::{Cert, KeyHandle, Packet};
use zeroize::Zeroizing;

use crate::from_sequoia;
use crate::keys::{PgpKeys, PublicKey, name_of};
use crate::signature::{self, SignedContent};
use crate::unusable::{unsupported_algorithm, unsupported_in};

impl PgpKeys {
    /// Returns the keys of every holder. A holder who would be left out is an error.
    pub(crate) fn encryption_keys(&self) -> Result<Vec<PublicKey>> {
        if let Some(chosen) = &self.chosen {
            return Ok(chosen.clone());
        }
        Ok(self.certs.iter().map(|cert| encryption_keys(self, cert)).collect::<Result<Vec<_>>>()?.concat())
    }

    /// Returns each key that can be encrypted to, even if it has expired.
    pub(crate) fn own_encryption_keys(&self) -> Result<Vec<PublicKey>> {
        let keys = self.certs.iter().flat_map(|cert| {
            let any = cert.keys().map(|key| key.key().clone());
            let any = any.filter(|key| key.pk_algo().for_encryption() && unsupported_algorithm(key).is_none());
            encryption_keys(self, cert).unwrap_or_else(|_| any.collect())
        });
        let keys: Vec<PublicKey> = keys.collect();
        if keys.is_empty() { self.encryption_keys() } else { Ok(keys) }
    }

    pub(crate) fn encrypt(&self, key: &str, document: &[u8], request: &SignatureRequest<'_>) -> Result<Vec<u8>> {
        let recipients = self.encryption_keys()?;
        let signer = request.signer.and_then(downcast).map(signature::signing_key).transpose()?;
        let earlier = request.earlier.and_then(signatures_of::<SignedContent>);
        let write = || {
            // Signatures that carry over cover the very bytes that were stored, so those are not zipped anew.
            let content = match earlier {
                Some(earlier) => Zeroizing::new(earlier.literal.to_vec()),
                None => zip(document)?,
            };
            let signatures = match signer {
                Some(mut signer) => {
                    vec![signature::template(key, request.predecessor)?.sign_message(&mut signer, &content[..])?]
                }
                None => earlier.map(|earlier| earlier.signatures.clone()).unwrap_or_default(),
            };
            message(&recipients, &content, signatures)
        };
        let message = write().map_err(|error| from_sequoia(ErrorKind::Keyring, "cannot encrypt", &error))?;
        Ok(base64::engine::general_purpose::STANDARD.encode(message).into_bytes())
    }
}

fn message(recipients: &[PublicKey], content: &[u8], signatures: Vec<Signature>) -> sequoia_openpgp::Result<Vec<u8>> {
    // The integrity protection is version 1 whatever the keys prefer, since Go's crypt reads no other.
    let recipients =
        recipients.iter().map(|key| Recipient::new(Features::empty().set_seipdv1(), KeyHandle::from(key.keyid()), key));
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

fn zip(document: &[u8]) -> sequoia_openpgp::Result<Zeroizing<Vec<u8>>> {
    // The buffer has room for the whole output, so that growing leaves no unwiped copy behind.
    let mut zipped = Zeroizing::new(Vec::with_capacity(document.len() + document.len() / 100 + 64));
    let mut zipper = GzEncoder::new(&mut *zipped, Compression::default());
    zipper.write_all(document)?;
    zipper.finish()?;
    Ok(zipped)
}

fn encryption_keys(keyring: &PgpKeys, cert: &Cert) -> Result<Vec<PublicKey>> {
    let unusable = |why: &str| {
        keyring.error(
            format!("the recipient {} {why}", name_of(cert)),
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
    if valid.alive().is_err() {
        Err(unusable("has expired"))
    } else if !keys.is_empty() {
        Ok(keys)
    } else if candidates().next().is_some() {
        Err(unusable("has only expired or revoked encryption keys"))
    } else {
        Err(unsupported.unwrap_or_else(|| unusable("has no usable encryption key")))
    }
}
