//! This module makes key pairs.

use std::fmt;

use age::secrecy::ExposeSecret;
use keystrata_core::Result;
use keystrata_core::decrypt::Plaintext;
use keystrata_core::store_options::Credential;

use crate::cipher;
use crate::key::for_age;

/// age itself uses this work factor for scrypt, which takes about a second.
const WORK_FACTOR: u8 = 18;

/// A new key pair is two files that age and sops take too.
#[non_exhaustive]
pub struct AgeKeyPair {
    /// The recipient is the public key, which starts with `age1`.
    pub recipient: String,
    /// This keyring is for those who write values.
    pub public: Vec<u8>,
    /// This keyring is for those who read values.
    pub secret: Plaintext,
}

impl fmt::Debug for AgeKeyPair {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "AgeKeyPair({})", self.recipient)
    }
}

/// Makes an X25519 key, which every release of age and sops can use. `name` becomes a comment above it.
///
/// # Errors
/// The secret key cannot be locked.
pub fn generate_keys(name: &str, passphrase: Option<&Credential>) -> Result<AgeKeyPair> {
    let identity = age::x25519::Identity::generate();
    let name = name.replace(char::is_control, " ");
    let recipient = identity.to_public().to_string();
    let heading = if name.is_empty() { name } else { format!("# {name}\n") };
    let comments = format!("{heading}# public key: {recipient}\n");
    let mut secret = Plaintext::from([&comments, identity.to_string().expose_secret(), "\n"].concat().into_bytes());
    if let Some(passphrase) = passphrase {
        let mut lock = age::scrypt::Recipient::new(for_age(passphrase));
        lock.set_work_factor(WORK_FACTOR);
        secret = cipher::encrypt([&lock as _].into_iter(), &secret)?.into();
    }
    Ok(AgeKeyPair { public: format!("{heading}{recipient}\n").into_bytes(), recipient, secret })
}
