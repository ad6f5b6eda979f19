//! Reading a merged tree: by path, as a type, or with the reasons for each value.

pub(crate) mod basis;
pub(crate) mod de;
pub(crate) mod explain;
mod path_cache;
pub(crate) mod snapshot;
