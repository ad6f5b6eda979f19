//! Day-two work on stored documents: encrypted and signed writes, safe edits, diffs and key
//! rotation. The `keystrata` binary is a front for this module. Its methods need a tokio runtime.

mod inspect;
mod rotate;

use std::fmt;
use std::sync::Arc;

use keystrata_core::decrypt::{Plaintext, looks_encrypted};
use keystrata_core::format::{Format, ParseContext};
use keystrata_core::internal::{Rules, diff};
use keystrata_core::provider::{Condition, Entry, Revision};
use keystrata_core::{Error, ErrorKind, KeyPath, PathChange, Result, Value, View};
use keystrata_io::blocking;
use keystrata_pgp::{Encryptor, KeyName, Keyring, Signer};

pub use self::inspect::Inspection;
pub use self::rotate::{Rotated, Rotation, RotationOutcome};
use crate::formats::{Formats, ciphertext_in_plain_source, edit_document, withhold_detail};
use crate::store::StoreClient;

/// How often a change is made again on top of another writer's.
const SWAP_ATTEMPTS: usize = 25;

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
    encryptor: Option<Encryptor>,
    secret_keyring: Option<Keyring>,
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
    /// Its key.
    pub key: String,
    /// Its revision.
    pub revision: Revision,
    /// Its bytes, decrypted.
    pub content: Plaintext,
    /// Who it says signed it. With trusted signers set, the one who was verified.
    pub signers: Vec<Signer>,
    recipients: Vec<KeyName>,
}

impl fmt::Debug for Stored {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "Stored({:?}, revision {})", self.key, self.revision)
    }
}

/// Refuses a new path that could be made only by turning a value on the way to it into a map.
fn check_parents(tree: &Value, path: &KeyPath, rules: &Rules) -> Result<()> {
    let find = |path: &KeyPath| rules.respell(tree, path).map(|path| tree.get_path(&path));
    if find(path)?.is_some() {
        return Ok(());
    }
    for (depth, segment) in path.segments().enumerate() {
        let parent = path.prefix(depth);
        match find(&parent)?.map(Value::view) {
            None | Some(View::Null | View::Map(_)) => {}
            Some(View::List(_)) if segment.parse::<usize>().is_ok() => {}
            Some(lost) => {
                return Err(Error::new(ErrorKind::Type, format!("it is {}, and would be lost", lost.kind_name()))
                    .at_key(parent)
                    .with_remedy("nothing was stored; check the path, or use `Documents::force`"));
            }
        }
    }
    Ok(())
}

impl Documents {
    /// Documents that are stored as they are.
    pub fn plain(client: StoreClient) -> Self {
        Self {
            client,
            is_encrypted: false,
            encryptor: None,
            secret_keyring: None,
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

    /// Encrypts, and perhaps signs, with this.
    pub fn encryptor(self, encryptor: Encryptor) -> Self {
        Self { is_encrypted: true, encryptor: Some(encryptor), ..self }
    }

    /// Decrypts with this, which must be unlocked.
    pub fn secret_keyring(self, keyring: Keyring) -> Self {
        Self { is_encrypted: true, secret_keyring: Some(keyring), ..self }
    }

    /// Reads only what a holder in this keyring signed for its key.
    pub fn trusted_signers(self, keyring: Keyring) -> Self {
        Self { is_encrypted: true, trusted_signers: Some(keyring), ..self }
    }

    /// Takes documents to be in this format, whatever their keys' extensions.
    pub fn format(self, name: &str) -> Self {
        Self { format: Some(name.to_owned()), ..self }
    }

    /// Knows these formats, in place of the built-in ones.
    pub fn formats(self, formats: Formats) -> Self {
        Self { formats, ..self }
    }

    /// Writes only documents that satisfy `schema`.
    #[cfg(feature = "schema")]
    pub fn schema(self, schema: crate::schema::Schema) -> Self {
        Self { schema: Some(schema), ..self }
    }

    /// Writes a document that does not parse, lets [`replace`](Self::replace) drop a signature,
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

    /// Decrypts an entry, and checks its signature if there are trusted signers.
    pub async fn open(&self, entry: Entry) -> Result<Stored> {
        let (this, blame) = (self.clone(), self.client.blame(&entry.key));
        blocking(move || {
            let (key, revision) = (entry.key, entry.revision);
            if !this.is_encrypted {
                return Ok(Stored {
                    key,
                    revision,
                    content: entry.value.to_vec().into(),
                    signers: Vec::new(),
                    recipients: Vec::new(),
                });
            }
            let opened =
                this.needed(&this.secret_keyring, "a secret keyring")?.decrypt(&entry.value, &this.client.limits)?;
            let verified = this.trusted_signers.as_ref().map(|trusted| opened.verify(&key, trusted)).transpose()?;
            let signers = verified.map_or_else(|| opened.claimed_signers(), |signer| vec![signer]);
            Ok(Stored {
                key,
                revision,
                signers,
                recipients: keystrata_pgp::recipients(&entry.value)?,
                content: opened.into_document(),
            })
        })
        .await
        .map_err(blame)
    }

    fn needed<'a, T>(&self, part: &'a Option<T>, what: &str) -> Result<&'a T> {
        part.as_ref().ok_or_else(|| {
            Error::new(ErrorKind::Keyring, format!("this needs {what}")).with_remedy("give one, or work on plain text")
        })
    }

