//! From stored bytes to a tree: decrypt, parse, mark, and prepare for interpolation.

use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;

use keystrata_core::decrypt::{Decryptor, SignedAt, looks_encrypted};
use keystrata_core::format::{Format, ParseContext, Purpose};
use keystrata_core::internal::Layer;
use keystrata_core::{Error, ErrorKind, Level, Map, Place, Result, Value, View};

use super::{Context, Interpolation};
use crate::executor::guarded;
use crate::formats::{ciphertext_in_plain_source, is_fields, withhold_detail};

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

/// The builder methods for a field `options` of that type.
macro_rules! document_options {
    () => {
        /// Reads it in this format, whatever its extension.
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

        /// Ranks it at this level.
        pub fn level(mut self, level: $crate::Level) -> Self {
            self.options.level = Some(level);
            self
        }

        /// Decrypts it with the secret keyring in this file, and refuses it if it is not
        /// encrypted. Every value becomes secret. It needs the `pgp` or the `age` feature.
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

        /// Resolves `${…}` in its strings.
        pub fn interpolate(mut self, interpolation: $crate::source::Interpolation) -> Self {
            self.options.interpolation = Some(interpolation);
            self
        }
    };
}
pub(super) use document_options;

#[cfg(feature = "pgp")]
pub(super) fn keyring_decryptor(path: PathBuf) -> Result<Arc<dyn Decryptor>> {
    Ok(Arc::new(keystrata_pgp::PgpDecryptor::from_file(path)))
}

#[cfg(all(feature = "age", not(feature = "pgp")))]
pub(super) fn keyring_decryptor(path: PathBuf) -> Result<Arc<dyn Decryptor>> {
    Ok(Arc::new(keystrata_age::AgeDecryptor::from_file(path)))
}

