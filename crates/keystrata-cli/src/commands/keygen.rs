//! `keygen`.

use std::io::Write;
use std::path::Path;

use clap::Args;
use keystrata::pgp::{KeyAlgorithm, generate_keys};
use keystrata::{Credential, Error, ErrorKind, Result};
use serde_json::json;

use crate::input::file_error;
use crate::invocation::Invocation;
use crate::keys::prompt;
use crate::output::{Outcome, Report, usage};

#[derive(Args)]
pub(crate) struct Keygen {
    /// Whose key it is, such as "ops" or "Ops <ops@example.com>"
    #[arg(long, value_name = "ID", value_parser = clap::builder::NonEmptyStringValueParser::new())]
    user_id: String,
    /// Make RSA keys, which Go's crypt can use, in place of Curve25519
    #[arg(long)]
    rsa: bool,
    /// Ask for a passphrase to lock the secret keyring with
    #[arg(long)]
    ask_passphrase: bool,
    #[command(flatten)]
    report: Report,
}

impl Keygen {
    pub(crate) fn run(self, invocation: &Invocation<'_>) -> Outcome {
        let (public, secret) = (&invocation.keys.keyring, &invocation.keys.secret_keyring);
        if public == secret {
            return Err(usage(
                "both keyrings have the same path",
                "give --keyring and --secret-keyring different ones",
            )
            .into());
        }
        if let Some(taken) = [secret, public].into_iter().find(|path| path.symlink_metadata().is_ok()) {
            let error = Error::new(ErrorKind::Conflict, "the keyring already exists, and is never overwritten")
                .in_source(taken.display());
            return Err(error.with_remedy("give other paths with --keyring and --secret-keyring").into());
        }
        let passphrase = if self.ask_passphrase { Some(ask_twice()?) } else { invocation.keys.given_passphrase()? };
        let keys = generate_keys(
            &self.user_id,
            if self.rsa { KeyAlgorithm::Rsa } else { KeyAlgorithm::Curve25519 },
            passphrase.as_ref(),
        )?;
        create(secret, &keys.secret, 0o600)?;
        if let Err(error) = create(public, &keys.public, 0o644) {
            // Half a pair is of no use, and would block the next attempt.
            std::fs::remove_file(secret).map_err(|error| file_error(secret, &error))?;
            return Err(error.into());
        }
        let lock = if passphrase.is_some() { "locked by its passphrase" } else { "with no passphrase" };
        self.report.print(
            json!({ "fingerprint": keys.fingerprint, "keyring": public.display().to_string(), "secret_keyring": secret.display().to_string() }),
            [format!("key {}", keys.fingerprint), format!("public keyring: {}", public.display()), format!("secret keyring: {} ({lock})", secret.display())],
        )
    }
}

fn ask_twice() -> Result<Credential> {
    let first = prompt("New passphrase: ")?;
    if first.expose().is_empty() || first != prompt("Once more: ")? {
        return Err(Error::new(ErrorKind::Keyring, "the passphrases are empty or differ").with_remedy("try again"));
    }
    Ok(first)
}

/// Creates a file that must not exist, with its mode from the first moment.
#[cfg_attr(not(unix), allow(unused_variables))]
pub(super) fn create(path: &Path, bytes: &[u8], mode: u32) -> Result<()> {
    let mut options = std::fs::OpenOptions::new();
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, mode);
    let written = options
        .write(true)
        .create_new(true)
        .open(path)
        .and_then(|mut file| file.write_all(bytes).and_then(|()| file.sync_all()));
    written.map_err(|error| file_error(path, &error))
}
