//! This module makes age one of the keyring's ciphers.

use std::sync::Arc;

use keystrata_core::Result;
use keystrata_core::internal::is_age;
use keystrata_core::store_options::Credential;
use keystrata_crypto::peer::{AGE, Audience, FileKeys, KeyFormat, KeyText, Taken, downcast, not_encrypted, register};
use keystrata_crypto::{Bounds, Cipher, Holder, KeyName, Keyring, Opened, keyring_of};

use crate::key::{Key, SecretState};
use crate::keyring::AgeKeyring;
use crate::{header, lines};

register! {
    KeyFormat {
        name: AGE,
        rank: 1,
        read,
        readers,
        recipients: |stored| readers(stored).ok_or_else(not_encrypted),
        remove: |keyring, holder| lines::without_key(keyring, &holder.name.id),
    }
}

/// In a file without OpenPGP keys every line must be a key or a comment. A file with them may have any other text.
fn read(text: KeyText<'_>) -> Result<Taken> {
    let keys = if text.is_whole && lines::mentions_keys(text.bytes) {
        AgeKeyring::from_bytes(text.name, text.bytes)?
    } else {
        AgeKeyring::among_other_text(text.name, text.bytes)
    };
    Ok(Taken { keys: Arc::new(AgeCipher(keys)), rest: None })
}

fn readers(stored: &[u8]) -> Option<Vec<KeyName>> {
    Some(header::readers(stored)?.into_iter().map(KeyName::new).collect())
}

/// Returns a keyring that has these keys and no other cipher.
pub(crate) fn into_keyring(keys: AgeKeyring) -> Keyring {
    keyring_of(&keys.name.clone(), AgeCipher(keys))
}

/// The traits stay off [`AgeKeyring`] itself, whose methods have the same names.
struct AgeCipher(AgeKeyring);

impl Cipher for AgeCipher {
    fn name(&self) -> &'static str {
        AGE
    }

    fn holders(&self) -> Vec<Holder> {
        self.0.keys.iter().map(Key::holder).collect()
    }

    fn readers(&self, stored: &[u8]) -> Option<Vec<KeyName>> {
        readers(stored)
    }

    fn recognises(&self, stored: &[u8]) -> bool {
        is_age(stored)
    }

    fn open(&self, batch: &[&[u8]], bounds: &Bounds) -> Vec<Result<Opened>> {
        batch.iter().map(|stored| self.0.decrypt(stored, &bounds.limits).map(Opened::from)).collect()
    }

    fn recipients(&self) -> Result<Vec<KeyName>> {
        self.0.recipients()?;
        Ok(self.0.keys.iter().map(|key| KeyName::new(key.id())).collect())
    }

    fn seal(&self, _: &str, document: &[u8], _: &Bounds) -> Result<Vec<u8>> {
        self.0.encrypt(document)
    }
}

impl FileKeys for AgeCipher {
    fn is_empty(&self) -> bool {
        self.0.keys.is_empty()
    }

    fn is_locked(&self) -> bool {
        self.0.is_locked()
    }

    fn unlock(&self, passphrase: &Credential) -> Result<Option<Arc<dyn FileKeys>>> {
        Ok(self.0.with_fitting_keys_unlocked(passphrase)?.map(|keys| Arc::new(Self(keys)) as _))
    }

    fn join(&self, name: &str, sets: &[&dyn FileKeys]) -> Result<Arc<dyn FileKeys>> {
        let own = sets.iter().filter_map(|keys| downcast::<Self>(*keys));
        Ok(Arc::new(Self(AgeKeyring::of(name, own.flat_map(|keys| keys.0.keys.iter().cloned()).collect()))))
    }

    fn for_sealing(&self, _: Audience) -> Result<Arc<dyn FileKeys>> {
        Ok(Arc::new(Self(self.0.clone())))
    }

    /// Returns only one key, since not all of age's keys can be mixed.
    fn own_public_keys(&self) -> Result<Vec<u8>> {
        let own = self.0.keys.iter().find(|key| key.secret_state() == SecretState::Unlocked);
        Ok(own.map(|key| key.holder().fingerprint.into_bytes()).unwrap_or_default())
    }

    fn user_of(&self, id: &str) -> Option<String> {
        self.0.keys.iter().find(|key| key.id() == id)?.holder().name.user
    }
}
