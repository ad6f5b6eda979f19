//! What this crate takes from `keystrata-age`. Without that feature, `age_absent.rs` stands here.

pub(crate) use keystrata_age::AgeKeyring;
pub(crate) use keystrata_age::internal::{Holder, SecretState, mentions_keys, readers, without_key};
