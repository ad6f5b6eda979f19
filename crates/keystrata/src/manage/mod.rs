//! Day-two work on stored documents: encrypted and signed writes, safe edits, diffs and key
//! rotation. The `keystrata` binary is a front for this module. Its methods need a tokio runtime.

mod apply;
mod backup;
mod carried;
mod check;
mod compare;
mod fields;
mod inspect;
mod notice;
mod paths;
mod protection;
mod rollout;
mod rotate;
mod whole_tree;
mod write;

use std::collections::HashSet;
use std::fmt;
use std::sync::{Arc, Mutex};

use keystrata_core::decrypt::Plaintext;
use keystrata_core::internal::by_longest_prefix;
use keystrata_core::provider::{Bytes, Entry, Revision};
use keystrata_core::{Error, ErrorKind, Result};
use keystrata_crypto::{Encryptor, KeyName, Keyring, Signer};
use keystrata_io::blocking;

pub use self::apply::{ApplyJob, ApplyOutcome, ApplyPlan};
pub use self::compare::Merged;
pub use self::inspect::Inspection;
use self::notice::Listener;
pub use self::notice::Notice;
pub use self::protection::ProtectionChange;
pub use self::rollout::{Progress, RolledOut, Rollout, Stage, Step};
pub use self::rotate::{Rotated, Rotation, RotationOutcome};
use crate::formats::{Formats, sops};
use crate::store::StoreClient;

/// The documents in a store, and the keys that protect them.
///
/// ```
/// use keystrata::manage::Documents;
/// use keystrata::pgp::{Encryptor, KeyAlgorithm, Keyring, generate_keys};
/// use keystrata::provider::Condition;
/// use keystrata::store::Store;
///
/// #[tokio::main]
/// async fn main() -> keystrata::Result<()> {
///     let client = Store::from_provider(keystrata_testkit::MemoryProvider::new()).client()?;
///     let keys = generate_keys("ops", KeyAlgorithm::Curve25519, None)?;
///     let keyring = Keyring::from_bytes("ops", &keys.secret)?;
///     let documents = Documents::encrypted(client).encryptor(Encryptor::new(&keyring)?).secret_keyring(keyring);
///
///     documents.write("app.yaml", b"port: 80 # http\n", Condition::Absent).await?;
///     documents.set_path("app.yaml", "port", "81", Condition::Always).await?;
///     assert_eq!(&documents.read("app.yaml").await?.content[..], b"port: 81 # http\n");
///     Ok(())
/// }
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Documents {
    client: StoreClient,
    is_encrypted: bool,
    /// The keys whose entries the store has marked as secret, of those that were read.
    marked_keys: Arc<Mutex<HashSet<String>>>,
    /// The encryptors, each with the prefix of the keys that it is for.
    encryptors: Vec<(String, Encryptor)>,
    usual_readers: Vec<(String, Vec<KeyName>)>,
    known_keys: Vec<Keyring>,
    keeps_readers: bool,
    listener: Option<Listener>,
    secret_keyring: Option<Keyring>,
    missing_keyring: Option<Error>,
    #[cfg(feature = "sops")]
    sops_keys: Option<keystrata_sops::SopsKeys>,
    trusted_signers: Option<Keyring>,
    formats: Formats,
    format: Option<String>,
    is_forced: bool,
    #[cfg(feature = "schema")]
    schema: Option<crate::schema::Schema>,
}

/// A document as it was read.
#[derive(Clone)]
#[non_exhaustive]
pub struct Stored {
    /// The key of the document.
    pub key: String,
    /// The revision of the document.
    pub revision: Revision,
    /// The decrypted bytes of the document.
    pub content: Plaintext,
    /// The signers that the document claims. With trusted signers set, this is the one who was verified.
    pub signers: Vec<Signer>,
    as_stored: Bytes,
}

impl fmt::Debug for Stored {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "Stored({:?}, revision {})", self.key, self.revision)
    }
}

impl Documents {
    /// Documents that are stored as they are.
    pub fn plain(client: StoreClient) -> Self {
        Self {
            client,
            is_encrypted: false,
            marked_keys: Arc::default(),
            encryptors: Vec::new(),
            usual_readers: Vec::new(),
            known_keys: Vec::new(),
            keeps_readers: false,
            listener: None,
            secret_keyring: None,
            missing_keyring: None,
            #[cfg(feature = "sops")]
            sops_keys: None,
            trusted_signers: None,
            formats: Formats::default(),
            format: None,
            is_forced: false,
            #[cfg(feature = "schema")]
            schema: None,
        }
    }

    /// Documents that are stored encrypted. Writing needs an [`encryptor`](Self::encryptor), and
    /// reading a [`secret_keyring`](Self::secret_keyring).
    pub fn encrypted(client: StoreClient) -> Self {
        Self { is_encrypted: true, ..Self::plain(client) }
    }

    /// Encrypts, and perhaps signs, with `encryptor`.
    pub fn encryptor(self, encryptor: Encryptor) -> Self {
        self.encryptor_for("", encryptor)
    }

