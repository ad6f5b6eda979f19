//! A ready command line for your own program: a flag for each declared field, `--config-file`,
//! and a `config` subcommand.

mod arguments;
mod subcommand;

use std::ffi::OsString;
use std::io::Write;
use std::path::PathBuf;

use clap::{ArgMatches, Command};
use keystrata_core::{Error, ErrorKind, Result};

use crate::builder::Step;
use crate::builder::load::load;
use crate::executor::{Caller, block_on};
use crate::source::{Context, File, Kind, Search, Source};
use crate::store::process_environment;
use crate::{Config, ConfigBuilder};

/// What to do when a search finds no configuration file. A file that is named outright must exist.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum WhenMissing {
    /// The program goes on without a file.
    #[default]
    Ignore,
    /// The program goes on without a file, and gets a warning.
    Warn,
    /// The load fails, and lists each place that was tried.
    Fail,
}

/// Your clap command, and where its configuration file is.
///
/// ```
/// use keystrata::cli::{CommandLine, Outcome};
/// use keystrata::schema::Setting;
///
/// #[tokio::main]
/// async fn main() -> keystrata::Result<()> {
///     let builder = keystrata::Config::builder().setting(&Setting::<u16>::new("db.port").default(5432));
///     // A program calls `load_cli`, which takes the process's own arguments.
///     let outcome = builder.try_load_cli(CommandLine::new(clap::Command::new("myapp")), ["myapp", "--db-port", "1"]);
///     let Outcome::Run { config, .. } = outcome.await? else { panic!("it was not asked to print") };
///     assert_eq!(config.get::<u16>("db.port")?, 1);
///     Ok(())
/// }
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct CommandLine {
    command: Command,
    search: Search,
    variable: String,
    when_missing: WhenMissing,
}

/// The result of parsing a command line.
#[derive(Debug)]
#[non_exhaustive]
pub enum Outcome {
    /// The program should run.
    #[non_exhaustive]
    Run {
        /// The loaded configuration.
        config: Config,
        /// The parsed arguments, for your own flags and subcommands.
        matches: ArgMatches,
        /// What the user should be told.
        warnings: Vec<String>,
    },
    /// The user asked for `--help` or `config …`, so the program should print this text and exit.
    Print(String),
}

impl CommandLine {
    /// For a command called `my-app`, the file is named by `--config-file` or by
    /// `MY_APP_CONFIG_FILE`, and is otherwise searched for as `my-app.*`.
    pub fn new(command: Command) -> Self {
        let variable = format!(
            "{}_CONFIG_FILE",
            command.get_name().to_uppercase().replace(|letter: char| !letter.is_alphanumeric(), "_")
        );
        Self { search: Search::new(command.get_name()), variable, command, when_missing: WhenMissing::default() }
    }

    /// Sets how the file is searched for.
    pub fn search(self, search: Search) -> Self {
        Self { search, ..self }
    }

    /// Sets the variable that names the file.
    pub fn config_file_variable(self, name: &str) -> Self {
        Self { variable: name.to_owned(), ..self }
    }

    /// Sets what happens when the search finds nothing.
    pub fn when_missing(self, when_missing: WhenMissing) -> Self {
        Self { when_missing, ..self }
    }
}

/// Where the configuration file is, or was looked for.
struct Discovery {
    file: Option<PathBuf>,
    /// The flag or variable that named the file.
    named_by: Option<String>,
    tried: Vec<String>,
}

impl ConfigBuilder {
    /// Parses the process's arguments and loads. Like clap's own `get_matches`, it prints and
    /// exits the process on `--help`, on `config …`, and on any error.
    pub async fn load_cli(self, command_line: CommandLine) -> (Config, ArgMatches) {
        finish(self.run_cli(command_line, std::env::args_os().collect(), Caller::Async).await)
    }

    /// Like [`load_cli`](Self::load_cli), for a thread that may block.
    pub fn load_cli_blocking(self, command_line: CommandLine) -> (Config, ArgMatches) {
        finish(block_on(self.run_cli(command_line, std::env::args_os().collect(), Caller::Blocking)))
    }

