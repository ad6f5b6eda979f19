//! What an agent is asked to do.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

/// The settings of an [`Agent`](crate::Agent). Start from the default, and set what you need.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Options {
    /// The files to write. All are rendered from one snapshot, and replaced only if all pass.
    pub templates: Vec<Template>,
    /// Shell commands that must pass before a file is replaced, with `{}` for the new file.
    /// Give one for all templates, or one for each.
    pub checks: Vec<String>,
    /// A shell command to run once after files have changed.
    pub reload: Option<String>,
    /// The mode of each file whose template has none of its own. The default is `0o600`.
    pub mode: u32,
    /// How long a check or a reload may take. The default is 30 s.
    pub command_timeout: Duration,
    /// Leaves secrets unmasked in previews, and in what checks and reloads print.
    pub reveal: bool,
    /// Variables of this process that no check or reload may see.
    pub hidden_variables: Vec<String>,
    /// The agent acts once changes have paused for this long.
    pub debounce: Duration,
    /// The agent waits a random part of this before it acts, so that a fleet does not act at once.
    pub splay: Duration,
    /// A file that exists while every source is fresh and the newest configuration is in use.
    pub ready_file: Option<PathBuf>,
    /// An address at which HTTP tells the same, as 200 or 503.
    pub health_address: Option<SocketAddr>,
    /// The instance reports that it is unhealthy while this file exists.
    pub unhealthy_file: Option<PathBuf>,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            templates: Vec::new(),
            checks: Vec::new(),
            reload: None,
            mode: 0o600,
            command_timeout: Duration::from_secs(30),
            reveal: false,
            hidden_variables: Vec::new(),
            debounce: Duration::ZERO,
            splay: Duration::ZERO,
            ready_file: None,
            health_address: None,
            unhealthy_file: None,
        }
    }
}

/// A Jinja template, and the file that is written from it.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Template {
    /// The template's file.
    pub input: PathBuf,
    /// The file to write.
    pub output: PathBuf,
    /// The mode of that file, in place of [`Options::mode`].
    pub mode: Option<u32>,
}

impl Template {
    /// Writes `output` from the template in `input`.
    pub fn new(input: impl Into<PathBuf>, output: impl Into<PathBuf>) -> Self {
        Self { input: input.into(), output: output.into(), mode: None }
    }
}