#[cfg(not(any(feature = "age", feature = "pgp")))]
pub(super) fn keyring_decryptor(_: PathBuf) -> Result<Arc<dyn Decryptor>> {
    Err(crate::store::no_cipher())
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
    /// A document within a tree, which may be any value.
    Mounted(&'a dyn Format),
    /// A leaf of a tree.
    Text,
}

/// A tree and what it counts toward the limits.
#[derive(Clone)]
pub(super) struct Decoded {
    pub(super) tree: Value,
    pub(super) bytes: usize,
    pub(super) values: usize,
    /// When a trusted signer signed it.
    pub(super) signed_at: Option<SignedAt>,
}

pub(super) struct Decoder {
    pub(super) context: Arc<Context>,
    pub(super) format: Option<Arc<dyn Format>>,
    pub(super) level: Level,
    pub(super) decryptor: Option<Arc<dyn Decryptor>>,
    pub(super) encrypted: Encrypted,
    /// Whether its store gives secrets as plain text.
    pub(super) holds_secrets: bool,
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
            holds_secrets: false,
            profiles: options.profiles,
            interpolation: options.interpolation,
        })
    }

    /// Whether the same bytes can give another tree, because they refer to the world outside.
    pub(super) fn interpolates(&self) -> bool {
        self.interpolation.is_some()
    }

    /// Reads the keys again, and returns a number that changes when they do.
    pub(super) fn refresh_keys(&self) -> Result<u64> {
        self.decryptor.as_ref().map_or(Ok(0), |decryptor| guarded("a decryptor", || decryptor.refresh()))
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

    /// `name` is the stored key or the file's path.
    pub(super) fn decode(
        &self,
        name: &str,
        stored: &[u8],
        shape: &Shape<'_>,
        place: Place,
        parsing: &ParseContext<'_>,
    ) -> Result<Decoded> {
        guarded("a format, decryptor or resolver", || self.decode_unguarded(name, stored, shape, place, parsing))
    }

    fn decode_unguarded(
        &self,
        name: &str,
        stored: &[u8],
        shape: &Shape<'_>,
        place: Place,
        parsing: &ParseContext<'_>,
    ) -> Result<Decoded> {
        let limits = parsing.limits();
        let decryptor = self
            .decryptor
            .as_ref()
            .filter(|decryptor| self.encrypted == Encrypted::All || decryptor.recognises(stored));
        let (plaintext, signed_at) =
            decryptor.map(|decryptor| decryptor.decrypt_dated(name, stored, limits)).transpose()?.unzip();
        if plaintext.is_none() && (looks_encrypted(stored) || stored.starts_with(b"-----BEGIN PGP MESSAGE")) {
            return Err(ciphertext_in_plain_source());
        }
        let bytes = plaintext.as_deref().unwrap_or(stored);
        let is_secret = plaintext.is_some() || self.holds_secrets;
        limits.check_bytes(bytes.len())?;
        let parse = |format: &dyn Format| {
            if bytes.trim_ascii().is_empty() && matches!(place, Place::Store { .. }) {
                return Err(emptied());
            }
            let (source, rules) = (place.to_string(), &self.context.rules);
            let purpose = Purpose {
                source: Some(&source),
                is_known: false,
                profiles: &self.profiles,
                case: rules.case,
                delimiter: Some(&rules.delimiter),
                is_interpolated: self.interpolates(),
            };
            format
                .parse(bytes, &parsing.for_purpose(purpose))
                .map_err(|error| if is_secret { withhold_detail(error, format.name()) } else { error })
        };
        let tree = match shape {
            _ if self.holds_secrets && is_fields(stored) => parse(&*self.context.formats.named("json")?)?,
            Shape::Document => self.parse_document(name, parse)?,
            Shape::Mounted(format) => parse(*format)?,
            Shape::Text => text_leaf(bytes)?,
        };
        let values = tree.check_limits(limits)?;
        let mut tree = if is_secret { tree.into_secret() } else { tree }.placed(place.clone());
        if let Some(interpolation) = &self.interpolation {
            interpolation.compile(&mut tree, &place, &self.context)?;
        }
        Ok(Decoded { tree, bytes: bytes.len(), values, signed_at: signed_at.flatten() })
    }

    fn parse_document(&self, name: &str, parse: impl Fn(&dyn Format) -> Result<Value>) -> Result<Value> {
        let Some(format) = self.format.clone().or_else(|| self.context.formats.implied_by(name)) else {
            let remedy = "give it an extension such as `.yaml`, or set its format with `.format(\"yaml\")`";
            let unknown = || {
                Error::new(ErrorKind::Parse, "its format is not known, and it is not a JSON object").with_remedy(remedy)
            };
            return match parse(&*self.context.formats.named("json")?) {
                Ok(tree) if tree.as_map().is_some() => Ok(tree),
                Err(error) if error.kind() == ErrorKind::Limit || error == emptied() => Err(error),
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

pub(crate) fn require_map(tree: Value) -> Result<Value> {
    match tree.view() {
        View::Map(_) => Ok(tree),
        other => Err(Error::new(ErrorKind::Parse, format!("the document is {}, not a map", other.kind_name()))
            .with_remedy("put its values under keys")),
    }
}

/// An empty value is far more often a failed write than a wish to clear every setting.
pub(super) fn emptied() -> Error {
    Error::new(ErrorKind::Parse, "the document is empty")
        .with_remedy("to clear it on purpose, leave `{}` or a comment in it")
}

/// The line end that `echo` or an editor adds to a single line is not part of the value.
pub(super) fn text_leaf(bytes: &[u8]) -> Result<Value> {
    let not_text = |_| {
        Error::new(ErrorKind::Parse, "the value is not UTF-8 text")
            .with_remedy("store binary data as base64, or outside this tree")
    };
    let text = std::str::from_utf8(bytes).map_err(not_text)?.trim_start_matches('\u{feff}');
    let line = text.strip_suffix('\n').filter(|line| !line.contains('\n'));
    Ok(Value::text(line.map_or(text, |line| line.strip_suffix('\r').unwrap_or(line))))
}

pub(super) fn empty_tree() -> Value {
    Map::new().into()
}
