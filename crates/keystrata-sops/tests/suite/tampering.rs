//! A document that is not as sops left it is refused.

use keystrata_core::ErrorKind;
use keystrata_test_support::refused;

use crate::{DOCUMENTS, fixture, open};

const DATA_START: &str = "ENC[AES256_GCM,data:";

/// Returns `text` with another base64 digit at the offset `at`.
fn with_digit_changed(mut text: String, at: usize) -> String {
    let digit = if text[at..].starts_with('A') { "B" } else { "A" };
    text.replace_range(at..=at, digit);
    text
}

fn line_with(text: &str, word: &str) -> String {
    text.split_inclusive('\n').find(|line| line.contains(word)).unwrap().to_owned()
}

#[test]
fn a_changed_encrypted_value_is_refused() {
    for name in DOCUMENTS {
        let text = fixture(name);
        let first_value = text.find(DATA_START).unwrap() + DATA_START.len();
        refused(open(&with_digit_changed(text, first_value)), ErrorKind::Tampered, &["a value was changed"]);
    }
}

#[test]
fn a_changed_mac_is_refused() {
    for name in DOCUMENTS {
        let text = fixture(name);
        let mac = text.rfind(DATA_START).unwrap() + DATA_START.len();
        refused(open(&with_digit_changed(text, mac)), ErrorKind::Tampered, &["`mac`"]);
    }
}

#[test]
fn a_changed_clear_value_is_refused_and_nothing_decrypted_is_quoted() {
    for name in DOCUMENTS {
        let error = refused(open(&fixture(name).replace("north", "south")), ErrorKind::Tampered, &["MAC"]);
        assert!(!format!("{error} {error:?}").contains("canary"));
    }
}

#[test]
fn a_value_under_another_key_is_refused_by_that_name() {
    let error = refused(open(&fixture("app.yaml").replace("password:", "token:")), ErrorKind::Tampered, &["moved"]);
    assert_eq!(error.key(), Some("db.token"));
}

#[test]
fn a_removed_value_is_refused() {
    let text = fixture("app.yaml");
    refused(open(&text.replace(&line_with(&text, "tls:"), "")), ErrorKind::Tampered, &["MAC"]);
}

#[test]
fn reordered_values_are_refused() {
    let text = fixture("app.env");
    let port = line_with(&text, "PORT=");
    refused(open(&format!("{port}{}", text.replace(&port, ""))), ErrorKind::Tampered, &["MAC"]);
}

#[test]
fn plain_text_in_place_of_an_encrypted_value_is_refused() {
    let text = fixture("app.env");
    let replaced = text.replace(&line_with(&text, "PASSWORD="), "PASSWORD=canary\n");
    refused(open(&replaced), ErrorKind::Tampered, &["not encrypted"]);
}

#[test]
fn a_changed_date_is_refused() {
    let text = fixture("app.env");
    let replaced = text.replace(&line_with(&text, "lastmodified"), "sops_lastmodified=2001-01-01T00:00:00Z\n");
    refused(open(&replaced), ErrorKind::Tampered, &["lastmodified"]);
}

#[test]
fn a_document_without_its_mac_is_refused() {
    let text = fixture("app.yaml");
    refused(open(&text.replace(&line_with(&text, " mac:"), "")), ErrorKind::Tampered, &[]);
}
