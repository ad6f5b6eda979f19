//! Keys and ciphertext in a workspace.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use keystrata::pgp::{Encryptor, KeyAlgorithm, Keyring, generate_keys};
use sequoia_openpgp::parse::Parse;
use sequoia_openpgp::serialize::stream::{self, Compressor, LiteralWriter, Message};

use crate::Workspace;

impl Workspace {
    /// A workspace with a key pair under the default names.
    pub fn with_keys() -> Self {
        let workspace = Self::default();
        let keys = generate_keys("test", KeyAlgorithm::Curve25519, None).unwrap();
        workspace.write(".pubring.gpg", &keys.public);
        workspace.write(".secring.gpg", &keys.secret[..]);
        workspace
    }

    /// The stored form of `document` for the default public keyring.
    pub fn encrypt(&self, document: impl AsRef<[u8]>) -> Vec<u8> {
        Encryptor::new(&Keyring::from_file(self.path(".pubring.gpg")).unwrap())
            .unwrap()
            .encrypt("", document.as_ref())
            .unwrap()
    }

    /// A message to the default keyring that uses OpenPGP's own compression.
    pub fn compressed_message(&self, write: impl FnOnce(&mut Message<'_>)) -> String {
        let cert = sequoia_openpgp::Cert::from_file(self.path(".pubring.gpg")).unwrap();
        let policy = sequoia_openpgp::policy::StandardPolicy::new();
        let mut bytes = Vec::new();
        let encrypted = stream::Encryptor::for_recipients(
            Message::new(&mut bytes),
            cert.keys().with_policy(&policy, None).for_storage_encryption(),
        )
        .build()
        .unwrap();
        let mut literal = LiteralWriter::new(Compressor::new(encrypted).build().unwrap()).build().unwrap();
        write(&mut literal);
        literal.finalize().unwrap();
        STANDARD.encode(bytes)
    }
}
