//! Keystrata's embedded store: a folder with a file per key. It needs no server, and it reads
//! mounted Kubernetes Secrets and ConfigMaps.

mod folder;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use keystrata_core::Result;
use keystrata_core::provider::{
    Bytes, Condition, Descriptor, ExpiringRecord, Facts, Listing, Query, RecordName, RemoteProvider, RemoteRecords,
    RemoteWatcher, RemoteWriter, Revision, Selector, WatchEvent, WatchStream, async_trait,
};
use keystrata_io::retry::Attempts;
use keystrata_io::watch::FileWatch;
use keystrata_io::{blocking, unreachable};

use crate::folder::{Folder, Purpose};

/// No key starts with two dots, so no source sees what is in here. It is part of the stored format.
const RECORDS_FOLDER: &str = "..keystrata-fleet";

/// The name of this kind of store, whose endpoint is a folder.
pub fn descriptor() -> Descriptor {
    let mut descriptor = Descriptor::new("dir", |folder, options| {
        options.check_parameters(&[])?;
        Ok(Arc::new(DirProvider::new(folder)))
    });
    descriptor.endpoint_hint = "a folder";
    descriptor.is_folder = true;
    descriptor
}

/// A store in a local folder. A revision is a file's modification time, in microseconds.
#[derive(Clone, Debug)]
pub struct DirProvider(Folder);

impl DirProvider {
    /// A store in `folder`, which the first write creates.
    pub fn new(folder: impl Into<PathBuf>) -> Self {
        Self(Folder::new(folder.into(), Purpose::Store))
    }

    /// A folder that people edit, such as a git checkout. A tree leaves hidden files out, and
    /// refuses a link that leads nowhere.
    pub fn checkout(folder: impl Into<PathBuf>) -> Self {
        Self(Folder::new(folder.into(), Purpose::Checkout))
    }
}

#[async_trait]
impl RemoteProvider for DirProvider {
    fn describe(&self) -> String {
        format!("dir {}", self.0.root().display())
    }

    async fn fetch(&self, query: &Query) -> Result<Listing> {
        let mut attempts = Attempts::default();
        while attempts.next().await {
            let folder = self.0.clone();
            let query = query.clone();
            if let Some(listing) = blocking(move || folder.try_read(&query)).await? {
                return Ok(listing);
            }
        }
        Err(unreachable("the files keep changing while they are read").with_remedy("write to the folder less often"))
    }

    fn facts(&self, _: &str) -> Facts {
        let mut facts = Facts::default();
        facts.is_relative = self.0.root().is_relative();
        facts.ignores_leading_slash = true;
        facts
    }

    fn records(&self) -> Option<&dyn RemoteRecords> {
        Some(self)
    }

    fn watcher(&self) -> Option<&dyn RemoteWatcher> {
        // Records are polled: a user has few watches, and a busy fleet never leaves the folder quiet.
        if self.0.purpose == Purpose::Records { None } else { Some(self) }
    }

    fn writer(&self) -> Option<&dyn RemoteWriter> {
        Some(self)
    }
}

impl DirProvider {
    fn records_folder(&self) -> Folder {
        Folder::new(self.0.root().join(RECORDS_FOLDER), Purpose::Records)
    }

    /// Arms the watch and then reads, so that no change falls between the two.
    async fn follow_and_read(&self, mut watch: FileWatch, query: &Query) -> Result<(FileWatch, Listing)> {
        let folder = self.0.clone();
        let owned = query.clone();
        let first_try = blocking(move || {
            watch.follow(&[folder.interest(&owned.selector)?]);
            Ok((watch, folder.try_read(&owned)?))
        });
        match first_try.await? {
            (watch, Some(listing)) => Ok((watch, listing)),
            (watch, None) => Ok((watch, self.fetch(query).await?)),
        }
    }
}

impl RemoteWatcher for DirProvider {
    fn watch(&self, query: Query) -> WatchStream<'_> {
        Box::pin(async_stream::try_stream! {
            let mut watch = FileWatch::default();
            let mut known = None;
            let mut ticket = Some(watch.ticket());
            loop {
                // While a writer is at work nothing is read, so nothing is vouched for.
                if let Some(ticket) = ticket {
                    let listing;
                    (watch, listing) = self.follow_and_read(watch, &query).await?;
                    if known.as_ref() == Some(&listing) {
                        yield WatchEvent::Alive;
                    } else if watch.confirm(ticket).await {
                        known = Some(listing.clone());
                        yield WatchEvent::Listing(listing);
                    }
                }
                ticket = watch.wait(query.heartbeat).await;
            }
        })
    }
}

#[async_trait]
impl RemoteWriter for DirProvider {
    async fn put(&self, key: &str, value: Bytes, condition: Condition) -> Result<Revision> {
        let folder = self.0.clone();
        let key = key.to_owned();
        blocking(move || folder.put(&key, &value, condition)).await
    }

    async fn delete(&self, key: &str, expected: Option<Revision>) -> Result<()> {
        let folder = self.0.clone();
        let key = key.to_owned();
        blocking(move || folder.delete(&key, expected.map_or(Condition::Always, Condition::Revision))).await
    }

    fn check_key(&self, key: &str) -> Result<()> {
        self.0.path(&Selector::Key(key.to_owned())).map(drop)
    }
}

#[async_trait]
impl RemoteRecords for DirProvider {
    async fn hold(&self, mut record: ExpiringRecord) -> Result<ExpiringRecord> {
        let folder = self.records_folder();
        blocking(move || {
            let is_first_write = record.revision.0 == 0;
            record.revision = folder.put(&record.key, &record.value, Condition::Always)?;
            record.lifetime = ExpiringRecord::USUAL_LIFETIME;
            if is_first_write {
                folder.remove_expired_beside(&record.key)?;
            }
            Ok(record)
        })
        .await
    }

    fn key(&self, name: &RecordName<'_>) -> String {
        name.joined_by('/')
    }

    fn apart(&self) -> Option<Arc<dyn RemoteProvider>> {
        Some(Arc::new(Self(self.records_folder())))
    }

    fn quiet_heartbeat(&self) -> Duration {
        Duration::from_millis(250)
    }
}
