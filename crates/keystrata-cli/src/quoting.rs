//! Keeps a secret that is given in the wrong place out of the error that follows.
//!
//! An argument that may be one is replaced before anything can quote it. Nothing is searched for in
//! the output, where blotting out a word would give it away.

use std::any::TypeId;
use std::ffi::OsString;
use std::path::{Component, Path, PathBuf};

use clap::builder::{PathBufValueParser, TypedValueParser};
use clap::error::{ContextKind, ContextValue, ErrorKind as ClapErrorKind};
use clap::{Arg, Command};
use keystrata::format::Formats;
use keystrata::{Error, ErrorKind, Result};

use crate::backends::is_known;
use crate::input::assignment;

const WITHHELD: &str = "…";
const STAND_IN: &str = "<the value of ";
const KEY_EXTENSIONS: [&str; 14] =
    ["age", "agekey", "asc", "cer", "creds", "crt", "gpg", "kbx", "key", "pem", "pgp", "pub", "sec", "txt"];
/// The arguments whose files need not exist yet.
const MAY_BE_NEW: [&str; 8] =
    ["unhealthy_file", "keyring", "secret_keyring", "cache_dir", "backup_dir", "dir", "optional_file", "ready_file"];
/// The flags that take any text.
const TAKE_VALUES: [&str; 3] = ["--value", "--set", "--default"];

/// Refuses the text of a key or certificate, as `"$(cat FILE)"` gives it, in place of a name.
pub(crate) fn refuse_keys_in(arguments: &[OsString]) -> Result<()> {
    let mut before = String::new();
    for (position, argument) in arguments.iter().enumerate().take_while(|(_, argument)| *argument != "--") {
        let text = argument.to_string_lossy();
        let own_flag = text.split_once('=').map(|(name, _)| name).filter(|name| is_flag(name));
        let flag = own_flag.unwrap_or(&before);
        if ["-----BEGIN", "AGE-SECRET-KEY-"].iter().any(|start| text.contains(start)) && !TAKE_VALUES.contains(&flag) {
            let place = if is_flag(flag) { format!("the value of {flag}") } else { format!("argument {position}") };
            let error = Error::new(ErrorKind::Keyring, format!("{place} is a key's own text, where a name belongs"));
            return Err(error.with_remedy(
                "give its file, a pipe such as `<(command)`, or a variable such as KEYSTRATA_SECRET_KEYRING; other users can see arguments",
            ));
        }
        before = text.into_owned();
    }
    Ok(())
}

fn is_flag(text: &str) -> bool {
    text.strip_prefix("--")
        .is_some_and(|name| name.len() < 32 && name.bytes().all(|byte| byte.is_ascii_lowercase() || byte == b'-'))
}

/// Makes `command` put a stand-in in place of each file that is missing, and whose name may be no name at all.
pub(crate) fn guard_paths(command: Command) -> Command {
    let guard = |argument: Arg| {
        if argument.get_value_parser().type_id() != TypeId::of::<PathBuf>()
            || MAY_BE_NEW.contains(&argument.get_id().as_str())
        {
            return argument;
        }
        let flag =
            argument.get_long().map_or_else(|| argument.get_id().as_str().to_uppercase(), |long| format!("--{long}"));
        argument.value_parser(PathBufValueParser::new().map(move |path| quotable(&path, &flag)))
    };
    command.mut_args(guard).mut_subcommands(guard_paths)
}

/// Returns `path`, unless it is missing and does not look like a file's name. It then returns a stand-in,
/// which is missing as well.
pub(crate) fn quotable(path: &Path, flag: &str) -> PathBuf {
    let name = path.to_str().unwrap_or_default();
    let has_extension = Formats::default().implied_by(name).is_some()
        || name.rsplit_once('.').is_some_and(|(_, last)| KEY_EXTENSIONS.contains(&last));
    let top: PathBuf = path.components().take(1 + usize::from(path.has_root())).collect();
    let is_in_folder = top.is_dir() && path.components().next_back() != top.components().next_back();
    let is_plain = !name.is_empty() && !name.contains(|sign: char| sign.is_control() || ":=".contains(sign));
    let is_name = is_plain
        && (has_extension || is_in_folder || path.components().next() == Some(Component::Normal("~".as_ref())));
    if is_name || path == "-" || path.symlink_metadata().is_ok() {
        path.to_owned()
    } else {
        format!("{STAND_IN}{flag}>").into()
    }
}

pub(crate) fn is_stand_in(path: &Path) -> bool {
    path.to_string_lossy().starts_with(STAND_IN)
}

/// Parses the name of a format, and withholds an unknown one. The error that follows lists the known formats.
pub(crate) fn format_name(text: &str) -> Result<String, String> {
    Ok(if text == "text" || Formats::default().named(text).is_ok() { text } else { WITHHELD }.to_owned())
}

/// Parses the name of a kind of store, and withholds an unknown one.
pub(crate) fn backend_name(text: &str) -> Result<String, String> {
    Ok(if is_known(text) { text.to_owned() } else { format!("{STAND_IN}--backend>") })
}

/// Parses a store's setting. A name that looks like none is withheld, since a store quotes the names
/// that it does not know.
pub(crate) fn parameter(text: &str) -> Result<(String, String), String> {
    let is_name = |name: &str| name.bytes().all(|byte| byte.is_ascii_lowercase() || b"_-".contains(&byte));
    assignment(text).map(|(name, value)| (if is_name(&name) { name } else { WITHHELD.to_owned() }, value))
}

/// Takes what was typed out of clap's error, unless that is plainly a flag or a slip for a command.
pub(crate) fn without_values(mut error: clap::Error) -> clap::Error {
    let typed = match error.kind() {
        ClapErrorKind::UnknownArgument => ContextKind::InvalidArg,
        ClapErrorKind::InvalidSubcommand => ContextKind::InvalidSubcommand,
        ClapErrorKind::InvalidValue | ClapErrorKind::ValueValidation | ClapErrorKind::TooManyValues => {
            ContextKind::InvalidValue
        }
        _ => return error,
    };
    let is_harmless = |text: &str| match typed {
        ContextKind::InvalidArg => is_flag(text) || text.len() <= 2,
        ContextKind::InvalidSubcommand => {
            is_flag(&format!("--{text}")) && error.get(ContextKind::SuggestedSubcommand).is_some()
        }
        _ => text.is_empty(),
    };
    if !matches!(error.get(typed), Some(ContextValue::String(text)) if is_harmless(text)) {
        error.insert(typed, ContextValue::String(WITHHELD.to_owned()));
        error.remove(ContextKind::Suggested);
    }
    error
}
