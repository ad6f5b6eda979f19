//! Writes. One that has a guard is a transaction.

use etcd_client::{Compare, CompareOp, Txn, TxnOp};
use keystrata_core::provider::{Bytes, Condition, Revision, Transaction};
use keystrata_core::{ErrorKind, Result};

use crate::link::{Link, range, revision_of};

fn operation(key: &str, value: Option<Bytes>) -> TxnOp {
    value.map_or_else(|| TxnOp::delete(key, None), |value| TxnOp::put(key, value, None))
}

fn is_at(key: &str, Revision(expected): Revision) -> Compare {
    // A missing key compares as revision 0, which must not pass for a match.
    let expected = if expected == 0 { -1 } else { i64::try_from(expected).unwrap_or(-1) };
    Compare::mod_revision(key, CompareOp::Equal, expected)
}

impl Link {
    /// Writes the key, or removes it if `value` is `None`.
    pub(crate) async fn write(&self, key: &str, value: Option<Bytes>, condition: Condition) -> Result<Revision> {
        if condition == Condition::Always
            && let Some(value) = &value
        {
            return self.put(key, value).await;
        }
        let guard = match condition {
            Condition::Always => None,
            Condition::Absent => Some(Compare::create_revision(key, CompareOp::Equal, 0)),
            Condition::Revision(expected) => Some(is_at(key, expected)),
        };
        let reply = self.transact(Txn::new().when(Vec::from_iter(guard)).and_then([operation(key, value)])).await?;
        if reply.succeeded() {
            Ok(Revision(revision_of(reply.header()).unsigned_abs()))
        } else {
            Err(condition.conflict(key))
        }
    }

    pub(crate) async fn write_all(&self, transaction: &Transaction) -> Result<()> {
        let writes = transaction.writes.iter().map(|(key, value)| operation(key, value.clone()));
        let writes = writes.collect::<Vec<_>>();
        let (start, end) = range(&transaction.query.selector)?;
        let next = transaction.read_at.0.cast_signed().saturating_add(1);
        let none_written = Compare::mod_revision(start, CompareOp::Less, next).with_range(end);
        // Only a guard for each key shows that one was deleted, and there is a limit on guards too.
        let none_deleted = transaction.read.iter().map(|(key, revision)| is_at(key, *revision));
        let guarded_by = |guards: Vec<Compare>| self.transact(Txn::new().when(guards).and_then(writes.clone()));
        let reply = match guarded_by(none_deleted.chain([none_written.clone()]).collect()).await {
            Err(error) if error.kind() == ErrorKind::Limit => guarded_by(vec![none_written]).await?,
            reply => reply?,
        };
        if reply.succeeded() { Ok(()) } else { Err(Transaction::conflict()) }
    }
}
