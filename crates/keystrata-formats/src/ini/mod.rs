//! INI, as Python's tools, git, systemd, PHP, MySQL and AWS write it.

mod dialect;
mod edit;
mod groups;
mod line;
mod read;
mod write;

pub(crate) use edit::edit;
pub(crate) use read::parse;
pub(crate) use write::write;
