//! One keyring holds keys of any cipher.

use std::fmt;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use keystrata_core::decrypt::SignedAt;
use keystrata_core::internal::text::without_mark;
use keystrata_core::internal::{Ciphertext, is_age, quotable};
use keystrata_core::store_options::Credential;
use keystrata_core::{Error, ErrorKind, Limits, Result};

use crate::cipher::{Bounds, Cipher};
use crate::holder::{Holder, KeyName, Signer};
use crate::key_file::read_keyring;
use crate::opened::Opened;
use crate::peer::{self, AGE, FileKeys, KeyText, Taken, formats, no_key_fits, not_encrypted, untrusted};

const USUAL_TIMEOUT: Duration = Duration::from_secs(5);

/// A keyring holds one or more keys, public or secret. A file may hold those of OpenPGP with the `pgp` feature, and
/// those of age and SSH with the `age` feature. Secret key material is wiped when it is dropped.
#[derive(Clone)]
pub struct Keyring {
    pub(crate) name: Arc<str>,
    /// Each format that has read the file has a set of keys here. A set without keys still explains why a
    /// value does not open.
    pub(crate) file_keys: Vec<Arc<dyn FileKeys>>,
    /// These ciphers are the program's own.
    pub(crate) custom_ciphers: Vec<Arc<dyn Cipher>>,
    pub(crate) timeout: Duration,
}

/// Returns a keyring of one cipher's keys, which knows nothing of the other formats.
pub fn keyring_of(name: &str, keys: impl FileKeys) -> Keyring {
    Keyring::of(name, vec![Arc::new(keys)])
}

/// Returns the keys in `keyring` that are of this type.
pub fn keys_in<T: FileKeys>(keyring: &Keyring) -> Option<&T> {
    keyring.file_keys.iter().find_map(|keys| peer::downcast(&**keys))
}

/// Fails unless some cipher is linked that could read a keyring's file.
pub fn require_cipher() -> Result<()> {
    if formats().is_empty() {
        let error = Error::new(ErrorKind::Unsupported, "OpenPGP is not compiled in");
        return Err(error.with_remedy("turn on the `pgp` feature of keystrata, or `age` for keys of that kind"));
    }
    Ok(())
}

const TURN_ON_AGE: &str = "turn on the `age` feature of keystrata";

/// Keys of age must not be passed over in silence where that cipher is not linked.
fn check_for_unread_keys(text: KeyText<'_>) -> Result<()> {
    let starts: [&[u8]; 4] = [b"age1", b"AGE-", b"ssh-", b"-----BEGIN OPENSSH"];
    let is_key = |line: &[u8]| starts.iter().any(|start| without_mark(line).trim_ascii_start().starts_with(start));
    if !is_age(text.bytes) && !text.bytes.split(|&byte| byte == b'\n').any(is_key) {
        return Ok(());
    }
    if text.is_whole {
        let error = Error::new(ErrorKind::Keyring, "it holds keys of age or SSH, and age is not compiled in");
        return Err(error.in_source(text.name).with_remedy(TURN_ON_AGE));
    }
    tracing::warn!("keyring {}: keys of age or SSH are left out, since age is not compiled in", text.name);
    Ok(())
}

fn is_outage(result: &Result<Opened>) -> bool {
    result.as_ref().is_err_and(|error| error.kind() == ErrorKind::Unreachable)
}

/// Tells whether a later cipher's `result` counts in place of an `earlier` one. An outage counts before any
/// other failure, since that server may hold the key, and any failure counts before a wrong key.
fn supersedes(result: &Result<Opened>, earlier: &Result<Opened>) -> bool {
    match earlier.as_ref().map_err(Error::kind) {
        Ok(_) => false,
        Err(ErrorKind::WrongKey) => true,
        Err(ErrorKind::Unreachable) => result.is_ok(),
        Err(_) => result.is_ok() || is_outage(result),
    }
}

impl Keyring {
    fn of(name: &str, file_keys: Vec<Arc<dyn FileKeys>>) -> Self {
        Self { name: quotable(name).into(), file_keys, custom_ciphers: Vec::new(), timeout: USUAL_TIMEOUT }
    }

