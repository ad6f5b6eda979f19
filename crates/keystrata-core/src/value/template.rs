//! A string with `${…}` references in it, as a layer holds it until the layers are merged.

use crate::{Result, Value};

pub(crate) struct Template {
    pub(crate) written: String,
    pub(crate) parts: Vec<Part>,
}

pub(crate) enum Part {
    Literal(String),
    Reference {
        name: String,
        /// Whether the name may be a key, which is tried before the outside world.
        may_be_key: bool,
        /// The value from outside the configuration. An error is kept until it matters, since a higher layer may hide
        /// it.
        outside: Result<Option<Value>>,
        fallback: Option<Vec<Part>>,
    },
}
