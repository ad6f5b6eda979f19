//! A cipher implements these traits beside [`Cipher`] if its keys lie in a keyring's file.
//!
//! Each such crate [registers](register) its [`KeyFormat`] when it is linked. So the keyring depends
//! on none of them, and reads the keys of whichever are there.

use std::any::Any;
use std::sync::Arc;

pub use inventory::submit as register;
use keystrata_core::decrypt::{Plaintext, SignedAt};
use keystrata_core::internal::{Ciphertext, is_age};
use keystrata_core::store_options::Credential;
use keystrata_core::{Error, ErrorKind, Result};

use crate::cipher::Cipher;
use crate::holder::{Holder, KeyName, Signer};
use crate::opened::Opened;
pub use crate::opened::Signatures;

/// This is the [name](Cipher::name) of age, whose files and keys can be told even where it is not linked.
pub const AGE: &str = "age";

/// A format says how one cipher's keys stand in a file, and what it can tell of a value without a key.
#[derive(Debug)]
pub struct KeyFormat {
    /// This is the [name](Cipher::name) of the cipher.
    pub name: &'static str,
    /// Formats read a file in this order, and a value is encrypted with the first that has keys in it.
    pub rank: u8,
    /// This function takes the cipher's keys, which may be none, out of a file.
    pub read: fn(KeyText<'_>) -> Result<Taken>,
    /// This function lists whoever can open a value, or returns `None` if it is not this cipher's.
    pub readers: fn(&[u8]) -> Option<Vec<KeyName>>,
    /// This function lists the keys that a value is encrypted to. It fails if the value is damaged or not
    /// this cipher's.
    pub recipients: fn(&[u8]) -> Result<Vec<KeyName>>,
    /// This function returns the bytes of a file without one holder.
    pub remove: fn(&[u8], &Holder) -> Result<Plaintext>,
}

inventory::collect!(KeyFormat);

/// A format is given this part of a file.
#[derive(Clone, Copy)]
pub struct KeyText<'a> {
    /// Messages call the file by this name.
    pub name: &'a str,
    /// The formats before this one have left these bytes.
    pub bytes: &'a [u8],
    /// The text is whole if the earlier formats took nothing, so that every line is meant for this one.
    pub is_whole: bool,
}

/// A format has taken these keys out of a file.
pub struct Taken {
    /// The keys are of the format's own cipher.
    pub keys: Arc<dyn FileKeys>,
    /// The rest is the text around the keys, or `None` if the format took nothing.
    pub rest: Option<Plaintext>,
}

impl std::fmt::Debug for KeyText<'_> {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(out, "KeyText({})", self.name)
    }
}

impl std::fmt::Debug for Taken {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(out, "Taken({})", self.keys.name())
    }
}

/// This trait is for the keys of one cipher that come from a keyring's file.
pub trait FileKeys: Cipher + Any {
    /// Tells whether there is no key.
    fn is_empty(&self) -> bool;

    /// Tells whether any secret key needs a passphrase.
    fn is_locked(&self) -> bool;

    /// Returns these keys with each one unlocked that `passphrase` fits, or `None` if it fits none.
    fn unlock(&self, passphrase: &Credential) -> Result<Option<Arc<dyn FileKeys>>>;

    /// Returns the keys of all of `sets` that are of this cipher, under a new name.
    fn join(&self, name: &str, sets: &[&dyn FileKeys]) -> Result<Arc<dyn FileKeys>>;

    /// Returns these keys with their recipients fixed as of now. For `Audience::Oneself` even expired keys count.
    fn for_sealing(&self, audience: Audience) -> Result<Arc<dyn FileKeys>>;

    /// Returns the text of a keyring with the public keys of those whose secret keys are here. It may be empty.
    fn own_public_keys(&self) -> Result<Vec<u8>>;

    /// Returns the user ID of the holder of the key or subkey `id`.
    fn user_of(&self, id: &str) -> Option<String>;

    /// Returns what makes and checks signatures, if values of this cipher can have any.
    fn signing(&self) -> Option<&dyn Signing> {
        None
    }
}

/// The audience says who a value is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Audience {
    /// The value is for every holder, so a key that cannot be used is an error.
    Holders,
    /// The value is a note that only the writer reads again.
    Oneself,
}

/// A cipher with this trait makes and checks the signatures inside values.
pub trait Signing {
    /// Returns the one key among these that can sign.
    fn signing_key(&self) -> Result<KeyName>;

