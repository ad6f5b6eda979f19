//! This module reads and uses files of age and SSH keys.

use std::fmt;
use std::path::Path;
use std::sync::Arc;

use keystrata_core::decrypt::Plaintext;
use keystrata_core::internal::{Ciphertext, is_age, quotable};
use keystrata_core::store_options::Credential;
use keystrata_core::{Error, ErrorKind, Limits, Result};
use keystrata_crypto::key_file::read_keyring;
use keystrata_crypto::peer::{keyring_error, no_key_fits, tampered};

use crate::cipher;
use crate::header::{Header, ListingRecipient, MAX_RECIPIENTS, PASSPHRASE};
use crate::key::{Key, Recipient, SecretKey, SecretState, for_age};
use crate::lines::{KeyEntry, entries};

/// At this factor scrypt takes 1 GiB. age itself writes 18.
const MAX_WORK_FACTOR: u8 = 20;

/// This keyring holds recipients, identities and SSH keys, as `age -R` and `age -i` take them.
///
/// ```
/// # mod keystrata { pub use keystrata_core::*; pub mod age { pub use keystrata_age::*; } }
/// use keystrata::age::{AgeKeyring, generate_keys};
///
/// let keys = generate_keys("ops", None)?;
/// let stored = AgeKeyring::from_bytes("public", &keys.public)?.encrypt(b"port: 80")?;
/// let secret = AgeKeyring::from_bytes("secret", &keys.secret)?;
/// assert_eq!(&secret.decrypt(&stored, &Default::default())?[..], b"port: 80");
/// # Ok::<(), keystrata::Error>(())
/// ```
#[derive(Clone)]
pub struct AgeKeyring {
    pub(crate) name: Arc<str>,
    pub(crate) keys: Arc<[Key]>,
}

impl AgeKeyring {
    /// Reads a file of keys.
    ///
    /// # Errors
    /// [`Keyring`](ErrorKind::Keyring) if it cannot be read, holds no key, or has a line that cannot be used.
    pub fn from_file(path: impl AsRef<Path>) -> Result<Self> {
        Self::from_bytes(&path.as_ref().display().to_string(), &read_keyring(path.as_ref())?)
    }

    /// Works like [`from_file`](Self::from_file), with a `name` for messages.
    pub fn from_bytes(name: &str, bytes: &[u8]) -> Result<Self> {
        let invalid =
            |message: String, remedy| Error::new(ErrorKind::Keyring, message).in_source(name).with_remedy(remedy);
        if bytes.windows(14).any(|window| window == b"-----BEGIN PGP") {
            return Err(invalid(
                "it holds OpenPGP keys".into(),
                "give keys of age, or use the `pgp` feature of keystrata",
            ));
        }
        let mut all = Vec::new();
        for KeyEntry { line, keys, .. } in entries(bytes) {
            all.extend(keys.map_err(|why| invalid(format!("line {line} {why}"), "correct it, or start it with `#`"))?);
        }
        if all.is_empty() {
            return Err(invalid("the keyring holds no key".into(), "make one with `age::generate_keys`"));
        }
        Ok(Self::of(name, all))
    }

    /// Returns the keys in the text between the parts of an OpenPGP keyring, where any text is allowed.
    pub(crate) fn among_other_text(name: &str, bytes: &[u8]) -> Self {
        let mut all = Vec::new();
        for KeyEntry { line, keys, is_like_a_key, .. } in entries(bytes) {
            match keys {
                Ok(keys) => all.extend(keys),
                Err(why) if is_like_a_key => tracing::warn!("keyring {name}: line {line} is left out: it {why}"),
                Err(_) => {}
            }
        }
        Self::of(name, all)
    }

    pub(crate) fn of(name: &str, given: Vec<Key>) -> Self {
        let mut keys = Vec::<Key>::new();
        let mut places = std::collections::HashMap::new();
        for key in given {
            let place = *places.entry(key.id()).or_insert(keys.len());
            let Some(known) = keys.get_mut(place) else {
                keys.push(key);
                continue;
            };
            if key.secret_state() > known.secret_state() {
                known.secret = key.secret;
            }
            known.comment = known.comment.take().or(key.comment);
        }
        Self { name: quotable(name).into(), keys: keys.into() }
    }

