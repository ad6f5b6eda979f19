//! Parses the command line, crypt's spellings included, and runs the command that it names.

use std::ffi::OsString;

use clap::{ArgMatches, CommandFactory, Parser, Subcommand};
use keystrata_io::files::io_error;

use crate::commands::{
    apply, copy, diff, edit, exec, history, init, keygen, keys, merged, rollout, rotate, status, values, writes,
};
use crate::invocation::Invocation;
use crate::keys::KeyFlags;
use crate::manual;
use crate::notices::Notices;
use crate::output::{Outcome, print_bytes};
use crate::project::{ProjectContext, ProjectFlags};
use crate::store::StoreFlags;

/// Live, encrypted configuration in etcd, Consul, NATS, Firestore, Vault or a folder
#[derive(Parser)]
#[command(
    name = "keystrata",
    version,
    after_help = "Example:\n  keystrata keygen --user-id ops\n  keystrata set /config/app.yaml app.yaml\n  keystrata watch --secure-remote /config/app.yaml"
)]
pub(crate) struct Cli {
    #[command(subcommand)]
    pub(crate) command: Command,
    #[command(flatten)]
    pub(crate) store: StoreFlags,
    #[command(flatten)]
    pub(crate) keys: KeyFlags,
    #[command(flatten)]
    pub(crate) project: ProjectFlags,
}

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Write .keystrata.toml from the flags that are given, so that other commands need none
    #[command(
        after_help = "Example:\n  keystrata init --backend consul --endpoint consul.internal:8500 --keyring team.pub"
    )]
    Init(init::Init),
    /// Make a key pair, as a public and a secret keyring
    #[command(after_help = "Example:\n  keystrata keygen --user-id ops")]
    Keygen(keygen::Keygen),
    /// List the keys in keyrings, or revoke one
    #[command(
        subcommand,
        after_help = "Examples:\n  keystrata keys list\n  keystrata keys revoke ops --trusted-signers signers.pub"
    )]
    Keys(keys::KeysCommand),
    /// Encrypt a document and store it, or set one path in a stored one
    #[command(
        after_help = "Examples:\n  keystrata set /config/app.yaml app.yaml\n  keystrata set /config/app.yaml --path db.port --value 5433"
    )]
    Set(writes::Set),
    /// Make a tree in the store match a folder, in one transaction
    #[command(after_help = "Example:\n  keystrata apply config /config/ --prune --dry-run")]
    Apply(apply::Apply),
    /// Ask the fleet about a document, give it to them in steps, and then store it
    #[command(
        after_help = "Example:\n  keystrata rollout /config/app.yaml app.yaml --steps 1,10%,100% --bake 30s --check ./smoke-test"
    )]
    Rollout(rollout::Rollout),
    /// Show what each instance that reports has made of a key or tree
    #[command(after_help = "Example:\n  keystrata status /config/app.yaml --wait 30s")]
    Status(status::Status),
    /// Decrypt a stored value and print it
    #[command(after_help = "Example:\n  keystrata get /config/app.yaml")]
    Get(values::Get),
    /// Print each key beneath a prefix, with its value
    #[command(after_help = "Example:\n  keystrata list /config/")]
    List(values::List),
    /// Remove a key, or one path in a stored document
    #[command(
        after_help = "Examples:\n  keystrata delete /config/app.yaml\n  keystrata delete /config/app.yaml --path db.port"
    )]
    Delete(writes::Delete),
    /// Show a stored value's revision, size, recipients and signer
    #[command(after_help = "Example:\n  keystrata inspect /config/app.yaml --trusted-signers signers.asc")]
    Inspect(values::Inspect),
    /// Print the merged configuration
    #[command(
        after_help = "Example:\n  keystrata show --secure-remote /config/app.yaml --file local.toml --output json"
    )]
    Show(merged::Show),
    /// Say where a value comes from, and what it hides
    #[command(after_help = "Example:\n  keystrata explain db.port --remote /config/app.yaml --env-prefix APP")]
    Explain(merged::Explain),
    /// Follow the merged configuration; health goes to stderr
    #[command(after_help = "Example:\n  keystrata watch --secure-remote /config/app.yaml --output json")]
    Watch(merged::Watch),
    /// Load the layers, and check them against a schema
    #[command(after_help = "Example:\n  keystrata validate --file app.yaml --schema app.schema.json")]
    Validate(merged::Validate),
    /// Run a program with the configuration as its environment
    #[command(
        after_help = "Example:\n  keystrata exec --secure-remote /config/app.yaml --on-change restart -- ./server"
    )]
    Exec(exec::Exec),
    /// Write files from templates and the configuration
    #[cfg(unix)]
    #[command(
        after_help = "Example:\n  keystrata render --secure-remote /config/app.yaml --template nginx.j2:/etc/nginx/nginx.conf \\\n    --check 'nginx -t -c {}' --reload 'nginx -s reload' --watch"
    )]
    Render(crate::commands::render::Render),
    /// Change a stored document in $EDITOR
    #[command(after_help = "Example:\n  keystrata edit /config/app.yaml")]
    Edit(edit::Edit),
    /// Show what storing a file would change, by key path
    #[command(after_help = "Example:\n  keystrata diff /config/app.yaml app.yaml")]
    Diff(diff::Diff),
    /// List the values that a key has had (etcd, NATS and Vault)
    #[command(after_help = "Example:\n  keystrata history /config/app.yaml")]
    History(history::History),
    /// Store an earlier value of a key again (etcd, NATS and Vault)
    #[command(after_help = "Example:\n  keystrata rollback /config/app.yaml --to 41")]
    Rollback(history::Rollback),
    /// Encrypt a key or a tree to new keys
    #[command(after_help = "Example:\n  keystrata rotate /config/ --secret-keyring old.sec --keyring new.pub")]
    Rotate(rotate::Rotate),
    /// Copy a key or a tree, byte for byte, within a store or to another
    #[command(after_help = "Example:\n  keystrata copy /config/ --backend etcd2 --to-backend etcd")]
    Copy(copy::Copy),
    /// Print a completion script
    #[command(
        after_help = "Example:\n  keystrata completions bash > ~/.local/share/bash-completion/completions/keystrata"
    )]
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
    /// Print the manual page
    #[command(after_help = "Example:\n  keystrata man | man -l -")]
    Man {
        /// Write a page for each command into this folder instead
        #[arg(long, value_name = "DIR")]
        dir: Option<std::path::PathBuf>,
    },
}

