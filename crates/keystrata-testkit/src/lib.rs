//! For authors of Keystrata providers, and for tests of programs that use Keystrata.
//!
//! ```
//! use keystrata_testkit::{Conformance, MemoryProvider};
//!
//! # tokio::runtime::Builder::new_current_thread().enable_all().start_paused(true).build()?.block_on(async {
//! Conformance::new(&MemoryProvider::new(), "conformance").run().await
//! # })?;
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod checks;
mod conformance;
mod faulty;
mod memory;

pub use conformance::Conformance;
pub use faulty::{Fault, Faulty};
pub use memory::MemoryProvider;
