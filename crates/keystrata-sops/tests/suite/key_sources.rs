//! Keys are found where sops would find them.

use std::fs;

use keystrata_core::ErrorKind;
use keystrata_core::decrypt::Decryptor;
use keystrata_sops::SopsKeys;
use keystrata_test_support::{refused, variables};

use crate::{fixture, key, open_with, password, path};

fn keys(pairs: &[(&str, &str)]) -> SopsKeys {
    SopsKeys::from_environment(variables(pairs))
}

#[track_caller]
fn assert_opens(keys: &SopsKeys) {
    assert_eq!(password(open_with(keys, &fixture("app.yaml"))), "canary");
}

#[test]
fn a_key_in_the_variable_opens_a_document() {
    assert_opens(&keys(&[("SOPS_AGE_KEY", &fixture("first.key"))]));
}

#[test]
fn a_key_in_the_named_file_opens_a_document() {
    assert_opens(&keys(&[("SOPS_AGE_KEY_FILE", path("first.key").to_str().unwrap())]));
}

#[test]
fn a_key_in_the_configuration_folder_opens_a_document() {
    let folder = tempfile::tempdir().unwrap();
    fs::create_dir_all(folder.path().join("sops/age")).unwrap();
    fs::write(folder.path().join("sops/age/keys.txt"), fixture("first.key")).unwrap();
    let folder = folder.path().to_str().unwrap();
    assert_opens(&keys(&[("XDG_CONFIG_HOME", folder), ("APPDATA", folder)]));
}

#[test]
fn a_broken_source_does_not_keep_the_next_from_being_tried() {
    assert_opens(&keys(&[("SOPS_AGE_KEY", "broken"), ("SOPS_AGE_KEY_FILE", path("first.key").to_str().unwrap())]));
}

#[test]
fn a_broken_source_is_named_when_no_key_fits() {
    let keys = keys(&[("SOPS_AGE_KEY", "broken")]);
    refused(open_with(&keys, &fixture("app.yaml")), ErrorKind::Keyring, &["SOPS_AGE_KEY"]);
}

#[test]
fn a_keyring_beside_them_opens_a_document() {
    assert_opens(&keys(&[]).beside(key("first.key")));
}

#[test]
fn they_are_tried_when_the_keyring_beside_them_does_not_fit() {
    assert_opens(&keys(&[("SOPS_AGE_KEY", &fixture("first.key"))]).beside(key("second.key")));
}

#[test]
fn an_empty_home_folder_has_no_keys() {
    let home = tempfile::tempdir().unwrap();
    assert!(!keys(&[("HOME", home.path().to_str().unwrap())]).has_any());
}

#[test]
fn a_changed_key_file_is_read_again() {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, fixture("second.key")).unwrap();
    let keys = keys(&[("SOPS_AGE_KEY_FILE", file.path().to_str().unwrap())]);
    let version = keys.refresh().unwrap();
    refused(open_with(&keys, &fixture("app.yaml")), ErrorKind::WrongKey, &[]);
    // The length differs, so the change shows even where the file's times are coarse.
    fs::write(&file, fixture("second.key") + &fixture("first.key")).unwrap();
    assert_ne!(keys.refresh().unwrap(), version);
    assert_opens(&keys);
}
