//! The `keygen` command.

use clap::Args;
use keystrata::decrypt::Plaintext;
use keystrata::pgp::{self, KeyAlgorithm};
use keystrata::{Credential, Error, ErrorKind, Result, age};
use keystrata_io::files::io_error;
use serde_json::json;

use crate::invocation::Invocation;
use crate::output::{Outcome, OutputFlags, usage};
use crate::private::create;
use crate::terminal;

#[derive(Args)]
pub(crate) struct Keygen {
    /// Whose key it is, such as "ops" or "Ops <ops@example.com>"
    #[arg(long, value_name = "ID", required_unless_present = "age", value_parser = clap::builder::NonEmptyStringValueParser::new())]
    user_id: Option<String>,
    /// Make RSA keys, which Go's crypt can use, in place of Curve25519
    #[arg(long)]
    rsa: bool,
    /// Make a key of age, which age and sops can use too, in place of OpenPGP
    #[arg(long, conflicts_with = "rsa")]
    age: bool,
    /// Ask for a passphrase to lock the secret keyring with
    #[arg(long)]
    ask_passphrase: bool,
    #[command(flatten)]
    printing: OutputFlags,
}

impl Keygen {
    pub(crate) fn run(self, invocation: &Invocation<'_>) -> Outcome {
        let Some((public, secret)) = invocation.keys.public.file().zip(invocation.keys.secret.file()) else {
            return Err(usage(
                "a variable holds a keyring, so there is no path to write to",
                "give --keyring and --secret-keyring",
            )
            .into());
        };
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
        let passphrase = if self.ask_passphrase {
            Some(ask_twice()?)
        } else {
            invocation.keys.loader.given_passphrases()?.into_iter().next()
        };
        let keys = self.generate(passphrase.as_ref())?;
        create(secret, &keys.secret, 0o600)?;
        if let Err(error) = create(public, &keys.public, 0o644) {
            // Half a pair is of no use, and would block the next attempt.
            std::fs::remove_file(secret).map_err(|error| io_error(secret, &error))?;
            return Err(error.into());
        }
        let lock = if passphrase.is_some() { "locked by its passphrase" } else { "with no passphrase" };
        self.printing.print(
            json!({ "fingerprint": keys.fingerprint, "keyring": public.display().to_string(), "secret_keyring": secret.display().to_string() }),
            [format!("key {}", keys.fingerprint), format!("public keyring: {}", public.display()), format!("secret keyring: {} ({lock})", secret.display())],
        )
    }

    fn generate(&self, passphrase: Option<&Credential>) -> Result<KeyPair> {
        let name = self.user_id.as_deref().unwrap_or_default();
        if self.age {
            let keys = age::generate_keys(name, passphrase)?;
            return Ok(KeyPair { fingerprint: keys.recipient, public: keys.public, secret: keys.secret });
        }
        let algorithm = if self.rsa { KeyAlgorithm::Rsa } else { KeyAlgorithm::Curve25519 };
        let keys = pgp::generate_keys(name, algorithm, passphrase)?;
        Ok(KeyPair { fingerprint: keys.fingerprint, public: keys.public, secret: keys.secret })
    }
}

struct KeyPair {
    fingerprint: String,
    public: Vec<u8>,
    secret: Plaintext,
}

fn ask_twice() -> Result<Credential> {
    let first = terminal::passphrase("New passphrase: ")?;
    if first.expose().is_empty() || first != terminal::passphrase("Once more: ")? {
        return Err(Error::new(ErrorKind::Keyring, "the passphrases are empty or differ").with_remedy("try again"));
    }
    Ok(first)
}
