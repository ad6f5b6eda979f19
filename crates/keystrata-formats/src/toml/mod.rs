//! TOML 1.1, by `toml_edit`. Dates and times are read as text.

mod edit;
mod quick;
mod read;
mod write;

pub(crate) use edit::edit;
pub(crate) use read::parse;
pub(crate) use write::write;
