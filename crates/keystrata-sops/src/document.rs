//! These types hold a sops document before and after its MAC has held.

use std::fmt;
use std::sync::Arc;

use keystrata_core::decrypt::{Decryptor, Plaintext};
use keystrata_core::format::{Format, ParseContext};
use keystrata_core::{Error, ErrorKind, Limits, Result, Value};
use keystrata_crypto::KeyName;
use keystrata_crypto::sops::{SopsFormat, format_of};
use keystrata_formats::{yaml_as_one, yaml_as_written};

use crate::errors::{altered, unparsed};
use crate::metadata::{KeyKind, MasterKey, Metadata};
use crate::opener::Opener;
use crate::{data_key, dotenv, ini, tree};

/// A sealed document is parsed, but its values are still encrypted.
pub struct Sealed {
    body: EncryptedBody,
    metadata: Metadata,
    limits: Limits,
}

enum EncryptedBody {
    Yaml(Vec<Value>),
    Json(Value),
    Dotenv(Vec<dotenv::Assignment>),
    Ini(Vec<ini::Statement>),
}

/// An opened document is decrypted, and its MAC has held.
pub struct Opened(DecryptedBody);

enum DecryptedBody {
    WholeFile(Plaintext),
    Yaml(Vec<Value>),
    Json(Value),
    Dotenv(dotenv::DecryptedDotenv),
    Ini(ini::DecryptedIni),
}

fn builtin(name: &str) -> Result<Arc<dyn Format>> {
    let found = keystrata_formats::builtin().into_iter().find(|format| format.name() == name);
    found.ok_or_else(|| Error::new(ErrorKind::Unsupported, format!("there is no format `{name}`")))
}

impl Sealed {
    /// Reads all of a document that needs no key.
    pub fn read(stored: &[u8], limits: &Limits) -> Result<Self> {
        limits.check_bytes(stored.len())?;
        // The metadata is six levels deep.
        let context = ParseContext::new(limits.with_max_depth(limits.max_depth.max(6)));
        let (body, fields) = match format_of(stored).ok_or_else(|| altered("it has no metadata"))? {
            SopsFormat::Yaml => {
                let mut documents = yaml_as_written(stored, &context).map_err(unparsed)?;
                let fields = tree::take_metadata(&mut documents)?;
                (EncryptedBody::Yaml(documents), fields)
            }
            SopsFormat::Json => {
                let mut document = builtin("json")?.parse(stored, &context).map_err(unparsed)?;
                let fields = tree::take_metadata(std::slice::from_mut(&mut document))?;
                (EncryptedBody::Json(document), fields)
            }
            SopsFormat::Dotenv => dotenv::read(stored, limits)
                .map(|(lines, fields)| (EncryptedBody::Dotenv(lines), fields))
                .map_err(unparsed)?,
            SopsFormat::Ini => ini::read(stored, limits)
                .map(|(lines, fields)| (EncryptedBody::Ini(lines), fields))
                .map_err(unparsed)?,
        };
        Ok(Self { body, metadata: Metadata::new(fields)?, limits: *limits })
    }

    /// Returns the keys that open the document, or have a share in that.
    pub fn readers(&self) -> Vec<KeyName> {
        let names = |recipient: &MasterKey| match recipient.kind {
            KeyKind::Age => {
                let mut name = KeyName::new(keystrata_age::id_of(&recipient.name));
                name.user = Some(recipient.label());
                vec![name]
            }
            KeyKind::OpenPgp => keystrata_crypto::readers(recipient.sealed.as_bytes()).unwrap_or_default(),
            KeyKind::Service(_) => vec![KeyName::new(recipient.label())],
        };
        self.metadata.groups.iter().flatten().flat_map(names).collect()
    }

    /// Decrypts the document. `meant_as` is the format that its name or source gives it, which is all that
    /// tells a file of another format from JSON whose one key is `data`.
    pub fn open(&self, keys: &dyn Decryptor, meant_as: Option<&dyn Format>) -> Result<Opened> {
        let mut opener = Opener::new(&self.metadata, &data_key::recover(&self.metadata, keys)?, &self.limits)?;
        let open = |opener: &mut Opener<'_>, document| {
            tree::open(opener, opener.root(), document).map(Option::unwrap_or_default)
        };
        let is_json = meant_as.is_some_and(|format| format.name() == "json");
        let content = match &self.body {
            EncryptedBody::Json(document) => match tree::whole_file(document) {
                Some(text) if !is_json => DecryptedBody::WholeFile(tree::open_whole_file(&mut opener, text)?),
                _ => DecryptedBody::Json(open(&mut opener, document)?),
            },
            EncryptedBody::Yaml(documents) => DecryptedBody::Yaml(
                documents.iter().map(|document| open(&mut opener, document)).collect::<Result<_>>()?,
            ),
            EncryptedBody::Dotenv(assignments) => DecryptedBody::Dotenv(dotenv::open(&mut opener, assignments)?),
            EncryptedBody::Ini(statements) => DecryptedBody::Ini(ini::open(&mut opener, statements)?),
        };
        opener.check_mac().map(|()| Opened(content))
    }
}

impl Opened {
    /// Returns the document's values, of which those that were encrypted are secret. It returns `None` for
    /// a whole file, for which there is only [`text`](Self::text).
    pub fn tree(&self, context: &ParseContext<'_>) -> Result<Option<Value>> {
        match &self.0 {
            DecryptedBody::WholeFile(_) => Ok(None),
            DecryptedBody::Yaml(documents) => yaml_as_one(documents.clone(), context).map(Some),
            DecryptedBody::Json(document) => Ok(Some(document.clone())),
            DecryptedBody::Dotenv(decrypted) => decrypted.tree(&*builtin("dotenv")?, context).map(Some),
            DecryptedBody::Ini(decrypted) => decrypted.tree(&*builtin("ini")?, context).map(Some),
        }
    }

    /// Returns the decrypted document, without its comments.
    pub fn text(&self, limits: &Limits) -> Result<Plaintext> {
        let context = ParseContext::new(*limits);
        let written = |name, tree: &Value| match builtin(name)?.writer() {
            Some(writer) => writer.write(&tree.revealed()).map(Plaintext::from),
            None => Err(Error::new(ErrorKind::Unsupported, format!("the {name} format cannot be written"))),
        };
        match &self.0 {
            DecryptedBody::WholeFile(bytes) => Ok(bytes.clone()),
            DecryptedBody::Yaml(documents) => {
                let each =
                    documents.iter().map(|document| written("yaml", &yaml_as_one(vec![document.clone()], &context)?));
                let texts = each.collect::<Result<Vec<_>>>()?;
                Ok(texts.iter().map(|text| &text[..]).collect::<Vec<_>>().join(&b"---\n"[..]).into())
            }
            DecryptedBody::Json(document) => written("json", document),
            DecryptedBody::Dotenv(decrypted) => Ok(decrypted.text.clone()),
            DecryptedBody::Ini(decrypted) => written("ini", &decrypted.tree(&*builtin("ini")?, &context)?),
        }
    }
}

impl fmt::Debug for Sealed {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Sealed").finish_non_exhaustive()
    }
}

impl fmt::Debug for Opened {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Opened").finish_non_exhaustive()
    }
}
