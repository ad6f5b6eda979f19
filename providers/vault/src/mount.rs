//! Which mount a key is in, and so how its requests are spelled.

use std::sync::Mutex;

use keystrata_core::{Error, ErrorKind, Result};
use keystrata_io::http::encode_path;
use keystrata_io::{lock, odd_reply};
use serde_json::Value as Json;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Version {
    One,
    Two,
}

#[derive(Clone, Debug)]
pub(crate) struct Mount {
    /// The mount's path, which ends in `/` and may have several segments.
    path: String,
    pub(crate) version: Version,
}

#[derive(Debug, Default)]
pub(crate) struct Mounts(Mutex<Vec<Mount>>);

pub(crate) fn stored_key(key: &str) -> &str {
    key.strip_prefix('/').unwrap_or(key)
}

impl Mounts {
    pub(crate) fn known(&self, key: &str) -> Option<Mount> {
        lock(&self.0).iter().find(|mount| stored_key(key).starts_with(&mount.path)).cloned()
    }

    /// Remembers the mount, from what `sys/internal/ui/mounts` says of `key`.
    pub(crate) fn learn(&self, key: &str, found: &Json) -> Result<Mount> {
        let text = |field: &str| found[field].as_str().ok_or_else(|| odd_reply("the server names no mount"));
        let mount_path = text("path")?;
        let kind = text("type")?;
        if !["kv", "generic", "cubbyhole", "ns_cubbyhole"].contains(&kind) {
            let error = Error::new(
                ErrorKind::Unsupported,
                format!("`{mount_path}` is a mount of the kind `{}`", kind.escape_debug()),
            );
            return Err(error.with_remedy("only KV is read, since reading any other kind can make new credentials"));
        }
        // A namespace may stand before the mount's path in the key.
        let start = format!("/{}", stored_key(key)).find(&format!("/{mount_path}"));
        let start = start.ok_or_else(|| {
            keystrata_io::bad_key(key, "give a secret within the mount, or end the mount's name with `/`")
        })?;
        let version = if found["options"]["version"] == "2" { Version::Two } else { Version::One };
        let mount = Mount { path: stored_key(key)[..start + mount_path.len()].to_owned(), version };
        lock(&self.0).push(mount.clone());
        Ok(mount)
    }

    pub(crate) fn forget(&self) {
        lock(&self.0).clear();
    }
}

impl Mount {
    /// The path of a request, where KV 2 has `part` after the mount.
    pub(crate) fn path(&self, part: &str, key: &str) -> Result<String> {
        encode_path(&self.plain_path(part, key))
    }

    /// The path of a request as a policy spells it, without percent-encoding.
    pub(crate) fn plain_path(&self, part: &str, key: &str) -> String {
        let rest = &stored_key(key)[self.path.len()..];
        match self.version {
            Version::One => format!("{}{rest}", self.path),
            Version::Two => format!("{}{part}/{rest}", self.path),
        }
    }

    pub(crate) fn require_versions(&self, purpose: &str) -> Result<()> {
        let error = || {
            Error::new(ErrorKind::Unsupported, format!("`{}` is KV 1, which has no {purpose}", self.path))
                .with_remedy("run `bao kv enable-versioning`; until then only `Documents::write` works, without `Documents::same_readers` or a condition")
        };
        if self.version == Version::Two { Ok(()) } else { Err(error()) }
    }
}
