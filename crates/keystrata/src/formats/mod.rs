//! The formats that are known, by name and by extension.

mod edit;
mod errors;
pub(crate) mod sops;

use std::fmt;
use std::path::Path;
use std::sync::Arc;

use keystrata_core::format::{Format, ParseContext};
use keystrata_core::internal::MASK;
use keystrata_core::{Error, ErrorKind, Limits, Map, Result, Value, View};

pub(crate) use self::edit::edit_document;
pub(crate) use self::edit::{edit_in_context, known_document};
use self::errors::writer;
pub(crate) use self::errors::{ciphertext_in_plain_source, withhold_detail};

/// A set of formats. The default holds the built-in ones.
///
/// ```
/// let formats = keystrata::format::Formats::default();
/// let tree = formats.parse("yaml", b"port: 80")?;
/// assert_eq!(formats.write("toml", &tree)?, b"port = 80\n");
/// # Ok::<(), keystrata::Error>(())
/// ```
#[derive(Clone)]
pub struct Formats(Registered);

#[derive(Clone)]
struct Registered {
    all: Vec<Arc<dyn Format>>,
    /// Whether the program has registered a format of its own.
    has_custom: bool,
}

impl Default for Formats {
    fn default() -> Self {
        Self(Registered { all: keystrata_formats::builtin(), has_custom: false })
    }
}

impl fmt::Debug for Formats {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_list().entries(self.names()).finish()
    }
}

impl Formats {
    /// Adds a format. It takes over any name or extension that is in use.
    pub fn register(&mut self, format: impl Format) {
        self.0.all.push(Arc::new(format));
        self.0.has_custom = true;
    }

    pub(crate) fn has_custom(&self) -> bool {
        self.0.has_custom
    }

    /// The name of each format.
    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.0.all.iter().map(|format| format.name())
    }

    /// The format with this name or extension, in any case.
    ///
    /// # Errors
    /// No format has this name or extension.
    pub fn named(&self, name: &str) -> Result<Arc<dyn Format>> {
        let by_name = self.0.all.iter().rfind(|format| format.name().eq_ignore_ascii_case(name)).cloned();
        by_name.or_else(|| self.by_extension(name)).ok_or_else(|| {
            Error::new(ErrorKind::Usage, format!("there is no format `{name}`"))
                .with_remedy(format!("use one of {}", self.names().collect::<Vec<_>>().join(", ")))
        })
    }

    /// The format that a file name or key implies by its extension. A last `.gpg`, `.pgp`,
    /// `.asc` or `.age` is passed over, and `.env.local` is dotenv.
    pub fn implied_by(&self, name: &str) -> Option<Arc<dyn Format>> {
        let name = name.rsplit(['/', '\\']).next().unwrap_or(name);
        let is_encryption =
            |extension: &&str| ["gpg", "pgp", "asc", "age"].iter().any(|known| known.eq_ignore_ascii_case(extension));
        let extension = name.split_once('.')?.1.rsplit('.').find(|extension| !is_encryption(extension))?;
        let format = self.by_extension(extension);
        if format.is_none() && name.starts_with(".env.") { self.by_extension("env") } else { format }
    }

    pub(crate) fn of_file(&self, path: &Path) -> Result<Arc<dyn Format>> {
        self.implied_by(&path.to_string_lossy()).ok_or_else(|| {
            Error::new(ErrorKind::Usage, "the name implies no format")
                .in_source(path.display())
                .with_remedy("give it an extension such as `.yaml`")
        })
    }

    pub(crate) fn extensions(&self) -> impl Iterator<Item = &str> {
        self.0.all.iter().flat_map(|format| format.extensions().iter().copied())
    }

    pub(crate) fn by_extension(&self, extension: &str) -> Option<Arc<dyn Format>> {
        self.0
            .all
            .iter()
            .rfind(|format| format.extensions().iter().any(|known| known.eq_ignore_ascii_case(extension)))
            .cloned()
    }

    /// Parses a document, within the default limits.
    ///
    /// # Errors
    /// The format is unknown, or the document does not parse.
    pub fn parse(&self, format: &str, bytes: &[u8]) -> Result<Value> {
        let limits = Limits::default();
        let tree = self.named(format)?.parse(bytes, &ParseContext::new(limits))?;
        tree.check_limits(&limits).map(|_| tree)
    }

    /// Writes a tree. Secrets come out as `<secret>`, unless the tree is [revealed](Value::revealed).
    ///
    /// # Errors
    /// The format is unknown, or cannot hold something in the tree.
    pub fn write(&self, format: &str, tree: &Value) -> Result<Vec<u8>> {
        writer(&*self.named(format)?)?.write(&masked(tree))
    }
}

fn masked(value: &Value) -> Value {
    if !value.contains_secret() {
        return value.clone();
    }
    match value.view() {
        View::Map(map) => map.iter().map(|(key, child)| (key, masked(child))).collect::<Map>().into(),
        View::List(items) => items.iter().map(masked).collect::<Vec<_>>().into(),
        _ => MASK.into(),
    }
}

/// Reads a file that a document includes. A name without an extension may be that of a folder too, which counts as
/// absent.
pub(crate) fn read_included(file: &Path, limits: &Limits) -> Result<Option<Vec<u8>>> {
    if file.is_dir() { Ok(None) } else { read_plain(file, limits) }
}

/// Reads a file that comes along with a source, and is never decrypted.
pub(crate) fn read_plain(file: &Path, limits: &Limits) -> Result<Option<Vec<u8>>> {
    match keystrata_io::files::read_optional(file, limits)? {
        Some(bytes) if sops::is_sops(&bytes) => Err(sops::in_plain_source().in_source(file.display())),
        bytes => Ok(bytes),
    }
}

/// Whether a value from a store of secrets is their fields, whatever its key's extension.
pub(crate) fn is_fields(value: &[u8]) -> bool {
    value.trim_ascii_start().starts_with(b"{") && serde_json::from_slice::<serde::de::IgnoredAny>(value).is_ok()
}
