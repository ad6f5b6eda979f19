//! The decryptor reads its key file, unlocks it and follows its changes.

use std::fs;
use std::sync::LazyLock;

use keystrata_age::{AgeDecryptor, AgeKeyPair, generate_keys};
use keystrata_core::decrypt::Decryptor;
use keystrata_core::{ErrorKind, Limits, Result};
use keystrata_test_support::refused;

use crate::{DOCUMENT, fixture, keyring};

/// Locking a key is slow on purpose, so the tests share one.
static LOCKED: LazyLock<AgeKeyPair> = LazyLock::new(|| generate_keys("ops", Some(&"open".into())).unwrap());

fn decrypt(decryptor: &AgeDecryptor, stored: &[u8]) -> Result<Vec<u8>> {
    Ok(decryptor.decrypt("app.yaml", stored, &Limits::default())?.to_vec())
}

fn locked_decryptor() -> AgeDecryptor {
    AgeDecryptor::from_keyring(keyring(&LOCKED.secret))
}

fn value_for_locked_key() -> Vec<u8> {
    keyring(&LOCKED.public).encrypt(DOCUMENT).unwrap()
}

#[test]
fn a_locked_key_opens_values_with_its_passphrase() {
    assert_eq!(decrypt(&locked_decryptor().passphrase("open"), &value_for_locked_key()).unwrap(), DOCUMENT);
}

#[test]
fn a_locked_key_asks_for_its_passphrase() {
    refused(decrypt(&locked_decryptor(), &value_for_locked_key()), ErrorKind::Keyring, &["locked"]);
}

#[test]
fn a_wrong_passphrase_is_refused() {
    let decryptor = locked_decryptor().passphrase("wrong");
    refused(decrypt(&decryptor, &value_for_locked_key()), ErrorKind::Keyring, &["fits no key"]);
}

#[test]
fn a_replaced_key_file_takes_effect_on_refresh() {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, fixture("second.key")).unwrap();
    let decryptor = AgeDecryptor::from_file(file.path());
    refused(decrypt(&decryptor, &fixture("binary.age")), ErrorKind::WrongKey, &[]);
    fs::write(&file, fixture("first.key")).unwrap();
    decryptor.refresh().unwrap();
    assert_eq!(decrypt(&decryptor, &fixture("binary.age")).unwrap(), DOCUMENT);
}

#[test]
fn a_batch_of_armored_and_binary_files_opens() {
    let armored = fixture("armored.age");
    let binary = fixture("binary.age");
    let decryptor = AgeDecryptor::from_file(crate::path("first.key"));
    let results = decryptor.decrypt_batch(&[("a", &armored), ("b", &binary)], &Limits::default());
    let documents: Vec<_> = results.into_iter().map(|result| result.unwrap().0.to_vec()).collect();
    assert_eq!(documents, [DOCUMENT, DOCUMENT]);
}