    /// Tells whether any secret key in it needs a passphrase.
    pub fn is_locked(&self) -> bool {
        self.keys.iter().any(|key| key.secret_state() == SecretState::Locked)
    }

    /// Returns the keyring with every key unlocked that `passphrase` fits.
    ///
    /// # Errors
    /// [`Keyring`](ErrorKind::Keyring) if it is locked and the passphrase fits no key.
    pub fn unlock(&self, passphrase: &Credential) -> Result<Self> {
        match self.with_fitting_keys_unlocked(passphrase)? {
            Some(unlocked) => Ok(unlocked),
            None if self.is_locked() => Err(no_key_fits(&self.name)),
            None => Ok(self.clone()),
        }
    }

    /// Returns `None` if `passphrase` fits no key.
    pub(crate) fn with_fitting_keys_unlocked(&self, passphrase: &Credential) -> Result<Option<Self>> {
        let mut keys = Vec::new();
        let mut fits = false;
        for key in self.keys.iter() {
            let unlocked = self.unlocked(key, passphrase)?;
            fits |= unlocked.is_some();
            keys.extend(unlocked.unwrap_or_else(|| vec![key.clone()]));
        }
        Ok(if fits { Some(Self::of(&self.name, keys)) } else { None })
    }

    fn unlocked(&self, key: &Key, passphrase: &Credential) -> Result<Option<Vec<Key>>> {
        match &key.secret {
            SecretKey::LockedSsh(locked) => Ok(locked.decrypt(for_age(passphrase)).ok().map(|open| {
                vec![Key { secret: SecretKey::Ready(Arc::new(age::ssh::Identity::from(open))), ..key.clone() }]
            })),
            SecretKey::LockedFile(file) => {
                let mut identity = age::scrypt::Identity::new(for_age(passphrase));
                identity.set_max_work_factor(MAX_WORK_FACTOR);
                // To scrypt, a wrong passphrase is a damaged file.
                match cipher::decrypt([&identity as _].into_iter(), file, &Limits::default()) {
                    Ok(Some(keys)) => Ok(Some(Self::from_bytes(&self.name, &keys)?.keys.to_vec())),
                    Err(error) if error.kind() != ErrorKind::Tampered => Err(error.in_source(&self.name)),
                    _ => Ok(None),
                }
            }
            SecretKey::Absent | SecretKey::Ready(_) => Ok(None),
        }
    }

    pub(crate) fn recipients(&self) -> Result<Vec<&Recipient>> {
        let hidden = || self.error("a passphrase hides its public keys", "give the public keyring");
        let recipients: Vec<_> =
            self.keys.iter().map(|key| key.recipient.as_ref()).collect::<Option<_>>().ok_or_else(hidden)?;
        let post_quantum = recipients.iter().filter(|key| matches!(key, Recipient::PostQuantum(_))).count();
        if (1..recipients.len()).contains(&post_quantum) {
            return Err(self.error("age does not mix post-quantum keys with others", "give keys of one of these kinds"));
        } else if recipients.len() > MAX_RECIPIENTS {
            return Err(self.error(&format!("it has more than {MAX_RECIPIENTS} keys"), "encrypt to fewer"));
        }
        Ok(recipients)
    }

    /// Returns the bytes to store for `document`, which every holder can open. They are armored, and list
    /// the holders' IDs.
    ///
    /// # Errors
    /// [`Keyring`](ErrorKind::Keyring) if some holder would be left out.
    pub fn encrypt(&self, document: &[u8]) -> Result<Vec<u8>> {
        let mut recipients = self.recipients()?.into_iter().map(Recipient::as_age);
        let readers = self.keys.iter().map(Key::id).collect();
        let last = recipients.next_back().map(|recipient| ListingRecipient { recipient, readers });
        cipher::encrypt(recipients.chain(last.iter().map(|last| last as _)), document)
    }

