//! Apple property lists (XML, binary and OpenStep), by `plist`. Dates are read as RFC 3339 text
//! and data as base64.

mod edit;
mod open_step;
mod read;
mod tokens;
mod write;

pub(crate) use edit::edit;
pub(crate) use read::parse;
pub(crate) use write::write;
