//! TOML 1.1. It is read from the events of `toml_parser`, and written and edited with `toml_edit`.
//! Dates and times are read as text.

mod edit;
mod events;
mod read;
mod table;
mod write;

pub(crate) use edit::edit;
pub(crate) use read::parse;
pub(crate) use write::write;

/// `toml_edit` takes no more nested brackets than this, and no more parts in a key. The reader stops
/// there too, so that each document that is read can be edited.
const MAX_NESTING: usize = 80;

fn too_deep() -> keystrata_core::Error {
    crate::support::too_deep_for_parser("TOML", MAX_NESTING)
}

/// Words a failure of `toml_parser`, which tells that it met its depth only in its `message`.
fn parser_error(message: String) -> keystrata_core::Error {
    if message.contains("recurs") {
        return too_deep();
    }
    crate::support::syntax(message).with_reason("a sign, key or value is malformed or out of place")
}
