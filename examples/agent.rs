//! A small supervisor of one's own: it runs its arguments as a program, with `app.yaml` as
//! variables, and restarts the program at each change.

use std::process::ExitCode;

use keystrata::source::File;
use keystrata::{Config, Error, ErrorKind, Result};
use keystrata_agent::{Agent, Event, Events, Options, Program, Reaction};

fn main() -> Result<ExitCode> {
    let events = Events::new(|event| match event {
        Event::Restarting => println!("restarting"),
        Event::SourceChanged(source) => println!("{source}"),
        other => println!("{other:?}"),
    });
    // The supervisor's helpers are this same program, so this comes before any thread is started.
    if let Some(code) = keystrata_agent::run_helper_if_asked(&events)? {
        return Ok(code.into());
    }
    supervise(events).map(ExitCode::from)
}

#[tokio::main]
async fn supervise(events: Events) -> Result<u8> {
    let mut arguments = std::env::args_os().skip(1);
    let name = arguments.next().ok_or_else(|| Error::new(ErrorKind::Usage, "give the program to run"))?;
    let program = Program::new(name, arguments);

    let mut options = Options::default();
    options.ready_file = Some("ready".into());
    let agent = Agent::start(options, events).await?;
    let config = program.guard(Config::builder().add_source(File::new("app.yaml"))).load().await?;
    agent.supervise(&config, &program, Reaction::RESTART).await
}
