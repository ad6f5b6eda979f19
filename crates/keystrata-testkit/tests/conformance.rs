//! The store in memory is held to the suite too.

use keystrata_testkit::{Conformance, MemoryProvider};

#[tokio::test]
async fn the_memory_provider_conforms() {
    Conformance::new(&MemoryProvider::new(), "conformance").run().await.unwrap();
}
