//! The manual pages and completion scripts, from the command's own description.

use std::io;
use std::path::Path;

use clap::{Arg, Command};
use clap_complete::Shell;
use clap_mangen::Man;
use keystrata::format::Formats;
use keystrata::store::descriptors;

/// The sections that end each page, in roff.
const LAST_SECTIONS: &str = r".SH ENVIRONMENT
KEYSTRATA_BACKEND and KEYSTRATA_ENDPOINT stand for \-\-backend and \-\-endpoint, and
KEYSTRATA_LOG=debug turns on logging. Other variables are named beside their flags.
.SH EXIT STATUS
0 on success, 1 on failure and 2 on bad usage. exec gives its program's status, or 126 or 127 if that cannot be run.
.SH SEE ALSO
keystrata(1), and the manual that starts at share/doc/keystrata/README.md.
";

/// Applies `change` to each argument of `command` and of its subcommands.
fn with_each_argument(command: Command, change: fn(Arg) -> Arg) -> Command {
    command.mut_args(change).mut_subcommands(|inner| with_each_argument(inner, change))
}

/// Lists the usual values of some flags for completion. Their parsers take other spellings too, and so list none.
fn with_usual_values(argument: Arg) -> Arg {
    let values: Vec<String> = match argument.get_long() {
        Some("backend" | "to-backend") => descriptors().iter().map(|store| store.name.to_owned()).collect(),
        Some("on-change") => ["restart", "HUP", "USR1", "USR2"].map(String::from).into(),
        Some("format" | "output") if argument.get_possible_values().is_empty() => {
            Formats::default().names().map(String::from).collect()
        }
        _ => return argument,
    };
    argument.value_parser(values)
}

pub(crate) fn completions(shell: Shell, command: Command) -> Vec<u8> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut with_each_argument(command, with_usual_values), "keystrata", &mut script);
    script
}

/// Unhides the flags that `-h` leaves out, which a page would otherwise list with no word about them.
fn described_in_full(command: Command) -> Command {
    with_each_argument(command, |argument| argument.hide_short_help(false))
}

pub(crate) fn main_page(command: Command) -> io::Result<Vec<u8>> {
    page(described_in_full(command))
}

fn page(command: Command) -> io::Result<Vec<u8>> {
    let mut roff = Vec::new();
    Man::new(command).source(concat!("keystrata ", env!("CARGO_PKG_VERSION"))).render(&mut roff)?;
    // Filling would break an example's lines, and put hyphens in its paths.
    let page = String::from_utf8_lossy(&roff).replace(".SH EXTRA\n", ".SH EXAMPLES\n.nf\n");
    Ok(format!("{page}.fi\n{LAST_SECTIONS}").into())
}

/// Writes one page for the command, and one for each subcommand.
pub(crate) fn write_pages(command: Command, folder: &Path) -> io::Result<()> {
    let mut command = described_in_full(command).disable_help_subcommand(true);
    command.build();
    std::fs::create_dir_all(folder)?;
    let mut pending = vec![&command];
    while let Some(command) = pending.pop() {
        pending.extend(command.get_subcommands().filter(|inner| !inner.is_hide_set()));
        std::fs::write(folder.join(Man::new(command.clone()).get_filename()), page(command.clone())?)?;
    }
    Ok(())
}
