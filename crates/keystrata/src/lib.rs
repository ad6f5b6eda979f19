//! One live, typed view of a service's configuration, merged from etcd, Consul, NATS, files, the
//! environment and flags, with secrets kept as OpenPGP ciphertext in the store.
//!
//! ```
//! use keystrata::Config;
//! use keystrata::source::Document;
//!
//! let config = Config::builder()
//!     .set_default("server.port", 8080)
//!     .add_source(Document::new("built-in.yaml", "server: {host: localhost}"))
//!     .add_env("MYAPP")
//!     .load_blocking()?;
//!
//! assert_eq!(config.get::<u16>("server.port")?, 8080);
//! assert_eq!(config.get::<String>("server.host")?, "localhost");
//! # Ok::<(), keystrata::Error>(())
//! ```
//!
//! Start at [`ConfigBuilder`] to add sources, and at [`Config`] to read, [watch](Config::watch)
//! and [subscribe](Config::subscribe).
//!
//! # Features
//!
//! | feature | adds |
//! | --- | --- |
//! | `json`, `yaml`, `toml`, `dir` | The defaults, which build with cargo alone |
//! | `etcd`, `etcd2`, `consul`, `nats`, `firestore`, `vault`, or `all-stores` | Stores; `etcd` needs `protoc` to build |
//! | `json5`, `hcl`, `ini`, `dotenv`, `properties`, `xml`, `plist`, `hocon`, or `all-formats` | Formats |
//! | `pgp` | Keys of OpenPGP, and signatures; links an LGPL library, and Nettle |
//! | `age` | Keys of age and SSH, wherever a keyring goes; builds with cargo alone |
//! | `sops` | Secure sources read sops documents; turns on `age`, and builds with cargo alone |
//! | `schema` | Declared sections, JSON Schema validation, generated docs |
//! | `clap` | Flags as a source and, with `schema`, a ready `config` subcommand |
//! | `metrics`, `regex`, `url` | Counters and gauges; regular expressions; URL values and `${https://…}` |
//! | `full` | All of them |

#![cfg_attr(docsrs, feature(doc_cfg))]

mod builder;
mod config;
mod engine;
mod executor;
mod exports;
mod formats;

#[cfg(all(feature = "clap", feature = "schema"))]
pub mod cli;
pub mod fleet;
pub mod manage;
#[cfg(feature = "schema")]
pub mod schema;
pub mod source;
pub mod store;
pub mod types;

pub use builder::ConfigBuilder;
#[cfg(unix)]
pub use config::ReloadSignal;
pub use config::{Applier, Config, PersistHandle, Scope, SubConfig, WatchHandle, Written};
pub use engine::health::{Health, HealthChanges, SourceHealth, Status};
pub use engine::subscription::{CallbackHandle, Change, Live, LiveGuard, Subscription};
pub use engine::validation::Report;
pub use exports::Exports;
pub use keystrata_core::store_options::{Credential, Environment};
pub use keystrata_core::{
    Candidate, Case, ChangeKind, Error, ErrorKind, Explanation, KeyPath, Level, Limits, Map, Origin, PathChange, Place,
    Position, Problem, Result, Role, Snapshot, Target, Value, View,
};
#[cfg(feature = "schema")]
pub use keystrata_macros::settings;

/// Document formats, and what it takes to add one.
pub mod format {
    pub use keystrata_core::format::{Format, FormatWriter, ParseContext, Purpose};

    pub use crate::formats::Formats;
}

/// What it takes to add a store. See the `keystrata-testkit` crate for testing one.
pub mod provider {
    pub use keystrata_core::provider::*;
    pub use keystrata_core::store_options::StoreOptions;
}

/// Decryption, and what it takes to add a kind of your own.
pub mod decrypt {
    pub use keystrata_core::decrypt::{Decryptor, Plaintext, SignedAt, looks_encrypted};
}

/// The keyring that holds keys of any cipher, and what it takes to add a cipher of your own.
pub mod keys {
    pub use keystrata_crypto::{
        Bounds, Cipher, Encryptor, Holder, KeyName, Keyring, KeyringDecryptor, Opened, SecretPart, Signer, Standing,
    };
}

/// OpenPGP keyrings, and the form in which values are stored.
#[cfg(feature = "pgp")]
pub mod pgp {
    pub use keystrata_pgp::*;
}

/// Keys of age and SSH. A [`Keyring`](keys::Keyring) takes these too.
#[cfg(feature = "age")]
pub mod age {
    pub use keystrata_age::{AgeDecryptor, AgeKeyPair, AgeKeyring, generate_keys};
}

/// The keys that sops would use. A secure source reads a sops document with any other keyring too.
#[cfg(feature = "sops")]
pub mod sops {
    pub use keystrata_sops::SopsKeys;
}
