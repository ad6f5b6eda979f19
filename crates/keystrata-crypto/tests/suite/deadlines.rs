//! Each request to a server is told when to give up.

use std::time::{Duration, Instant};

use crate::basics::refused;
use keystrata_core::ErrorKind;
use keystrata_crypto::{Encryptor, Keyring};

use crate::server_cipher::Server;
use crate::{file_cipher, joined, open, open_batch};

const MINUTE: Duration = Duration::from_secs(60);

/// Asserts that the request which `action` makes has its deadline `timeout` after it began.
#[track_caller]
fn assert_timeout<T>(server: &Server, timeout: Duration, action: impl FnOnce() -> T) {
    let before = Instant::now();
    action();
    let deadline = server.last_bounds().deadline;
    assert!((before + timeout..=Instant::now() + timeout).contains(&deadline), "{:?}", deadline - before);
}

#[test]
fn a_request_has_five_seconds_by_default() {
    let server = Server::new("kms", "app");
    assert_timeout(&server, Duration::from_secs(5), || open(&server.keyring(), &server.value("x")));
}

#[test]
fn a_batch_gets_the_keyrings_timeout() {
    let server = Server::new("kms", "app");
    assert_timeout(&server, MINUTE, || open_batch(&server.keyring().timeout(MINUTE), &server.values(3)));
}

#[test]
fn sealing_gets_the_keyrings_timeout() {
    let server = Server::new("kms", "app");
    let encryptor = Encryptor::new(&server.keyring().timeout(MINUTE)).unwrap();
    assert_timeout(&server, MINUTE, || encryptor.encrypt("app.yaml", b"x"));
}

#[test]
fn a_missed_deadline_is_an_outage_and_is_not_tried_again() {
    let server = Server::new("kms", "app");
    let keyring = server.keyring().timeout(Duration::ZERO);
    refused(open(&keyring, &server.value("x")), ErrorKind::Unreachable, &["deadline"]);
    assert_eq!(server.batch_lengths(), [1]);
}

#[test]
fn an_endless_timeout_is_cut_to_a_year() {
    let server = Server::new("kms", "app");
    let keyring = server.keyring().timeout(Duration::MAX);
    assert_timeout(&server, MINUTE * 60 * 24 * 365, || open(&keyring, &server.value("x")));
}

#[test]
fn joined_servers_get_the_longest_of_their_timeouts() {
    let server = Server::new("kms", "app");
    let keyring = joined([server.keyring(), Server::new("hsm", "other").keyring().timeout(MINUTE)]);
    assert_timeout(&server, MINUTE, || open(&keyring, &server.value("x")));
}

#[test]
fn joining_a_key_file_does_not_lengthen_a_servers_timeout() {
    let server = Server::new("kms", "app");
    let second = Duration::from_secs(1);
    let keyring = Keyring::joined(&[file_cipher::keyring("key ops"), server.keyring().timeout(second)]).unwrap();
    assert_timeout(&server, second, || open(&keyring, &server.value("x")));
}
