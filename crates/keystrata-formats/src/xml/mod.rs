//! XML, by `quick-xml`. The root element is the top-level map; attributes and child elements are
//! its keys, and a repeated element is a list. No entity beyond XML's own five is resolved.

mod edit;
mod read;
mod write;

pub(crate) use edit::edit;
pub(crate) use read::{LEGACY_CHARSETS, parse};
pub(crate) use write::write;
