//! The `keystrata` command. Data goes to stdout and messages to stderr; it exits with 0 on
//! success, 1 on failure and 2 on bad usage.

#[cfg(unix)]
mod agent;
mod arguments;
mod backends;
mod commands;
mod draft;
mod editor;
mod events;
mod input;
mod invocation;
mod keyrings;
mod keys;
mod layers;
mod manual;
mod notices;
mod output;
mod private;
mod project;
mod quoting;
mod remedy;
mod reporting;
mod stopping;
mod store;
mod terminal;
mod tips;

use std::process::ExitCode;

use clap::{CommandFactory, FromArgMatches};
use tracing_subscriber::EnvFilter;

use crate::arguments::Cli;
use crate::output::{MessageWriter, Stop};

/// Health has lines of its own, so its log events would say everything twice.
const USUAL_LOG: &str = "off,keystrata=warn,keystrata::health=off";

fn main() -> ExitCode {
    #[cfg(unix)]
    match keystrata_agent::run_helper_if_asked(&events::printed()) {
        Ok(Some(code)) => return code.into(),
        Ok(None) => {}
        Err(error) => return Stop::from(error).report(),
    }
    let command = quoting::guard_paths(Cli::command());
    let given = arguments::with_crypt_spellings(&command, std::env::args_os());
    if let Err(error) = quoting::refuse_keys_in(&given) {
        return Stop::from(error).report();
    }
    let matches = command
        .try_get_matches_from(&given)
        .unwrap_or_else(|error| tips::with_tip(quoting::without_values(error), &given).exit());
    let cli = Cli::from_arg_matches(&matches).unwrap_or_else(|error| error.exit());
    #[cfg(unix)]
    if std::process::id() == 1 && cli.command.runs_programs_for_long() {
        return keystrata_agent::run_as_init().map_or_else(Stop::from, Stop::Exit).report();
    }
    let log = tracing_subscriber::fmt().with_writer(|| MessageWriter);
    match EnvFilter::try_from_env("KEYSTRATA_LOG") {
        Ok(filter) if std::env::var_os("KEYSTRATA_LOG").is_some() => log.with_env_filter(filter).init(),
        _ => log.with_env_filter(USUAL_LOG).without_time().with_target(false).init(),
    }
    let outcome = tokio::runtime::Builder::new_multi_thread()
        .worker_threads(2)
        .enable_all()
        .build()
        .map_err(Stop::from)
        .and_then(|runtime| {
            let outcome = runtime.block_on(arguments::run(cli, &matches));
            // A name look-up that hangs must not hold up the exit.
            runtime.shutdown_background();
            outcome
        });
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(stop) => stop.report(),
    }
}
