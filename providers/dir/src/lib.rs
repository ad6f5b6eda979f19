//! Keystrata's embedded store: a folder with a file per key. It needs no server, and it reads
//! mounted Kubernetes Secrets and ConfigMaps.

mod folder;

use std::path::PathBuf;

use keystrata_core::Result;
use keystrata_core::provider::{
    Bytes, Condition, Listing, Query, RemoteProvider, RemoteWatcher, RemoteWriter, Revision, Selector, WatchEvent,
    WatchStream, async_trait,
};
use keystrata_io::blocking;
use keystrata_io::watch::FileWatch;

use crate::folder::{Folder, Purpose};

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
        let (folder, query) = (self.0.clone(), query.clone());
        blocking(move || folder.read(&query)).await
    }

    fn watcher(&self) -> Option<&dyn RemoteWatcher> {
        Some(self)
    }

    fn writer(&self) -> Option<&dyn RemoteWriter> {
        Some(self)
    }
}

impl DirProvider {
    /// Arms the watch and then reads, so that no change falls between the two.
    async fn follow_and_read(&self, mut watch: FileWatch, query: &Query) -> Result<(FileWatch, Listing)> {
        let (folder, query) = (self.0.clone(), query.clone());
        blocking(move || {
            watch.follow(&[folder.interest(&query.selector)?]);
            Ok((watch, folder.read(&query)?))
        })
        .await
    }
}

impl RemoteWatcher for DirProvider {
    fn watch(&self, query: Query) -> WatchStream<'_> {
        Box::pin(async_stream::try_stream! {
            let (mut watch, mut known) = (FileWatch::default(), None);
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
        let (folder, key) = (self.0.clone(), key.to_owned());
        blocking(move || folder.put(&key, &value, condition)).await
    }

    async fn delete(&self, key: &str, expected: Option<Revision>) -> Result<()> {
        let (folder, key) = (self.0.clone(), key.to_owned());
        blocking(move || folder.delete(&key, expected.map_or(Condition::Always, Condition::Revision))).await
    }

    fn check_key(&self, key: &str) -> Result<()> {
        self.0.path(&Selector::Key(key.to_owned())).map(drop)
    }
}
