//! One keyring holds keys of OpenPGP and age together.

use keystrata_core::decrypt::Decryptor;
use keystrata_core::{ErrorKind, Limits};
use keystrata_pgp::{Encryptor, Keyring, PgpDecryptor};
use keystrata_test_support::refused;

use crate::{DOCUMENT, encrypt, keyring, new_keys, open, with_mark_and_crlf};

/// The fields are the secret key files of one holder of each cipher.
struct Team {
    pgp: Vec<u8>,
    age: Vec<u8>,
}

impl Team {
    fn new() -> Self {
        let age = keystrata_age::generate_keys("ben", None).unwrap();
        Self { pgp: new_keys("ana").secret.to_vec(), age: age.secret.to_vec() }
    }

    fn keyring(&self) -> Keyring {
        keyring(&[&self.age[..], &self.pgp].concat())
    }

    fn values(&self) -> [Vec<u8>; 2] {
        [encrypt(&keyring(&self.pgp)), encrypt(&keyring(&self.age))]
    }

    #[track_caller]
    fn assert_both_open(&self, keyring: &Keyring) {
        for stored in self.values() {
            assert_eq!(open(keyring, &stored).unwrap(), DOCUMENT);
        }
    }
}

#[test]
fn one_file_with_both_kinds_of_key_opens_both() {
    let team = Team::new();
    team.assert_both_open(&team.keyring());
}

#[test]
fn files_that_each_have_a_byte_order_mark_and_crlf_open_both_as_one() {
    let team = Team::new();
    team.assert_both_open(&keyring(&[with_mark_and_crlf(&team.pgp), with_mark_and_crlf(&team.age)].concat()));
}

#[test]
fn joined_keyrings_open_both() {
    let team = Team::new();
    team.assert_both_open(&Keyring::joined(&[keyring(&team.age), keyring(&team.pgp)]).unwrap());
}

#[test]
fn a_batch_with_both_kinds_of_value_opens() {
    let team = Team::new();
    let values = team.values();
    let leaves: Vec<(&str, &[u8])> = values.iter().map(|stored| ("leaf", &stored[..])).collect();
    let results = PgpDecryptor::from_keyring(team.keyring()).decrypt_batch(&leaves, &Limits::default());
    let documents: Vec<_> = results.into_iter().map(|result| result.unwrap().0.to_vec()).collect();
    assert_eq!(documents, [DOCUMENT, DOCUMENT]);
}

#[test]
fn each_holder_is_listed_with_its_cipher() {
    let ciphers: Vec<_> = Team::new().keyring().describe().iter().map(|holder| holder.cipher).collect();
    assert_eq!(ciphers, ["OpenPGP", "age"]);
}

#[test]
fn openpgp_is_chosen_for_encrypting() {
    let team = Team::new();
    assert_eq!(open(&keyring(&team.pgp), &encrypt(&team.keyring())).unwrap(), DOCUMENT);
}

#[test]
fn a_value_of_age_is_a_wrong_key_for_openpgp_keys() {
    let team = Team::new();
    refused(open(&keyring(&team.pgp), &encrypt(&keyring(&team.age))), ErrorKind::WrongKey, &["no key of age"]);
}

#[test]
fn a_value_of_openpgp_is_a_wrong_key_for_keys_of_age() {
    let team = Team::new();
    refused(open(&keyring(&team.age), &encrypt(&keyring(&team.pgp))), ErrorKind::WrongKey, &["no OpenPGP key"]);
}

#[test]
fn a_key_of_age_cannot_sign() {
    let team = Team::new();
    let encryptor = Encryptor::new(&keyring(&team.pgp)).unwrap();
    refused(encryptor.signed_by(&keyring(&team.age)), ErrorKind::Keyring, &["age cannot sign"]);
}
