//! This cipher stands for keys in a file, which has a line `key NAME` or `locked NAME` for each. It protects nothing.

use std::sync::Arc;

use keystrata_core::decrypt::Plaintext;
use keystrata_core::store_options::Credential;
use keystrata_core::{Error, ErrorKind, Result};
use keystrata_crypto::peer::{Audience, FileKeys, KeyFormat, KeyText, Taken, downcast, not_encrypted, register};
use keystrata_crypto::{Bounds, Cipher, Holder, KeyName, Keyring, Opened, SecretPart};

use crate::server_cipher::{sealed, unsealed};

const KIND: &str = "file";
pub(crate) const PASSPHRASE: &str = "open sesame";

register! {
    KeyFormat {
        name: KIND,
        rank: 9,
        read,
        readers,
        recipients: |stored| readers(stored).ok_or_else(not_encrypted),
        remove: |keyring, _| Ok(keyring.to_vec().into()),
    }
}

pub(crate) fn keyring(text: &str) -> Keyring {
    Keyring::from_bytes("keys.txt", text.as_bytes()).unwrap()
}

pub(crate) fn value(key: &str, document: &str) -> Vec<u8> {
    sealed(KIND, key, document.as_bytes())
}

#[derive(Clone)]
struct ListedKeys(Vec<Holder>);

fn read(text: KeyText<'_>) -> Result<Taken> {
    let mut holders = Vec::new();
    for line in String::from_utf8_lossy(text.bytes).lines() {
        match line.split_once(' ') {
            Some(("key", name)) => holders.push(Holder::new(KIND, KeyName::new(name), SecretPart::Unlocked)),
            Some(("locked", name)) => holders.push(Holder::new(KIND, KeyName::new(name), SecretPart::Locked)),
            _ => {}
        }
    }
    Ok(Taken { keys: Arc::new(ListedKeys(holders)), rest: None })
}

fn readers(stored: &[u8]) -> Option<Vec<KeyName>> {
    unsealed(KIND, stored).map(|(key, _)| vec![KeyName::new(key)])
}

impl ListedKeys {
    fn open_one(&self, stored: &[u8]) -> Result<Opened> {
        let (key, document) = unsealed(KIND, stored).ok_or_else(not_encrypted)?;
        match self.0.iter().find(|holder| holder.has_key(&key)) {
            Some(holder) if holder.secret == SecretPart::Locked => Err(Error::new(ErrorKind::Keyring, "it is locked")),
            Some(_) => Ok(Plaintext::from(document).into()),
            None => Err(Error::new(ErrorKind::WrongKey, format!("the value is for {key}"))),
        }
    }
}

impl Cipher for ListedKeys {
    fn name(&self) -> &'static str {
        KIND
    }

    fn holders(&self) -> Vec<Holder> {
        self.0.clone()
    }

    fn readers(&self, stored: &[u8]) -> Option<Vec<KeyName>> {
        readers(stored)
    }

    fn open(&self, batch: &[&[u8]], _: &Bounds) -> Vec<Result<Opened>> {
        batch.iter().map(|stored| self.open_one(stored)).collect()
    }

    fn seal(&self, _: &str, document: &[u8], _: &Bounds) -> Result<Vec<u8>> {
        Ok(sealed(KIND, &self.0[0].name.id, document))
    }
}

impl FileKeys for ListedKeys {
    fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    fn is_locked(&self) -> bool {
        self.0.iter().any(|holder| holder.secret == SecretPart::Locked)
    }

    fn unlock(&self, passphrase: &Credential) -> Result<Option<Arc<dyn FileKeys>>> {
        if passphrase.expose() != PASSPHRASE {
            return Ok(None);
        }
        let unlocked = self.0.iter().map(|holder| Holder::new(KIND, holder.name.clone(), SecretPart::Unlocked));
        Ok(Some(Arc::new(Self(unlocked.collect()))))
    }

    fn join(&self, _: &str, sets: &[&dyn FileKeys]) -> Result<Arc<dyn FileKeys>> {
        let own = sets.iter().filter_map(|keys| downcast::<Self>(*keys));
        Ok(Arc::new(Self(own.flat_map(Cipher::holders).collect())))
    }

    fn for_sealing(&self, _: Audience) -> Result<Arc<dyn FileKeys>> {
        Ok(Arc::new(self.clone()))
    }

    fn own_public_keys(&self) -> Result<Vec<u8>> {
        Ok(Vec::new())
    }

    fn user_of(&self, _: &str) -> Option<String> {
        None
    }
}
