//! Signatures say who wrote a value, and for which key.

use std::time::SystemTime;

use keystrata_core::Result;
use keystrata_core::decrypt::{Plaintext, SignedAt};
use keystrata_crypto::peer::{Signatures, signatures_of, untrusted};
use keystrata_crypto::{Opened, Signer};
use sequoia_openpgp::Cert;
use sequoia_openpgp::cert::amalgamation::ValidAmalgamation;
use sequoia_openpgp::crypto::KeyPair;
use sequoia_openpgp::packet::Signature;
use sequoia_openpgp::packet::signature::SignatureBuilder;
use sequoia_openpgp::packet::signature::subpacket::NotationDataFlags;
use sequoia_openpgp::policy::{HashAlgoSecurity, Policy, StandardPolicy};
use sequoia_openpgp::types::{RevocationStatus, SignatureType};

use crate::keys::{PgpKeys, name_by_handle};
use crate::unusable::{is_stub, unsupported_in};

/// This signed notation holds the stored key. It is part of the stored format.
const PATH_NOTATION: &str = "path@keystrata.invalid";

/// This signed notation holds the nanoseconds since 1970, by which values are put in order.
const TIME_NOTATION: &str = "time@keystrata.invalid";
const SECOND: u64 = 1_000_000_000;
/// A signature that is dated further ahead than this is not accepted.
const LARGEST_SKEW: u64 = 30 * 60 * SECOND;

/// Most stores ignore a leading `/`, and a value must stay valid when it is copied between them.
fn bound_path(key: &str) -> &str {
    key.strip_prefix('/').unwrap_or(key)
}

fn nanoseconds(time: SystemTime) -> u64 {
    time.duration_since(SystemTime::UNIX_EPOCH).ok().and_then(|since| since.as_nanos().try_into().ok()).unwrap_or(0)
}

pub(crate) fn template(key: &str, predecessor: Option<SignedAt>) -> sequoia_openpgp::Result<SignatureBuilder> {
    let now = nanoseconds(SystemTime::now());
    let mut time = now;
    if let Some(predecessor) = predecessor {
        let after = predecessor.earliest + 1;
        if after > now && after - now < LARGEST_SKEW {
            time = after;
        }
    }
    // The notations are not critical, or GnuPG would call the signature bad.
    let flags = NotationDataFlags::empty().set_human_readable();
    SignatureBuilder::new(SignatureType::Binary)
        .add_notation(PATH_NOTATION, bound_path(key), flags.clone(), false)?
        .add_notation(TIME_NOTATION, time.to_string(), flags, false)
}

/// OpenPGP's own time is in whole seconds, and is all that a signature without the notation has.
pub(crate) fn signed_at(signature: &Signature) -> Option<SignedAt> {
    let second = nanoseconds(signature.signature_creation_time()?);
    let exact =
        signature.notation(TIME_NOTATION).find_map(|digits| std::str::from_utf8(digits).ok()?.parse::<u64>().ok());
    Some(match exact {
        Some(exact) if exact.abs_diff(second) <= LARGEST_SKEW + SECOND => SignedAt { earliest: exact, latest: exact },
        _ => SignedAt { earliest: second, latest: second + SECOND - 1 },
    })
}

pub(crate) fn signing_key(keyring: &PgpKeys) -> Result<KeyPair> {
    let policy = StandardPolicy::new();
    let valid = keyring.certs.iter().filter_map(|cert| cert.with_policy(&policy, None).ok());
    let current = valid.filter(|cert| cert.alive().is_ok() && !is_revoked(&cert.revocation_status()));
    let mut keys = current.filter_map(|cert| {
        let usable = cert.keys().secret().supported().alive().revoked(false).for_signing();
        usable.map(|key| key.key().clone()).max_by_key(|key| (!is_stub(key), key.creation_time()))
    });
    let Some(key) = keys.next() else {
        if let Some(algorithm) = keyring.certs.iter().find_map(unsupported_in) {
            let message = format!("it uses {algorithm}, which is not supported");
            return Err(keyring.error(message, "sign with an RSA or Curve25519 key"));
        }
        let remedy = "give a secret keyring whose key is neither expired nor revoked";
        return Err(keyring.error("no secret key in it can sign", remedy));
    };
    if keys.next().is_some() {
        return Err(keyring.error("several holders in it can sign", "give a keyring with only the one who should"));
    }
    keyring.key_pair(&key, "the signing key")
}

