//! The traits that stores, formats and decryptors implement, and what they are given.

pub(crate) mod ciphertext;
pub mod decrypt;
mod descriptor;
mod facts;
pub mod format;
pub(crate) mod prefixes;
pub mod provider;
pub(crate) mod records;
pub mod store_options;
mod transaction;
