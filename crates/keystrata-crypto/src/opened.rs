//! These types hold a value after decryption, before anyone has asked who signed it.

use std::any::Any;
use std::fmt;

use keystrata_core::decrypt::{Plaintext, SignedAt};

use crate::holder::Signer;

/// These signatures were found inside a value. Only their own cipher can check them.
pub trait Signatures: Any + Send + Sync {
    /// Returns who the signatures say that they are from.
    fn claims(&self) -> Vec<Signer>;

    /// Returns when the newest signature says that it was made.
    fn newest(&self) -> Option<SignedAt>;
}

/// An opened value is decrypted, and its integrity has been checked.
pub struct Opened {
    pub(crate) document: Plaintext,
    pub(crate) signatures: Option<Box<dyn Signatures>>,
}

/// A value that is made of a document alone has no signature.
impl From<Plaintext> for Opened {
    fn from(document: Plaintext) -> Self {
        Self { document, signatures: None }
    }
}

impl Opened {
    /// Returns the document.
    pub fn document(&self) -> &Plaintext {
        &self.document
    }

    /// Returns the document, without the signatures.
    pub fn into_document(self) -> Plaintext {
        self.document
    }

    /// Returns who the signatures say they are from. Nothing is checked; see [`verify`](Self::verify).
    pub fn claimed_signers(&self) -> Vec<Signer> {
        self.signatures.as_ref().map(|signatures| signatures.claims()).unwrap_or_default()
    }
}

impl fmt::Debug for Opened {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Opened").field("signers", &self.claimed_signers()).finish_non_exhaustive()
    }
}
