//! A file reads in each charset that its format allows, and an edit saves it in the same one.

use keystrata_core::ErrorKind;
use keystrata_core::internal::text::Charset;
use keystrata_formats::{Editable, decode};
use keystrata_test_support::refused;
use serde_json::json;

use crate::document::{load, parsed, tree};

fn in_each_unicode_charset(text: &str) -> [Vec<u8>; 5] {
    [
        text.into(),
        text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        text.chars().map(u32::from).flat_map(u32::to_le_bytes).collect(),
        text.chars().map(u32::from).flat_map(u32::to_be_bytes).collect(),
    ]
}

fn edited(format: &str, bytes: &[u8], old: &str, new: &str) -> Vec<u8> {
    let document = Editable::new(format, bytes).unwrap();
    document.with_text(&document.text().replace(old, new))
}

#[test]
fn unicode_reads_with_a_mark_or_without() {
    for bytes in ["a: é😀\r\n", "\u{feff}a: é😀\r\n"].into_iter().flat_map(in_each_unicode_charset) {
        assert_eq!(tree(&load("a.yaml", &bytes).unwrap()), json!({ "a": "é😀" }), "{bytes:?}");
    }
}

#[test]
fn decoded_text_is_encoded_as_it_was_saved() {
    for bytes in ["a: é😀\r", "\u{feff}a: é😀\r\n"].into_iter().flat_map(in_each_unicode_charset) {
        let (text, encoding) = decode(&bytes).unwrap();
        assert_eq!(encoding.encode(&text), bytes);
    }
}

#[test]
fn joined_files_lose_each_mark() {
    assert_eq!(parsed("toml", "\u{feff}a = 1\n\u{feff}b = 2\n"), json!({ "a": 1, "b": 2 }));
}

#[test]
fn damaged_unicode_is_refused_by_the_name_of_its_charset() {
    refused(load("a.yaml", b"\xff\xfea\0:"), ErrorKind::Parse, &["UTF-16", "cut off"]);
    refused(load("a.yaml", b"\xff\xfe\0\xd8a\0"), ErrorKind::Parse, &["UTF-16", "damaged"]);
    refused(load("a.yaml", b"a\0\0\0\0\0\x11\0"), ErrorKind::Parse, &["UTF-32", "damaged"]);
}

#[test]
fn properties_in_another_code_page_are_not_taken_for_latin_1() {
    refused(load("a.properties", b"a=\x80"), ErrorKind::Parse, &["legacy code page"]);
    refused(load("a.properties", b"a=\xc3\xa9\xe9"), ErrorKind::Parse, &["legacy code page"]);
}

#[test]
fn an_edit_keeps_a_unicode_charset_and_each_mark() {
    let before = in_each_unicode_charset("\u{feff}a: 1\r\n\u{feff}b: 2\n");
    let after = in_each_unicode_charset("\u{feff}a: 1\r\n\u{feff}b: é\n");
    assert_eq!(before.map(|bytes| edited("yaml", &bytes, "2", "é")), after);
}

#[test]
fn an_edit_keeps_properties_in_latin_1() {
    assert_eq!(edited("properties", b"a=\xe9\r\nb=1", "1", "2"), b"a=\xe9\r\nb=2");
}

#[test]
fn an_edit_keeps_the_charset_that_xml_declares() {
    let document = |value: &str| {
        Charset::Latin1.encode(format!("<?xml version='1.0' encoding='ISO-8859-1'?><r a='é' b='{value}'/>"))
    };
    assert_eq!(edited("xml", &document("?"), "'?'", "'é€'"), document("é&#8364;"));
}
