//! This cipher stands for a key that a server holds. It protects nothing: a value is `kind:key:` and the
//! document reversed.

use std::sync::{Arc, Mutex};

use keystrata_core::{Error, ErrorKind, Result};
use keystrata_crypto::{Bounds, Cipher, Holder, KeyName, Keyring, Opened, SecretPart};

/// The stand-in takes a value that ends in this byte as altered.
const DAMAGE: u8 = 0xff;

pub(crate) fn sealed(kind: &str, key: &str, document: &[u8]) -> Vec<u8> {
    format!("{kind}:{key}:").bytes().chain(document.iter().rev().copied()).collect()
}

pub(crate) fn damaged(mut stored: Vec<u8>) -> Vec<u8> {
    stored.push(DAMAGE);
    stored
}

/// Returns the key and the document of `stored`, if it is of this kind.
pub(crate) fn unsealed(kind: &str, stored: &[u8]) -> Option<(String, Vec<u8>)> {
    let rest = stored.strip_prefix(kind.as_bytes())?.strip_prefix(b":")?;
    let colon = rest.iter().position(|&byte| byte == b':')?;
    Some((crate::text(&rest[..colon]), rest[colon + 1..].iter().rev().copied().collect()))
}

/// The clones of a server share its record of requests, so a test keeps one and gives another to a keyring.
#[derive(Clone)]
pub(crate) struct Server {
    kind: &'static str,
    key: &'static str,
    batch_size: usize,
    state: Arc<Mutex<State>>,
}

#[derive(Default)]
struct State {
    batch_lengths: Vec<usize>,
    bounds: Vec<Bounds>,
    failure: Option<ErrorKind>,
    omits_a_result: bool,
}

impl Server {
    pub(crate) fn new(kind: &'static str, key: &'static str) -> Self {
        Self { kind, key, batch_size: 10, state: Arc::default() }
    }

    pub(crate) fn with_batch_size(self, batch_size: usize) -> Self {
        Self { batch_size, ..self }
    }

    pub(crate) fn keyring(&self) -> Keyring {
        Keyring::from_cipher(self.key, self.clone())
    }

    pub(crate) fn value(&self, document: &str) -> Vec<u8> {
        sealed(self.kind, self.key, document.as_bytes())
    }

    /// Returns values whose documents are the numbers below `count`.
    pub(crate) fn values(&self, count: usize) -> Vec<Vec<u8>> {
        (0..count).map(|number| self.value(&number.to_string())).collect()
    }

    pub(crate) fn fail_with(&self, kind: ErrorKind) {
        self.state.lock().unwrap().failure = Some(kind);
    }

    pub(crate) fn recover(&self) {
        self.state.lock().unwrap().failure = None;
    }

    pub(crate) fn omit_a_result(&self) {
        self.state.lock().unwrap().omits_a_result = true;
    }

    /// Returns how many values each request had.
    pub(crate) fn batch_lengths(&self) -> Vec<usize> {
        self.state.lock().unwrap().batch_lengths.clone()
    }

    pub(crate) fn last_bounds(&self) -> Bounds {
        *self.state.lock().unwrap().bounds.last().unwrap()
    }

    fn request(&self, length: usize, bounds: &Bounds) -> Result<()> {
        let mut state = self.state.lock().unwrap();
        state.batch_lengths.push(length);
        state.bounds.push(*bounds);
        if std::time::Instant::now() >= bounds.deadline {
            return Err(Error::new(ErrorKind::Unreachable, "the deadline has passed"));
        }
        match state.failure {
            Some(kind) => Err(Error::new(kind, "the server failed")),
            None => Ok(()),
        }
    }

    fn open_one(&self, stored: &[u8]) -> Result<Opened> {
        let (key, document) = unsealed(self.kind, stored).unwrap();
        if key != self.key {
            return Err(Error::new(ErrorKind::WrongKey, format!("the value is for {key}")));
        }
        if stored.ends_with(&[DAMAGE]) {
            return Err(Error::new(ErrorKind::Tampered, "the value was altered"));
        }
        Ok(Opened::from(keystrata_core::decrypt::Plaintext::from(document)))
    }
}

impl Cipher for Server {
    fn name(&self) -> &'static str {
        self.kind
    }

    fn holders(&self) -> Vec<Holder> {
        let mut name = KeyName::new(self.key);
        name.user = Some(format!("owner of {}", self.key));
        vec![Holder::new(self.kind, name, SecretPart::Unlocked)]
    }

    fn readers(&self, stored: &[u8]) -> Option<Vec<KeyName>> {
        unsealed(self.kind, stored).map(|(key, _)| vec![KeyName::new(key)])
    }

    fn batch_size(&self) -> usize {
        self.batch_size
    }

    fn open(&self, batch: &[&[u8]], bounds: &Bounds) -> Vec<Result<Opened>> {
        let answer = self.request(batch.len(), bounds);
        let omitted = usize::from(self.state.lock().unwrap().omits_a_result);
        batch.iter().skip(omitted).map(|stored| answer.clone().and_then(|()| self.open_one(stored))).collect()
    }

    fn seal(&self, _: &str, document: &[u8], bounds: &Bounds) -> Result<Vec<u8>> {
        self.request(1, bounds)?;
        Ok(sealed(self.kind, self.key, document))
    }
}
