//! A value after decryption, before anyone has asked who signed it.

use std::fmt;

use keystrata_core::decrypt::Plaintext;
use sequoia_openpgp::packet::Signature;

/// A decrypted value whose integrity has been checked.
pub struct Opened {
    pub(crate) document: Plaintext,
    /// The bytes that signatures cover.
    pub(crate) literal: Plaintext,
    pub(crate) signatures: Vec<Signature>,
}

impl Opened {
    /// The document.
    pub fn document(&self) -> &Plaintext {
        &self.document
    }

    /// The document, without the signatures.
    pub fn into_document(self) -> Plaintext {
        self.document
    }
}

impl fmt::Debug for Opened {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Opened").field("signers", &self.claimed_signers()).finish_non_exhaustive()
    }
}