    /// Reads a keyring, armored or binary.
    ///
    /// # Errors
    /// [`Keyring`](ErrorKind::Keyring) if it cannot be read or holds no key.
    pub fn from_file(path: impl AsRef<Path>) -> Result<Self> {
        Self::from_bytes(&path.as_ref().display().to_string(), &read_keyring(path.as_ref())?)
    }

    /// Works like [`from_file`](Self::from_file), with a `name` for messages.
    pub fn from_bytes(name: &str, bytes: &[u8]) -> Result<Self> {
        require_cipher()?;
        let mut file_keys = Vec::new();
        let mut left = None;
        for format in formats() {
            let text = KeyText { name, bytes: left.as_deref().unwrap_or(bytes), is_whole: left.is_none() };
            let Taken { keys, rest } = (format.read)(text)?;
            file_keys.push(keys);
            left = rest.or(left);
        }
        if formats().iter().all(|format| format.name != AGE) {
            check_for_unread_keys(KeyText { name, bytes: left.as_deref().unwrap_or(bytes), is_whole: left.is_none() })?;
        }
        Self::of(name, file_keys).unless_empty()
    }

    /// Returns a keyring with the keys of `cipher`, which may be held by a server. `name` is for messages.
    pub fn from_cipher(name: &str, cipher: impl Cipher) -> Self {
        Self { custom_ciphers: vec![Arc::new(cipher)], ..Self::of(name, Vec::new()) }
    }

    /// Returns one keyring with the keys of all of `keyrings`, and the longest timeout among those that have a
    /// [cipher of your own](Self::from_cipher).
    ///
    /// # Errors
    /// [`Keyring`](ErrorKind::Keyring) if there is none.
    pub fn joined(keyrings: &[Self]) -> Result<Self> {
        let name = keyrings.iter().map(|keyring| &*keyring.name).collect::<Vec<_>>().join(", ");
        let sets: Vec<&dyn FileKeys> =
            keyrings.iter().flat_map(|keyring| &keyring.file_keys).map(|keys| &**keys).collect();
        let mut joined = Self::of(&name, Vec::new());
        for format in formats() {
            if let Some(first) = sets.iter().find(|keys| keys.name() == format.name) {
                joined.file_keys.push(first.join(&name, &sets)?);
            }
        }
        for cipher in keyrings.iter().flat_map(|keyring| &keyring.custom_ciphers) {
            if !joined.custom_ciphers.iter().any(|known| Arc::ptr_eq(known, cipher)) {
                joined.custom_ciphers.push(cipher.clone());
            }
        }
        let with_servers = keyrings.iter().filter(|keyring| !keyring.custom_ciphers.is_empty());
        joined.timeout = with_servers.map(|keyring| keyring.timeout).max().unwrap_or(USUAL_TIMEOUT);
        joined.unless_empty()
    }

    fn unless_empty(self) -> Result<Self> {
        if self.ciphers_with_keys().next().is_some() {
            return Ok(self);
        }
        let remedy = match self.file_keys.first() {
            Some(keys) if keys.name() == AGE => "make one with `age::generate_keys`",
            _ => "export the keys with `gpg --armor --export` or `--export-secret-keys`",
        };
        Err(Error::new(ErrorKind::Keyring, "the keyring holds no key").in_source(&self.name).with_remedy(remedy))
    }

