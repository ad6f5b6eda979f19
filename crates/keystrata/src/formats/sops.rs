//! The errors for a sops document that cannot be used, and the link to the crate that opens such documents.

use keystrata_core::decrypt::Decryptor;
use keystrata_core::format::Format;
use keystrata_core::{Error, ErrorKind, Limits, Result};
pub(crate) use keystrata_crypto::sops::{has_values, is_sops};
#[cfg(feature = "sops")]
pub(crate) use keystrata_sops::{Opened, Sealed};

#[cfg(not(feature = "sops"))]
pub(crate) use self::absent::{Opened, Sealed};

pub(crate) fn in_plain_source() -> Error {
    Error::new(ErrorKind::EncryptionMismatch, "it is a sops document, whose values are encrypted")
        .with_remedy("read it as a secure source, through `Remote::keyring` or `File::keyring`")
}

pub(crate) fn not_written() -> Error {
    Error::new(ErrorKind::Unsupported, "it is a sops document, which only sops can change")
        .with_remedy("change the file with `sops edit`, `sops set` or `sops unset`, and store that")
}

pub(crate) fn unsigned() -> Error {
    Error::new(ErrorKind::Untrusted, "it is a sops document, which has no signature")
        .with_remedy("read it without trusted signers, or store its content signed, with `Documents::write`")
}

/// Improves the error for a value that a secure source found not to be encrypted, if it is a sops document that was cut
/// off.
pub(crate) fn explain_plain_text(error: Error, stored: &[u8]) -> Error {
    if error.kind() != ErrorKind::EncryptionMismatch || !has_values(stored) {
        return error;
    }
    cut_off()
}

pub(crate) fn cut_off() -> Error {
    Error::new(ErrorKind::Tampered, "it has values of sops but not the `sops` metadata, so it was cut off or altered")
        .with_remedy("restore the whole file from its history")
}

/// The name that tells the format: `app.toml` for `app.toml.enc`.
pub(crate) fn inner_name(name: &str) -> &str {
    [".enc", ".sops"].iter().find_map(|suffix| name.strip_suffix(suffix)).unwrap_or(name)
}

pub(crate) fn open(
    stored: &[u8],
    keys: &dyn Decryptor,
    meant_as: Option<&dyn Format>,
    limits: &Limits,
) -> Result<Opened> {
    Sealed::read(stored, limits)?.open(keys, meant_as)
}

#[cfg(not(feature = "sops"))]
mod absent {
    use keystrata_core::decrypt::{Decryptor, Plaintext};
    use keystrata_core::format::{Format, ParseContext};
    use keystrata_core::{Error, ErrorKind, Limits, Result, Value};

    pub(crate) enum Sealed {}
    pub(crate) enum Opened {}

    impl Sealed {
        pub(crate) fn read(_: &[u8], _: &Limits) -> Result<Self> {
            Err(Error::new(ErrorKind::Unsupported, "it is a sops document, and sops is not compiled in")
                .with_remedy("turn on the `sops` feature of keystrata"))
        }

        pub(crate) fn readers(&self) -> Vec<keystrata_crypto::KeyName> {
            match *self {}
        }

        pub(crate) fn open(&self, _: &dyn Decryptor, _: Option<&dyn Format>) -> Result<Opened> {
            match *self {}
        }
    }

    impl Opened {
        pub(crate) fn tree(&self, _: &ParseContext<'_>) -> Result<Option<Value>> {
            match *self {}
        }

        pub(crate) fn text(&self, _: &Limits) -> Result<Plaintext> {
            match *self {}
        }
    }
}
