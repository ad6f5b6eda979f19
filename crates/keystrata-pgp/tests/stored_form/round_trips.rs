//! A value opens for its recipients, and is refused with the reason for anyone else.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use keystrata_core::{ErrorKind, Limits};
use keystrata_crypto::is_encrypted;
use keystrata_pgp::{Encryptor, readers};
use keystrata_test_support::refused;

use crate::{DOCUMENT, encrypt, keyring, new_keys, open, with_mark_and_crlf};

#[test]
fn each_of_several_recipients_opens_the_value() {
    let team = [new_keys("ana"), new_keys("ben")];
    let stored = encrypt(&keyring(&[&team[0].public[..], &team[1].public].concat()));
    for keys in team {
        assert_eq!(open(&keyring(&keys.secret), &stored).unwrap(), DOCUMENT);
    }
}

#[test]
fn a_message_opens_without_its_base64() {
    let keys = keyring(&new_keys("ops").secret);
    assert_eq!(open(&keys, &STANDARD.decode(encrypt(&keys)).unwrap()).unwrap(), DOCUMENT);
}

#[test]
fn a_value_that_an_editor_on_windows_has_saved_is_still_ciphertext_that_opens() {
    let keys = keyring(&new_keys("ops").secret);
    let stored = String::from_utf8(encrypt(&keys)).unwrap();
    let armored = format!("-----BEGIN PGP MESSAGE-----\n\n{stored}\n-----END PGP MESSAGE-----\n");
    for text in [stored, armored] {
        let saved = with_mark_and_crlf(text.as_bytes());
        assert!(is_encrypted(&saved), "{text}");
        assert_eq!(open(&keys, &saved).unwrap(), DOCUMENT, "{text}");
    }
}

#[test]
fn a_value_lists_its_readers() {
    let team = keyring(&[new_keys("ana").public, new_keys("ben").public].concat());
    let readers = readers(&encrypt(&team)).unwrap();
    let users: Vec<_> = readers.into_iter().map(|reader| team.identify(reader).user.unwrap()).collect();
    assert_eq!(users, ["ana", "ben"]);
}

#[test]
fn a_value_for_another_key_names_that_key_and_the_keyring() {
    let other = keyring(&new_keys("ana").public);
    let outcome = open(&keyring(&new_keys("ben").secret), &encrypt(&other));
    refused(outcome, ErrorKind::WrongKey, &[&other.describe()[0].subkeys[0], "keys.asc"]);
}

#[test]
fn a_public_keyring_says_that_it_has_no_secret_key() {
    let public = keyring(&new_keys("ops").public);
    refused(open(&public, &encrypt(&public)), ErrorKind::WrongKey, &["only public keys"]);
}

#[test]
fn plain_text_is_refused_and_is_not_quoted() {
    let error = refused(open(&keyring(&new_keys("ops").secret), DOCUMENT), ErrorKind::EncryptionMismatch, &[]);
    assert!(!format!("{error} {error:?}").contains("canary"));
}

#[test]
fn a_small_value_that_unzips_past_the_limit_is_refused() {
    let keys = keyring(&new_keys("ops").secret);
    let stored = Encryptor::new(&keys).unwrap().encrypt("app.yaml", &[0; 100_000]).unwrap();
    refused(keys.decrypt(&stored, &Limits::default().with_max_bytes(stored.len())), ErrorKind::Limit, &[]);
}
