//! What is encrypted here opens for each recipient.

use keystrata_age::id_of;
use keystrata_core::Limits;
use keystrata_crypto::{Encryptor, KeyName, Keyring, readers};

use crate::{DOCUMENT, first_key, fixture, keyring, new_keys, open};

#[test]
fn documents_around_the_size_of_a_chunk_come_back_whole() {
    let keys = first_key();
    for length in [0, 1, 65_535, 65_536, 65_537] {
        let document: Vec<u8> = (0..=u8::MAX).cycle().take(length).collect();
        assert!(open(&keys, &keys.encrypt(&document).unwrap()).unwrap() == document, "{length} bytes");
    }
}

#[test]
fn a_stored_value_is_armored() {
    assert!(first_key().encrypt(DOCUMENT).unwrap().starts_with(b"-----BEGIN AGE ENCRYPTED FILE-----\n"));
}

#[test]
fn each_of_several_recipients_opens_the_value() {
    let team = [new_keys(), new_keys(), new_keys()];
    let public: Vec<u8> = team.iter().flat_map(|keys| keys.public.clone()).collect();
    let stored = keyring(&public).encrypt(DOCUMENT).unwrap();
    for keys in team {
        assert_eq!(open(&keyring(&keys.secret), &stored).unwrap(), DOCUMENT);
    }
}

#[test]
fn a_value_lists_its_readers() {
    let team = [new_keys(), new_keys()];
    let stored = keyring(&[&team[0].public[..], &team[1].public].concat()).encrypt(DOCUMENT).unwrap();
    assert_eq!(readers(&stored).unwrap(), team.map(|keys| KeyName::new(id_of(&keys.recipient))));
}

#[test]
fn an_ssh_key_opens_what_was_encrypted_to_it() {
    let keys = keyring(&fixture("ssh.key"));
    assert_eq!(open(&keys, &keys.encrypt(DOCUMENT).unwrap()).unwrap(), DOCUMENT);
}

#[test]
fn the_shared_keyring_encrypts_and_decrypts_with_age() {
    let keys = new_keys();
    let encryptor = Encryptor::new(&Keyring::from_bytes("public", &keys.public).unwrap()).unwrap();
    let stored = encryptor.encrypt("app.yaml", DOCUMENT).unwrap();
    let opened = Keyring::from_bytes("secret", &keys.secret).unwrap().decrypt(&stored, &Limits::default()).unwrap();
    assert_eq!(&opened.document()[..], DOCUMENT);
}
