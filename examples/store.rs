//! A whole kind of store, on the public traits alone: one JSON file that processes share.
//!
//! It has transactions and a fleet, and keys beneath `secrets/` are secret. Nothing in a file
//! expires by itself, so the provider leaves out the records that are too old. It has no watch, so it is polled.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::ErrorKind::NotFound;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use keystrata::fleet::{Fleet, Instance};
use keystrata::manage::{ApplyJob, Documents};
use keystrata::provider::{
    Bytes, Condition, Descriptor, Entry, ExpiringRecord, Facts, Listing, Query, RemoteProvider, RemoteRecords,
    RemoteTransactions, RemoteWriter, Revision, Selector, Transaction, async_trait,
};
use keystrata::source::Remote;
use keystrata::store::Store;
use keystrata::{Config, Error, ErrorKind, Result};
use keystrata_testkit::Conformance;
use serde::{Deserialize, Serialize};

fn descriptor() -> Descriptor {
    let mut descriptor = Descriptor::new("json-file", |endpoint, options| {
        options.check_parameters(&[])?;
        Ok(Arc::new(JsonFile(endpoint.into())))
    });
    descriptor.endpoint_variables = &["JSON_FILE_STORE"];
    descriptor.default_endpoint = Some("store.json");
    descriptor
}

#[derive(Default, Serialize, Deserialize)]
struct Table {
    revision: u64,
    rows: BTreeMap<String, Row>,
}

#[derive(Serialize, Deserialize)]
struct Row {
    value: Vec<u8>,
    revision: u64,
    expires_at: Option<SystemTime>,
}

fn is_secret(path: &str) -> bool {
    path.starts_with("secrets/")
}

impl Table {
    fn list(&self, query: &Query) -> Result<Listing> {
        let mut listing = Listing::new(Revision(self.revision));
        for (key, row) in self.rows.iter().filter(|(key, _)| query.selector.matches(key)) {
            let entry = Entry::new(key, row.value.clone(), Revision(row.revision));
            listing.push(if is_secret(key) { entry.secret() } else { entry }, &query.limits)?;
        }
        Ok(listing)
    }

    fn check(&self, key: &str, condition: Condition) -> Result<()> {
        let current = self.rows.get(key).map(|row| Revision(row.revision));
        if condition.admits(current) { Ok(()) } else { Err(condition.conflict(key)) }
    }

    /// A key without a value is removed.
    fn write(&mut self, key: &str, value: Option<&[u8]>, expires_at: Option<SystemTime>) -> Revision {
        self.revision += 1;
        self.rows.remove(key);
        if let Some(value) = value {
            self.rows.insert(key.to_owned(), Row { value: value.to_vec(), revision: self.revision, expires_at });
        }
        Revision(self.revision)
    }
}

struct JsonFile(PathBuf);

impl JsonFile {
    /// Gives `work` the table under a lock, and saves what it has written unless it fails.
    async fn with_table<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Table) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let path = self.0.clone();
        let under_lock = move || -> std::io::Result<Result<T>> {
            let lock = File::create(path.with_extension("lock"))?;
            lock.lock()?;
            let mut table: Table = match std::fs::read(&path) {
                Err(error) if error.kind() == NotFound => Table::default(),
                bytes => serde_json::from_slice(&bytes?)?,
            };
            let now = SystemTime::now();
            table.rows.retain(|_, row| row.expires_at.is_none_or(|expiry| now < expiry));
            let before = table.revision;
            let outcome = work(&mut table);
            if outcome.is_ok() && table.revision != before {
                std::fs::write(path.with_extension("new"), serde_json::to_vec(&table)?)?;
                std::fs::rename(path.with_extension("new"), &path)?;
            }
            Ok(outcome)
        };
        let outcome = tokio::task::spawn_blocking(under_lock).await.unwrap_or_else(|error| Err(error.into()));
        outcome.map_err(|error| Error::from_cause(ErrorKind::Unreachable, &error).with_remedy("check the file"))?
    }
}

