//! Ciphertext is told from text by its content.

use crate::basics::fixture;
use keystrata_core::decrypt::Decryptor;
use keystrata_crypto::sops::{SopsFormat, format_of, has_values};
use keystrata_crypto::{KeyringDecryptor, is_encrypted};

use crate::server_cipher::Server;
use crate::{AGE_VALUE, file_cipher, joined};

const SOPS_VALUE: &str = "ENC[AES256_GCM,data:AA==,iv:AA==,tag:AA==,type:str]";

fn sops_yaml() -> String {
    format!("a: {SOPS_VALUE}\nsops:\n    mac: {SOPS_VALUE}\n")
}

#[test]
fn each_form_of_age_and_openpgp_is_ciphertext() {
    let stored = std::fs::read(fixture("crypt.value")).unwrap();
    for value in [AGE_VALUE, b"age-encryption.org/v1\n", b"-----BEGIN PGP MESSAGE-----\n", &stored] {
        assert!(is_encrypted(value), "{}", value.escape_ascii());
    }
}

#[test]
fn text_that_resembles_ciphertext_is_text() {
    let token = "QUJD".repeat(32);
    let mention = "note: -----BEGIN AGE ENCRYPTED FILE-----";
    for value in ["", "port: 80", &token, mention, "-----BEGIN PGP PUBLIC KEY BLOCK-----"] {
        assert!(!is_encrypted(value.as_bytes()), "{value}");
    }
}

#[test]
fn each_format_of_sops_is_told_by_its_content() {
    let documents = [
        (sops_yaml(), SopsFormat::Yaml),
        (format!(r#"{{"sops": {{"mac": "{SOPS_VALUE}"}}}}"#), SopsFormat::Json),
        (format!("sops_mac={SOPS_VALUE}\n"), SopsFormat::Dotenv),
        (format!("[sops]\nmac = {SOPS_VALUE}\n"), SopsFormat::Ini),
    ];
    for (document, format) in documents {
        assert_eq!(format_of(document.as_bytes()), Some(format));
    }
}

#[test]
fn a_sops_document_in_utf16_is_ciphertext() {
    let wide: Vec<u8> = format!("\u{feff}{}", sops_yaml()).encode_utf16().flat_map(u16::to_le_bytes).collect();
    assert!(is_encrypted(&wide));
}

#[test]
fn values_of_sops_without_metadata_are_no_sops_document() {
    let document = format!("a: {SOPS_VALUE}\n");
    assert!(has_values(document.as_bytes()));
    assert_eq!(format_of(document.as_bytes()), None);
}

#[test]
fn a_decryptor_tells_its_servers_values_from_text() {
    let server = Server::new("kms", "app");
    let decryptor = KeyringDecryptor::from_keyring(server.keyring());
    assert!(decryptor.recognises(&server.value("x")));
    assert!(!decryptor.recognises(b"port: 80"));
}

#[test]
fn a_servers_value_does_not_pass_as_text_when_a_passphrase_is_wrong() {
    let server = Server::new("kms", "app");
    let keyring = joined([server.keyring(), file_cipher::keyring("locked ops")]);
    assert!(KeyringDecryptor::from_keyring(keyring).passphrase("wrong").recognises(&server.value("x")));
}

#[test]
fn nothing_passes_as_text_where_a_signature_is_required() {
    let keyring = file_cipher::keyring("key ops");
    assert!(KeyringDecryptor::from_keyring(keyring.clone()).trusted_keyring(keyring).recognises(b"port: 80"));
}