    /// Like [`load_cli`](Self::load_cli), with given arguments, printing nothing and never exiting.
    ///
    /// # Errors
    /// [`Usage`](ErrorKind::Usage) for bad arguments, and whatever [`load`](Self::load) gives.
    pub async fn try_load_cli(
        self,
        command_line: CommandLine,
        arguments: impl IntoIterator<Item = impl Into<OsString>>,
    ) -> Result<Outcome> {
        self.run_cli(command_line, arguments.into_iter().map(Into::into).collect(), Caller::Async).await
    }

    async fn run_cli(mut self, command_line: CommandLine, given: Vec<OsString>, caller: Caller) -> Result<Outcome> {
        let declaration = self.declaration()?;
        let command = arguments::augment(&command_line, &declaration)?;
        let matches = match command.clone().try_get_matches_from(given) {
            Ok(matches) => matches,
            Err(shown) if !shown.use_stderr() => return Ok(Outcome::Print(shown.to_string())),
            Err(error) => {
                return Err(Error::new(ErrorKind::Usage, error.to_string().trim_start_matches("error: ").trim_end()));
            }
        };
        let discovery = self.discover(&command_line, &matches)?;
        let mut warnings = Vec::new();
        let file = if let Some(file) = &discovery.file
            && discovery.named_by.is_some()
        {
            File::new(file)
        } else if command_line.when_missing == WhenMissing::Fail {
            File::search(command_line.search.clone())
        } else {
            if discovery.file.is_none() && command_line.when_missing == WhenMissing::Warn {
                warnings.push(format!("no configuration file was found; tried {}", discovery.tried.join(", ")));
            }
            File::search(command_line.search.clone()).optional()
        };
        for step in &mut self.steps {
            if let Step::Source(Source(Kind::Env(env))) = step {
                *env = std::mem::take(env).except([&command_line.variable]);
            }
        }
        let flags = arguments::given_flags(&command, &matches, &declaration, &self.rules.delimiter);
        let builder = self.declare(|declared| declared.has_flags = true).add_source(file).add_source(flags);
        if let Some(request) = matches.subcommand_matches(subcommand::NAME) {
            return subcommand::run(request, builder, &declaration, &discovery, command.get_name(), caller)
                .await
                .map(Outcome::Print);
        }
        Ok(Outcome::Run { config: load(builder, caller).await?, matches, warnings })
    }

    fn discover(&self, command_line: &CommandLine, matches: &ArgMatches) -> Result<Discovery> {
        let environment = self.environment.clone().unwrap_or_else(process_environment);
        let by_flag = matches
            .get_one::<PathBuf>(arguments::CONFIG_FILE)
            .map(|file| (file.clone(), format!("--{}", arguments::CONFIG_FILE)));
        let by_variable =
            environment.get(&command_line.variable)?.map(|file| (file.into(), command_line.variable.clone()));
        if let Some((file, named_by)) = by_flag.or(by_variable) {
            return Ok(Discovery { file: Some(file), named_by: Some(named_by), tried: Vec::new() });
        }
        let context = Context::new(
            std::sync::Arc::default(),
            self.formats.clone(),
            self.providers.clone(),
            Some(environment),
            None,
        );
        let working =
            std::env::current_dir().map_err(|error| Error::from_cause(ErrorKind::Io, &error).with_cause(error))?;
        let outcome = command_line.search.run(&working, None, &context)?;
        Ok(Discovery { file: outcome.found.and_then(|mut files| files.pop()), named_by: None, tried: outcome.tried })
    }
}

fn finish(outcome: Result<Outcome>) -> (Config, ArgMatches) {
    let code = match outcome {
        Ok(Outcome::Run { config, matches, warnings }) => {
            for warning in warnings {
                eprintln!("warning: {warning}");
            }
            return (config, matches);
        }
        Ok(Outcome::Print(text)) => match std::io::stdout().write_all(text.as_bytes()) {
            Err(error) if error.kind() != std::io::ErrorKind::BrokenPipe => {
                eprintln!("error: cannot write the output: {error}");
                1
            }
            _ => 0,
        },
        Err(error) => {
            eprintln!("error: {error}");
            if error.kind() == ErrorKind::Usage { 2 } else { 1 }
        }
    };
    std::process::exit(code)
}