    /// Like [`encryptor`](Self::encryptor), for the key `prefix` and those beneath it. The longest
    /// prefix applies, and a leading `/` makes no difference.
    pub fn encryptor_for(mut self, prefix: &str, encryptor: Encryptor) -> Self {
        self.encryptors.push((prefix.to_owned(), encryptor));
        Self { is_encrypted: true, ..self }
    }

    /// Gives a notice when a new key beneath `prefix` gets other readers than these.
    pub fn usual_readers(mut self, prefix: &str, readers: Vec<KeyName>) -> Self {
        self.usual_readers.push((prefix.to_owned(), readers));
        self
    }

    /// Looks in this keyring to name the keys in a [`Notice`] and, if it has unlocked secret keys,
    /// to see who signed a value that is replaced. It may be called many times.
    pub fn known_keys(mut self, keyring: Keyring) -> Self {
        self.known_keys.push(keyring);
        self
    }

    /// Refuses any write that would change who can read a value, or cost it its signature, and
    /// any that cannot be checked for that. Nothing is written then.
    pub fn same_readers(self) -> Self {
        Self { keeps_readers: true, ..self }
    }

    /// Tells `listener`, in place of the log, what a write will do besides storing its value. It is
    /// called before the write, where it may block, and an error from it stops the write.
    pub fn on_notice(self, listener: impl Fn(&[Notice]) -> Result<()> + Send + Sync + 'static) -> Self {
        Self { listener: Some(Listener(Arc::new(listener))), ..self }
    }

    /// Decrypts with `keyring`, which must be unlocked.
    pub fn secret_keyring(self, keyring: Keyring) -> Self {
        Self { is_encrypted: true, secret_keyring: Some(keyring), ..self }
    }

    /// Records why there is no secret keyring. A value that needs one then fails with this error.
    pub fn missing_secret_keyring(self, why: Error) -> Self {
        Self { missing_keyring: Some(why), ..self }
    }

    /// Reads only what a holder in this keyring signed for its key.
    pub fn trusted_signers(self, keyring: Keyring) -> Self {
        Self { is_encrypted: true, trusted_signers: Some(keyring), ..self }
    }

    /// Takes documents to be in this format, whatever their keys' extensions.
    pub fn format(self, name: &str) -> Self {
        Self { format: Some(name.to_owned()), ..self }
    }

    /// Uses these formats in place of the built-in ones.
    pub fn formats(self, formats: Formats) -> Self {
        Self { formats, ..self }
    }

    /// Writes only documents that satisfy `schema`.
    #[cfg(feature = "schema")]
    pub fn schema(self, schema: crate::schema::Schema) -> Self {
        Self { schema: Some(schema), ..self }
    }

    /// Writes a document that does not parse or holds a masked secret, lets [`replace`](Self::replace) drop a signature,
    /// and lets [`set_path`](Self::set_path) turn a list or scalar into a map. A schema still applies.
    pub fn force(self) -> Self {
        Self { is_forced: true, ..self }
    }

    /// The client for the raw keys.
    pub fn client(&self) -> &StoreClient {
        &self.client
    }

    /// Reads and decrypts the document under `key`.
    pub async fn read(&self, key: &str) -> Result<Stored> {
        self.open(self.client.get(key).await?).await
    }

    /// Decrypts an entry, and checks its signature if there are trusted signers. A sops document
    /// comes without its comments.
    pub async fn open(&self, entry: Entry) -> Result<Stored> {
        self.remember_mark(&entry);
        let this = self.clone();
        let blame = self.client.blame(&entry.key);
        blocking(move || {
            let key = entry.key;
            let revision = entry.revision;
            if !this.is_encrypted || sops::is_sops(&entry.value) {
                let content = if !this.is_encrypted {
                    entry.value.to_vec().into()
                } else if this.trusted_signers.is_none() {
                    this.open_sops(&key, &entry.value)?
                } else {
                    return Err(sops::unsigned());
                };
                return Ok(Stored { key, revision, content, signers: Vec::new(), as_stored: entry.value });
            }
            let keyring = this.secret_keyring.as_ref().ok_or_else(|| this.no_secret_keyring())?;
            let opened = keyring.decrypt(&entry.value, &this.client.limits);
            let opened = opened.map_err(|error| sops::explain_plain_text(error, &entry.value))?;
            let verified = this.trusted_signers.as_ref().map(|trusted| opened.verify(&key, trusted)).transpose()?;
            let signers = verified.map_or_else(|| opened.claimed_signers(), |signer| vec![signer]);
            Ok(Stored { key, revision, signers, as_stored: entry.value, content: opened.into_document() })
        })
        .await
        .map_err(blame)
    }

    fn encryptor_of(&self, key: &str) -> Result<&Encryptor> {
        by_longest_prefix(&self.encryptors, key)
            .map(|(_, encryptor)| encryptor)
            .ok_or_else(|| needs("a public keyring"))
    }

    fn keyrings(&self) -> impl Iterator<Item = &Keyring> {
        self.secret_keyring.iter().chain(&self.known_keys).chain(&self.trusted_signers)
    }

    fn identify(&self, key: KeyName) -> KeyName {
        self.keyrings().fold(key, |key, keyring| keyring.identify(key))
    }
}

fn needs(what: &str) -> Error {
    Error::new(ErrorKind::Keyring, format!("this needs {what}")).with_remedy("give one, or work on plain text")
}
