//! What a source keeps on disk, so that it can start while its store is down and still refuse a replay.

mod cache;
mod contents;
mod ledger;
mod seal;

pub(crate) use self::cache::{Cache, CacheWrite};
pub(crate) use self::contents::Contents;
pub(crate) use self::ledger::{Ledger, LedgerWrite};
pub(crate) use self::seal::Seal;
