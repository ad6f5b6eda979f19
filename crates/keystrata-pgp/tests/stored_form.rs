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

/// GnuPG 2.4.7 wrote the first three: with its defaults, in chunks of 64 bytes with AES-128, and signed
/// with AES-192. pysequoia 0.1.35 wrote the others, signed, to a version 4 key and to a version 6 key.
const PEERS: [(&str, &str); 5] = [
    ("gnupg.sec", "gnupg-ocb.gpg"),
    ("gnupg.sec", "gnupg-ocb-chunks.gpg"),
    ("gnupg.sec", "gnupg-ocb-signed.asc"),
    ("rfc9580-v4.sec", "rfc9580-v4.gpg"),
    ("rfc9580-v6.sec", "rfc9580-v6.gpg"),
];

fn peer(name: &str) -> Vec<u8> {
    std::fs::read(fixture("../peers").join(name)).unwrap()
}

#[test]
fn what_newer_tools_write_opens_and_is_written_again_in_our_form() {
    for (keys, message) in PEERS {
        let keyring = Keyring::from_bytes(keys, &peer(keys)).unwrap();
        let opened = keyring.decrypt(&peer(message), &Limits::default()).unwrap();
        assert!(opened.document().starts_with(b"db:\n  password: fixture\n# line 0\n"), "{message}");
        assert!(opened.document().windows(10).any(|line| line == b"# line 29\n"), "{message}");
        assert_eq!(opened.verify("app.yaml", &keyring).is_ok(), message.contains("signed"), "{message}");
        refused(keyring.decrypt(&peer(message), &Limits::default().with_max_bytes(100)), ErrorKind::Limit, &[]);

        let ours = Encryptor::new(&keyring).unwrap().reencrypt("app.yaml", &opened).unwrap();
        assert_eq!(STANDARD.decode(&ours).unwrap()[2], 3, "a version 3 session key, and so a version 1 packet");
        assert_eq!(keyring.decrypt(&ours, &Limits::default()).unwrap().document(), opened.document());
    }
}

#[test]
fn no_damaged_message_of_a_newer_tool_opens() {
    for (keys, name) in PEERS.into_iter().filter(|(_, name)| name.ends_with(".gpg")) {
        let keyring = Keyring::from_bytes(keys, &peer(keys)).unwrap();
        let message = peer(name);
        let is_refused = |message: &[u8]| {
            let kind =
                keyring.decrypt(STANDARD.encode(message).as_bytes(), &Limits::default()).map_err(|error| error.kind());
            // An altered header may name a cipher that we lack.
            matches!(kind, Err(ErrorKind::Tampered | ErrorKind::Unsupported))
        };
        assert!(!is_refused(&message));
        let data = 2 + usize::from(message[1]);
        for at in (data..message.len()).filter(|at| *at < 800 || at % 31 == 0 || at + 64 > message.len()) {
            let mut altered = message.clone();
            altered[at] ^= 1 << (at % 8);
            assert!(is_refused(&altered) && is_refused(&message[..at]), "{name} at {at}");
        }
        if name.contains("chunks") {
            // After the packet's three bytes, the header's four and the nonce, chunks are 80 bytes with their tags.
            let first = data + 3 + 4 + 15;
            let mut swapped = message.clone();
            swapped[first..first + 160].rotate_left(80);
            let length = message.len() - data - 3 - 80 - 192;
            let header = [message[data], 192 + (length >> 8) as u8, length as u8];
            let shortened = [&message[..data], &header, &message[data + 3..first], &message[first + 80..]].concat();
            assert!(is_refused(&swapped) && is_refused(&shortened));
        }
    }
}
