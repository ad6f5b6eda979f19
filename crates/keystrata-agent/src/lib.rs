//! Acts on a live configuration for a program that cannot read it itself: it renders files from
//! templates, supervises the program, and tells probes whether all is current.
//!
//! This is what `keystrata render` and `keystrata exec` do. It takes plain [`Options`], prints
//! nothing, and tells what happens through [`Event`]s. Templates and supervision need Unix.
//!
//! ```
//! # tokio::runtime::Runtime::new().unwrap().block_on(async {
//! use keystrata_agent::{Agent, Events, Options, Template};
//!
//! # let folder = tempfile::tempdir().unwrap();
//! # let input = folder.path().join("app.conf.j2");
//! # let output = folder.path().join("app.conf");
//! # std::fs::write(&input, "listen {{ port }};").unwrap();
//! let config = keystrata::Config::builder().set_default("port", 8080).load().await?;
//! let mut options = Options::default();
//! options.templates.push(Template::new(&input, &output));
//! let mut agent = Agent::start(options, Events::new(|event| println!("{event:?}"))).await?;
//! agent.render(&config).await?;
//! assert_eq!(std::fs::read_to_string(&output).unwrap(), "listen 8080;");
//! # Ok::<(), keystrata::Error>(()) }).unwrap();
//! ```

// Each of these modules uses only the modules above it.
mod event;

#[cfg(unix)]
mod options;

mod health;

mod program;

#[cfg(unix)]
mod shell;

#[cfg(unix)]
mod templates;

#[cfg(unix)]
mod following;

#[cfg(unix)]
mod processes;

#[cfg(unix)]
mod agent;

pub use self::event::{Event, Events};
pub use self::health::{report_during, watch_health};
pub use self::program::Program;
#[cfg(unix)]
pub use self::{
    agent::Agent,
    options::{Options, Template},
    processes::{Reaction, run_as_init, run_helper_if_asked},
    shell::{Finished, ShellCommand},
};
