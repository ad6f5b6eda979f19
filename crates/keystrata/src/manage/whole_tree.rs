//! Checking a tree that is still to be written, by loading it as a service would.

use std::collections::BTreeMap;

use keystrata_core::decrypt::{Decryptor, Plaintext, looks_encrypted};
use keystrata_core::provider::{Entry, Listing, Query, RemoteProvider, Revision, Selector, async_trait};
use keystrata_core::store_options::Environment;
use keystrata_core::{Error, ErrorKind, Limits, Result};

use super::Documents;
use crate::Config;
use crate::source::Remote;
use crate::store::Store;

/// A store that holds the tree as it will be, decrypted.
struct Planned(BTreeMap<String, Plaintext>);

#[async_trait]
impl RemoteProvider for Planned {
    fn describe(&self) -> String {
        "the planned".into()
    }

    fn selector(&self, path: &str) -> Selector {
        Selector::Prefix(path.into())
    }

    async fn fetch(&self, query: &Query) -> Result<Listing> {
        let mut listing = Listing::default();
        for (key, document) in &self.0 {
            listing.push(Entry::new(key, document.to_vec(), Revision(0)), &query.limits)?;
        }
        Ok(listing)
    }
}

/// Makes a source secure, so that no error quotes its content.
struct AlreadyDecrypted;

impl Decryptor for AlreadyDecrypted {
    fn decrypt(&self, _: &str, stored: &[u8], _: &Limits) -> Result<Plaintext> {
        Ok(stored.to_vec().into())
    }
}

impl Documents {
    pub(super) fn without_schema(&self) -> Self {
        Self {
            #[cfg(feature = "schema")]
            schema: None,
            ..self.clone()
        }
    }

    fn has_schema(&self) -> bool {
        #[cfg(feature = "schema")]
        return self.schema.is_some();
        #[cfg(not(feature = "schema"))]
        false
    }

    /// `staying` are the stored keys that will remain beside the `documents`.
    pub(super) async fn check_tree(
        &self,
        prefix: &str,
        mut documents: BTreeMap<String, Plaintext>,
        staying: Vec<Entry>,
    ) -> Result<()> {
        if self.is_forced && !self.has_schema() {
            return Ok(());
        }
        let (this, mut is_secret) = (self.clone(), self.is_encrypted);
        is_secret |= staying.iter().any(|entry| looks_encrypted(&entry.value));
        let opened = keystrata_io::blocking(move || {
            staying.into_iter().filter_map(|entry| this.content_of(entry).transpose()).collect::<Result<Vec<_>>>()
        });
        documents.extend(opened.await?);
        let mut source = Remote::new(Store::from_provider(Planned(documents)), prefix).optional();
        if is_secret {
            source = source.decryptor(AlreadyDecrypted);
        }
        if let Some(format) = &self.format {
            source = source.format(format);
        }
        let mut builder = Config::builder().environment(Environment::default()).limits(self.client.limits);
        builder.formats = self.formats.clone();
        #[cfg(feature = "schema")]
        if let Some(schema) = &self.schema {
            builder = builder.schema(schema.clone());
        }
        builder.add_source(source).load().await.map(drop).map_err(|error| match error.remedy() {
            Some(remedy) if error.kind() != ErrorKind::Invalid && !self.has_schema() => {
                let remedy = format!("{remedy}; if it is not read as a tree, use `Documents::force`");
                error.with_remedy(remedy)
            }
            _ => error,
        })
    }

    /// `None` if it cannot be opened, and no schema needs it.
    fn content_of(&self, Entry { key, value, .. }: Entry) -> Result<Option<(String, Plaintext)>> {
        match self.try_to_open(&value) {
            Some(opened) => Ok(Some((key, opened.into_document()))),
            None if !looks_encrypted(&value) => Ok(Some((key, value.to_vec().into()))),
            None if !self.has_schema() => Ok(None),
            None => Err(self.client.blame(&key)(
                Error::new(ErrorKind::WrongKey, "the schema is for the whole tree, and no secret key opens this value")
                    .with_remedy("give a secret keyring that does, or delete the key with `ApplyJob::prune`"),
            )),
        }
    }
}
