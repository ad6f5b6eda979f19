//! Reading a key, a tree or a key's history once.

use keystrata_core::Result;
use keystrata_core::provider::{Entry, KeyChange, Listing, Query, Selector};

use crate::bucket::Bucket;
use crate::consumer::{Consumer, Start};

impl Bucket<'_> {
    pub(crate) async fn fetch(&self, query: &Query) -> Result<Listing> {
        let mut listing = Listing::default();
        if let Selector::Key(key) = &query.selector {
            if let Some((KeyChange::Put(entry), _)) = self.last(key).await? {
                listing.push(entry, &query.limits)?;
            }
        } else if let Some(mut consumer) = Consumer::open(*self, query, Start::Newest).await? {
            listing = consumer.listing().await?;
            consumer.close().await;
        }
        Ok(listing)
    }

    /// Oldest first.
    pub(crate) async fn versions(&self, key: &str) -> Result<Vec<Entry>> {
        let query = Query::new(Selector::Key(key.to_owned()));
        let Some(mut consumer) = Consumer::open(*self, &query, Start::Oldest).await? else { return Ok(Vec::new()) };
        let mut versions = Vec::new();
        while let Some(change) = consumer.next_of_backlog().await? {
            if let KeyChange::Put(entry) = change {
                versions.push(entry);
            }
        }
        consumer.close().await;
        Ok(versions)
    }
}