    fn format_of(&self, key: &str) -> Result<Option<Arc<dyn Format>>> {
        self.format.as_ref().map_or(Ok(self.formats.implied_by(key)), |name| self.formats.named(name).map(Some))
    }

    fn format_or_json(&self, key: &str) -> Result<Arc<dyn Format>> {
        self.format_of(key)?.map_or_else(|| self.formats.named("json"), Ok)
    }

    fn parse(&self, format: &dyn Format, document: &[u8]) -> Result<Value> {
        if looks_encrypted(document) {
            return Err(ciphertext_in_plain_source().with_remedy(
                "give the document itself, not its stored form; to move ciphertext, use `store::CopyJob`",
            ));
        }
        let tree = format.parse(document, &ParseContext::new(self.client.limits));
        let tree =
            tree.map_err(|error| if self.is_encrypted { withhold_detail(error, format.name()) } else { error })?;
        tree.check_limits(&self.client.limits)?;
        Ok(if self.is_encrypted { tree.into_secret() } else { tree })
    }

    /// Checks that `document` parses in the format that `key` names, and satisfies the schema.
    /// A key that names no format may hold anything, as a leaf of a tree does.
    pub fn check(&self, key: &str, document: &[u8]) -> Result<()> {
        let check = || {
            self.client.limits.check_bytes(document.len())?;
            #[cfg(feature = "schema")]
            if let Some(schema) = &self.schema {
                return schema.check(&self.parse(&*self.format_or_json(key)?, document)?);
            }
            let Some(format) = self.format_of(key)?.filter(|_| !self.is_forced) else { return Ok(()) };
            let parsed = if document.trim_ascii().is_empty() {
                Err(Error::new(ErrorKind::Parse, "the document is empty"))
            } else {
                self.parse(&*format, document)
            };
            if parsed.as_ref().is_ok_and(|tree| tree.as_map().is_none()) {
                tracing::warn!("{key} does not hold a map, so it can be read only as a leaf of a tree");
            }
            parsed.map(drop).map_err(|error| {
                if error.kind() == ErrorKind::Parse {
                    error.with_remedy("nothing was stored; correct it, or use `Documents::force`")
                } else {
                    error
                }
            })
        };
        check().map_err(self.client.blame(key))
    }

    /// The bytes that would be stored under `key` for `document`. Nothing is checked.
    pub async fn seal(&self, key: &str, document: &[u8]) -> Result<Vec<u8>> {
        if !self.is_encrypted {
            return Ok(document.to_vec());
        }
        let (encryptor, key, document) = (
            self.needed(&self.encryptor, "a public keyring")?.clone(),
            key.to_owned(),
            Plaintext::from(document.to_vec()),
        );
        blocking(move || encryptor.encrypt(&key, &document)).await
    }

    /// [Checks](Self::check), encrypts and stores `document`.
    pub async fn write(&self, key: &str, document: &[u8], condition: Condition) -> Result<Revision> {
        self.check(key, document)?;
        self.client.put(key, self.seal(key, document).await?, condition).await
    }