pub(crate) fn is_revoked(status: &RevocationStatus<'_>) -> bool {
    matches!(status, RevocationStatus::Revoked(_))
}

fn claim(signature: &Signature) -> Signer {
    let path = signature.notation(PATH_NOTATION).next().map(|path| String::from_utf8_lossy(path).into_owned());
    Signer::new(name_by_handle(signature.get_issuers().into_iter().next()), path)
}

/// Signed content has at least one signature.
pub(crate) struct SignedContent {
    /// The signatures cover these bytes.
    pub(crate) literal: Plaintext,
    pub(crate) signatures: Vec<Signature>,
}

impl Signatures for SignedContent {
    fn claims(&self) -> Vec<Signer> {
        self.signatures.iter().map(claim).collect()
    }

    fn newest(&self) -> Option<SignedAt> {
        self.signatures.iter().filter_map(signed_at).max_by_key(|at| at.latest)
    }
}

/// Returns the holder in `trusted` who signed `opened` for `key`, and when.
pub(crate) fn verify(opened: &Opened, key: &str, trusted: &PgpKeys) -> Result<(Signer, Option<SignedAt>)> {
    let mut why = "the value is not signed".to_owned();
    if let Some(content) = signatures_of::<SignedContent>(opened) {
        for signature in &content.signatures {
            match content.check(signature, key, trusted) {
                Ok(signer) => return Ok((signer, signed_at(signature))),
                Err(reason) => why = reason,
            }
        }
    }
    Err(untrusted(key, why))
}

impl SignedContent {
    fn check(&self, signature: &Signature, key: &str, trusted: &PgpKeys) -> Result<Signer, String> {
        let mut signer = claim(signature);
        let issuers = signature.get_issuers();
        let cert = trusted
            .certs
            .iter()
            .find(|cert| cert.keys().any(|held| issuers.iter().any(|issuer| issuer.aliases(held.key().key_handle()))));
        let cert =
            cert.ok_or_else(|| format!("the value is signed by {}, who is not in {}", signer.key, trusted.keyring))?;
        signer.key.user = trusted.find_user(&signer.key.id);
        self.check_against(signature, cert).map_err(|why| format!("the signature of {} {why}", signer.key))?;
        match &signer.path {
            Some(path) if path == bound_path(key) => Ok(signer),
            Some(path) => Err(format!("the value was signed for `{}` and copied here", path.escape_debug())),
            None => Err("the signature is not bound to any key".into()),
        }
    }

    fn check_against(&self, signature: &Signature, cert: &Cert) -> Result<(), String> {
        let policy = StandardPolicy::new();
        let valid = cert.with_policy(&policy, None).map_err(|error| match unsupported_in(cert) {
            Some(algorithm) => format!("is from a key that uses {algorithm}, which is not supported"),
            None => format!("is from a key that is not valid ({error:#})"),
        })?;
        policy
            .signature(signature, HashAlgoSecurity::CollisionResistance)
            .map_err(|error| format!("is too weak ({error:#})"))?;
        let key = valid
            .keys()
            .for_signing()
            .find(|key| signature.verify_message(key.key(), &self.literal[..]).is_ok())
            .ok_or("does not match the value")?;
        // Whoever stole a key can backdate a signature, so revocation counts whenever it happened.
        if is_revoked(&valid.revocation_status()) || is_revoked(&key.revocation_status()) {
            return Err("is from a revoked key".into());
        }
        let expiries = [key.key_expiration_time(), valid.primary_key().key_expiration_time()];
        if expiries
            .into_iter()
            .flatten()
            .any(|expiry| signature.signature_creation_time().is_none_or(|signed| signed > expiry))
        {
            return Err("was made after its key expired".into());
        }
        signature.signature_alive(None, None).map_err(|_| "has expired, or is dated in the future".into())
    }
}
