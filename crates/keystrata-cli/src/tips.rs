//! Tips for common mistakes on the command line.

use std::ffi::OsString;

use clap::error::{ContextKind, ContextValue, ErrorKind as ClapErrorKind};

/// Replaces the tip in clap's error with one of ours, if we have one.
pub(crate) fn with_tip(mut error: clap::Error, given: &[OsString]) -> clap::Error {
    if let Some(tip) = tip(&error, given) {
        error.insert(ContextKind::Suggested, ContextValue::StyledStrs(vec![tip.into()]));
    }
    error
}

fn tip(error: &clap::Error, given: &[OsString]) -> Option<&'static str> {
    let usage = error.get(ContextKind::Usage)?.to_string();
    let invalid = error.get(ContextKind::InvalidArg)?.to_string();
    // The usage is a title, the program, and then the subcommand.
    let command = usage.split_whitespace().nth(2)?;
    let is_stray_word = !invalid.starts_with('-');
    match (error.kind(), command) {
        (ClapErrorKind::UnknownArgument, _) if is_stray_word && usage.contains("<COMMAND>...") => {
            if given.iter().any(|argument| argument == "--") {
                Some("before `--`, each word needs a flag, as in `--remote KEY` or `--set PATH=VALUE`")
            } else {
                Some("put `--` before the program")
            }
        }
        (ClapErrorKind::UnknownArgument, "delete") if is_stray_word => Some("to remove one value, give `--path P`"),
        (ClapErrorKind::UnknownArgument, "set") if is_stray_word => {
            Some("to change one value, give `--path P --value TEXT`")
        }
        (ClapErrorKind::UnknownArgument, "get") if is_stray_word || invalid == "--path" => {
            Some("to print one value, use `show P` with `--remote KEY` or `--secure-remote KEY`")
        }
        (ClapErrorKind::MissingRequiredArgument, "set") if invalid == "<FILE>" => {
            Some("give a file, `-` for stdin, or `--value TEXT`")
        }
        _ => None,
    }
}
