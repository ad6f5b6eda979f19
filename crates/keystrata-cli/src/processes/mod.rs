//! Running a program beside us, so that nothing of it is left over.
//!
//! ```text
//! [first]  ->  supervisor  ->  keeper  ->  the program  ->  its descendants
//! ```

mod family;
pub(crate) mod first;
pub(crate) mod keeper;
mod signals;
pub(crate) mod supervisor;
mod terminal;
