//! What the `age` command wrote opens here.

use keystrata_crypto::readers;

use crate::{DOCUMENT, first_key, fixture, fixture_text, keyring, open, with_mark_and_crlf};

#[test]
fn a_binary_file_opens() {
    assert_eq!(open(&first_key(), &fixture("binary.age")).unwrap(), DOCUMENT);
}

#[test]
fn an_armored_file_opens() {
    assert_eq!(open(&first_key(), &fixture("armored.age")).unwrap(), DOCUMENT);
}

#[test]
fn an_armored_file_opens_with_a_byte_order_mark_and_crlf() {
    assert_eq!(open(&first_key(), &with_mark_and_crlf(&fixture_text("armored.age"))).unwrap(), DOCUMENT);
}

#[test]
fn a_file_for_two_recipients_opens_for_each() {
    for name in ["first.key", "second.key"] {
        assert_eq!(open(&keyring(&fixture(name)), &fixture("both.age")).unwrap(), DOCUMENT, "{name}");
    }
}

#[test]
fn a_file_for_an_ssh_key_opens() {
    assert_eq!(open(&keyring(&fixture("ssh.key")), &fixture("ssh.age")).unwrap(), DOCUMENT);
}

#[test]
fn its_readers_are_counted_though_it_names_none() {
    let readers = readers(&fixture("both.age")).unwrap();
    assert_eq!(readers.len(), 2);
    assert!(readers.iter().all(|reader| reader.id.starts_with("an unnamed X25519 key")), "{readers:?}");
}