impl Command {
    #[cfg(unix)]
    pub(crate) fn runs_programs_for_long(&self) -> bool {
        matches!(self, Self::Exec(exec) if exec.on_change.is_some())
            || matches!(self, Self::Render(render) if render.watch)
    }
}

/// Respells Go's flags for clap. They take one dash and `=true`: `-plaintext`, `-endpoint=…`, `-plaintext=false`.
pub(crate) fn with_crypt_spellings(command: &clap::Command, given: impl Iterator<Item = OsString>) -> Vec<OsString> {
    let is_long = |name: &str| command.get_arguments().any(|argument| argument.get_long() == Some(name));
    let mut is_ours = true;
    let respell = |argument: OsString| {
        is_ours &= argument != "--";
        if !is_ours {
            return Some(argument);
        }
        let Some(flag) = argument.to_str().and_then(|text| text.strip_prefix('-')) else {
            return Some(argument);
        };
        match flag.trim_start_matches('-').split_once('=').unwrap_or((flag, "")) {
            ("plaintext", "true" | "1") => Some("--plaintext".into()),
            ("plaintext", "false" | "0") => None,
            (name, _) if is_long(name) && !flag.starts_with('-') => Some(format!("--{flag}").into()),
            _ => Some(argument),
        }
    };
    given.filter_map(respell).collect()
}

pub(crate) async fn run(cli: Cli, matches: &ArgMatches) -> Outcome {
    let Cli { command, mut store, keys, project } = cli;
    let matches = matches.subcommand().map_or(matches, |(_, own)| own);
    let context = match command {
        Command::Init(_) | Command::Completions { .. } | Command::Man { .. } => ProjectContext::default(),
        _ => project.context()?,
    };
    store.fill_in(&context, matches);
    let keys = keys.resolve(&context, matches)?;
    let keys = if matches!(command, Command::Rotate(_)) { keys.for_rotation() } else { keys };
    let invocation = &Invocation { store, keys, context, notices: Notices::default(), matches };
    match command {
        Command::Init(command) => command.run(invocation, project.context.as_deref()),
        Command::Keys(command) => command.run(invocation),
        Command::Keygen(command) => command.run(invocation),
        Command::Set(command) => command.run(invocation).await,
        Command::Apply(command) => command.run(invocation).await,
        Command::Rollout(command) => command.run(invocation).await,
        Command::Status(command) => command.run(invocation).await,
        Command::Get(command) => command.run(invocation).await,
        Command::List(command) => command.run(invocation).await,
        Command::Delete(command) => command.run(invocation).await,
        Command::Inspect(command) => command.run(invocation).await,
        Command::Show(command) => command.run(invocation).await,
        Command::Explain(command) => command.run(invocation).await,
        Command::Watch(command) => command.run(invocation).await,
        Command::Validate(command) => command.run(invocation).await,
        Command::Exec(command) => command.run(invocation).await,
        #[cfg(unix)]
        Command::Render(command) => command.run(invocation).await,
        Command::Edit(command) => command.run(invocation).await,
        Command::Diff(command) => command.run(invocation).await,
        Command::History(command) => command.run(invocation).await,
        Command::Rollback(command) => command.run(invocation).await,
        Command::Rotate(command) => command.run(invocation).await,
        Command::Copy(command) => command.run(invocation).await,
        Command::Completions { shell } => print_bytes(&manual::completions(shell, Cli::command())),
        Command::Man { dir: Some(folder) } => {
            Ok(manual::write_pages(Cli::command(), &folder).map_err(|error| io_error(&folder, &error))?)
        }
        Command::Man { dir: None } => print_bytes(&manual::main_page(Cli::command())?),
    }
}
