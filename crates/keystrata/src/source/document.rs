//! A document that is already in memory.

use std::fmt;
use std::io::Read;
use std::path::Path;
use std::sync::{Arc, OnceLock};

use keystrata_core::decrypt::Plaintext;
use keystrata_core::{Level, Limits, Place, Result, Value};
use keystrata_io::files::read_from;

use super::decode::{Decoder, DocumentOptions, document_options};
use super::excerpt::{Excerpt, ExcerptOptions, excerpt_options};
use super::{Context, LocalSource, Trigger};
use crate::engine::Content;

/// Bytes as a source, at the level of files.
///
/// For embedded defaults, use `Document::new("defaults.yaml", include_str!(…)).level(Level::DEFAULT)`.
///
/// ```
/// use keystrata::source::Document;
///
/// let config = keystrata::Config::builder().add_source(Document::new("app.toml", "db.port = 1")).load_blocking()?;
/// assert_eq!(config.value("db.port")?.unwrap().origin().unwrap().to_string(), "app.toml line 1");
/// # Ok::<(), keystrata::Error>(())
/// ```
#[must_use]
pub struct Document {
    name: String,
    content: Input,
    options: DocumentOptions,
    excerpt: ExcerptOptions,
}

enum Input {
    Bytes(Vec<u8>),
    Reader(Box<dyn Read + Send>),
}

impl Document {
    /// Makes a source of `bytes`. `name` is shown as the origin, and its extension implies the format.
    pub fn new(name: &str, bytes: impl Into<Vec<u8>>) -> Self {
        Self {
            name: name.to_owned(),
            content: Input::Bytes(bytes.into()),
            options: DocumentOptions::default(),
            excerpt: ExcerptOptions::default(),
        }
    }

    /// Like [`new`](Self::new), with a reader that is read to its end at load, within the limits.
    pub fn from_reader(name: &str, reader: impl Read + Send + 'static) -> Self {
        Self {
            name: name.to_owned(),
            content: Input::Reader(Box::new(reader)),
            options: DocumentOptions::default(),
            excerpt: ExcerptOptions::default(),
        }
    }

    document_options!();
    excerpt_options!();

    pub(super) fn open(self, context: &Arc<Context>) -> Result<DocumentSource> {
        let decoder = Decoder::new(self.options, Level::FILE, context).map_err(|error| error.in_source(&self.name))?;
        Ok(DocumentSource {
            excerpt: Excerpt::new(&self.excerpt, &context.rules).map_err(|error| error.in_source(&self.name))?,
            name: self.name.into(),
            input: Some(self.content).into(),
            kept: OnceLock::new(),
            parsed: OnceLock::new(),
            decoder,
        })
    }
}

impl fmt::Debug for Document {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "Document({:?})", self.name)
    }
}

pub(super) struct DocumentSource {
    name: Arc<str>,
    input: std::sync::Mutex<Option<Input>>,
    /// The bytes, kept only if a reload must resolve their references again.
    kept: OnceLock<Plaintext>,
    parsed: OnceLock<Vec<Value>>,
    decoder: Decoder,
    excerpt: Excerpt,
}

impl DocumentSource {
    fn take_bytes(&self, limits: &Limits) -> Result<Vec<u8>> {
        match keystrata_io::lock(&self.input).take() {
            Some(Input::Bytes(bytes)) => Ok(bytes),
            Some(Input::Reader(reader)) => read_from(reader, Path::new(&*self.name), limits),
            None => Ok(self.kept.get().map(|bytes| bytes.to_vec()).unwrap_or_default()),
        }
    }
}

impl LocalSource for DocumentSource {
    fn name(&self) -> Arc<str> {
        self.name.clone()
    }

    fn read(&self, _: Trigger) -> Result<Content> {
        let trees = match self.parsed.get() {
            Some(trees) => trees.clone(),
            None => {
                let parsing = self.decoder.remote_context();
                let bytes = self.take_bytes(parsing.limits())?;
                let tree = self
                    .decoder
                    .decode(&self.name, &bytes, &self.excerpt.shape(), Place::Named(self.name.to_string()), &parsing)?
                    .tree;
                let trees = self.excerpt.of(tree, true, &self.decoder.context.rules)?;
                if self.decoder.interpolates() {
                    self.kept.get_or_init(|| bytes.into());
                    trees
                } else {
                    self.parsed.get_or_init(|| trees).clone()
                }
            }
        };
        Ok(Content::of(trees.into_iter().map(|tree| self.decoder.layer(self.name(), tree)).collect()))
    }
}
