//! Reloading, which reads every source once more.

use futures_util::future::{join, join_all};
use keystrata_core::Result;

use super::{Attached, Config};
use crate::executor::{Caller, block_on, unblock};
use crate::source::reload_local;

impl Config {
    /// Reads every source again. Local sources change together, in one snapshot, unless a
    /// [custom one](crate::source::Custom::stale_after) keeps the others waiting.
    ///
    /// # Errors
    /// The first source that could not be read or was rejected. The others are still applied.
    /// [`Usage`](crate::ErrorKind::Usage) if it is called by a validator or by a source.
    pub async fn reload(&self) -> Result<()> {
        self.reload_as(Caller::Async).await
    }

    /// Like [`reload`](Self::reload), for a thread that may block.
    pub fn reload_blocking(&self) -> Result<()> {
        block_on(self.reload_as(Caller::Blocking))
    }

    async fn reload_as(&self, caller: Caller) -> Result<()> {
        self.0.engine.check_free_to_reload()?;
        let engine = self.0.engine.clone();
        unblock(caller, move || engine.wait_until_free_to_write()).await?;
        self.0.engine.health.resume();
        let shared = self.0.clone();
        let remote = self
            .0
            .remote
            .iter()
            .map(|Attached { source, sink }| self.0.executor.run(caller, source.clone().reload(sink.clone())));
        // The stores are asked first, since a blocking caller reads the local sources itself.
        let (remote, local) = join(join_all(remote), unblock(caller, move || reload_local(&shared.local))).await;
        local.and(remote.into_iter().collect())
    }
}
