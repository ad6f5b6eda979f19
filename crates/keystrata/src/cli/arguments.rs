//! Flags generated from a declaration.

use std::path::PathBuf;

use clap::{Arg, ArgAction, ArgMatches, Command};
use keystrata_core::{Error, ErrorKind, Result};

use super::{CommandLine, subcommand};
use crate::schema::{Declaration, Field};
use crate::source::{Flags, from_clap};

pub(super) const CONFIG_FILE: &str = "config-file";

fn id(field: &Field) -> String {
    format!("keystrata:{}", field.path)
}

/// Builds the flag of a field. The default is shown in the help and not given to clap, since it already has its own
/// layer.
fn argument(field: &Field) -> Option<Arg> {
    let default = field.default_text().map(|default| format!("[default: {}]", default.trim_matches('"')));
    let variables =
        if field.variables.is_empty() { None } else { Some(format!("[env: {}]", field.variables.join(", "))) };
    let choices = field.kind.strip_prefix("one of ").map(|names| format!("[possible values: {names}]"));
    let help: Vec<String> = [field.summary()].into_iter().chain(choices).chain(default).chain(variables).collect();
    let kind = field.kind.split([' ', ',']).next().unwrap_or_default();
    let argument =
        Arg::new(id(field)).long(field.flag.clone()?).short(field.short).help(help.join(" ").trim().to_owned());
    let argument =
        argument.value_name(if matches!(kind, "one" | "any") { "value" } else { kind }.to_uppercase()).global(true);
    Some(match kind {
        "boolean" => argument.num_args(0..=1).require_equals(true).default_missing_value("true"),
        "list" => argument.action(ArgAction::Append),
        _ => argument.allow_negative_numbers(true),
    })
}

pub(super) fn augment(command_line: &CommandLine, declaration: &Declaration) -> Result<Command> {
    let help = format!("Read this configuration file [env: {}]", command_line.variable);
    let file = Arg::new(CONFIG_FILE)
        .long(CONFIG_FILE)
        .value_name("FILE")
        .value_parser(clap::value_parser!(PathBuf))
        .help(help)
        .global(true);
    let mut command = command_line.command.clone();
    if command.find_subcommand(subcommand::NAME).is_some() {
        return Err(Error::new(ErrorKind::Conflict, "the command already has a `config` subcommand")
            .with_remedy("rename yours"));
    }
    command = command.subcommand(subcommand::command()).subcommand_negates_reqs(true);
    for argument in [file].into_iter().chain(declaration.fields().iter().filter_map(argument)) {
        // Clap would panic on a duplicate flag, and only in a debug build.
        if is_taken(&command, &argument) {
            let error = Error::new(
                ErrorKind::Conflict,
                format!("the flag --{}, or its letter, is already in use", argument.get_long().unwrap_or_default()),
            );
            return Err(error.with_remedy("give the field another `long` or `short`, or `no_flag`"));
        }
        command = command.arg(argument.help_heading("Configuration"));
    }
    Ok(command)
}

fn is_taken(command: &Command, new: &Arg) -> bool {
    let clashes = |long: Option<&str>, short: Option<char>| {
        long == new.get_long() || (short.is_some() && short == new.get_short())
    };
    (!command.is_disable_help_flag_set() && clashes(Some("help"), Some('h')))
        || (command.get_version().is_some() && clashes(Some("version"), Some('V')))
        || command.get_arguments().any(|known| clashes(known.get_long(), known.get_short()))
        || command.get_subcommands().any(|inner| is_taken(inner, new))
}

pub(super) fn given_flags(
    command: &Command,
    matches: &ArgMatches,
    declaration: &Declaration,
    delimiter: &str,
) -> Flags {
    let given =
        |field: &Field| from_clap(command.get_arguments().find(|argument| *argument.get_id() == id(field))?, matches);
    let flags: Vec<_> =
        declaration.fields().iter().filter_map(given).map(|flag| flag.with_single_item_split()).collect();
    let named = declaration.fields().iter().filter_map(|field| Some((field, field.flag.as_ref()?)));
    named.fold(Flags::new(flags.as_slice()), |flags, (field, long)| flags.bind(&field.path.to_text(delimiter), long))
}
