//! A document that the keys at hand cannot open is refused with the reason.

use keystrata_age::{AgeDecryptor, AgeKeyring, id_of};
use keystrata_core::decrypt::{Decryptor, Plaintext};
use keystrata_core::{Error, ErrorKind, Limits, Result};
use keystrata_sops::{Sealed, SopsKeys};
use keystrata_test_support::{refused, variables};

use crate::{DOCUMENTS, fixture, key, open, open_with, password};

fn recipient(name: &str) -> String {
    fixture(name).lines().find_map(|line| line.strip_prefix("# public key: ")).unwrap().to_owned()
}

/// This decryptor stands for a key whose server does not answer.
struct UnreachableServer;

impl Decryptor for UnreachableServer {
    fn decrypt(&self, _: &str, _: &[u8], _: &Limits) -> Result<Plaintext> {
        Err(Error::new(ErrorKind::Unreachable, "the server is down"))
    }
}

#[test]
fn a_wrong_key_is_told_the_recipient_and_the_remedy() {
    for name in DOCUMENTS {
        let outcome = open_with(&key("second.key"), &fixture(name));
        let error = refused(outcome, ErrorKind::WrongKey, &[&recipient("first.key")]);
        assert!(error.remedy().unwrap().contains("SOPS_AGE_KEY_FILE"));
    }
}

#[test]
fn a_key_from_each_group_opens_the_document() {
    let both = AgeKeyring::from_bytes("both", (fixture("first.key") + &fixture("second.key")).as_bytes()).unwrap();
    assert_eq!(password(open_with(&AgeDecryptor::from_keyring(both), &fixture("groups.yaml"))), "canary");
}

#[test]
fn a_key_from_one_group_is_told_which_is_missing() {
    refused(open(&fixture("groups.yaml")), ErrorKind::WrongKey, &["2 of its 2 groups", &recipient("second.key")]);
}

#[test]
fn a_document_for_a_key_service_alone_is_unsupported() {
    refused(open(&fixture("app.env").replace("sops_age__", "sops_kms__")), ErrorKind::Unsupported, &["AWS KMS"]);
}

#[test]
fn an_outage_does_not_pass_for_a_wrong_key() {
    let keys = SopsKeys::from_environment(variables(&[])).beside(UnreachableServer);
    refused(open_with(&keys, &fixture("app.yaml")), ErrorKind::Unreachable, &[]);
}

#[test]
fn readers_are_listed_without_a_key() {
    let readers = Sealed::read(fixture("groups.yaml").as_bytes(), &Limits::default()).unwrap().readers();
    let ids: Vec<_> = readers.into_iter().map(|reader| reader.id).collect();
    assert_eq!(ids, ["first.key", "second.key"].map(|name| id_of(&recipient(name))));
}
