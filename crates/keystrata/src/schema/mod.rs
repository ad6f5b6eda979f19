//! Declare configuration once, as structs, and get defaults, validation, variables, flags and
//! docs from it.
//!
//! ```
//! use std::time::Duration;
//!
//! /// The database.
//! #[keystrata::settings(section = "db")]
//! struct Database {
//!     /// The most connections to open.
//!     #[setting(default = 8)]
//!     #[schemars(range(min = 1))]
//!     pool_size: u32,
//!     /// How long a query may take.
//!     #[setting(default = "30s")]
//!     timeout: Duration,
//! }
//!
//! let config = keystrata::Config::builder().section::<Database>().load_blocking()?;
//! let db = config.section::<Database>()?;
//! assert_eq!((db.load().pool_size, db.load().timeout.as_secs()), (8, 30));
//! assert!(config.set("db.pool_size", 0).is_err());
//! # Ok::<(), keystrata::Error>(())
//! ```

mod applicable;
mod checks;
mod conform;
mod constraints;
mod declaration;
mod defaults;
mod install;
mod json_schema;
mod last_read;
mod notes;
mod occurrences;
mod parts;
mod passed_over;
mod recheck;
mod reference;
mod sample;
mod secrecy;
mod section;
mod section_read;
mod support;
mod synonyms;
mod variant_resolver;
mod violation_filter;
mod violations;

/// The version of `schemars` whose `JsonSchema` a section's type must implement.
pub use schemars;

pub use self::declaration::{Declaration, Field};
pub use self::json_schema::Schema;
pub use self::section::{Section, Setting, Settings, Validate};

/// What the `settings` attribute expands to.
#[doc(hidden)]
pub mod __private {
    pub use inventory;
    pub use serde;
    pub use serde_json::json;

    pub use super::notes::{
        note_check, note_checked, note_named, note_one_way, note_other_tags, note_own_code, note_static_fields,
        note_struct, note_written,
    };
    pub use super::support::{Described, Probe, Skip, Visit, default_of, require_described};
    pub use crate::builder::type_names::SectionType;
}
