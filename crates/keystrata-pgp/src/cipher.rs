//! This module makes OpenPGP one of the keyring's ciphers.

use std::sync::Arc;

use keystrata_core::Result;
use keystrata_core::decrypt::SignedAt;
use keystrata_core::internal::Ciphertext;
use keystrata_core::store_options::Credential;
use keystrata_crypto::peer::{
    Audience, FileKeys, KeyFormat, KeyText, SignatureRequest, Signing, Taken, downcast, register,
};
use keystrata_crypto::{Bounds, Cipher, Holder, KeyName, Opened, Signer};

use crate::keys::{OPENPGP, PgpKeys, name_by_handle};
use crate::{envelope, holder, revoke, signature};

register! {
    KeyFormat {
        name: OPENPGP,
        rank: 0,
        read,
        readers: envelope::readers,
        recipients: envelope::recipients,
        remove: revoke::remove,
    }
}

fn read(text: KeyText<'_>) -> Result<Taken> {
    let (keys, rest) = PgpKeys::read(text.name, text.bytes)?;
    Ok(Taken { keys: Arc::new(keys), rest })
}

impl Cipher for PgpKeys {
    fn name(&self) -> &'static str {
        OPENPGP
    }

    fn holders(&self) -> Vec<Holder> {
        self.certs.iter().map(holder::describe).collect()
    }

    fn readers(&self, stored: &[u8]) -> Option<Vec<KeyName>> {
        envelope::readers(stored)
    }

    fn recognises(&self, stored: &[u8]) -> bool {
        matches!(Ciphertext::of(stored), Some(Ciphertext::OpenPgp | Ciphertext::ArmoredOpenPgp))
    }

    fn open(&self, batch: &[&[u8]], bounds: &Bounds) -> Vec<Result<Opened>> {
        batch.iter().map(|stored| self.decrypt(stored, &bounds.limits)).collect()
    }

    fn recipients(&self) -> Result<Vec<KeyName>> {
        Ok(self.encryption_keys()?.iter().map(|key| name_by_handle(Some(key.key_handle()))).collect())
    }

    fn seal(&self, key: &str, document: &[u8], _: &Bounds) -> Result<Vec<u8>> {
        self.encrypt(key, document, &SignatureRequest { signer: None, earlier: None, predecessor: None })
    }
}

impl FileKeys for PgpKeys {
    fn is_empty(&self) -> bool {
        self.certs.is_empty()
    }

    fn is_locked(&self) -> bool {
        self.has_locked_key()
    }

    fn unlock(&self, passphrase: &Credential) -> Result<Option<Arc<dyn FileKeys>>> {
        Ok(self.unlocked(passphrase)?.map(|keys| Arc::new(keys) as _))
    }

    fn join(&self, name: &str, sets: &[&dyn FileKeys]) -> Result<Arc<dyn FileKeys>> {
        let own = sets.iter().filter_map(|keys| downcast::<Self>(*keys));
        Ok(Arc::new(Self::of(name, own.flat_map(|keys| keys.certs.iter().cloned()), &[])?))
    }

    fn for_sealing(&self, audience: Audience) -> Result<Arc<dyn FileKeys>> {
        let chosen = if audience == Audience::Oneself { self.own_encryption_keys()? } else { self.encryption_keys()? };
        Ok(Arc::new(Self { chosen: Some(chosen), ..self.clone() }))
    }

    fn own_public_keys(&self) -> Result<Vec<u8>> {
        self.export_own()
    }

    fn user_of(&self, id: &str) -> Option<String> {
        self.find_user(id)
    }

    fn signing(&self) -> Option<&dyn Signing> {
        Some(self)
    }
}

impl Signing for PgpKeys {
    fn signing_key(&self) -> Result<KeyName> {
        Ok(name_by_handle(Some(signature::signing_key(self)?.public().key_handle())))
    }

    fn seal_signed(&self, key: &str, document: &[u8], signature: &SignatureRequest<'_>) -> Result<Vec<u8>> {
        self.encrypt(key, document, signature)
    }

    fn verify(&self, key: &str, opened: &Opened) -> Result<(Signer, Option<SignedAt>)> {
        signature::verify(opened, key, self)
    }
}