    /// Encrypts to these keys as `seal` does, with a signature.
    fn seal_signed(&self, key: &str, document: &[u8], signature: &SignatureRequest<'_>) -> Result<Vec<u8>>;

    /// Checks that one of these keys signed `opened` for `key`.
    fn verify(&self, key: &str, opened: &Opened) -> Result<(Signer, Option<SignedAt>)>;
}

/// A request says which signatures a value gets.
#[derive(Clone, Copy)]
pub struct SignatureRequest<'a> {
    /// These keys sign the value anew.
    pub signer: Option<&'a dyn FileKeys>,
    /// The signatures of this earlier form of the value carry over if no one signs anew.
    pub earlier: Option<&'a Opened>,
    /// The value that is being replaced was signed at this time.
    pub predecessor: Option<SignedAt>,
}

impl std::fmt::Debug for SignatureRequest<'_> {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.debug_struct("SignatureRequest").finish_non_exhaustive()
    }
}

/// Returns `keys` as the type of their own crate.
pub fn downcast<T: FileKeys>(keys: &dyn FileKeys) -> Option<&T> {
    (keys as &dyn Any).downcast_ref()
}

/// Returns a value with the signatures that were inside it.
pub fn signed(document: Plaintext, signatures: impl Signatures) -> Opened {
    Opened { document, signatures: Some(Box::new(signatures)) }
}

/// Returns the signatures of `opened`, if they are of this type.
pub fn signatures_of<T: Signatures>(opened: &Opened) -> Option<&T> {
    (opened.signatures.as_deref()? as &dyn Any).downcast_ref()
}

/// Returns the error for ciphertext that does not hold.
pub fn tampered() -> Error {
    Error::new(ErrorKind::Tampered, "the ciphertext was altered or is cut off")
        .with_remedy("store the value again, or roll it back")
}

/// Returns the error for plain text where ciphertext belongs.
pub fn not_encrypted() -> Error {
    Error::new(ErrorKind::EncryptionMismatch, "the value is not encrypted").with_remedy(
        "encrypt it with `Documents::write`, or read it as plain text with `Documents::plain` or a plain source",
    )
}

/// Returns the error for a value that lacks a trusted signature for `key`.
pub fn untrusted(key: &str, why: impl Into<String>) -> Error {
    Error::new(ErrorKind::Untrusted, why)
        .at_key(key)
        .with_remedy("have a trusted signer store it with `Documents::write` and `Encryptor::signed_by`")
}

/// Returns the error for a keyring that cannot do what is asked of it.
pub fn keyring_error(keyring: &str, message: impl AsRef<str>, remedy: &str) -> Error {
    Error::new(ErrorKind::Keyring, format!("keyring {keyring}: {}", message.as_ref())).with_remedy(remedy)
}

/// Returns the error for a passphrase that unlocks nothing.
pub fn no_key_fits(keyring: &str) -> Error {
    keyring_error(keyring, "the passphrase fits no key", "check the passphrase")
}

/// Returns the formats that are linked, by rank.
pub(crate) fn formats() -> Vec<&'static KeyFormat> {
    let mut formats: Vec<_> = inventory::iter::<KeyFormat>.into_iter().collect();
    formats.sort_by_key(|format| format.rank);
    formats
}

/// Returns whoever can open `stored`, or `None` if it is plain text. Unlike [`recipients`], it counts a
/// passphrase as a reader, and tells what it can of a value that is damaged.
pub fn readers(stored: &[u8]) -> Option<Vec<KeyName>> {
    formats().iter().find_map(|format| (format.readers)(stored)).or_else(|| {
        let cipher = match Ciphertext::of(stored)? {
            Ciphertext::Age => AGE,
            Ciphertext::OpenPgp | Ciphertext::ArmoredOpenPgp => "OpenPGP",
            // Only the cipher itself knows the readers, and it may be in a keyring that is asked later.
            Ciphertext::Custom => return None,
        };
        Some(vec![KeyName::new(format!("keys of {cipher}"))])
    })
}

/// Returns the keys that `stored` is encrypted to. This needs no keyring.
///
/// # Errors
/// `stored` is not an encrypted value.
pub fn recipients(stored: &[u8]) -> Result<Vec<KeyName>> {
    match formats().iter().find(|format| (format.name == AGE) == is_age(stored)) {
        Some(format) => (format.recipients)(stored),
        None => readers(stored).ok_or_else(not_encrypted),
    }
}

/// Returns the bytes of a keyring without `holder`.
///
/// # Errors
/// [`Keyring`](ErrorKind::Keyring) if `keyring` does not parse.
pub fn remove_key(keyring: &[u8], holder: &Holder) -> Result<Plaintext> {
    match formats().iter().find(|format| format.name == holder.cipher) {
        Some(format) => (format.remove)(keyring, holder),
        None => Ok(keyring.to_vec().into()),
    }
}
