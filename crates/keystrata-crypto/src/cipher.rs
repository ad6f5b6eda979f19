//! Every kind of key implements the trait in this module.

use std::time::{Duration, Instant};

use keystrata_core::{Limits, Result};

use crate::holder::{Holder, KeyName};
use crate::opened::Opened;

/// A cipher has keys of one kind, which may lie in memory or on a server. Put it in a
/// [`Keyring`](crate::Keyring::from_cipher) to use those keys wherever one goes.
///
/// Its methods are called where they may block, and on any thread. The kind of an error says what
/// went wrong:
///
/// | kind | means |
/// | --- | --- |
/// | `WrongKey` | The value is for other keys, so the keyring's next cipher is tried. |
/// | `Tampered` | The value was altered. |
/// | `Unreachable` | The server did not answer by the deadline. A source is then stale, and tries again. |
/// | `Denied` | The server refused. A source is then rejected, and tries again. |
pub trait Cipher: Send + Sync + 'static {
    /// Returns the name of this kind of key, for messages.
    fn name(&self) -> &'static str;

    /// Returns the holders of these keys, and asks no server.
    fn holders(&self) -> Vec<Holder>;

    /// Returns the keys that open `stored`, or `None` if it is not this kind of ciphertext. It asks no server.
    fn readers(&self, stored: &[u8]) -> Option<Vec<KeyName>>;

    /// Tells whether `stored` is this kind of ciphertext, for a cipher that can tell that sooner than its readers.
    fn recognises(&self, stored: &[u8]) -> bool {
        self.readers(stored).is_some()
    }

    /// Returns the most values that [`open`](Self::open) is given at once.
    fn batch_size(&self) -> usize {
        1
    }

    /// Decrypts each value of `batch`, and checks its integrity. There is a result for each, in order.
    fn open(&self, batch: &[&[u8]], bounds: &Bounds) -> Vec<Result<Opened>>;

    /// Returns the readers that a value gets from [`seal`](Self::seal). By default they are the holders.
    ///
    /// # Errors
    /// Some holder would be left out.
    fn recipients(&self) -> Result<Vec<KeyName>> {
        Ok(self.holders().into_iter().map(|holder| KeyName::new(holder.name.id)).collect())
    }

    /// Returns the bytes to store under `key` for `document`. Start them with `keystrata-cipher:`, so that a
    /// program which lacks this cipher does not take them for plain text.
    fn seal(&self, key: &str, document: &[u8], bounds: &Bounds) -> Result<Vec<u8>>;
}

/// One call of a [`Cipher`] must keep within these bounds.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Bounds {
    /// Each document must keep within these limits.
    pub limits: Limits,
    /// A cipher that waits for a server must give up at this time.
    pub deadline: Instant,
}

impl Bounds {
    /// Returns bounds whose deadline is `timeout` from now, and at most a year away.
    pub fn new(limits: Limits, timeout: Duration) -> Self {
        Self { limits, deadline: Instant::now() + timeout.min(Duration::from_secs(365 * 86_400)) }
    }
}