#[async_trait]
impl RemoteProvider for JsonFile {
    fn describe(&self) -> String {
        format!("json-file {}", self.0.display())
    }

    async fn fetch(&self, query: &Query) -> Result<Listing> {
        let query = query.clone();
        self.with_table(move |table| table.list(&query)).await
    }

    fn facts(&self, path: &str) -> Facts {
        let mut facts = Facts::default();
        facts.is_secret = is_secret(path);
        facts.is_relative = self.0.is_relative();
        facts
    }

    fn writer(&self) -> Option<&dyn RemoteWriter> {
        Some(self)
    }

    fn transactions(&self) -> Option<&dyn RemoteTransactions> {
        Some(self)
    }

    fn records(&self) -> Option<&dyn RemoteRecords> {
        Some(self)
    }
}

#[async_trait]
impl RemoteWriter for JsonFile {
    async fn put(&self, key: &str, value: Bytes, condition: Condition) -> Result<Revision> {
        let key = key.to_owned();
        self.with_table(move |table| {
            table.check(&key, condition)?;
            Ok(table.write(&key, Some(&value), None))
        })
        .await
    }

    async fn delete(&self, key: &str, expected: Option<Revision>) -> Result<()> {
        let key = key.to_owned();
        self.with_table(move |table| {
            table.check(&key, expected.map_or(Condition::Always, Condition::Revision))?;
            table.write(&key, None, None);
            Ok(())
        })
        .await
    }
}

#[async_trait]
impl RemoteTransactions for JsonFile {
    async fn usual_size(&self, _: &Selector) -> Result<usize> {
        Ok(usize::MAX)
    }

    async fn commit(&self, transaction: &Transaction) -> Result<()> {
        let transaction = transaction.clone();
        self.with_table(move |table| {
            transaction.check(table.list(&transaction.query)?.entries())?;
            for (key, value) in &transaction.writes {
                table.write(key, value.as_deref(), None);
            }
            Ok(())
        })
        .await
    }
}

#[async_trait]
impl RemoteRecords for JsonFile {
    async fn hold(&self, mut record: ExpiringRecord) -> Result<ExpiringRecord> {
        self.with_table(move |table| {
            record.revision = table.write(&record.key, Some(&record.value), Some(SystemTime::now() + record.lifetime));
            Ok(record)
        })
        .await
    }
}

#[tokio::main]
async fn main() -> Result<()> {
    let store = Store::from_descriptor(descriptor(), "");
    let documents = Documents::plain(store.client()?);
    let files = [("app.yaml", "port: 80"), ("log.yaml", "level: info")];
    documents.apply(documents.plan_apply(ApplyJob::new("shop/", files)).await?).await?;

    let mut instances = Vec::new();
    for id in ["web-1", "web-2"] {
        let source = Remote::new(store.clone(), "shop/app.yaml").poll(Duration::from_millis(100));
        let config = Config::builder().add_source(source).report(Instance::new(id)).load().await?;
        instances.push((config.live::<u16>("port")?, config.watch()));
    }
    let fleet = Fleet::new(store.client()?, "shop/app.yaml")?;
    let mut changes = fleet.changes();
    while changes.recv().await?.instances.len() < instances.len() {}

    for document in ["port: none", "port: 81"] {
        match documents.rollout("shop/app.yaml", document.as_bytes()).bake(Duration::ZERO).run(|_| {}).await {
            Ok(_) => println!("{document} is rolled out"),
            Err(error) => println!("{document} is stopped: {}", error.message()),
        }
    }
    println!("{}", fleet.wait(Duration::from_secs(60)).await?);
    drop(instances);

    // The suite writes large values, so it gets a file of its own.
    for namespace in ["plain", "secrets/suite"] {
        let file = format!("{}.json", namespace.replace('/', "-"));
        Conformance::new(&JsonFile(file.into()), namespace).run().await?;
    }
    println!("the store conforms");
    Ok(())
}
