//! The checks of expiring records.

use std::time::Duration;

use keystrata_core::provider::{
    Bytes, Condition, ExpiringRecord, Query, RecordKind, RecordName, RemoteProvider, RemoteRecords, Renewal, Selector,
};
use keystrata_core::{ErrorKind, Result};
use tokio::time::{Instant, sleep, timeout};

use super::{Contents, Fixture, Follower, HEARTBEAT, contents, expect, expect_conflict, failed};

/// The lifetime that is asked for. A store may grant a longer one.
const LIFETIME: Duration = Duration::from_secs(5);

impl Fixture<'_> {
    fn records(&self) -> Result<&dyn RemoteRecords> {
        self.provider.records().ok_or_else(|| failed("there are no records"))
    }

    fn record_key(&self, kind: RecordKind, subject: &str, name: &str) -> Result<String> {
        Ok(self.records()?.key(&RecordName::new(kind, &self.key(subject), name)))
    }

    fn instances(&self) -> Result<Query> {
        Ok(Query::new(Selector::Prefix(self.record_key(RecordKind::Instance, "app", "")?)))
    }

    async fn hold(&self, kind: RecordKind, subject: &str, name: &str) -> Result<ExpiringRecord> {
        self.records()?.hold(ExpiringRecord::new(self.record_key(kind, subject, name)?, "first", LIFETIME)).await
    }

    /// Returns false if these credentials or this endpoint may keep no records, as with a mirror.
    pub(crate) async fn may_keep_records(&self) -> bool {
        let outcome = timeout(self.deadline, self.hold(RecordKind::Instance, "app", "probe")).await;
        !matches!(outcome, Ok(Err(error)) if matches!(error.kind(), ErrorKind::Denied | ErrorKind::Unsupported))
    }

    pub(crate) async fn records_are_listed_by_kind_and_subject(&self) -> Result<()> {
        let apart = self.records()?.apart();
        let reader = apart.as_deref().unwrap_or(self.provider);
        let mut record = self.hold(RecordKind::Instance, "app", "web=2e1-A_0").await?;
        for (kind, subject) in
            [(RecordKind::Rollout, "app"), (RecordKind::Instance, "app.yaml"), (RecordKind::Instance, "app/")]
        {
            self.hold(kind, subject, "other").await?;
        }
        let first = record.revision;
        record.value = "second".into();
        let record = self.records()?.hold(record).await?;
        let listed = reader.fetch(&self.instances()?).await?.into_entries();
        let listed: Vec<_> = listed.into_iter().map(|entry| (entry.key, entry.value, entry.revision)).collect();
        expect("the instances of one subject", listed, vec![(record.key, "second".into(), record.revision)])?;
        expect("whether a later write of a record has a higher revision", record.revision > first, true)?;
        self.expect_tree("the values beside the records", &[]).await
    }

    /// A roll-out's order is swapped as any key is, and an instance that leaves deletes its record.
    pub(crate) async fn records_are_swapped_and_deleted(&self) -> Result<()> {
        let apart = self.records()?.apart();
        let reader = apart.as_deref().unwrap_or(self.provider);
        let writer = reader.writer().ok_or_else(|| failed("the provider of the records cannot write"))?;
        let order = self.record_key(RecordKind::Rollout, "app", "order")?;
        let first = writer.put(&order, "first".into(), Condition::Absent).await?;
        let second = writer.put(&order, "second".into(), Condition::Revision(first)).await?;
        expect_conflict("an old order", writer.put(&order, "lost".into(), Condition::Revision(first)).await)?;
        writer.delete(&order, Some(second)).await?;
        let record = self.hold(RecordKind::Instance, "app", "leaver").await?;
        writer.delete(&record.key, None).await?;
        expect("after a delete", reader.fetch(&self.instances()?).await?.entries(), &[])
    }

    /// This check waits for a lifetime, so it has its own deadlines.
    pub(crate) async fn records_expire_unless_renewed(&self) -> Result<()> {
        let apart = self.records()?.apart();
        let reader = apart.as_deref().unwrap_or(self.provider);
        let begin = async {
            let kept = self.hold(RecordKind::Instance, "app", "kept").await?;
            Ok([kept, self.hold(RecordKind::Instance, "app", "left").await?])
        };
        let [kept, left] = self.in_time(begin).await?;
        let held_at = Instant::now();
        let only_kept = Contents::from([(kept.key.clone(), Bytes::from("first"))]);
        let keep_renewing = async {
            loop {
                sleep(kept.lifetime.mul_f64(0.3)).await;
                expect("a renewal in time", self.records()?.renew(&kept).await?, Renewal::Kept)?;
            }
        };
        let see_expiry = async {
            while contents(reader.fetch(&self.instances()?).await?) != only_kept {
                sleep(HEARTBEAT).await;
            }
            if held_at.elapsed() < left.lifetime.mul_f64(0.45) {
                return Err(failed(format!("a record expired long before its lifetime of {:?}", left.lifetime)));
            }
            Ok(())
        };
        let both = async { tokio::try_join!(see_expiry, self.watch_until(reader, &only_kept)).map(drop) };
        let outcome = tokio::select! {
            outcome = keep_renewing => outcome,
            outcome = timeout(left.lifetime.saturating_add(self.deadline), both) => outcome.unwrap_or_else(|_| {
                Err(failed("the record that was not renewed is still listed or watched, or the renewed one is not"))
            }),
        };
        outcome?;
        let come_back = async {
            if self.records()?.renew(&left).await? == Renewal::Lost {
                self.records()?.hold(left.clone()).await?;
            }
            let listed = contents(reader.fetch(&self.instances()?).await?);
            expect("whether an expired record is back once it is renewed or held", listed.contains_key(&left.key), true)
        };
        self.in_time(come_back).await
    }

    async fn watch_until(&self, reader: &dyn RemoteProvider, wanted: &Contents) -> Result<()> {
        let Some(watcher) = reader.watcher() else { return Ok(()) };
        let mut query = self.instances()?;
        query.heartbeat = HEARTBEAT;
        let mut follower =
            Follower { watcher, query, events: None, contents: Contents::new(), patience: self.deadline };
        // This waits for a record's lifetime, so the caller sets the deadline.
        while follower.contents != *wanted {
            follower.next().await?;
        }
        Ok(())
    }
}
