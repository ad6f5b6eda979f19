//! Each format that sops writes opens to the values that it was given.

use keystrata_core::{Limits, Map, Value};

use crate::{DOCUMENTS, at, fixture, open, password, tree};

fn map<const N: usize>(entries: [(&str, Value); N]) -> Value {
    entries.into_iter().collect::<Map>().into()
}

fn typed_values() -> Value {
    let db =
        map([("password", "canary".into()), ("port", 5432_i64.into()), ("ratio", 0.5.into()), ("tls", true.into())]);
    let hosts = vec![Value::from("a"), Value::from("b")];
    map([("db", db), ("hosts", hosts.into()), ("region_unencrypted", "north".into())])
}

#[test]
fn yaml_opens_with_its_types() {
    assert_eq!(tree(open(&fixture("app.yaml"))).revealed(), typed_values());
}

#[test]
fn json_opens_with_its_types() {
    assert_eq!(tree(open(&fixture("app.json"))).revealed(), typed_values());
}

#[test]
fn dotenv_opens_as_text() {
    let values = tree(open(&fixture("app.env"))).revealed();
    let texts: Vec<_> = values.as_map().unwrap().iter().map(|(name, value)| (name, value.as_str().unwrap())).collect();
    assert_eq!(texts, [("PASSWORD", "canary"), ("PORT", "5432"), ("REGION_unencrypted", "north")]);
}

#[test]
fn ini_opens_with_its_sections() {
    assert_eq!(password(open(&fixture("app.ini"))), "canary");
}

#[test]
fn a_file_of_another_format_opens_whole() {
    assert_eq!(&open(&fixture("whole.txt")).unwrap().text(&Limits::default()).unwrap()[..], b"canary\n");
}

#[test]
fn only_values_that_were_encrypted_are_secret() {
    let values = tree(open(&fixture("app.yaml")));
    assert!(at(&values, &["db", "password"]).contains_secret());
    assert!(!at(&values, &["region_unencrypted"]).contains_secret());
}

#[test]
fn the_decrypted_text_has_the_values_and_no_metadata() {
    for name in DOCUMENTS {
        let text = open(&fixture(name)).unwrap().text(&Limits::default()).unwrap();
        let text = str::from_utf8(&text).unwrap();
        assert!(text.contains("canary") && !text.contains("sops"), "{name}: {text}");
    }
}

#[test]
fn a_byte_order_mark_and_crlf_change_no_value() {
    for name in DOCUMENTS {
        let saved_on_windows = format!("\u{feff}{}", fixture(name).replace('\n', "\r\n"));
        assert_eq!(tree(open(&saved_on_windows)).revealed(), tree(open(&fixture(name))).revealed(), "{name}");
    }
}

#[test]
fn debug_output_shows_no_decrypted_value() {
    for name in DOCUMENTS {
        let shown = format!("{:?} {:?}", open(&fixture(name)), tree(open(&fixture(name))));
        assert!(!shown.contains("canary"), "{shown}");
    }
}
