//! YAML 1.2 with the core schema, anchors and merge keys.

mod aliases;
mod count;
mod edit;

mod outline;

mod read;
mod scalar;
mod write;

pub(crate) use edit::edit;
pub(crate) use read::parse;
pub use read::{as_one, as_written};
pub(crate) use write::write;
