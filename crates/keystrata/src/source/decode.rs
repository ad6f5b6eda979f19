//! Turns stored bytes into a tree: it decrypts, parses, marks secrets, and prepares for interpolation.

use std::collections::HashMap;
use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;

use keystrata_core::decrypt::{Decryptor, Plaintext, SignedAt};
use keystrata_core::format::{Format, ParseContext, Purpose};
use keystrata_core::internal::{Ciphertext, Layer, text};
use keystrata_core::provider::{Entry, Facts};
use keystrata_core::{Error, ErrorKind, Level, Limits, Map, Place, Result, Value, View};
use keystrata_crypto::{KeyringDecryptor, require_cipher};

use super::{Context, Interpolation};
use crate::executor::guarded;
use crate::formats::{ciphertext_in_plain_source, is_fields, sops, withhold_detail};

/// The options that every source of documents has.
#[derive(Clone, Default)]
pub(super) struct DocumentOptions {
    pub(super) format: Option<String>,
    pub(super) level: Option<Level>,
    pub(super) profiles: Vec<String>,
    pub(super) decryptor: Option<Result<Arc<dyn Decryptor>>>,
    pub(super) interpolation: Option<Interpolation>,
}

impl fmt::Debug for DocumentOptions {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Options")
            .field("format", &self.format)
            .field("encrypted", &self.decryptor.is_some())
            .finish_non_exhaustive()
    }
}

/// Defines the builder methods for a field `options` of the type `DocumentOptions`.
macro_rules! document_options {
    () => {
        /// Reads the source in this format, whatever its extension.
        pub fn format(mut self, name: &str) -> Self {
            self.options.format = Some(name.to_owned());
            self
        }

        /// Turns on a profile, and with it each document of a YAML or properties text that names it
        /// as Spring does. Each call adds one more.
        ///
        /// A [`File`](crate::source::File) also lays `app.prod.yaml` over `app.yaml`, for the profile
        /// `prod`, if there is such a file. In a folder, each file gets its own overlay.
        pub fn profile(mut self, profile: &str) -> Self {
            self.options.profiles.push(profile.to_owned());
            self
        }

        /// Ranks the source at this level.
        pub fn level(mut self, level: $crate::Level) -> Self {
            self.options.level = Some(level);
            self
        }

        /// Decrypts the source with the secret keyring in this file, and refuses it if it is not encrypted. Every value
        /// becomes secret, except what a sops document has in clear. This needs the `pgp`, `age` or `sops` feature.
        pub fn keyring(mut self, secret_keyring: impl Into<std::path::PathBuf>) -> Self {
            self.options.decryptor = Some($crate::source::decode::keyring_decryptor(secret_keyring.into()));
            self
        }

        /// Like [`keyring`](Self::keyring), with a decryptor that has a passphrase or trusted
        /// signers, or is your own.
        pub fn decryptor(mut self, decryptor: impl $crate::decrypt::Decryptor) -> Self {
            self.options.decryptor = Some(Ok(std::sync::Arc::new(decryptor)));
            self
        }

        /// Resolves `${…}` in the source's strings.
        pub fn interpolate(mut self, interpolation: $crate::source::Interpolation) -> Self {
            self.options.interpolation = Some(interpolation);
            self
        }
    };
}
pub(super) use document_options;

pub(super) fn keyring_decryptor(path: PathBuf) -> Result<Arc<dyn Decryptor>> {
    require_cipher()?;
    Ok(Arc::new(KeyringDecryptor::from_file(path)))
}

/// Which stored values a secure source insists on decrypting.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) enum Encrypted {
    #[default]
    All,
    Recognised,
}

/// What a stored value is expected to be.
pub(super) enum Shape<'a> {
    /// A whole configuration, whose name may imply its format.
    Document,
    /// A configuration beneath a path of the program's choosing, where it may also be a list.
    Part,
    /// A document within a tree, which may be any value.
    Mounted(&'a dyn Format),
    /// A leaf of a tree.
    Text,
}

#[derive(Clone, Copy, PartialEq)]
enum Secrecy {
    Plain,
    Secret,
}

/// The stored value that is being decoded, and what it is read as.
#[derive(Clone, Copy)]
struct Subject<'a> {
    name: &'a str,
    shape: &'a Shape<'a>,
    place: &'a Place,
    parsing: &'a ParseContext<'a>,
}

