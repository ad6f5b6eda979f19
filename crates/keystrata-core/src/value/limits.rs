//! Bounds on what a source may hold.

use crate::{Error, ErrorKind, Result};

/// Bounds on each document or tree. Input past one is refused with [`ErrorKind::Limit`].
///
/// ```
/// # use keystrata_core as keystrata;
/// let limits = keystrata::Limits::default().with_max_bytes(1 << 20);
/// assert!(limits.check_bytes(2 << 20).is_err());
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Limits {
    /// The most bytes after decompression. The default is 32 MiB.
    pub max_bytes: usize,
    /// The most levels of nesting. The default is 128.
    pub max_depth: usize,
    /// The most values after alias expansion and interpolation. The default is 1,000,000.
    pub max_values: usize,
}

impl Default for Limits {
    fn default() -> Self {
        Self { max_bytes: 32 << 20, max_depth: 128, max_values: 1_000_000 }
    }
}

impl Limits {
    /// Sets [`max_bytes`](Self::max_bytes).
    #[must_use]
    pub fn with_max_bytes(self, max_bytes: usize) -> Self {
        Self { max_bytes, ..self }
    }

    /// Sets [`max_depth`](Self::max_depth). Parsing recurses, so thousands of levels need a large stack.
    #[must_use]
    pub fn with_max_depth(self, max_depth: usize) -> Self {
        Self { max_depth, ..self }
    }

    /// Sets [`max_values`](Self::max_values).
    #[must_use]
    pub fn with_max_values(self, max_values: usize) -> Self {
        Self { max_values, ..self }
    }

    /// Refuses more than [`max_bytes`](Self::max_bytes).
    #[inline]
    pub fn check_bytes(&self, bytes: usize) -> Result<()> {
        check(bytes, self.max_bytes, "max_bytes", "bytes")
    }

    /// Refuses more than [`max_depth`](Self::max_depth).
    #[inline]
    pub fn check_depth(&self, depth: usize) -> Result<()> {
        check(depth, self.max_depth, "max_depth", "levels of nesting")
    }

    /// Refuses more than [`max_values`](Self::max_values).
    #[inline]
    pub fn check_values(&self, values: usize) -> Result<()> {
        check(values, self.max_values, "max_values", "values")
    }
}

#[inline]
fn check(amount: usize, limit: usize, name: &str, unit: &str) -> Result<()> {
    if amount <= limit { Ok(()) } else { Err(exceeded(limit, name, unit)) }
}

#[cold]
fn exceeded(limit: usize, name: &str, unit: &str) -> Error {
    Error::new(ErrorKind::Limit, format!("past the `{name}` limit of {limit} {unit}"))
        .with_remedy(format!("make it smaller, or raise it with `Limits::with_{name}`"))
}
