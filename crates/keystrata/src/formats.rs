//! The formats that are known, by name and by extension.

use std::fmt;
use std::sync::Arc;

use keystrata_core::decrypt::looks_encrypted;
use keystrata_core::format::{Format, FormatWriter, ParseContext};
use keystrata_core::internal::{MASK, Rules};
use keystrata_core::{Error, ErrorKind, KeyPath, Limits, Map, Result, Value, View};

/// A set of formats. The default holds the built-in ones.
///
/// ```
/// let formats = keystrata::format::Formats::default();
/// let tree = formats.parse("yaml", b"port: 80")?;
/// assert_eq!(formats.write("toml", &tree)?, b"port = 80\n");
/// # Ok::<(), keystrata::Error>(())
/// ```
#[derive(Clone)]
pub struct Formats(Vec<Arc<dyn Format>>);

impl Default for Formats {
    fn default() -> Self {
        Self(keystrata_formats::builtin())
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
        self.0.push(Arc::new(format));
    }

    /// The name of each format.
    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.0.iter().map(|format| format.name())
    }

    /// The format with this name or extension, in any case.
    ///
    /// # Errors
    /// There is none.
    pub fn named(&self, name: &str) -> Result<Arc<dyn Format>> {
        let by_name = self.0.iter().rfind(|format| format.name().eq_ignore_ascii_case(name)).cloned();
        by_name.or_else(|| self.by_extension(name)).ok_or_else(|| {
            Error::new(ErrorKind::Usage, format!("there is no format `{name}`"))
                .with_remedy(format!("use one of {}", self.names().collect::<Vec<_>>().join(", ")))
        })
    }

    /// The format that a file name or key implies by its extension. A last `.gpg`, `.pgp` or
    /// `.asc` is passed over, and `.env.local` is dotenv.
    pub fn implied_by(&self, name: &str) -> Option<Arc<dyn Format>> {
        let name = name.rsplit(['/', '\\']).next().unwrap_or(name);
        let is_encryption =
            |extension: &&str| ["gpg", "pgp", "asc"].iter().any(|known| known.eq_ignore_ascii_case(extension));
        let extension = name.split_once('.')?.1.rsplit('.').find(|extension| !is_encryption(extension))?;
        self.by_extension(extension).or_else(|| self.by_extension("env").filter(|_| name.starts_with(".env.")))
    }

    pub(crate) fn of_file(&self, path: &std::path::Path) -> Result<Arc<dyn Format>> {
        self.implied_by(&path.to_string_lossy()).ok_or_else(|| {
            Error::new(ErrorKind::Usage, "the name implies no format")
                .in_source(path.display())
                .with_remedy("give it an extension such as `.yaml`")
        })
    }

    pub(crate) fn extensions(&self) -> impl Iterator<Item = &str> {
        self.0.iter().flat_map(|format| format.extensions().iter().copied())
    }

    pub(crate) fn by_extension(&self, extension: &str) -> Option<Arc<dyn Format>> {
        self.0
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
    match value.view() {
        _ if !value.contains_secret() => value.clone(),
        View::Map(map) => map.iter().map(|(key, child)| (key, masked(child))).collect::<Map>().into(),
        View::List(items) => items.iter().map(masked).collect::<Vec<_>>().into(),
        _ => MASK.into(),
    }
}

fn writer(format: &dyn Format) -> Result<&dyn FormatWriter> {
    let read_only = || {
        Error::new(ErrorKind::Unsupported, format!("the {} format cannot be written", format.name()))
            .with_remedy("choose another format")
    };
    format.writer().ok_or_else(read_only)
}

pub(crate) fn ciphertext_in_plain_source() -> Error {
    Error::new(ErrorKind::EncryptionMismatch, "the value looks encrypted")
        .with_remedy("read it as a secure source, through `Remote::keyring` or `File::keyring`")
}

/// A parser's message can quote the document, so for a secret one only the position is kept.
pub(crate) fn withhold_detail(error: Error, format: &str) -> Error {
    let is_safe = matches!(error.kind(), ErrorKind::Limit | ErrorKind::Unsupported);
    if is_safe {
        error
    } else {
        error
            .with_message(format!("the decrypted document, {MASK}, is not valid {format}"))
            .with_remedy("correct the document, for instance with `Documents::replace`")
    }
}

/// Changes one path of a document, keeping its encoding, comments and order.
///
/// The result is read back, and refused unless exactly that path differs.
pub(crate) fn edit_document(
    format: &dyn Format,
    original: &[u8],
    path: &KeyPath,
    value: Option<&Value>,
    rules: &Rules,
) -> Result<Vec<u8>> {
    if looks_encrypted(original) {
        return Err(ciphertext_in_plain_source());
    }
    let context = ParseContext::new(rules.limits);
    let mut wanted = format.parse(original, &context)?;
    let path = rules.respell(&wanted, path)?;
    if value.is_none() && wanted.get_path(&path).is_none() {
        return Ok(original.to_vec());
    }

    match value {
        // `0.50` and `0.5` are equal, but do not read alike as text.
        Some(value) if wanted.get_path(&path).is_some_and(|old| old == value && old.to_text() == value.to_text()) => {
            return Ok(original.to_vec());
        }
        Some(value) => wanted.set_path(&path, value.clone(), rules.case)?,
        None => drop(wanted.remove_path(&path, rules.case)?),
    }
    let (text, encoding) = keystrata_formats::decode(original)?;
    let edited = match writer(format)?.edit(&text, &path, value)? {
        Some(edited) => encoding.encode(&edited),
        None => {
            let rewritten = writer(format)?.write(&wanted)?;
            std::str::from_utf8(&rewritten).map(|text| encoding.encode(text)).unwrap_or(rewritten)
        }
    };
    if format.parse(&edited, &context).is_ok_and(|read| reads_alike(&read, &wanted)) {
        return Ok(edited);
    }
    Err(Error::new(ErrorKind::Unsupported, "this change cannot be made without changing something else")
        .at_key(path)
        .with_remedy("the document is as it was; edit it by hand, and look for anchors or merge keys"))
}

/// Formats without types give text back, and have no way to write an empty map.
fn reads_alike(read: &Value, wanted: &Value) -> bool {
    let filled = |tree| {
        Value::leaves(tree)
            .into_iter()
            .filter(|(_, leaf)| leaf.as_map().is_none())
            // Whether `a.b` is nested may depend on there being an `a`.
            .map(|(path, leaf)| ((path.segments().collect::<Vec<_>>().join("."), path), leaf))
            .collect::<std::collections::BTreeMap<_, _>>()
    };
    let (read, wanted) = (filled(read), filled(wanted));
    read.len() == wanted.len()
        && read.iter().zip(&wanted).all(|((read_at, read), (wanted_at, wanted))| {
            read_at.0 == wanted_at.0 && (read == wanted || (read.is_text() && read.to_text() == wanted.to_text()))
        })
}
