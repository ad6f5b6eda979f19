//! Running a program beside this process, so that nothing of it is left over.
//!
//! ```text
//! [init]  ->  supervisor  ->  reaper  ->  the program  ->  its descendants
//! ```

mod family;
mod init;
mod reaper;
mod signals;
mod supervisor;
mod terminal;

use keystrata::{Error, ErrorKind};

pub use self::init::run_as_init;
pub(crate) use self::reaper::Reaper;
pub use self::reaper::run_helper_if_asked;
pub use self::supervisor::Reaction;
pub(crate) use self::supervisor::Supervisor;

fn system_error(error: std::io::Error) -> Error {
    Error::from_cause(ErrorKind::Io, &error)
}
