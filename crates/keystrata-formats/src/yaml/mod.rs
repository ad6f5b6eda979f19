//! YAML 1.2 with the core schema, anchors and merge keys.

mod count;
mod edit;
mod outline;
mod read;
mod write;

pub(crate) use edit::edit;
pub(crate) use read::parse;
pub(crate) use write::write;
