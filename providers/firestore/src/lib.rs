//! The Google Firestore provider of Keystrata, in Viper's layout: the endpoint is the project,
//! a key is `collection/document`, and the value is that document's `data` field.
//!
//! It has been run against the Firestore emulator only.

mod credentials;
mod documents;
mod link;
mod refusal;
mod watch;

use std::sync::Arc;

use googleapis_tonic_google_firestore_v1::google::firestore::v1 as api;
use keystrata_core::provider::{
    Bytes, Condition, Descriptor, Listing, Query, RemoteProvider, RemoteTransactions, RemoteWatcher, RemoteWriter,
    Revision, Selector, Transaction, async_trait,
};
use keystrata_core::store_options::StoreOptions;
use keystrata_core::{Error, Result};
use keystrata_io::connection::{Connection, Lease};
use tonic::Code;

use crate::documents::{DATA_FIELD, Database, precondition, revision};
use crate::link::{Link, Settings};
use crate::refusal::{is_conflict, is_missing_database, refusal};

/// What the emulator takes in one commit. The service itself limits only the size.
const USUAL_TRANSACTION: usize = 500;

/// The name and variables of Firestore.
pub fn descriptor() -> Descriptor {
    let mut descriptor =
        Descriptor::new("firestore", |project, options| Ok(Arc::new(FirestoreProvider::new(project, options)?)));
    descriptor.endpoint_variables = &["GOOGLE_CLOUD_PROJECT"];
    descriptor.endpoint_hint = "the project's ID";
    descriptor
}

/// One Firestore database. A tree is the documents of one collection.
#[derive(Debug)]
pub struct FirestoreProvider {
    database: Database,
    settings: Settings,
    connection: Connection<Link>,
}

impl FirestoreProvider {
    /// A provider for `project`, with the parameters `database`, `host` and `emulator`.
    ///
    /// `FIRESTORE_EMULATOR_HOST` in the options' environment selects the emulator, which is never
    /// sent real credentials. Otherwise, without credentials in the options, Google's default
    /// ones are looked up on first use.
    ///
    /// # Errors
    /// The project or a parameter is not valid.
    pub fn new(project: &str, options: &StoreOptions) -> Result<Self> {
        options.check_parameters(&["database", "host", "emulator"])?;
        let database = Database::new(project, options.parameters.get("database").map_or("(default)", String::as_str))?;
        Ok(Self { database, settings: Settings::new(options)?, connection: Connection::default() })
    }

    async fn link(&self) -> Result<Lease<'_, Link>> {
        self.connection.lease(Link::open(&self.settings, self.database.name())).await
    }

    async fn read(&self, link: &Link, query: &Query) -> Result<Listing> {
        let mut listing = Listing::default();
        let mut add = |document| listing.push(self.database.entry(document, &query.selector)?, &query.limits);
        match &query.selector {
            Selector::Key(key) => {
                let request = api::GetDocumentRequest { name: self.database.document(key)?, ..Default::default() };
                match link.client().get_document(link.request(request).await?).await {
                    Ok(document) => add(document.into_inner())?,
                    Err(status) if status.code() == Code::NotFound && !is_missing_database(&status) => {}
                    Err(status) => return Err(refusal(&status)),
                }
            }
            // A query is answered as of one moment, which a paged listing is not.
            Selector::Prefix(prefix) => {
                let (parent, collection) = self.database.collection(prefix)?;
                let request = api::RunQueryRequest {
                    parent,
                    query_type: Some(api::run_query_request::QueryType::StructuredQuery(collection)),
                    ..Default::default()
                };
                let mut replies = link
                    .client()
                    .run_query(link.request(request).await?)
                    .await
                    .map_err(|status| refusal(&status))?
                    .into_inner();
                while let Some(reply) = replies.message().await.map_err(|status| refusal(&status))? {
                    if let Some(document) = reply.document {
                        add(document)?;
                    }
                }
            }
        }
        Ok(listing)
    }

    /// The write that stores `value`, or removes the document if `value` is `None`.
    fn write_of(&self, key: &str, value: Option<Bytes>, condition: Condition) -> Result<api::Write> {
        let name = self.database.document(key)?;
        let current_document = precondition(key, condition)?;
        let Some(value) = value else {
            let operation = Some(api::write::Operation::Delete(name));
            return Ok(api::Write { operation, current_document, ..Default::default() });
        };
        let data = api::Value { value_type: Some(api::value::ValueType::BytesValue(value.into())) };
        let document = api::Document { name, fields: [(DATA_FIELD.to_owned(), data)].into(), ..Default::default() };
        Ok(api::Write {
            operation: Some(api::write::Operation::Update(document)),
            // The mask leaves the document's other fields as they are.
            update_mask: Some(api::DocumentMask { field_paths: vec![DATA_FIELD.to_owned()] }),
            current_document,
            ..Default::default()
        })
    }

    async fn send_writes(&self, writes: Vec<api::Write>, conflict: Error) -> Result<Revision> {
        let is_guarded = writes.iter().any(|write| write.current_document.is_some());
        let request = api::CommitRequest { database: self.database.name().to_owned(), writes, ..Default::default() };
        let link = self.link().await?;
        let outcome = link.client().commit(link.request(request).await?).await;
        let outcome =
            outcome.map_err(|status| if is_guarded && is_conflict(&status) { conflict } else { refusal(&status) });
        Ok(revision(link.settle(outcome)?.into_inner().write_results.pop().and_then(|result| result.update_time)))
    }
}

#[async_trait]
impl RemoteProvider for FirestoreProvider {
    fn describe(&self) -> String {
        format!("firestore {}", self.database.name())
    }

    async fn fetch(&self, query: &Query) -> Result<Listing> {
        let link = self.link().await?;
        let outcome = self.read(&link, query).await;
        link.settle(outcome)
    }

    fn transactions(&self) -> Option<&dyn RemoteTransactions> {
        Some(self)
    }

    fn watcher(&self) -> Option<&dyn RemoteWatcher> {
        Some(self)
    }

    fn writer(&self) -> Option<&dyn RemoteWriter> {
        Some(self)
    }
}

#[async_trait]
impl RemoteWriter for FirestoreProvider {
    async fn put(&self, key: &str, value: Bytes, condition: Condition) -> Result<Revision> {
        self.send_writes(vec![self.write_of(key, Some(value), condition)?], condition.conflict(key)).await
    }

    async fn delete(&self, key: &str, expected: Option<Revision>) -> Result<()> {
        let condition = expected.map_or(Condition::Always, Condition::Revision);
        self.send_writes(vec![self.write_of(key, None, condition)?], condition.conflict(key)).await.map(drop)
    }

    fn check_key(&self, key: &str) -> Result<()> {
        self.database.document(key).map(drop)
    }
}

#[async_trait]
impl RemoteTransactions for FirestoreProvider {
    async fn usual_size(&self, _: &Selector) -> Result<usize> {
        Ok(USUAL_TRANSACTION)
    }

    async fn commit(&self, transaction: &Transaction) -> Result<()> {
        let write =
            |(key, value): (&String, &Option<Bytes>)| self.write_of(key, value.clone(), transaction.condition(key));
        let writes = transaction.writes.iter().map(write).collect::<Result<_>>()?;
        self.send_writes(writes, Transaction::conflict()).await.map(drop)
    }
}
