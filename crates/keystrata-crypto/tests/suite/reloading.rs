//! A key file is read again when it changes, and the old keys stay when the new ones cannot be used.

use std::fs;
use std::path::PathBuf;

use crate::basics::refused;
use keystrata_core::ErrorKind;
use keystrata_core::decrypt::Decryptor;
use keystrata_crypto::KeyringDecryptor;
use keystrata_crypto::key_file::Reloader;
use tempfile::TempDir;

use crate::decrypt;
use crate::file_cipher::{PASSPHRASE, value};

/// The decryptor has read a file that holds the key `old`.
struct Loaded {
    decryptor: KeyringDecryptor,
    path: PathBuf,
    version: u64,
    _folder: TempDir,
}

fn loaded() -> Loaded {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("keys.txt");
    fs::write(&path, "key old").unwrap();
    let decryptor = KeyringDecryptor::from_file(&path).passphrase(PASSPHRASE);
    Loaded { version: decryptor.refresh().unwrap(), decryptor, path, _folder: folder }
}

#[test]
fn the_file_is_offered_for_watching() {
    let keys = loaded();
    assert_eq!(keys.decryptor.key_files(), [keys.path]);
}

#[test]
fn a_changed_file_replaces_the_keys() {
    let keys = loaded();
    fs::write(&keys.path, "key new").unwrap();
    assert_ne!(keys.decryptor.refresh().unwrap(), keys.version);
    assert_eq!(decrypt(&keys.decryptor, &value("new", "x")).unwrap(), "x");
    refused(decrypt(&keys.decryptor, &value("old", "x")), ErrorKind::WrongKey, &[]);
}

#[test]
fn a_file_that_is_written_again_unchanged_keeps_its_version() {
    let keys = loaded();
    fs::write(&keys.path, "key old").unwrap();
    assert_eq!(keys.decryptor.refresh().unwrap(), keys.version);
}

#[test]
fn a_changed_file_is_unlocked_with_the_same_passphrase() {
    let keys = loaded();
    fs::write(&keys.path, "locked new").unwrap();
    keys.decryptor.refresh().unwrap();
    assert_eq!(decrypt(&keys.decryptor, &value("new", "x")).unwrap(), "x");
}

#[test]
fn a_broken_file_keeps_the_old_keys() {
    let keys = loaded();
    fs::write(&keys.path, "broken").unwrap();
    refused(keys.decryptor.refresh(), ErrorKind::Keyring, &["holds no key"]);
    assert_eq!(decrypt(&keys.decryptor, &value("old", "x")).unwrap(), "x");
}

#[test]
fn a_removed_file_keeps_the_old_keys() {
    let keys = loaded();
    fs::remove_file(&keys.path).unwrap();
    refused(keys.decryptor.refresh(), ErrorKind::Keyring, &["cannot read"]);
    assert_eq!(decrypt(&keys.decryptor, &value("old", "x")).unwrap(), "x");
}

#[test]
fn a_file_that_appears_after_a_failure_is_read() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("keys.txt");
    let decryptor = KeyringDecryptor::from_file(&path);
    refused(decrypt(&decryptor, &value("ops", "x")), ErrorKind::Keyring, &["cannot read"]);
    fs::write(&path, "key ops").unwrap();
    assert_eq!(decrypt(&decryptor, &value("ops", "x")).unwrap(), "x");
}

#[test]
fn keys_of_a_known_version_are_not_loaded_again() {
    let reloader = Reloader::default();
    reloader.at(1, || Ok("first")).unwrap();
    assert_eq!(reloader.at(1, || Ok("second")).unwrap(), "first");
}
