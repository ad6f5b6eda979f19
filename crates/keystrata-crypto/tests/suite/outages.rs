//! A server that does not answer is told from a wrong key, and is asked again the next time.

use crate::basics::refused;
use keystrata_core::{ErrorKind, Limits};
use keystrata_crypto::{Encryptor, KeyringDecryptor};

use crate::server_cipher::Server;
use crate::{decrypt, decrypt_batch, file_cipher, joined, open, open_batch};

fn failing(key: &'static str, kind: ErrorKind) -> Server {
    let server = Server::new("kms", key);
    server.fail_with(kind);
    server
}

#[test]
fn an_outage_is_unreachable() {
    let server = failing("app", ErrorKind::Unreachable);
    refused(open(&server.keyring(), &server.value("x")), ErrorKind::Unreachable, &[]);
}

#[test]
fn a_value_for_another_key_is_a_wrong_key() {
    let stored = Server::new("kms", "other").value("x");
    refused(open(&Server::new("kms", "app").keyring(), &stored), ErrorKind::WrongKey, &["other"]);
}

#[test]
fn an_outage_is_not_remembered() {
    let server = failing("app", ErrorKind::Unreachable);
    let decryptor = KeyringDecryptor::from_keyring(server.keyring());
    refused(decrypt(&decryptor, &server.value("x")), ErrorKind::Unreachable, &[]);
    server.recover();
    assert_eq!(decrypt(&decryptor, &server.value("x")).unwrap(), "x");
}

#[test]
fn an_outage_during_a_batch_is_not_remembered() {
    let server = failing("app", ErrorKind::Unreachable);
    let decryptor = KeyringDecryptor::from_keyring(server.keyring());
    let values = server.values(2);
    assert_eq!(decrypt_batch(&decryptor, &values, &Limits::default()), vec![Err(ErrorKind::Unreachable); 2]);
    server.recover();
    assert_eq!(decrypt_batch(&decryptor, &values, &Limits::default()), [Ok("0".into()), Ok("1".into())]);
}

#[test]
fn a_later_wrong_key_does_not_hide_an_outage() {
    let down = failing("app", ErrorKind::Unreachable);
    let keyring = joined([down.keyring(), Server::new("kms", "other").keyring()]);
    refused(open(&keyring, &down.value("x")), ErrorKind::Unreachable, &[]);
}

#[test]
fn an_earlier_wrong_key_does_not_hide_an_outage() {
    let down = failing("app", ErrorKind::Unreachable);
    let keyring = joined([Server::new("kms", "other").keyring(), down.keyring()]);
    refused(open(&keyring, &down.value("x")), ErrorKind::Unreachable, &[]);
}

#[test]
fn another_servers_refusal_does_not_hide_an_outage() {
    let down = failing("app", ErrorKind::Unreachable);
    let keyring = joined([failing("retired", ErrorKind::Denied).keyring(), down.keyring()]);
    refused(open(&keyring, &down.value("x")), ErrorKind::Unreachable, &[]);
}

#[test]
fn a_wrong_key_does_not_hide_a_refusal() {
    let refusing = failing("app", ErrorKind::Denied);
    let keyring = joined([refusing.keyring(), Server::new("kms", "other").keyring()]);
    refused(open(&keyring, &refusing.value("x")), ErrorKind::Denied, &[]);
}

#[test]
fn a_second_server_opens_a_value_while_the_first_is_down() {
    let up = Server::new("kms", "app");
    let keyring = joined([failing("app", ErrorKind::Unreachable).keyring(), up.keyring()]);
    assert_eq!(open(&keyring, &up.value("x")).unwrap(), "x");
}

#[test]
fn keys_of_a_file_work_during_an_outage() {
    let down = failing("app", ErrorKind::Unreachable);
    let keyring = joined([down.keyring(), file_cipher::keyring("key ops")]);
    assert_eq!(open(&keyring, &file_cipher::value("ops", "x")).unwrap(), "x");
    assert!(down.batch_lengths().is_empty());
}

#[test]
fn no_batch_is_begun_after_an_outage() {
    let down = failing("app", ErrorKind::Unreachable);
    assert_eq!(open_batch(&down.keyring(), &down.values(30)), vec![Err(ErrorKind::Unreachable); 10]);
    assert_eq!(down.batch_lengths(), [10]);
}

#[test]
fn a_second_server_that_is_down_is_waited_for_once_in_a_batch() {
    let down = failing("app", ErrorKind::Unreachable).with_batch_size(1);
    let keyring = joined([Server::new("kms", "other").keyring(), down.keyring()]);
    assert_eq!(open_batch(&keyring, &down.values(10)), vec![Err(ErrorKind::Unreachable); 10]);
    assert_eq!(down.batch_lengths(), [1]);
}

#[test]
fn an_outage_while_sealing_names_the_stored_key() {
    let encryptor = Encryptor::new(&failing("app", ErrorKind::Unreachable).keyring()).unwrap();
    assert_eq!(refused(encryptor.encrypt("app.yaml", b"x"), ErrorKind::Unreachable, &[]).key(), Some("app.yaml"));
}
