//! Key files are read as people keep them, and no error quotes a key.

use keystrata_age::{AgeKeyring, read_shared_keys};
use keystrata_core::{ErrorKind, Limits};
use keystrata_crypto::{Keyring, remove_key};
use keystrata_test_support::refused;

use crate::{DOCUMENT, first_key, fixture, fixture_text, keyring, new_keys, open, with_mark_and_crlf};

const PLUGIN_KEY: &[u8] = b"AGE-PLUGIN-YUBIKEY-1EXAMPLE\n";

fn identity() -> String {
    fixture_text("first.key").lines().last().unwrap().to_owned()
}

#[test]
fn an_identity_is_read_with_a_byte_order_mark_and_crlf() {
    let keys = keyring(&with_mark_and_crlf(&format!("{}\n", identity())));
    assert_eq!(open(&keys, &fixture("binary.age")).unwrap(), DOCUMENT);
}

#[test]
fn an_ssh_key_is_read_with_a_byte_order_mark_and_crlf() {
    let keys = keyring(&with_mark_and_crlf(&fixture_text("ssh.key")));
    assert_eq!(open(&keys, &fixture("ssh.age")).unwrap(), DOCUMENT);
}

#[test]
fn the_shared_keyring_reads_joined_files_that_each_have_a_mark() {
    let files = ["second.key", "first.key"].map(|name| with_mark_and_crlf(&fixture_text(name)));
    let keys = Keyring::from_bytes("keys.txt", &files.concat()).unwrap();
    assert_eq!(&keys.decrypt(&fixture("binary.age"), &Limits::default()).unwrap().document()[..], DOCUMENT);
}

#[test]
fn the_comment_above_a_key_names_its_holder() {
    let holders = Keyring::from_bytes("keys.txt", &new_keys().public).unwrap().holders();
    assert_eq!(holders[0].user.as_deref(), Some("ops"));
}

#[test]
fn a_secret_key_in_a_comment_does_not_name_the_next_holder() {
    let recipient = new_keys().recipient;
    let keys = Keyring::from_bytes("keys.txt", format!("# {}\n{recipient}\n", identity()).as_bytes()).unwrap();
    assert_eq!(keys.holders()[0].user, Some(recipient));
}

#[test]
fn the_public_and_secret_halves_of_a_key_are_one_holder() {
    let keys = new_keys();
    let both = Keyring::from_bytes("keys.txt", &[&keys.public[..], &keys.secret].concat()).unwrap();
    assert_eq!(both.holders().len(), 1);
}

#[test]
fn a_damaged_key_is_reported_by_its_line_and_is_not_quoted() {
    let damaged = &identity()[..60];
    let outcome = AgeKeyring::from_bytes("keys.txt", format!("# ops\n{damaged}\n").as_bytes());
    let error = refused(outcome, ErrorKind::Keyring, &["line 2 is a damaged key"]);
    assert!(!format!("{error} {error:?}").contains(&damaged[20..]));
}

#[test]
fn debug_output_shows_no_secret_key() {
    let shown = format!("{:?} {:?}", first_key(), new_keys());
    assert!(!shown.contains("AGE-SECRET-KEY"), "{shown}");
}

#[test]
fn a_file_of_comments_is_refused() {
    refused(AgeKeyring::from_bytes("keys.txt", b"# none\n"), ErrorKind::Keyring, &["holds no key"]);
}

#[test]
fn a_key_of_a_plug_in_is_refused() {
    refused(AgeKeyring::from_bytes("keys.txt", PLUGIN_KEY), ErrorKind::Keyring, &["plug-in"]);
}

#[test]
fn a_key_of_a_plug_in_is_left_out_of_a_file_that_other_tools_share() {
    let keys = read_shared_keys("keys.txt", &[PLUGIN_KEY, &fixture("first.key")].concat()).unwrap();
    assert_eq!(open(&keys, &fixture("binary.age")).unwrap(), DOCUMENT);
}

#[test]
fn removing_a_holder_takes_its_comment_and_leaves_the_rest() {
    let leaving = new_keys().public;
    let staying = new_keys().public;
    let holders = Keyring::from_bytes("leaving", &leaving).unwrap().describe();
    assert_eq!(remove_key(&[&leaving[..], &staying].concat(), &holders[0]).unwrap().to_vec(), staying);
}
