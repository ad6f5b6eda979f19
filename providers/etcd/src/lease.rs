//! Records that go with a lease. Keeping one alive writes nothing.

use etcd_client::PutOptions;
use keystrata_core::Result;
use keystrata_core::provider::{ExpiringRecord, Renewal, Revision};

use crate::link::{Link, revision_of};
use crate::refusal::{describe, lease_is_gone};

fn lease_of(record: &ExpiringRecord) -> Option<i64> {
    record.lease.as_ref()?.parse().ok()
}

impl Link {
    pub(crate) async fn hold(&self, record: ExpiringRecord) -> Result<ExpiringRecord> {
        let put = async |lease| {
            let options = PutOptions::new().with_lease(lease);
            let request = || async {
                self.client().kv_client().put(&*record.key, record.value.clone(), Some(options.clone())).await
            };
            let revision = Revision(revision_of(self.authenticated(request).await?.header()).unsigned_abs());
            let mut written = record.clone();
            written.revision = revision;
            written.lease = Some(lease.to_string());
            Ok(written)
        };
        if let Some(lease) = lease_of(&record) {
            match put(lease).await {
                Err(error) if lease_is_gone(&error) => {}
                outcome => return outcome.map_err(describe),
            }
        }
        let seconds = record.lifetime.as_secs().cast_signed();
        let lease = self.authenticated(|| async { self.client().lease_client().grant(seconds, None).await }).await;
        put(lease.map_err(describe)?.id()).await.map_err(describe)
    }

    pub(crate) async fn renew(&self, record: &ExpiringRecord) -> Result<Renewal> {
        let Some(lease) = lease_of(record) else { return Ok(Renewal::Lost) };
        // Opening the stream sends one keep-alive, and waits for its answer.
        match self.authenticated(|| async { self.client().lease_client().keep_alive(lease).await }).await {
            Ok(_) => Ok(Renewal::Kept),
            Err(error) if lease_is_gone(&error) => Ok(Renewal::Lost),
            Err(error) => Err(describe(error)),
        }
    }
}