/// A document, and when a trusted signer signed it.
pub(super) type Decrypted = (Plaintext, Option<SignedAt>);

/// A stored value.
pub(super) struct StoredValue<'a> {
    pub(super) bytes: &'a [u8],
    /// Whether the store has marked the value as a secret.
    pub(super) is_secret: bool,
    /// What [`Decoder::decrypt_ahead`] gave for the value.
    pub(super) decrypted: Option<Result<Decrypted>>,
}

/// A tree and what it counts toward the limits.
#[derive(Clone)]
pub(super) struct Decoded {
    pub(super) tree: Value,
    pub(super) bytes: usize,
    pub(super) values: usize,
    /// When a trusted signer signed the value.
    pub(super) signed_at: Option<SignedAt>,
}

pub(super) struct Decoder {
    pub(super) context: Arc<Context>,
    pub(super) format: Option<Arc<dyn Format>>,
    pub(super) level: Level,
    pub(super) decryptor: Option<Arc<dyn Decryptor>>,
    pub(super) encrypted: Encrypted,
    /// What the store says of the key or tree.
    pub(super) facts: Facts,
    pub(super) profiles: Vec<String>,
    interpolation: Option<Interpolation>,
}

impl Decoder {
    pub(super) fn new(options: DocumentOptions, usual_level: Level, context: &Arc<Context>) -> Result<Self> {
        Ok(Self {
            context: context.clone(),
            format: options.format.map(|name| context.formats.named(&name)).transpose()?,
            level: options.level.unwrap_or(usual_level),
            decryptor: options.decryptor.transpose()?,
            encrypted: Encrypted::All,
            facts: Facts::default(),
            profiles: options.profiles,
            interpolation: options.interpolation,
        })
    }

    /// Whether decoding may wait for a key, the world outside or a format of the program's own.
    pub(super) fn may_wait(&self) -> bool {
        self.decryptor.is_some() || self.interpolates() || self.context.formats.has_custom()
    }

    /// Whether the same bytes can give another tree, because they refer to the world outside.
    pub(super) fn interpolates(&self) -> bool {
        self.interpolation.is_some()
    }

    /// Reads the keys again, and returns a number that changes when they do.
    pub(super) fn refresh_keys(&self) -> Result<u64> {
        match &self.decryptor {
            Some(decryptor) => guarded("a decryptor", || decryptor.refresh()),
            None => Ok(0),
        }
    }

    pub(super) fn key_files(&self) -> Vec<PathBuf> {
        self.decryptor.iter().flat_map(|decryptor| decryptor.key_files()).collect()
    }

    pub(super) fn layer(&self, name: Arc<str>, tree: Value) -> Layer {
        Layer { interpolated: self.interpolates(), ..Layer::new(name, self.level, tree) }
    }