    /// Decrypts a file of age, armored or not.
    ///
    /// # Errors
    /// [`EncryptionMismatch`](ErrorKind::EncryptionMismatch) for plain text,
    /// [`WrongKey`](ErrorKind::WrongKey), [`Tampered`](ErrorKind::Tampered) and [`Limit`](ErrorKind::Limit).
    pub fn decrypt(&self, stored: &[u8], limits: &Limits) -> Result<Plaintext> {
        if !is_age(stored) {
            return Err(self.not_age(stored));
        }
        let mut header = Header::default();
        header.read(stored)?;
        let ready = self.keys.iter().filter_map(|key| match &key.secret {
            SecretKey::Ready(identity) => Some(&**identity as &dyn age::Identity),
            _ => None,
        });
        cipher::decrypt(ready, stored, limits)?.ok_or_else(|| self.wrong_key(&header))
    }

    fn not_age(&self, stored: &[u8]) -> Error {
        if Ciphertext::of(stored) == Some(Ciphertext::Custom) {
            let message = format!("the value is encrypted with another cipher, and {} has only keys of age", self.name);
            return Error::new(ErrorKind::WrongKey, message).with_remedy("give a keyring that has that cipher");
        }
        if Ciphertext::of(stored).is_some() {
            let message = format!("the value is encrypted with OpenPGP, and {} has only keys of age", self.name);
            return Error::new(ErrorKind::WrongKey, message)
                .with_remedy("give its OpenPGP keyring, which needs the `pgp` feature of keystrata");
        }
        Error::new(ErrorKind::EncryptionMismatch, "the value is not encrypted")
            .with_remedy("encrypt it with `AgeKeyring::encrypt`, or read it with a plain source")
    }

    fn wrong_key(&self, header: &Header) -> Error {
        let readers = header.readers();
        let may_fit = |state| {
            let is_listed = |key: &Key| match key.recipient {
                Some(_) if header.names_readers() => readers.contains(&key.id()),
                Some(Recipient::Ssh(_)) => readers.iter().any(|reader| reader.contains("ssh-")),
                _ => true,
            };
            self.keys.iter().any(|key| key.secret_state() == state && is_listed(key))
        };
        if readers == [PASSPHRASE] {
            let message = "the value is encrypted to a password, as by `age -p`, and to no key";
            return Error::new(ErrorKind::WrongKey, message)
                .with_remedy("decrypt it with age, and encrypt it to a key");
        } else if header.names_readers() && may_fit(SecretState::Unlocked) {
            return tampered();
        } else if may_fit(SecretState::Locked) {
            return self.error("a key that may open this value is locked", "give its passphrase");
        }
        let holds = match self.keys.iter().map(Key::secret_state).max() {
            None => "has no key of age",
            Some(SecretState::Absent) => "holds only public keys",
            Some(_) => "has no such secret key",
        };
        let wanted = readers[..readers.len().min(8)].join(", ");
        let message = format!("the value is encrypted with age to {wanted}, and the keyring {} {holds}", self.name);
        Error::new(ErrorKind::WrongKey, message)
            .with_remedy("use the secret keyring that goes with the public one it was stored with")
    }

    fn error(&self, message: &str, remedy: &str) -> Error {
        keyring_error(&self.name, message, remedy)
    }
}

/// Reads a file that other tools share, and that may have keys for their plug-ins beside ours. Those are left out.
///
/// # Errors
/// It fails as [`AgeKeyring::from_bytes`] does, if no key in the file can be used.
pub fn read_shared_keys(name: &str, bytes: &[u8]) -> Result<AgeKeyring> {
    let strict = AgeKeyring::from_bytes(name, bytes);
    if strict.is_err() && entries(bytes).iter().any(|entry| entry.keys.is_ok()) {
        return Ok(AgeKeyring::among_other_text(name, bytes));
    }
    strict
}

impl fmt::Debug for AgeKeyring {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let holders: Vec<String> = self.keys.iter().map(Key::id).collect();
        out.debug_struct("AgeKeyring").field("name", &self.name).field("holders", &holders).finish()
    }
}