    /// Sets how long a server that holds a key has for each request. The default is 5 s.
    #[must_use]
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout, ..self }
    }

    /// Returns every cipher. The ciphers of key files come first, as they need no server.
    pub(crate) fn ciphers(&self) -> impl Iterator<Item = &dyn Cipher> {
        self.file_keys
            .iter()
            .map(|keys| &**keys as &dyn Cipher)
            .chain(self.custom_ciphers.iter().map(|cipher| &**cipher))
    }

    pub(crate) fn ciphers_with_keys(&self) -> impl Iterator<Item = &dyn Cipher> {
        let of_files = self.file_keys.iter().filter(|keys| !keys.is_empty()).map(|keys| &**keys as &dyn Cipher);
        of_files.chain(self.custom_ciphers.iter().map(|cipher| &**cipher))
    }

    /// Tells whether any secret key in it needs a passphrase.
    pub fn is_locked(&self) -> bool {
        self.file_keys.iter().any(|keys| keys.is_locked())
    }

    /// Returns the keyring with every key unlocked that `passphrase` fits.
    ///
    /// # Errors
    /// [`Keyring`](ErrorKind::Keyring) if it is locked and the passphrase fits no key.
    pub fn unlock(&self, passphrase: &Credential) -> Result<Self> {
        let mut unlocked = self.clone();
        let mut fits = !self.is_locked();
        for keys in unlocked.file_keys.iter_mut().filter(|keys| keys.is_locked()) {
            match keys.unlock(passphrase) {
                Ok(Some(opened)) => {
                    *keys = opened;
                    fits = true;
                }
                Ok(None) => {}
                Err(error) if fits => tracing::warn!(%error, "some keys stay locked"),
                Err(error) => return Err(error),
            }
        }
        if fits { Ok(unlocked) } else { Err(no_key_fits(&self.name)) }
    }

    /// Works like [`unlock`](Self::unlock) with each of `passphrases`, of which one that fits is enough.
    pub fn unlock_with_any(&self, passphrases: &[Credential]) -> Result<Self> {
        if passphrases.is_empty() {
            return Ok(self.clone());
        }
        let mut unlocked = None;
        for passphrase in passphrases {
            if let Ok(keyring) = unlocked.as_ref().unwrap_or(self).unlock(passphrase) {
                unlocked = Some(keyring);
            }
        }
        unlocked.ok_or_else(|| no_key_fits(&self.name))
    }

    /// Returns the primary key of each holder.
    pub fn holders(&self) -> Vec<KeyName> {
        self.describe().into_iter().map(|holder| holder.name).collect()
    }

    /// Returns each holder, with more than [`holders`](Self::holders) tells.
    pub fn describe(&self) -> Vec<Holder> {
        self.ciphers().flat_map(Cipher::holders).collect()
    }

    /// Returns `key` with its user ID filled in, if this keyring has that key or subkey.
    pub fn identify(&self, mut key: KeyName) -> KeyName {
        if key.user.is_none() {
            let mut holders = self.custom_ciphers.iter().flat_map(|cipher| cipher.holders());
            let user = self.file_keys.iter().find_map(|keys| keys.user_of(&key.id));
            key.user = user.or_else(|| holders.find(|holder| holder.has_key(&key.id))?.name.user);
        }
        key
    }

    /// Returns whoever can open `stored`, or `None` if neither this keyring's ciphers nor the built-in ones know it.
    pub fn readers(&self, stored: &[u8]) -> Option<Vec<KeyName>> {
        self.custom_ciphers.iter().find_map(|cipher| cipher.readers(stored)).or_else(|| peer::readers(stored))
    }

    /// Returns the text of a keyring with the public keys of those whose secret keys are here. It has one kind of key.
    pub fn own_public_keys(&self) -> Result<Vec<u8>> {
        for keys in &self.file_keys {
            let public = keys.own_public_keys()?;
            if !public.is_empty() {
                return Ok(public);
            }
        }
        Ok(Vec::new())
    }

    /// Decrypts a stored value. Expired and revoked keys still decrypt, so that old values open.
    ///
    /// # Errors
    /// [`EncryptionMismatch`](ErrorKind::EncryptionMismatch) for plain text,
    /// [`WrongKey`](ErrorKind::WrongKey), [`Tampered`](ErrorKind::Tampered),
    /// [`Limit`](ErrorKind::Limit) for a value that expands too far, and
    /// [`Unreachable`](ErrorKind::Unreachable) if a server that may hold its key does not answer.
    pub fn decrypt(&self, stored: &[u8], limits: &Limits) -> Result<Opened> {
        self.decrypt_together(&[stored], limits).remove(0)
    }

    /// Returns a result for each of `values`. Each cipher in turn gets those that it recognises and none has opened.
    pub(crate) fn decrypt_together(&self, values: &[&[u8]], limits: &Limits) -> Vec<Result<Opened>> {
        let mut outcomes: Vec<Option<Result<Opened>>> = values.iter().map(|_| None).collect();
        for cipher in self.ciphers() {
            let mut positions = Vec::new();
            let mut pending = Vec::new();
            for (position, &stored) in values.iter().enumerate() {
                if !matches!(outcomes[position], Some(Ok(_))) && cipher.recognises(stored) {
                    positions.push(position);
                    pending.push(stored);
                }
            }
            for (position, result) in positions.into_iter().zip(self.open_in_batches(cipher, &pending, limits)) {
                if outcomes[position].as_ref().is_none_or(|earlier| supersedes(&result, earlier)) {
                    outcomes[position] = Some(result);
                }
            }
        }
        let outcomes = outcomes.into_iter().zip(values);
        outcomes.map(|(outcome, stored)| outcome.unwrap_or_else(|| self.decrypt_unrecognised(stored, limits))).collect()
    }

    /// Opens `values` in batches of the cipher's size. A server that has answered for no value of a
    /// batch is not waited for again, and the values that are left get its error.
    fn open_in_batches(&self, cipher: &dyn Cipher, values: &[&[u8]], limits: &Limits) -> Vec<Result<Opened>> {
        let mut results = Vec::with_capacity(values.len());
        for batch in values.chunks(cipher.batch_size().max(1)) {
            let start = results.len();
            results.extend(self.open_with(cipher, batch, limits));
            if results[start..].iter().all(is_outage)
                && let Some(Err(outage)) = results.last()
            {
                let outage = outage.clone();
                results.resize_with(values.len(), || Err(outage.clone()));
                break;
            }
        }
        results
    }

    /// OpenPGP has rare forms that only its own parser can tell from text.
    fn decrypt_unrecognised(&self, stored: &[u8], limits: &Limits) -> Result<Opened> {
        let lacks_the_kind = || {
            let message = format!("the value is encrypted to a kind of key that the keyring {} lacks", self.name);
            Err(Error::new(ErrorKind::WrongKey, message).with_remedy("join it with the keyring that has the key"))
        };
        if Ciphertext::of(stored) == Some(Ciphertext::Custom) {
            return lacks_the_kind();
        }
        match self.file_keys.first() {
            Some(_) if is_age(stored) => {
                Err(Error::new(ErrorKind::Unsupported, "age is not compiled in").with_remedy(TURN_ON_AGE))
            }
            Some(keys) => self.open_with(&**keys, &[stored], limits).remove(0),
            None if peer::readers(stored).is_some() => lacks_the_kind(),
            None => Err(not_encrypted()),
        }
    }

    /// There is exactly one result for each of `batch`, and each keeps to `limits`, whatever the cipher does.
    fn open_with(&self, cipher: &dyn Cipher, batch: &[&[u8]], limits: &Limits) -> Vec<Result<Opened>> {
        let results = cipher.open(batch, &Bounds::new(*limits, self.timeout));
        if results.len() != batch.len() {
            let message = format!("{} gave {} results for {} values", cipher.name(), results.len(), batch.len());
            let error = peer::keyring_error(&self.name, message, "have `Cipher::open` give one for each");
            return batch.iter().map(|_| Err(error.clone())).collect();
        }
        let within_limits = |opened: Opened| limits.check_bytes(opened.document.len()).map(|()| opened);
        results.into_iter().map(|result| result.and_then(within_limits)).collect()
    }

    /// Returns the trusted signer of `opened`, and when they signed it.
    pub(crate) fn verify(&self, key: &str, opened: &Opened) -> Result<(Signer, Option<SignedAt>)> {
        let claimed = opened.claimed_signers();
        let Some(signer) = claimed.first() else { return Err(untrusted(key, "the value is not signed")) };
        match self.file_keys.iter().find_map(|keys| keys.signing()) {
            Some(trusted) => trusted.verify(key, opened),
            None => Err(untrusted(key, format!("the value is signed by {}, who is not in {}", signer.key, self.name))),
        }
    }
}

impl Opened {
    /// Checks that a holder in `trusted` signed this value for `key`.
    ///
    /// # Errors
    /// [`Untrusted`](ErrorKind::Untrusted) if it is unsigned, signed by others, signed by a
    /// revoked key, or was signed for another key.
    pub fn verify(&self, key: &str, trusted: &Keyring) -> Result<Signer> {
        trusted.verify(key, self).map(|(signer, _)| signer)
    }
}

impl fmt::Debug for Keyring {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Keyring").field("name", &self.name).field("holders", &self.holders()).finish()
    }
}
