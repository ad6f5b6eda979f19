//! This module encrypts to recipients and decrypts with identities, within limits.

use std::io::{BufRead, Read, Write};

use age::armor::{ArmoredWriter, Format};
use age::{DecryptError, EncryptError};
use keystrata_core::decrypt::Plaintext;
use keystrata_core::{Error, ErrorKind, Limits, Result};
use keystrata_crypto::peer::tampered;
use zeroize::Zeroizing;

use crate::header::unarmored;

pub(crate) fn encrypt<'a>(recipients: impl Iterator<Item = &'a dyn age::Recipient>, content: &[u8]) -> Result<Vec<u8>> {
    let write = || -> Result<Vec<u8>, EncryptError> {
        let armor = ArmoredWriter::wrap_output(Vec::new(), Format::AsciiArmor)?;
        let mut writer = age::Encryptor::with_recipients(recipients)?.wrap_output(armor)?;
        writer.write_all(content)?;
        Ok(writer.finish()?.finish()?)
    };
    write().map_err(|error| {
        Error::new(ErrorKind::Keyring, format!("cannot encrypt: {error}")).with_remedy("check the keyring")
    })
}

fn is_of_another_version(stored: &[u8]) -> bool {
    let first = unarmored(stored).take(64).lines().next().and_then(Result::ok);
    first.is_some_and(|line| line.strip_prefix("age-encryption.org/").is_some_and(|version| version != "v1"))
}

/// Returns `None` if the file is for none of `identities`. Nothing is returned before the last chunk has been checked.
pub(crate) fn decrypt<'a>(
    identities: impl Iterator<Item = &'a dyn age::Identity>,
    stored: &[u8],
    limits: &Limits,
) -> Result<Option<Plaintext>> {
    let reader = match age::Decryptor::new_buffered(unarmored(stored)).and_then(|file| file.decrypt(identities)) {
        Ok(reader) => reader,
        Err(DecryptError::NoMatchingKeys | DecryptError::KeyDecryptionFailed) => return Ok(None),
        Err(DecryptError::UnknownFormat) if is_of_another_version(stored) => {
            let error = Error::new(ErrorKind::Unsupported, "the file is in a version of age's format other than 1");
            return Err(error.with_remedy("encrypt it again with age 1"));
        }
        Err(DecryptError::ExcessiveWork { .. }) => {
            let error = Error::new(ErrorKind::Limit, "trying a passphrase would take more than 1 GiB of memory");
            return Err(error.with_remedy("encrypt the keys again with `age -p`"));
        }
        Err(_) => return Err(tampered()),
    };
    let most = limits.max_bytes.saturating_add(1);
    // The buffer has room for the whole document, so that growing leaves no unwiped copy behind.
    let mut bytes = Zeroizing::new(Vec::with_capacity(stored.len().min(most)));
    let outcome = reader.take(most as u64).read_to_end(&mut bytes);
    limits.check_bytes(bytes.len())?;
    outcome.map_err(|_| tampered())?;
    Ok(Some(std::mem::take(&mut *bytes).into()))
}
