//! Checking a tree that is still to be written, by loading it as a service would.

use std::collections::BTreeMap;

use keystrata_core::decrypt::{Decryptor, Plaintext};
use keystrata_core::provider::{Entry, Listing, Query, RemoteProvider, Revision, Selector, async_trait};
use keystrata_core::store_options::Environment;
use keystrata_core::{Error, ErrorKind, Limits, Result};

use super::Documents;
use super::carried::{is_carried, lacks_a_key};
use crate::Config;
use crate::formats::sops::is_sops;
use crate::source::Remote;
use crate::store::Store;

/// A store that holds the tree as it will be, decrypted.
struct PlannedTree(BTreeMap<String, Plaintext>);

#[async_trait]
impl RemoteProvider for PlannedTree {
    fn describe(&self) -> String {
        "the plan for".into()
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

    pub(super) fn has_schema(&self) -> bool {
        #[cfg(feature = "schema")]
        return self.schema.is_some();
        #[cfg(not(feature = "schema"))]
        false
    }

    /// Checks the tree that `documents` make together with `staying`, the stored keys that will remain beside them.
    pub(super) async fn check_tree(
        &self,
        prefix: &str,
        mut documents: BTreeMap<String, Plaintext>,
        staying: Vec<Entry>,
    ) -> Result<()> {
        if self.is_forced && !self.has_schema() {
            return Ok(());
        }
        let this = self.clone();
        let mut is_secret = self.is_secret(prefix);
        let carried = documents.iter().filter(|(_, document)| is_carried(document));
        let carried = carried.map(|(key, document)| Entry::new(key, document.to_vec(), Revision(0)));
        let stored: Vec<Entry> = staying.into_iter().chain(carried).collect();
        is_secret |= stored.iter().any(|entry| entry.is_secret() || self.readers(&entry.value).is_some());
        let opened = keystrata_io::blocking(move || {
            stored
                .into_iter()
                .map(|entry| Ok((entry.key.clone(), this.content_of(&entry)?)))
                .collect::<Result<Vec<_>>>()
        });
        documents.extend(opened.await?);
        let mut source = Remote::new(Store::from_provider(PlannedTree(documents)), prefix).optional();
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

    fn content_of(&self, Entry { key, value, .. }: &Entry) -> Result<Plaintext> {
        if let Some(opened) = self.try_to_open(value) {
            if self.trusted_signers.as_ref().is_some_and(|trusted| opened.verify(key, trusted).is_err()) {
                tracing::warn!(
                    "{key} stays, and no trusted signer has signed it, so their readers will reject the tree"
                );
            }
            let document = opened.into_document();
            return if is_sops(&document) {
                self.content_of(&Entry::new(key, document.to_vec(), Revision(0)))
            } else {
                Ok(document)
            };
        }
        if is_sops(value) {
            match self.open_sops(key, value) {
                Err(error) if lacks_a_key(&error) => {}
                opened => return opened.map_err(self.client.blame(key)),
            }
        } else if self.cipher_readers(value).is_none() {
            if self.is_encrypted {
                tracing::warn!("{key} stays, and is plain text, which a secure source rejects unless told to allow it");
            }
            return Ok(value.to_vec().into());
        }
        if self.has_schema() {
            let error =
                Error::new(ErrorKind::WrongKey, "the schema is for the whole tree, and no secret key opens this value");
            let remedy = "give a secret keyring that does, or delete the key with `ApplyJob::prune`";
            return Err(self.client.blame(key)(error.with_remedy(remedy)));
        }
        // An empty document of its format still takes up its place in the tree.
        let format = self.format_of(key)?;
        let is_sound =
            |text: &&str| format.as_ref().is_none_or(|format| self.parse(key, &**format, text.as_bytes()).is_ok());
        Ok(["{}", "#", "<a/>"].into_iter().find(is_sound).unwrap_or("{}").as_bytes().to_vec().into())
    }
}
