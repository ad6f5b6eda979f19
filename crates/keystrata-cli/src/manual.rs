//! The manual pages and completion scripts, from the command's own description.

use std::io;
use std::path::Path;

use clap::Command;
use clap_complete::Shell;
use clap_mangen::Man;

const BACKENDS: [&str; 7] = ["etcd", "etcd2", "consul", "nats", "firestore", "vault", "dir"];

pub(crate) fn completions(shell: Shell, command: Command) -> Vec<u8> {
    // The flag's own parser takes other spellings too, and so lists none.
    let mut command = command.mut_arg("backend", |backend| backend.value_parser(BACKENDS));
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut command, "keystrata", &mut script);
    script
}

pub(crate) fn page(command: Command) -> io::Result<Vec<u8>> {
    let mut roff = Vec::new();
    Man::new(command).source(concat!("keystrata ", env!("CARGO_PKG_VERSION"))).render(&mut roff)?;
    // Filling would break an example's lines, and put hyphens in its paths.
    Ok(String::from_utf8_lossy(&roff).replace(".SH EXTRA\n", ".SH EXAMPLES\n.nf\n").into())
}

/// One for the command, and one for each subcommand.
pub(crate) fn write_pages(command: Command, folder: &Path) -> io::Result<()> {
    let mut command = command.disable_help_subcommand(true);
    command.build();
    std::fs::create_dir_all(folder)?;
    let mut pending = vec![&command];
    while let Some(command) = pending.pop() {
        pending.extend(command.get_subcommands().filter(|inner| !inner.is_hide_set()));
        std::fs::write(folder.join(Man::new(command.clone()).get_filename()), page(command.clone())?)?;
    }
    Ok(())
}
