//! The trait that document formats implement.

use std::fmt;

use crate::plugin::store_options::Environment;
use crate::{Case, Error, ErrorKind, KeyPath, Limits, Result, Value};

/// Turns a document into a tree. A format sees only bytes: it opens no file and no connection.
///
/// ```
/// # use keystrata_core as keystrata;
/// use keystrata::format::{Format, ParseContext};
/// use keystrata::{Map, Value};
///
/// /// Each word is a feature that is on.
/// struct Words;
///
/// impl Format for Words {
///     fn name(&self) -> &str {
///         "words"
///     }
///
///     fn extensions(&self) -> &[&str] {
///         &["words"]
///     }
///
///     fn parse(&self, bytes: &[u8], _: &ParseContext<'_>) -> keystrata::Result<Value> {
///         let text = String::from_utf8_lossy(bytes);
///         Ok(text.split_whitespace().map(|word| (word, Value::from(true))).collect::<Map>().into())
///     }
/// }
///
/// assert_eq!(Words.parse(b"beta", &ParseContext::default())?.to_string(), r#"{"beta":true}"#);
/// # Ok::<(), keystrata::Error>(())
/// ```
pub trait Format: Send + Sync + 'static {
    /// The name by which users choose the format, in lower case.
    fn name(&self) -> &str;

    /// The file extensions that imply the format, in lower case and without a dot.
    fn extensions(&self) -> &[&str];

    /// Parses a document. Give values their [line](Value::at_line), and errors their
    /// [position](Error::at_position); the caller adds the rest of the origin.
    fn parse(&self, bytes: &[u8], context: &ParseContext<'_>) -> Result<Value>;

    /// The format's writer, if it has one.
    fn writer(&self) -> Option<&dyn FormatWriter> {
        None
    }

    /// Whether a sops document is refused by name, and never given to the format as if it were plain. The
    /// built-in formats refuse one.
    fn refuses_sops(&self) -> bool {
        false
    }
}

/// Turns a tree into a document.
pub trait FormatWriter {
    /// Writes `tree`, which holds no value marked secret.
    fn write(&self, tree: &Value) -> Result<Vec<u8>>;

    /// Changes one path of `original`, keeping the comments and layout of the rest. `None` as
    /// the value removes the key.
    ///
    /// A format with no comments to keep returns `Ok(None)`, and the document is written anew.
    fn edit(&self, original: &str, path: &KeyPath, value: Option<&Value>) -> Result<Option<String>> {
        let _ = (original, path, value);
        Ok(None)
    }
}

type Includer<'a> = dyn Fn(&str) -> Result<Option<(crate::Place, Vec<u8>)>> + 'a;

/// What a source will do with a document, which a few formats must know.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Purpose<'a> {
    /// The name of the source, for warnings.
    pub source: Option<&'a str>,
    /// Whether the document has been read before, so that its warnings have been given.
    pub is_known: bool,
    /// The profiles that are on.
    pub profiles: &'a [String],
    /// How keys of two parts of the document are matched.
    pub case: Case,
    /// The text that separates the segments of a key, if it is not a dot.
    pub delimiter: Option<&'a str>,
    /// Whether `${…}` will be resolved, so that `$${` must stay as it is.
    pub is_interpolated: bool,
}

/// What a [`Format`] may use while parsing.
#[derive(Clone, Copy, Default)]
pub struct ParseContext<'a> {
    limits: Limits,
    includer: Option<&'a Includer<'a>>,
    environment: Option<&'a Environment>,
    purpose: Purpose<'a>,
}

impl<'a> ParseContext<'a> {
    /// A context that gives the document no access to the host.
    pub fn new(limits: Limits) -> Self {
        Self { limits, includer: None, environment: None, purpose: Purpose::default() }
    }

    /// Says what the document is read for.
    #[must_use]
    pub fn for_purpose(self, purpose: Purpose<'a>) -> Self {
        Self { purpose, ..self }
    }

    /// What the document is read for.
    pub fn purpose(&self) -> Purpose<'a> {
        self.purpose
    }

    /// Allows includes and variables, for a document that is itself a local file.
    #[must_use]
    pub fn for_local_file(self, includer: &'a Includer<'a>, environment: &'a Environment) -> Self {
        Self { includer: Some(includer), environment: Some(environment), ..self }
    }

    /// The value of an environment variable. A document that is not a local file sees none.
    pub fn variable(&self, name: &str) -> Result<Option<&str>> {
        self.environment.map_or(Ok(None), |environment| environment.get_even_empty(name))
    }

    /// The bounds to enforce while parsing.
    pub fn limits(&self) -> &Limits {
        &self.limits
    }

    /// The place and bytes of a file that the document names, or `None` if there is no such file.
    ///
    /// # Errors
    /// The document is not a local file, so it may not read one.
    pub fn include(&self, name: &str) -> Result<Option<(crate::Place, Vec<u8>)>> {
        let includer = self.includer.ok_or_else(|| {
            Error::new(ErrorKind::Unsupported, "only a local file may include another")
                .with_remedy("add the other document as a source of its own")
        })?;
        includer(name)
    }
}

impl fmt::Debug for ParseContext<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("ParseContext").field("limits", &self.limits).finish_non_exhaustive()
    }
}
