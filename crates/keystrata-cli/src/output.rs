//! Printing, and the ways in which a command stops.

use std::fmt::Display;
use std::io::{self, Write};
use std::process::ExitCode;

use clap::{Args, ValueEnum};
use console::style;
use keystrata::{ChangeKind, Error, ErrorKind, PathChange, Value};
use serde_json::Value as Json;

use crate::remedy::for_the_command;

pub(crate) type Outcome<T = ()> = Result<T, Stop>;

/// The reason why a command ended early.
pub(crate) enum Stop {
    Failed(Error),
    /// Every message has been printed, and the command exits with this code.
    Exit(u8),
}

impl From<Error> for Stop {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

impl From<io::Error> for Stop {
    /// A reader that has had enough, as `head` has, is no failure.
    fn from(error: io::Error) -> Self {
        if error.kind() == io::ErrorKind::BrokenPipe {
            Self::Exit(0)
        } else {
            Error::from_cause(ErrorKind::Io, &error).into()
        }
    }
}

impl Stop {
    pub(crate) fn report(self) -> ExitCode {
        match self {
            Self::Exit(code) => code.into(),
            Self::Failed(error) => {
                report_error(&error);
                if error.kind() == ErrorKind::Usage { 2 } else { 1 }.into()
            }
        }
    }
}

pub(crate) fn usage(message: impl Into<String>, remedy: &str) -> Error {
    Error::new(ErrorKind::Usage, message).with_remedy(remedy)
}

pub(crate) fn report_error(error: &Error) {
    note(format_args!("{} {error}", style("error:").red().bold().for_stderr()));
}

/// Prints a message for the user in one write, so that lines from two tasks never mix.
pub(crate) fn note(message: impl Display) {
    // With stderr gone there is nobody left to tell.
    MessageWriter.write_all(format!("{message}\n").as_bytes()).ok();
}

/// This writer sends whole messages to stderr, and gives their remedies in the command's own terms.
pub(crate) struct MessageWriter;

impl Write for MessageWriter {
    fn write(&mut self, message: &[u8]) -> io::Result<usize> {
        io::stderr().write_all(for_the_command(&String::from_utf8_lossy(message)).as_bytes())?;
        Ok(message.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        io::stderr().flush()
    }
}

pub(crate) fn print_bytes(bytes: &[u8]) -> Outcome {
    let mut stdout = io::stdout().lock();
    stdout.write_all(bytes)?;
    Ok(stdout.flush()?)
}

pub(crate) fn print_line(line: impl Display) -> Outcome {
    print_bytes(format!("{line}\n").as_bytes())
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub(crate) enum OutputStyle {
    Text,
    Json,
}

#[derive(Args)]
pub(crate) struct OutputFlags {
    /// How to print the result
    #[arg(long, short, value_enum, default_value_t = OutputStyle::Text)]
    pub(crate) output: OutputStyle,
}

impl OutputFlags {
    /// Prints one line of JSON, or the lines of text.
    pub(crate) fn print(&self, json: impl Display, lines: impl IntoIterator<Item = String>) -> Outcome {
        match self.output {
            OutputStyle::Json => print_line(json),
            OutputStyle::Text => lines.into_iter().try_for_each(print_line),
        }
    }
}

/// Sets these members of `object`. Printed as JSON, their numbers keep their digits, unlike `serde_json`'s own.
pub(crate) fn with_values<const N: usize>(object: &Json, members: [(&str, Option<Value>); N]) -> Outcome<Value> {
    let mut object = Value::from_serialize(object)?;
    for (key, value) in members {
        if let Some(map) = object.as_map_mut() {
            map.insert(key, value.unwrap_or_default());
        }
    }
    Ok(object)
}

#[derive(Args, Clone, Copy, Default)]
pub(crate) struct Reveal {
    /// Print secrets, where `<secret>` would stand
    #[arg(long)]
    pub(crate) reveal: bool,
}

impl Reveal {
    pub(crate) fn apply(self, value: &Value) -> Value {
        if self.reveal { value.revealed() } else { value.clone() }
    }

    pub(crate) fn change_line(self, change: &PathChange) -> String {
        let show =
            |value: &Option<Value>| value.as_ref().map(|value| self.apply(value).to_string()).unwrap_or_default();
        let path = if change.path.is_root() { "(the whole value)".to_owned() } else { change.path.to_string() };
        match change.kind {
            ChangeKind::Added => style(format!("+ {path}: {}", show(&change.new))).green(),
            ChangeKind::Removed => style(format!("- {path}: {}", show(&change.old))).red(),
            ChangeKind::Changed => style(format!("~ {path}: {} -> {}", show(&change.old), show(&change.new))).yellow(),
        }
        .to_string()
    }
}
