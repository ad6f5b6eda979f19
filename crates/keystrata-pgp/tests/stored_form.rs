//! Runs on whichever back end is chosen; `scripts/check-features` runs it on the pure-Rust one.

#![allow(clippy::unwrap_used, reason = "tests")]

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use keystrata_core::decrypt::Decryptor;
use keystrata_core::{ErrorKind, Limits};
use keystrata_pgp::{Encryptor, KeyAlgorithm, Keyring, PgpDecryptor, generate_keys};
use keystrata_test_support::{fixture, refused};

#[test]
fn a_signed_value_opens_for_its_own_key_only() {
    let keys = generate_keys("test", KeyAlgorithm::Curve25519, Some(&"open".into())).unwrap();
    let public = Keyring::from_bytes("public", &keys.public).unwrap();
    let secret = Keyring::from_bytes("secret", &keys.secret).unwrap().unlock(&"open".into()).unwrap();
    let stored = Encryptor::new(&public).unwrap().signed_by(&secret).unwrap().encrypt("a", b"text").unwrap();

    let opened = secret.decrypt(&stored, &Limits::default()).unwrap();
    assert_eq!(&opened.document()[..], b"text");
    assert_eq!(opened.verify("a", &public).unwrap().key.user.as_deref(), Some("test"));
    assert_eq!(opened.verify("b", &public).unwrap_err().kind(), ErrorKind::Untrusted);
}

#[test]
fn no_altered_or_cut_off_message_opens() {
    let keys = generate_keys("test", KeyAlgorithm::Curve25519, None).unwrap();
    let ours = Keyring::from_bytes("ours", &keys.secret).unwrap();
    let go = (Keyring::from_file(fixture("crypt.sec")).unwrap(), std::fs::read(fixture("crypt.value")).unwrap());
    for (keyring, stored) in
        [(ours.clone(), Encryptor::new(&ours).unwrap().signed_by(&ours).unwrap().encrypt("k", b"canary").unwrap()), go]
    {
        let open = |message: &[u8]| keyring.decrypt(STANDARD.encode(message).as_bytes(), &Limits::default());
        let message = STANDARD.decode(&stored).unwrap();
        open(&message).unwrap();
        // From inside the encrypted data to its end; a session key packet has bits that mean nothing.
        let data = if message[1] < 192 { 2 + usize::from(message[1]) } else { 3 + 192 + usize::from(message[2]) };
        for at in data + 1..message.len() {
            let mut altered = message.clone();
            altered[at] ^= 1 << (at % 8);
            refused(open(&altered), ErrorKind::Tampered, &[]);
        }
        for length in 1..message.len() {
            refused(open(&message[..length]), ErrorKind::Tampered, &[]);
        }
        refused(open(&[&message[..], &message[data..]].concat()), ErrorKind::Tampered, &[]);
    }
}

#[test]
fn an_option_that_is_set_after_the_first_use_applies() {
    let open = |decryptor: &PgpDecryptor, key| {
        decryptor.decrypt(key, &std::fs::read(fixture(key)).unwrap(), &Limits::default())
    };
    let decryptor = PgpDecryptor::from_file(fixture("curve.sec"));
    open(&decryptor, "store/curve.yaml").unwrap();
    refused(
        open(&decryptor.trusted_signers(fixture("rsa.pub")), "store/curve.yaml"),
        ErrorKind::Untrusted,
        &["not signed"],
    );

    let locked = PgpDecryptor::from_file(fixture("rsa.sec"));
    refused(open(&locked, "store/rsa.yaml"), ErrorKind::Keyring, &["locked"]);
    open(&locked.passphrase("fixture"), "store/rsa.yaml").unwrap();
}
