//! A signature says who wrote a value, and for which key.

use keystrata_core::{ErrorKind, Limits};
use keystrata_pgp::{Encryptor, KeyAlgorithm, Keyring, Opened, generate_keys};
use keystrata_test_support::refused;

use crate::{keyring, new_keys};

/// Returns a value that `secret` has signed for the key `a`, as it opens again.
fn signed(secret: &Keyring) -> Opened {
    let stored = Encryptor::new(secret).unwrap().signed_by(secret).unwrap().encrypt("a", b"text").unwrap();
    secret.decrypt(&stored, &Limits::default()).unwrap()
}

#[test]
fn a_value_that_an_unlocked_key_signed_names_its_signer() {
    let keys = generate_keys("test", KeyAlgorithm::Curve25519, Some(&"open".into())).unwrap();
    let opened = signed(&keyring(&keys.secret).unlock(&"open".into()).unwrap());
    assert_eq!(&opened.document()[..], b"text");
    assert_eq!(opened.verify("a", &keyring(&keys.public)).unwrap().key.user.as_deref(), Some("test"));
}

#[test]
fn a_value_that_was_signed_for_another_key_is_untrusted() {
    let keys = new_keys("test");
    refused(signed(&keyring(&keys.secret)).verify("b", &keyring(&keys.public)), ErrorKind::Untrusted, &["copied"]);
}

#[test]
fn a_value_that_a_stranger_signed_is_untrusted() {
    let opened = signed(&keyring(&new_keys("stranger").secret));
    refused(opened.verify("a", &keyring(&new_keys("ops").public)), ErrorKind::Untrusted, &["who is not in"]);
}

#[test]
fn a_signature_stays_valid_when_the_value_is_encrypted_to_others() {
    let signer = keyring(&new_keys("ana").secret);
    let reader = keyring(&new_keys("ben").secret);
    let stored = Encryptor::new(&reader).unwrap().reencrypt("a", &signed(&signer)).unwrap();
    let opened = reader.decrypt(&stored, &Limits::default()).unwrap();
    assert_eq!(opened.verify("a", &signer).unwrap().key.user.as_deref(), Some("ana"));
}
