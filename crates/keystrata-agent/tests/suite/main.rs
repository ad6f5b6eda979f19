//! The agent as a library. The command's suite checks the same code through its flags, and supervises real programs.

#![cfg(unix)]
#![allow(clippy::unwrap_used, reason = "tests")]

mod following;
mod programs;
mod rendering;

use std::sync::{Arc, Mutex};

use keystrata_agent::{Event, Events, Options, Template};
use keystrata_test_support::Workspace;

/// Keeps every event that it is sent.
#[derive(Clone, Default)]
struct Log(Arc<Mutex<Vec<Event>>>);

impl Log {
    fn events(&self) -> Events {
        let log = self.clone();
        Events::new(move |event| log.0.lock().unwrap().push(event))
    }

    fn count(&self, is_wanted: impl Fn(&Event) -> bool) -> usize {
        self.0.lock().unwrap().iter().filter(|event| is_wanted(event)).count()
    }
}

/// Options that write the file `out` from this template.
fn writing(here: &Workspace, template: &str) -> Options {
    let mut options = Options::default();
    options.templates.push(Template::new(here.write("in.j2", template), here.path("out")));
    options
}

/// What the file `out` holds, or nothing if there is none.
fn output(here: &Workspace) -> String {
    std::fs::read_to_string(here.path("out")).unwrap_or_default()
}
