//! Keystrata's embedded store: a folder with a file per key. It needs no server, and it reads
//! mounted Kubernetes Secrets and ConfigMaps.

mod folder;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use keystrata_core::Result;
use keystrata_core::internal::{Held, RECORD_LIFETIME, RecordSpace};
use keystrata_core::provider::{
    Bytes, Condition, Listing, Query, RemoteProvider, RemoteWatcher, RemoteWriter, Revision, Selector, WatchEvent,
    WatchStream, async_trait,
};
use keystrata_io::blocking;
use keystrata_io::generator::try_generate;
use keystrata_io::watch::FileWatch;

use crate::folder::{Folder, Purpose};

/// No key starts with two dots, so no source sees what is in here. It is part of the stored format.
const RECORDS_FOLDER: &str = "..keystrata-fleet";

/// A store in a local folder. A revision is a file's modification time, in microseconds.
#[derive(Clone, Debug)]
pub struct DirProvider(Folder);

impl DirProvider {
    /// A store in `folder`, which the first write creates.
    pub fn new(folder: impl Into<PathBuf>) -> Self {
        Self(Folder::new(folder.into(), Purpose::Store))
    }

    /// Leaves hidden files out of a tree, and refuses a link that leads nowhere.
    #[doc(hidden)]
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
        let folder = self.0.clone();
        let query = query.clone();
        blocking(move || folder.read(&query)).await
    }

    fn is_relative(&self) -> bool {
        self.0.root().is_relative()
    }

    fn record_space(&self) -> Option<RecordSpace> {
        let apart = Self(Folder::new(self.0.root().join(RECORDS_FOLDER), Purpose::Records));
        let quiet_heartbeat = Duration::from_millis(250);
        Some(RecordSpace { apart: Some(Arc::new(apart)), separator: '/', quiet_heartbeat, drops_leading_slash: true })
    }

    fn watcher(&self) -> Option<&dyn RemoteWatcher> {
        // Records are polled: a user has few watches, and a busy fleet never leaves the folder quiet.
        (self.0.purpose != Purpose::Records).then_some(self)
    }

    fn writer(&self) -> Option<&dyn RemoteWriter> {
        Some(self)
    }
}

impl DirProvider {
    /// Arms the watch and then reads, so that no change falls between the two.
    async fn follow_and_read(&self, mut watch: FileWatch, query: &Query) -> Result<(FileWatch, Listing)> {
        let folder = self.0.clone();
        let query = query.clone();
        blocking(move || {
            watch.follow(&[folder.interest(&query.selector)?]);
            Ok((watch, folder.read(&query)?))
        })
        .await
    }
}

impl RemoteWatcher for DirProvider {
    fn watch(&self, query: Query) -> WatchStream<'_> {
        Box::pin(try_generate(move |mut output| async move {
            let mut watch = FileWatch::default();
            let mut known = None;
            let mut ticket = Some(watch.ticket());
            loop {
                // While a writer is at work nothing is read, so nothing is vouched for.
                if let Some(ticket) = ticket {
                    let listing;
                    (watch, listing) = self.follow_and_read(watch, &query).await?;
                    if known.as_ref() == Some(&listing) {
                        output.give(Ok(WatchEvent::Alive)).await;
                    } else if watch.confirm(ticket).await {
                        known = Some(listing.clone());
                        output.give(Ok(WatchEvent::Listing(listing))).await;
                    }
                }
                ticket = watch.wait(query.heartbeat).await;
            }
        }))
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

    async fn hold(&self, record: Held) -> Result<Held> {
        let folder = self.0.clone();
        blocking(move || {
            let revision = folder.put(&record.key, &record.value, Condition::Always)?;
            if record.revision.0 == 0 {
                folder.remove_expired_beside(&record.key)?;
            }
            Ok(Held { revision, lifetime: RECORD_LIFETIME, ..record })
        })
        .await
    }

    fn check_key(&self, key: &str) -> Result<()> {
        self.0.path(&Selector::Key(key.to_owned())).map(drop)
    }
}
