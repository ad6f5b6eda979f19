//! What a store says about a key or tree without being asked over the network.

use std::time::Duration;

/// What holds for one key or tree of a store. Start from the default, in which nothing does.
///
/// ```
/// # use keystrata_core::provider::Facts;
/// fn facts(path: &str) -> Facts {
///     let mut facts = Facts::default();
///     facts.is_secret = path.starts_with("secrets/");
///     facts
/// }
///
/// assert!(facts("secrets/db/").is_secret);
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Facts {
    /// The values are secrets that arrive as plain text. They are masked, and cached only encrypted.
    /// Mark each [entry](super::provider::Entry::secret) too, so that no wrapper can lose this fact.
    pub is_secret: bool,
    /// The store keeps named fields in place of bytes, and gives them as a JSON object.
    pub has_fields: bool,
    /// The provider's description names another store from another working folder.
    pub is_relative: bool,
    /// `/a` and `a` are one key, and so have one fleet. Only a store that keeps records needs to say so.
    pub ignores_leading_slash: bool,
    /// How often a source asks for proof unless its user says otherwise, if every 5 s is too often for this store.
    pub heartbeat: Option<Duration>,
}
