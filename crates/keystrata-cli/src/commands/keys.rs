//! The `keys list` and `keys revoke` commands.

use std::path::PathBuf;

use clap::{Args, Subcommand};
use keystrata::pgp::{Holder, Keyring, SecretPart, Standing, remove_key, revoke_key};
use keystrata::{Error, ErrorKind, Limits, Result};
use keystrata_io::files::AtomicWrite;
use serde_json::{Value as Json, json};

use crate::input::read;
use crate::invocation::Invocation;
use crate::keyrings::KeyringSource;
use crate::keys::KeySettings;
use crate::output::{Outcome, OutputFlags, note, usage};
use crate::terminal::{Stdin, confirm};

#[derive(Subcommand)]
pub(crate) enum KeysCommand {
    /// List each holder in keyrings
    #[command(after_help = "Example:\n  keystrata keys list team.pub")]
    List(List),
    /// End the trust in a key: revoke it with its own secret key, or without that, take it out of the keyring
    #[command(
        after_help = "Example:\n  keystrata keys revoke ops --trusted-signers signers.pub --secret-keyring ops.sec"
    )]
    Revoke(Revoke),
}

impl KeysCommand {
    pub(crate) fn run(self, invocation: &Invocation<'_>) -> Outcome {
        match self {
            Self::List(command) => command.run(&invocation.keys),
            Self::Revoke(command) => command.run(&invocation.keys),
        }
    }
}

#[derive(Args)]
pub(crate) struct List {
    /// The keyrings [default: those that flags name, or else all that are in use]
    files: Vec<PathBuf>,
    #[command(flatten)]
    printing: OutputFlags,
}

impl List {
    fn run(self, keys: &KeySettings) -> Outcome {
        let mut rows = Vec::new();
        let mut lines = Vec::new();
        let mut seen = Vec::new();
        for source in self.sources(keys) {
            if seen.contains(&source.name()) {
                continue;
            }
            lines.push(source.name());
            for Holder { name, fingerprint, subkeys, standing, secret, .. } in keys.loader.read(&source)?.describe() {
                let own = if secret == SecretPart::Absent { String::new() } else { format!(", secret key {secret}") };
                lines.extend([format!("  {name}: {standing}{own}"), format!("    fingerprint {fingerprint}")]);
                lines.extend(subkeys.iter().map(|subkey| format!("    subkey {subkey}")));
                rows.push(json!({
                    "keyring": source.name(),
                    "id": name.id,
                    "user": name.user,
                    "fingerprint": fingerprint,
                    "subkeys": subkeys,
                    "status": standing.to_string(),
                    "secret": secret.to_string(),
                }));
            }
            seen.push(source.name());
        }
        self.printing.print(Json::Array(rows), lines)
    }

    fn sources(&self, keys: &KeySettings) -> Vec<KeyringSource> {
        let in_use = || keys.public_keyrings().chain([&keys.secret]).cloned();
        let choices = [
            self.files.iter().map(|file| KeyringSource::usual("FILES", file)).collect::<Vec<_>>(),
            in_use().filter(|source| source.is_given).collect(),
            in_use().filter(KeyringSource::exists).collect(),
        ];
        choices.into_iter().find(|sources| !sources.is_empty()).unwrap_or_else(|| vec![keys.public.clone()])
    }
}

#[derive(Args)]
pub(crate) struct Revoke {
    /// The holder: a user ID, an e-mail address, a key ID, a fingerprint or a recipient of age
    key: String,
    #[command(flatten)]
    printing: OutputFlags,
}

impl Revoke {
    fn run(self, keys: &KeySettings) -> Outcome {
        let target = match &keys.trusted {
            Some(trusted) if trusted.is_given || !keys.public.is_given => trusted,
            _ => &keys.public,
        };
        let holder = self.holder_in(&keys.loader.read(target)?).map_err(|error| error.in_source(target.name()))?;
        let file = target
            .lasting_file()
            .ok_or_else(|| usage("a pipe or variable cannot be changed", "name the keyring's file"))?;
        // A keyring that has the secret key itself must not lose it.
        let own = if holder.secret == SecretPart::Absent { &keys.secret } else { target };
        let is_age = holder.cipher == keystrata_crypto::peer::AGE;
        let has_secret = !is_age
            && (own.is_given || own.exists())
            && keys
                .loader
                .read(own)?
                .describe()
                .iter()
                .any(|own| own.fingerprint == holder.fingerprint && own.secret != SecretPart::Absent);
        let before = read(&file, &Limits::default())?;
        let is_revoked_already = matches!(holder.standing, Standing::Revoked);
        let outcome = if is_revoked_already || has_secret { "revoked" } else { "removed" };
        let after = if is_revoked_already {
            before.clone()
        } else if has_secret {
            revoke_key(&before, &holder, &keys.loader.unlocked(own)?)?
        } else {
            remove_key(&before, &holder)?
        };
        if after != before {
            let consequence = if has_secret {
                "; whoever trusts this keyring will reject all that it has signed"
            } else if is_age {
                ", and can read what is stored until that is rotated"
            } else {
                ", since only its own secret key could revoke it; whoever trusts this keyring will reject all that it has signed"
            };
            note(format_args!("notice: {} will be {outcome}{consequence}", holder.name));
            if keys.asks {
                confirm(Stdin::Free)?;
            }
            AtomicWrite::default().write(&file, &after)?;
            note(if is_age {
                "give every writer this keyring, and run `keystrata rotate`"
            } else {
                "give every service this keyring; if the key could read values too, take it out of their keyring and run `keystrata rotate`"
            });
        }
        if outcome == "removed" && keys.loader.read(target)?.holders().len() == 1 {
            note(format_args!("notice: {} now holds no key, and cannot be used until you add one", target.name()));
        }
        for other in keys.public_keyrings().filter(|other| other.name() != target.name()) {
            if keys
                .loader
                .read(other)
                .is_ok_and(|keyring| keyring.holders().iter().any(|held| held.id == holder.name.id))
            {
                note(format_args!("notice: {} still has this key", other.name()));
            }
        }
        let json =
            json!({ "keyring": target.name(), "id": holder.name.id, "user": holder.name.user, "outcome": outcome });
        self.printing.print(json, [format!("{outcome} {} in {}", holder.name, target.name())])
    }

    fn holder_in(&self, keyring: &Keyring) -> Result<Holder> {
        let digits = self.key.trim_start_matches("0x").replace(' ', "").to_uppercase();
        let is_meant = |holder: &Holder| {
            let user = holder.name.user.as_deref().unwrap_or_default();
            let (name, address) = user.trim_end_matches('>').split_once(" <").unwrap_or((user, user));
            [user, name, address, &holder.fingerprint]
                .iter()
                .any(|known| !known.is_empty() && known.eq_ignore_ascii_case(&self.key))
                || [&holder.name.id, &holder.fingerprint]
                    .into_iter()
                    .chain(&holder.subkeys)
                    .any(|known| *known == digits)
        };
        let mut meant: Vec<Holder> = keyring.describe().into_iter().filter(is_meant).collect();
        let error = match meant.len() {
            1 => return Ok(meant.remove(0)),
            0 => Error::new(ErrorKind::NotFound, "it has no such holder"),
            _ => Error::new(ErrorKind::Ambiguous, "it has several holders of that name"),
        };
        let known: Vec<String> = keyring.holders().iter().map(ToString::to_string).collect();
        Err(error.with_remedy(format!("give the ID of one of {}", known.join(", "))))
    }
}
