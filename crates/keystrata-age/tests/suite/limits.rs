//! The size of a document and the number of its recipients are bounded.

use keystrata_core::{ErrorKind, Limits};
use keystrata_test_support::refused;

use crate::{DOCUMENT, first_key, fixture, open};

#[test]
fn a_document_at_the_limit_opens() {
    let limits = Limits::default().with_max_bytes(DOCUMENT.len());
    assert_eq!(&first_key().decrypt(&fixture("armored.age"), &limits).unwrap()[..], DOCUMENT);
}

#[test]
fn a_document_past_the_limit_is_refused() {
    let limits = Limits::default().with_max_bytes(DOCUMENT.len() - 1);
    refused(first_key().decrypt(&fixture("armored.age"), &limits), ErrorKind::Limit, &[]);
}

#[test]
fn a_header_with_too_many_recipients_is_refused() {
    let stored = format!("age-encryption.org/v1\n{}--- AAAA\n", "-> X25519 AAAA\nAAAA\n".repeat(1025));
    refused(open(&first_key(), stored.as_bytes()), ErrorKind::Limit, &["1024 recipients"]);
}
