//! What a write will do besides storing its value, told before it happens.

use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;

use keystrata_core::{Error, ErrorKind, KeyPath, Result};
use keystrata_io::blocking;

use super::{Documents, ProtectionChange};

/// Something that whoever writes should know first. It is logged as a warning, unless there is a
/// [listener](Documents::on_notice).
///
/// ```
/// use keystrata::manage::Documents;
/// use keystrata::pgp::{Encryptor, KeyAlgorithm, Keyring, generate_keys};
/// use keystrata::provider::Condition;
/// use keystrata::store::Store;
///
/// #[tokio::main]
/// async fn main() -> keystrata::Result<()> {
///     let client = Store::from_provider(keystrata_testkit::MemoryProvider::new()).client()?;
///     let team = Keyring::from_bytes("team", &generate_keys("team", KeyAlgorithm::Curve25519, None)?.public)?;
///     let encrypted = Documents::encrypted(client.clone()).encryptor(Encryptor::new(&team)?);
///     encrypted.write("pin", b"1234", Condition::Always).await?;
///
///     let plain = Documents::plain(client).known_keys(team).same_readers();
///     let refusal = plain.write("pin", b"4321", Condition::Always).await.unwrap_err();
///     assert!(refusal.message().contains("(team)"));
///     Ok(())
/// }
/// ```
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Notice {
    /// A value's readers, signature or encryption will change.
    Protection(ProtectionChange),
    /// The store did not give the value that will be replaced, so its protection is not known.
    #[non_exhaustive]
    Uncompared {
        /// The stored key.
        key: String,
        /// The error that the store returned.
        cause: Error,
    },
    /// A map or list will be replaced by a value of another kind.
    #[non_exhaustive]
    Replaced {
        /// The stored key.
        key: String,
        /// The path of the map or list in the document.
        path: KeyPath,
        /// The kind of value that is replaced, such as "a map".
        kind: &'static str,
    },
    /// A new key gets other readers than those that its prefix is meant to have.
    #[non_exhaustive]
    UnusualReaders {
        /// The stored key.
        key: String,
    },
    /// A rotation has kept the old ciphertext in this file.
    Backup(PathBuf),
}

impl Notice {
    /// Whether something may be lost or leaked, so that a person should be asked.
    pub fn needs_consent(&self) -> bool {
        self.breaks_guard() || matches!(self, Self::Replaced { .. })
    }

    fn breaks_guard(&self) -> bool {
        match self {
            Self::Protection(change) => change.is_risky,
            Self::Uncompared { .. } => true,
            Self::Replaced { .. } | Self::UnusualReaders { .. } | Self::Backup(_) => false,
        }
    }
}

impl fmt::Display for Notice {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Protection(change) => change.fmt(out),
            Self::Uncompared { key, cause } => {
                write!(out, "the readers of {key} may change, since what it holds cannot be read: {}", cause.message())
            }
            Self::Replaced { key, path, kind } => {
                let subject = if path.is_root() { key.clone() } else { format!("`{path}` in {key}") };
                write!(out, "{subject} is {kind}, and all that is in it will be replaced")
            }
            Self::UnusualReaders { key } => {
                write!(out, "{key} will not be encrypted to the readers that its prefix is meant to have")
            }
            Self::Backup(file) => {
                write!(out, "the store keeps no history, so the old ciphertext is kept in {}", file.display())
            }
        }
    }
}

type Listen = dyn Fn(&[Notice]) -> Result<()> + Send + Sync;

#[derive(Clone)]
pub(super) struct Listener(pub(super) Arc<Listen>);

impl fmt::Debug for Listener {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("Listener")
    }
}

impl Documents {
    /// Gives the notices to the listener or the log, and returns once the write may go ahead.
    pub(super) async fn announce(&self, notices: Vec<Notice>) -> Result<()> {
        let mut refused = notices.iter().filter(|notice| self.keeps_readers && notice.breaks_guard());
        if let Some(first) = refused.next() {
            let others = match refused.count() {
                0 => String::new(),
                count => format!(" (and {count} more like it)"),
            };
            let error = Error::new(ErrorKind::EncryptionMismatch, format!("{first}{others}")).in_source(&self.client);
            return Err(error.with_remedy(
                "nothing was written; encrypt and sign it as it was, change that with `Documents::rotate`, or lift the guard (`Documents::same_readers`)",
            ));
        }
        if !notices.is_empty()
            && let Some(listener) = self.listener.clone()
        {
            return blocking(move || listener.0(&notices)).await;
        }
        for notice in notices {
            tracing::warn!("{notice}");
        }
        Ok(())
    }
}
