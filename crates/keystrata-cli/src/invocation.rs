//! The settings that every command is given.

use std::path::PathBuf;

use clap::ArgMatches;
use keystrata::Result;
use keystrata::manage::Documents;
use keystrata::store::StoreClient;
use keystrata_core::internal::lies_beneath;

use crate::keys::{Access, KeySettings, SignFlags};
use crate::notices::Notices;
use crate::project::ProjectContext;
use crate::store::StoreFlags;
use crate::terminal::Stdin;

/// The flags that every command has, with what the project file adds.
pub(crate) struct Invocation<'a> {
    pub(crate) store: StoreFlags,
    pub(crate) keys: KeySettings,
    pub(crate) context: ProjectContext,
    pub(crate) notices: Notices,
    /// The command's own arguments, which still know their order.
    pub(crate) matches: &'a ArgMatches,
}

impl Invocation<'_> {
    pub(crate) fn documents(&self, access: Access<'_>) -> Result<Documents> {
        self.documents_in(self.store.client()?, access, Some(Stdin::Free))
    }

    /// Opens the documents in `client`. If `asking` is `None`, as in a dry run, notices are only printed.
    pub(crate) fn documents_in(
        &self,
        client: StoreClient,
        access: Access<'_>,
        asking: Option<Stdin>,
    ) -> Result<Documents> {
        let asking = if self.keys.asks { asking } else { None };
        Ok(self.notices.listen_to(self.keys.documents(client, access)?, asking))
    }

    /// Opens the documents for a change within the one at `key`. Whoever keeps that document with sops may
    /// have no keyring, so the error about sops comes before the error about the keyring.
    pub(crate) async fn documents_to_change(&self, key: &str, signing: &SignFlags, stdin: Stdin) -> Result<Documents> {
        let client = self.store.client()?;
        let documents = self.documents_in(client.clone(), Access::ReadAndWrite(key, signing), Some(stdin));
        if documents.is_err()
            && let Ok(Some(entry)) = client.find(key).await
        {
            Documents::plain(client).open_to_change(entry).await?;
        }
        documents
    }

    pub(crate) fn schema(&self, flag: Option<&PathBuf>) -> Option<PathBuf> {
        flag.or(self.context.schema.as_ref()).cloned()
    }

    /// The schema for `path`. The project's schema is for a whole layer, so it does not apply to a part of one.
    pub(crate) fn schema_for(&self, path: &str, flag: Option<&PathBuf>) -> Option<PathBuf> {
        let mut layers = self.context.remote.iter().chain(&self.context.secure_remote);
        let is_part = layers.any(|layer| lies_beneath(path, layer) && !lies_beneath(layer, path));
        if is_part && flag.is_none() {
            return None;
        }
        self.schema(flag)
    }
}
