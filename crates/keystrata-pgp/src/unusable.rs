//! This module tells why a key that parses may still be of no use.

use sequoia_openpgp::Cert;
use sequoia_openpgp::crypto::mpi::PublicKey;
use sequoia_openpgp::packet::Key;
use sequoia_openpgp::packet::key::{KeyParts, KeyRole, SecretKeyMaterial, SecretParts};

/// Returns the name of the key's algorithm, if the back end lacks it.
pub(crate) fn unsupported_algorithm<P: KeyParts, R: KeyRole>(key: &Key<P, R>) -> Option<String> {
    match key.mpis() {
        PublicKey::ElGamal { .. } => Some("ElGamal".to_owned()),
        PublicKey::ECDH { curve, .. } | PublicKey::ECDSA { curve, .. } | PublicKey::EdDSA { curve, .. } => {
            if curve.is_supported() {
                return None;
            }
            Some(match curve.oid() {
                [0x2b, 0x65, 0x6f] => "Curve448".to_owned(),
                [0x2b, 0x65, 0x71] => "Ed448".to_owned(),
                [0x2b, 0x81, 0x04, 0x00, 0x0a] => "secp256k1".to_owned(),
                _ => curve.to_string().replace("brainpool", "Brainpool "),
            })
        }
        _ if key.pk_algo().is_supported() => None,
        _ => Some(key.pk_algo().to_string()),
    }
}

/// Returns the first algorithm among a holder's keys that the back end lacks.
pub(crate) fn unsupported_in(cert: &Cert) -> Option<String> {
    cert.keys().find_map(|key| unsupported_algorithm(key.key()))
}

/// GnuPG exports a placeholder for a key that is offline or on a card; no passphrase opens it.
pub(crate) fn is_stub<R: KeyRole>(key: &Key<SecretParts, R>) -> bool {
    matches!(key.secret(), SecretKeyMaterial::Encrypted(secret) if !secret.s2k().is_supported())
}
