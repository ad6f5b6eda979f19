//! What newer tools write, in chunks that each have a tag, opens unless it is damaged.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use keystrata_core::{ErrorKind, Limits};
use keystrata_pgp::{Encryptor, Keyring, Opened};
use keystrata_test_support::{fixture, refused};

use crate::{flipped, open};

/// Each pair is a keyring and a message. GnuPG 2.4.7 wrote the first three messages: with its defaults, in
/// chunks of 64 bytes with AES-128, and signed with AES-192. pysequoia 0.1.35 wrote the others, signed, to
/// a version 4 key and to a version 6 key.
const FILES: [(&str, &str); 5] = [
    ("gnupg.sec", "gnupg-ocb.gpg"),
    ("gnupg.sec", "gnupg-ocb-chunks.gpg"),
    ("gnupg.sec", "gnupg-ocb-signed.asc"),
    ("rfc9580-v4.sec", "rfc9580-v4.gpg"),
    ("rfc9580-v6.sec", "rfc9580-v6.gpg"),
];
/// A chunk of `gnupg-ocb-chunks.gpg` is this long with its tag.
const CHUNK_BYTES: usize = 80;

struct Sample {
    name: &'static str,
    keyring: Keyring,
    message: Vec<u8>,
}

fn samples() -> impl Iterator<Item = Sample> {
    let read = |name: &str| std::fs::read(fixture("../peers").join(name)).unwrap();
    FILES.into_iter().map(move |(keys, name)| Sample {
        name,
        keyring: Keyring::from_bytes(keys, &read(keys)).unwrap(),
        message: read(name),
    })
}

fn binary_samples() -> impl Iterator<Item = Sample> {
    samples().filter(|sample| sample.name.ends_with(".gpg"))
}

fn sample_with_small_chunks() -> Sample {
    samples().find(|sample| sample.name.contains("chunks")).unwrap()
}

impl Sample {
    fn opened(&self) -> Opened {
        self.keyring.decrypt(&self.message, &Limits::default()).unwrap()
    }

    fn refuses(&self, message: &[u8]) -> bool {
        let outcome = open(&self.keyring, STANDARD.encode(message).as_bytes()).map_err(|error| error.kind());
        // An altered header may name a cipher that we lack.
        matches!(outcome, Err(ErrorKind::Tampered | ErrorKind::Unsupported))
    }

    fn data_start(&self) -> usize {
        2 + usize::from(self.message[1])
    }

    /// The first chunk follows the packet's three bytes, the header's four and the nonce.
    fn first_chunk(&self) -> usize {
        self.data_start() + 3 + 4 + 15
    }

    /// Returns every offset near the start and the end of the encrypted data, and some between.
    fn offsets(&self) -> impl Iterator<Item = usize> {
        let length = self.message.len();
        (self.data_start()..length).filter(move |at| *at < 800 || at % 31 == 0 || at + 64 > length)
    }
}

#[test]
fn each_message_opens() {
    for sample in samples() {
        let document = sample.opened().into_document();
        assert!(document.starts_with(b"db:\n  password: fixture\n# line 0\n"), "{}", sample.name);
        assert!(document.windows(10).any(|line| line == b"# line 29\n"), "{}", sample.name);
    }
}

#[test]
fn each_binary_message_opens_as_base64() {
    for sample in binary_samples() {
        assert!(open(&sample.keyring, STANDARD.encode(&sample.message).as_bytes()).is_ok(), "{}", sample.name);
    }
}

#[test]
fn only_a_signature_that_is_bound_to_the_key_is_trusted() {
    for sample in samples() {
        let is_trusted = sample.opened().verify("app.yaml", &sample.keyring).is_ok();
        assert_eq!(is_trusted, sample.name.contains("signed"), "{}", sample.name);
    }
}

#[test]
fn a_message_past_the_limit_is_refused() {
    for sample in samples() {
        refused(sample.keyring.decrypt(&sample.message, &Limits::default().with_max_bytes(100)), ErrorKind::Limit, &[]);
    }
}

#[test]
fn each_message_is_written_again_in_our_form() {
    for sample in samples() {
        let opened = sample.opened();
        let ours = Encryptor::new(&sample.keyring).unwrap().reencrypt("app.yaml", &opened).unwrap();
        assert_eq!(STANDARD.decode(&ours).unwrap()[2], 3, "a version 3 session key, and so a version 1 packet");
        assert_eq!(open(&sample.keyring, &ours).unwrap(), opened.document().to_vec());
    }
}

#[test]
fn a_flipped_bit_is_refused() {
    for sample in binary_samples() {
        for at in sample.offsets() {
            assert!(sample.refuses(&flipped(&sample.message, at)), "{} at {at}", sample.name);
        }
    }
}

#[test]
fn a_message_that_is_cut_off_is_refused() {
    for sample in binary_samples() {
        for at in sample.offsets() {
            assert!(sample.refuses(&sample.message[..at]), "{} at {at}", sample.name);
        }
    }
}

#[test]
fn swapped_chunks_are_refused() {
    let sample = sample_with_small_chunks();
    let first = sample.first_chunk();
    let mut swapped = sample.message.clone();
    swapped[first..first + 2 * CHUNK_BYTES].rotate_left(CHUNK_BYTES);
    assert!(sample.refuses(&swapped));
}

#[test]
fn a_message_without_its_first_chunk_is_refused() {
    let sample = sample_with_small_chunks();
    let message = &sample.message;
    let data = sample.data_start();
    let first = sample.first_chunk();
    let length = message.len() - data - 3 - CHUNK_BYTES - 192;
    let header = [message[data], 192 + (length >> 8) as u8, length as u8];
    let shortened = [&message[..data], &header, &message[data + 3..first], &message[first + CHUNK_BYTES..]].concat();
    assert!(sample.refuses(&shortened));
}