    pub(super) fn remote_context(&self) -> ParseContext<'static> {
        ParseContext::new(self.context.rules.limits)
    }

    /// Decodes one value. `name` is the stored key or the file's path.
    pub(super) fn decode(
        &self,
        name: &str,
        stored: &[u8],
        shape: &Shape<'_>,
        place: Place,
        parsing: &ParseContext<'_>,
    ) -> Result<Decoded> {
        self.decode_stored(
            name,
            StoredValue { bytes: stored, is_secret: false, decrypted: None },
            shape,
            place,
            parsing,
        )
    }

    pub(super) fn decode_stored(
        &self,
        name: &str,
        stored: StoredValue<'_>,
        shape: &Shape<'_>,
        place: Place,
        parsing: &ParseContext<'_>,
    ) -> Result<Decoded> {
        guarded("a format, decryptor or resolver", || self.decode_unguarded(name, stored, shape, place, parsing))
    }

    /// Takes the first step of decoding for many leaves together, and returns the outcomes by key.
    /// Whatever it leaves out is decrypted when it is decoded.
    pub(super) fn decrypt_ahead(&self, leaves: &[&Entry], limits: &Limits) -> HashMap<String, Result<Decrypted>> {
        let Some(decryptor) = &self.decryptor else { return HashMap::new() };
        let decrypt = || {
            let is_encrypted =
                |leaf: &&&Entry| self.decryptor_for(&leaf.value).is_some() && !sops::is_sops(&leaf.value);
            let batch: Vec<(&str, &[u8])> =
                leaves.iter().filter(is_encrypted).map(|leaf| (&*leaf.key, &leaf.value[..])).collect();
            let outcomes = if batch.len() > 1 { decryptor.decrypt_batch(&batch, limits) } else { Vec::new() };
            Ok(batch.into_iter().map(|(key, _)| key.to_owned()).zip(outcomes).collect())
        };
        // A decryptor that panics does so again for one leaf, which is then named.
        guarded("a decryptor", decrypt).unwrap_or_default()
    }

    fn decryptor_for(&self, stored: &[u8]) -> Option<&dyn Decryptor> {
        self.decryptor.as_deref().filter(|keys| self.encrypted == Encrypted::All || keys.recognises(stored))
    }

    fn decode_unguarded(
        &self,
        name: &str,
        StoredValue { bytes: stored, is_secret, decrypted }: StoredValue<'_>,
        shape: &Shape<'_>,
        place: Place,
        parsing: &ParseContext<'_>,
    ) -> Result<Decoded> {
        let source = place.to_string();
        let rules = &self.context.rules;
        let mut purpose = Purpose::default();
        purpose.source = Some(&source);
        purpose.profiles = &self.profiles;
        purpose.case = rules.case;
        purpose.delimiter = Some(&rules.delimiter);
        purpose.is_interpolated = self.interpolates();
        let parsing = &parsing.for_purpose(purpose);
        let subject = Subject { name, shape, place: &place, parsing };
        let sops_keys = self.decryptor.as_deref().filter(|keys| keys.opens_data_keys());
        let decryptor = self.decryptor_for(stored);
        let is_secret = is_secret || self.facts.is_secret;
        let secrecy = if is_secret { Secrecy::Secret } else { Secrecy::Plain };
        let mut signed_at = None;
        let document_keys = if sops_keys.is_some() && sops::is_sops(stored) { sops_keys } else { None };
        let (tree, bytes) = match (document_keys, decryptor) {
            (Some(keys), _) if keys.checks_signatures() => return Err(sops::unsigned()),
            (Some(keys), _) => (self.open_sops(stored, keys, &subject)?, stored.len()),
            (None, Some(decryptor)) => {
                let opened = decrypted.unwrap_or_else(|| decryptor.decrypt_dated(name, stored, parsing.limits()));
                let (plaintext, date) = opened.map_err(|error| sops::explain_plain_text(error, stored))?;
                signed_at = date;
                // `Documents::write` encrypts whatever it is given, a sops document too.
                let tree = match sops_keys {
                    Some(keys) if !matches!(shape, Shape::Text) && sops::is_sops(&plaintext) => {
                        self.open_sops(&plaintext, keys, &subject)?.into_secret()
                    }
                    _ => self.parse(&plaintext, Secrecy::Secret, &subject)?,
                };
                (tree, plaintext.len())
            }
            (None, None) if Ciphertext::of(stored).is_some() => {
                return Err(ciphertext_in_plain_source());
            }
            (None, None) if self.facts.has_fields && is_fields(stored) => {
                let json = self.context.formats.named("json")?;
                (self.parse(stored, secrecy, &Subject { shape: &Shape::Mounted(&*json), ..subject })?, stored.len())
            }
            (None, None) => (self.parse(stored, secrecy, &subject)?, stored.len()),
        };
        let values = tree.check_limits(parsing.limits())?;
        let mut tree = if is_secret { tree.into_secret() } else { tree }.placed(place.clone());
        if let Some(interpolation) = &self.interpolation {
            interpolation.compile(&mut tree, &place, &self.context)?;
        }
        Ok(Decoded { tree, bytes, values, signed_at })
    }

    fn open_sops(&self, stored: &[u8], keys: &dyn Decryptor, subject: &Subject<'_>) -> Result<Value> {
        let name = sops::inner_name(subject.name);
        let limits = subject.parsing.limits();
        let format = self.format.clone().or_else(|| self.context.formats.implied_by(subject.name));
        let opened = sops::open(stored, keys, format.as_deref(), limits)?;
        if !matches!(subject.shape, Shape::Text)
            && let Some(tree) = opened.tree(subject.parsing)?
        {
            return Ok(tree);
        }
        match self.parse(&opened.text(limits)?, Secrecy::Secret, &Subject { name, ..*subject }) {
            Err(error) if error.kind() == ErrorKind::Parse && error.position().is_some() => {
                Err(error.with_remedy("correct it with `sops edit`"))
            }
            parsed => parsed,
        }
    }

    fn parse(&self, bytes: &[u8], secrecy: Secrecy, subject: &Subject<'_>) -> Result<Value> {
        let Subject { name, shape, place, parsing } = *subject;
        parsing.limits().check_bytes(bytes.len())?;
        let parse = |format: &dyn Format| {
            if bytes.trim_ascii().is_empty() && matches!(place, Place::Store { .. }) {
                return Err(emptied());
            } else if format.refuses_sops() {
                refuse_sops(bytes, place)?;
            }
            let parsed = format.parse(bytes, parsing);
            parsed
                .map_err(|error| if secrecy == Secrecy::Secret { withhold_detail(error, format.name()) } else { error })
        };
        let tree = match shape {
            Shape::Document => self.parse_document(name, parse)?,
            Shape::Part => match self.format.clone().or_else(|| self.context.formats.implied_by(name)) {
                Some(format) => parse(&*format)?,
                None => self.parse_document(name, parse)?,
            },
            Shape::Mounted(format) => parse(*format)?,
            Shape::Text if self.decryptor.is_none() => refuse_sops(bytes, place).and_then(|()| text_leaf(bytes))?,
            Shape::Text => text_leaf(bytes)?,
        };
        // A format of the program's own may give a tree that is too deep to walk.
        if secrecy == Secrecy::Secret {
            tree.check_limits(parsing.limits()).map(|_| tree.into_secret())
        } else {
            Ok(tree)
        }
    }

    fn parse_document(&self, name: &str, parse: impl Fn(&dyn Format) -> Result<Value>) -> Result<Value> {
        let Some(format) = self.format.clone().or_else(|| self.context.formats.implied_by(name)) else {
            let remedy = "give it an extension such as `.yaml`, or set its format with `.format(\"yaml\")`";
            let unknown = || {
                Error::new(ErrorKind::Parse, "its format is not known, and it is not a JSON object").with_remedy(remedy)
            };
            return match parse(&*self.context.formats.named("json")?) {
                Ok(tree) if tree.as_map().is_some() => Ok(tree),
                Err(error)
                    if matches!(error.kind(), ErrorKind::Limit | ErrorKind::EncryptionMismatch)
                        || error == emptied() =>
                {
                    Err(error)
                }
                Err(error) => Err(error.position().map_or_else(unknown, |position| unknown().at_position(position))),
                Ok(_) => Err(unknown()),
            };
        };
        let tree = parse(&*format)?;
        if format.name() == "hocon" && tree.children().count() == 1 && tree.as_map().is_none() {
            let message =
                "the document is a list, not a map: `.conf` means HOCON, and this looks like a section of INI";
            return Err(Error::new(ErrorKind::Parse, message).with_remedy("set its format with `.format(\"ini\")`"));
        }
        require_map(tree)
    }
}

