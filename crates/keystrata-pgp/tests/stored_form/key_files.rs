//! Key files are read as people keep them, and holders are taken out of them.

use keystrata_core::ErrorKind;
use keystrata_pgp::{Encryptor, Keyring, SecretPart, remove_key, revoke_key};
use keystrata_test_support::refused;

use crate::{DOCUMENT, encrypt, keyring, new_keys, open, with_mark_and_crlf};

#[test]
fn a_key_is_read_with_a_byte_order_mark_and_crlf() {
    let keys = new_keys("ops");
    assert_eq!(open(&keyring(&with_mark_and_crlf(&keys.secret)), &encrypt(&keyring(&keys.public))).unwrap(), DOCUMENT);
}

#[test]
fn text_between_keys_is_passed_over() {
    let file = [b"Ana's key:\n", &new_keys("ana").public[..], b"Ben's key:\n", &new_keys("ben").public].concat();
    let users: Vec<_> = keyring(&file).holders().into_iter().map(|holder| holder.user.unwrap()).collect();
    assert_eq!(users, ["ana", "ben"]);
}

#[test]
fn the_public_and_secret_halves_of_a_key_are_one_holder() {
    let keys = new_keys("ops");
    let holders = Keyring::joined(&[keyring(&keys.secret), keyring(&keys.public)]).unwrap().describe();
    assert_eq!(holders.iter().map(|holder| holder.secret).collect::<Vec<_>>(), [SecretPart::Unlocked]);
}

#[test]
fn a_file_without_keys_is_refused() {
    refused(Keyring::from_bytes("keys.asc", b"no keys here\n"), ErrorKind::Keyring, &["holds no key"]);
}

#[test]
fn removing_a_holder_leaves_the_others_bytes_as_they_are() {
    let leaving = new_keys("ana").public;
    let staying = new_keys("ben").public;
    let kept = remove_key(&[&leaving[..], &staying].concat(), &keyring(&leaving).describe()[0]).unwrap();
    assert_eq!(kept.to_vec(), staying);
}

#[test]
fn a_revoked_key_is_no_recipient_even_beside_an_older_copy() {
    let keys = new_keys("ops");
    let secret = keyring(&keys.secret);
    let revoked = revoke_key(&keys.public, &secret.describe()[0], &secret).unwrap();
    refused(Encryptor::new(&keyring(&[&revoked[..], &keys.public].concat())), ErrorKind::Keyring, &["is revoked"]);
}
