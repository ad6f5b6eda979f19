//! Reading files, stdin and the values of flags.

use std::io::Read;
use std::path::Path;
use std::time::Duration;

use clap::ArgMatches;
use clap::parser::ValueSource;
use keystrata::decrypt::Plaintext;
use keystrata::{Config, Credential, Error, ErrorKind, Limits, Result};
use keystrata_core::internal::text;
use keystrata_io::files::io_error;

pub(crate) const PASSPHRASE_VARIABLE: &str = "KEYSTRATA_PASSPHRASE";
pub(crate) const PASSWORD_VARIABLE: &str = "KEYSTRATA_PASSWORD";
pub(crate) const SECRET_KEYRING_VARIABLE: &str = "KEYSTRATA_SECRET_KEYRING";
pub(crate) const SIGNER_VARIABLE: &str = "KEYSTRATA_SIGN_WITH";
/// No source, editor or program that the command runs may see these variables.
pub(crate) const OWN_CREDENTIALS: [&str; 4] =
    [PASSPHRASE_VARIABLE, PASSWORD_VARIABLE, SECRET_KEYRING_VARIABLE, SIGNER_VARIABLE];

/// Whether the argument `id` was typed or set by its variable, and is not just its default.
pub(crate) fn is_given(matches: &ArgMatches, id: &str) -> bool {
    matches.value_source(id).is_some_and(|source| source != ValueSource::DefaultValue)
}

pub(crate) fn own_credentials() -> Vec<String> {
    OWN_CREDENTIALS.map(str::to_owned).into()
}

/// Reads a file, or stdin for `-`.
pub(crate) fn read(path: &Path, limits: &Limits) -> Result<Plaintext> {
    let mut bytes = Vec::new();
    let source: std::io::Result<Box<dyn Read>> = if path == "-" {
        Ok(Box::new(std::io::stdin()))
    } else {
        std::fs::File::open(path).map(|file| Box::new(file) as _)
    };
    source
        .and_then(|source| source.take((limits.max_bytes as u64).saturating_add(1)).read_to_end(&mut bytes))
        .map_err(|error| io_error(path, &error))?;
    limits.check_bytes(bytes.len()).map_err(|error| error.in_source(path.display()))?;
    Ok(bytes.into())
}

/// Reads a password or passphrase, without the line end that `echo` or an editor adds.
pub(crate) fn read_text(path: &Path) -> Result<Credential> {
    read_utf8(path).map(|text| without_line_end(text.expose()).into())
}

/// Reads the text for one path. A single line loses its line end. Longer text keeps it, as a key file needs.
pub(crate) fn read_value(path: &Path) -> Result<Credential> {
    let text = read_utf8(path)?;
    let line = without_line_end(text.expose());
    Ok(if line.contains('\n') { text.clone() } else { line.into() })
}

fn without_line_end(text: &str) -> &str {
    text.strip_suffix('\n').map_or(text, |line| line.strip_suffix('\r').unwrap_or(line))
}

fn read_utf8(path: &Path) -> Result<Credential> {
    let bytes = read(path, &Limits::default())?;
    let not_text =
        |_| Error::new(ErrorKind::Parse, "it is not UTF-8").in_source(path.display()).with_remedy("save it as UTF-8");
    Ok(text::utf8(&bytes).map_err(not_text)?.into())
}

/// Reads an environment variable. An empty one counts as unset.
pub(crate) fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().filter(|text| !text.is_empty())
}

/// Reads a password or passphrase from a file, or else from a variable. It is never an argument,
/// which other users of the machine could read.
pub(crate) fn credential(file: Option<&Path>, name: &str) -> Result<Option<Credential>> {
    match file {
        Some(file) => read_text(file).map(Some),
        None => Ok(variable(name).map(Credential::from)),
    }
}

/// Parses a duration through the library, so that a flag takes exactly what a configuration does.
pub(crate) fn duration(text: &str) -> Result<Duration, String> {
    Config::builder()
        .set_default("flag", text)
        .load_blocking()
        .and_then(|config| config.get("flag"))
        .map_err(|error| error.message().to_owned())
}

pub(crate) fn assignment(text: &str) -> Result<(String, String), String> {
    text.split_once('=')
        .map(|(name, value)| (name.to_owned(), value.to_owned()))
        .ok_or_else(|| "expected NAME=VALUE".to_owned())
}

/// Refuses two values for one label, of which one would be lost.
pub(crate) fn check_labels(labels: &[(String, String)]) -> Result<()> {
    match labels.iter().find(|(name, value)| labels.iter().any(|other| other.0 == *name && other.1 != *value)) {
        Some((name, _)) => Err(Error::new(ErrorKind::Usage, format!("--label gives `{name}` more than one value"))
            .with_remedy("an instance has one value for each name, so give one")),
        None => Ok(()),
    }
}