    /// Checks that replacing `old` would not strip its signature, or turn ciphertext into text.
    pub fn check_replaceable(&self, old: &Stored) -> Result<()> {
        let signs = self.encryptor.as_ref().is_some_and(|encryptor| encryptor.signer().is_some());
        let refusal = match old.signers.first() {
            _ if self.is_forced => return Ok(()),
            _ if !self.is_encrypted && looks_encrypted(&old.content) => ciphertext_in_plain_source(),
            Some(signer) if !signs => Error::new(
                ErrorKind::Untrusted,
                format!("the value is signed by {}, and would no longer be", signer.key),
            )
            .with_remedy("sign it with `Encryptor::signed_by`, or drop the signature with `Documents::force`"),
            _ => return Ok(()),
        };
        Err(self.client.blame(&old.key)(refusal))
    }

    /// Stores `document` in place of `old`, unless that has changed since it was read.
    pub async fn replace(&self, old: &Stored, document: &[u8]) -> Result<Revision> {
        self.check_replaceable(old)?;
        let revision = self.write(&old.key, document, Condition::Revision(old.revision)).await?;
        let recipients = self.encryptor.as_ref().map(Encryptor::recipients).unwrap_or_default();
        for dropped in old.recipients.iter().filter(|recipient| !recipients.contains(recipient)) {
            tracing::warn!("{} is no longer encrypted to {dropped}, who is not in the public keyring", old.key);
        }
        Ok(revision)
    }

    /// Sets one path of a stored document from `text`, keeping its comments and order. A missing
    /// document is created, and another writer's change is kept.
    ///
    /// `text` is read as JSON if it is JSON, unless it replaces a string.
    pub async fn set_path(&self, key: &str, path: &str, text: &str, condition: Condition) -> Result<Revision> {
        let rules = Rules { limits: self.client.limits, ..Rules::default() };
        let (format, parsed_path) = (self.format_or_json(key)?, rules.parse_path(path)?);
        for _ in 0..SWAP_ATTEMPTS {
            let old = match self.client.find(key).await? {
                entry if !condition.admits(entry.as_ref().map(|entry| entry.revision)) => {
                    return Err(self.client.blame(key)(condition.conflict(key)));
                }
                Some(entry) => Some(self.open(entry).await?),
                None => None,
            };
            let edit = |original: &[u8]| {
                let tree = self.parse(&*format, original)?;
                if !self.is_forced {
                    check_parents(&tree, &parsed_path, &rules)?;
                }
                let replaces_string = rules.find(&tree, path)?.is_some_and(|old| old.as_str().is_some());
                let as_json = self
                    .formats
                    .parse("json", text.as_bytes())
                    .ok()
                    .filter(|value| !text.trim().is_empty() && (!replaces_string || value.as_str().is_some()));
                edit_document(&*format, original, &parsed_path, Some(&as_json.unwrap_or_else(|| text.into())), &rules)
                    .map(Plaintext::from)
            };
            let document = edit(old.as_ref().map_or(&[], |old| &old.content)).map_err(self.client.blame(key))?;
            let outcome = match &old {
                Some(old) => self.replace(old, &document).await,
                None => self.write(key, &document, Condition::Absent).await,
            };
            if !outcome.as_ref().is_err_and(|error| error.kind() == ErrorKind::Conflict) {
                return outcome;
            }
        }
        Err(self.client.blame(key)(Condition::Always.conflict(key)))
    }

    /// What storing `document` in place of `old` would change, path by path. If documents are
    /// encrypted, the values on both sides are secret.
    pub fn diff(&self, old: &Stored, document: &[u8]) -> Result<Vec<PathChange>> {
        let tree = |bytes: &[u8]| match (self.format_of(&old.key)?, self.parse(&*self.format_or_json(&old.key)?, bytes))
        {
            // With no format, what is not JSON is compared as one piece of text.
            (None, Err(error)) if error.kind() == ErrorKind::Parse => {
                let text = Value::text(&String::from_utf8_lossy(bytes));
                Ok(if self.is_encrypted { text.into_secret() } else { text })
            }
            (_, parsed) => parsed,
        };
        Ok(diff(
            &KeyPath::root(),
            Some(&tree(&old.content).map_err(self.client.blame(&old.key))?),
            Some(&tree(document)?),
        ))
    }
}