fn refuse_sops(bytes: &[u8], place: &Place) -> Result<()> {
    if sops::has_values(bytes) {
        if sops::is_sops(bytes) {
            return Err(sops::in_plain_source());
        }
        tracing::warn!("{place} has values that sops encrypted, but not its metadata, so they are read as they stand");
    }
    Ok(())
}

pub(crate) fn require_map(tree: Value) -> Result<Value> {
    match tree.view() {
        View::Map(_) => Ok(tree),
        other => Err(Error::new(ErrorKind::Parse, format!("the document is {}, not a map", other.kind_name()))
            .with_remedy("put its values under keys")),
    }
}

/// The error for an empty value, which is far more often a failed write than a wish to clear every setting.
pub(super) fn emptied() -> Error {
    Error::new(ErrorKind::Parse, "the document is empty")
        .with_remedy("to clear it on purpose, leave `{}` or a comment in it")
}

/// Reads a leaf as text. The line end that `echo` or an editor adds to a single line is not part of the value.
pub(super) fn text_leaf(bytes: &[u8]) -> Result<Value> {
    let not_text = |_| {
        Error::new(ErrorKind::Parse, "the value is not UTF-8 text")
            .with_remedy("store binary data as base64, or outside this tree")
    };
    let text = text::utf8(bytes).map_err(not_text)?;
    let line = text.strip_suffix('\n').filter(|line| !line.contains('\n'));
    Ok(Value::text(line.map_or(text, |line| line.strip_suffix('\r').unwrap_or(line))))
}

pub(super) fn empty_tree() -> Value {
    Map::new().into()
}
