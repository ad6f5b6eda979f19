//! The leaves of a tree go to a server in as few requests as it allows.

use crate::basics::refused;
use keystrata_core::ErrorKind;

use crate::server_cipher::{Server, damaged};
use crate::{file_cipher, joined, open, open_batch};

fn numbers(count: usize) -> Vec<Result<String, ErrorKind>> {
    (0..count).map(|number| Ok(number.to_string())).collect()
}

#[test]
fn values_are_opened_in_batches_of_the_ciphers_size() {
    let server = Server::new("kms", "app");
    assert_eq!(open_batch(&server.keyring(), &server.values(25)), numbers(25));
    assert_eq!(server.batch_lengths(), [10, 10, 5]);
}

#[test]
fn results_keep_their_order_when_threads_share_the_work() {
    let server = Server::new("kms", "app").with_batch_size(3);
    assert_eq!(open_batch(&server.keyring(), &server.values(3000)), numbers(3000));
    assert_eq!(server.batch_lengths().len(), 1000);
}

#[test]
fn a_batch_size_of_zero_counts_as_one() {
    let server = Server::new("kms", "app").with_batch_size(0);
    assert_eq!(open_batch(&server.keyring(), &server.values(2)), numbers(2));
    assert_eq!(server.batch_lengths(), [1, 1]);
}

#[test]
fn no_values_make_no_request() {
    let server = Server::new("kms", "app");
    assert_eq!(open_batch(&server.keyring(), &[]), []);
    assert!(server.batch_lengths().is_empty());
}

#[test]
fn values_of_another_cipher_do_not_split_a_batch() {
    let server = Server::new("kms", "app");
    let keyring = joined([server.keyring(), file_cipher::keyring("key ops")]);
    let values = [server.value("0"), file_cipher::value("ops", "1"), server.value("2")];
    assert_eq!(open_batch(&keyring, &values), numbers(3));
    assert_eq!(server.batch_lengths(), [2]);
}

#[test]
fn one_bad_value_does_not_spoil_the_others_in_its_batch() {
    let server = Server::new("kms", "app");
    let values = [server.value("0"), damaged(server.value("1")), server.value("2")];
    assert_eq!(open_batch(&server.keyring(), &values), [Ok("0".into()), Err(ErrorKind::Tampered), Ok("2".into())]);
    assert_eq!(server.batch_lengths(), [3]);
}

#[test]
fn plain_text_among_the_values_is_refused_in_its_place() {
    let server = Server::new("kms", "app");
    let values = [server.value("0"), b"plain".to_vec(), server.value("2")];
    let expected = [Ok("0".into()), Err(ErrorKind::EncryptionMismatch), Ok("2".into())];
    assert_eq!(open_batch(&server.keyring(), &values), expected);
}

#[test]
fn values_that_one_key_refuses_go_to_the_next_as_a_batch() {
    let old = Server::new("kms", "old");
    let new = Server::new("kms", "new").with_batch_size(4);
    assert_eq!(open_batch(&joined([old.keyring(), new.keyring()]), &new.values(10)), numbers(10));
    assert_eq!(old.batch_lengths(), [10]);
    assert_eq!(new.batch_lengths(), [4, 4, 2]);
}

#[test]
fn values_that_one_key_has_opened_do_not_go_to_the_next() {
    let old = Server::new("kms", "old");
    let new = Server::new("kms", "new");
    let values = [old.value("0"), new.value("1"), old.value("2")];
    assert_eq!(open_batch(&joined([old.keyring(), new.keyring()]), &values), numbers(3));
    assert_eq!(new.batch_lengths(), [1]);
}

#[test]
fn a_batch_with_a_result_missing_fails_as_a_whole() {
    let server = Server::new("kms", "app");
    server.omit_a_result();
    assert_eq!(open_batch(&server.keyring(), &server.values(2)), [Err(ErrorKind::Keyring), Err(ErrorKind::Keyring)]);
}

#[test]
fn a_cipher_that_gives_no_result_is_named() {
    let server = Server::new("kms", "app");
    server.omit_a_result();
    refused(open(&server.keyring(), &server.value("x")), ErrorKind::Keyring, &["kms gave 0 results for 1 values"]);
}
