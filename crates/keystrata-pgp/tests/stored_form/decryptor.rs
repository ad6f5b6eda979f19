//! The decryptor follows its options and its key file.

use std::fs;

use keystrata_core::decrypt::{Decryptor, Plaintext};
use keystrata_core::{ErrorKind, Limits, Result};
use keystrata_pgp::PgpDecryptor;
use keystrata_test_support::{fixture, refused};

fn open(decryptor: &PgpDecryptor, key: &str) -> Result<Plaintext> {
    decryptor.decrypt(key, &fs::read(fixture(key)).unwrap(), &Limits::default())
}

#[test]
fn trusted_signers_that_are_set_after_the_first_use_apply() {
    let decryptor = PgpDecryptor::from_file(fixture("curve.sec"));
    open(&decryptor, "store/curve.yaml").unwrap();
    let strict = decryptor.trusted_signers(fixture("rsa.pub"));
    refused(open(&strict, "store/curve.yaml"), ErrorKind::Untrusted, &["not signed"]);
}

#[test]
fn a_passphrase_that_is_set_after_the_first_use_applies() {
    let locked = PgpDecryptor::from_file(fixture("rsa.sec"));
    refused(open(&locked, "store/rsa.yaml"), ErrorKind::Keyring, &["locked"]);
    open(&locked.passphrase("fixture"), "store/rsa.yaml").unwrap();
}

#[test]
fn a_wrong_passphrase_is_refused() {
    let decryptor = PgpDecryptor::from_file(fixture("rsa.sec")).passphrase("wrong");
    refused(open(&decryptor, "store/rsa.yaml"), ErrorKind::Keyring, &["fits no key"]);
}

#[test]
fn a_half_written_key_file_keeps_the_old_keys() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let keys = fs::read(fixture("curve.sec")).unwrap();
    fs::write(&file, &keys).unwrap();
    let decryptor = PgpDecryptor::from_file(file.path());
    let document = open(&decryptor, "store/curve.yaml").unwrap();
    fs::write(&file, &keys[..60]).unwrap();
    refused(decryptor.refresh(), ErrorKind::Keyring, &[]);
    assert_eq!(open(&decryptor, "store/curve.yaml").unwrap(), document);
}
