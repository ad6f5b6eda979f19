//! What needs a server. It is one binary, since linking takes longer than most tests.

#![allow(clippy::unwrap_used, reason = "tests")]

mod access;
mod apply;
mod certificates;
mod command;
mod docs;
mod etcd;
mod faults;
mod fleet;
mod leaks;
mod limits;
mod nats_batches;
mod nats_sites;
mod nginx;
mod pgp;
mod privileges;
mod resilience;
mod stores;
mod team;
mod traps;
mod trust;
mod typed_reads;
mod vault;

/// Makes a test of each generic async function for each named store.
macro_rules! for_stores {
    ($tests:tt on $($module:ident: $kind:ident),*) => {$(
        mod $module {
            crate::for_stores!(@tests $kind $tests);
        }
    )*};
    (@tests $kind:ident [$($test:ident),*]) => {$(
        #[tokio::test(flavor = "multi_thread", worker_threads = 2)]
        async fn $test() {
            super::$test(keystrata_integration_tests::Kind::$kind).await;
        }
    )*};
}
use for_stores;
