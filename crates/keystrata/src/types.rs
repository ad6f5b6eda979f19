//! Types for common kinds of setting.
//!
//! Some types need no wrapper. [`Duration`](std::time::Duration) reads `1h30m` and Go's other spellings,
//! [`SystemTime`](std::time::SystemTime) reads RFC 3339, and `bool` reads `yes`, `on` and `1`.
//! [`SocketAddr`](std::net::SocketAddr) and any other type that deserializes from a string read as they always do.

use std::fmt;
use std::ops::Deref;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use keystrata_core::internal::{
    BYTE_SIZE_EXPECTED, CONFIG_PATH, EXPOSED_TOKEN, MASK, RELATIVE_PATH_EXPECTED, SECRET_TOKEN, is_value_serializer,
};
use keystrata_core::{Error, ErrorKind};
use secrecy::zeroize::Zeroize;
use secrecy::{ExposeSecret, SecretBox};
use serde::de::{self, Deserializer, Visitor};
use serde::{Deserialize, Serialize, Serializer};
/// A URL, from the `url` crate.
#[cfg(feature = "url")]
pub use url::Url;

/// A value that is wiped when dropped, and that `Debug`, `Display` and `Serialize` show as
/// `<secret>`. It implements `secrecy`'s [`ExposeSecret`].
///
/// In a declared section, the key of such a field is secret whichever source sets it.
///
/// ```
/// use keystrata::types::Secret;
///
/// let config = keystrata::Config::builder().set_default("password", "hunter2").load_blocking()?;
/// let password: Secret = config.get("password")?;
/// assert_eq!((password.to_string().as_str(), password.expose().as_str()), ("<secret>", "hunter2"));
/// # Ok::<(), keystrata::Error>(())
/// ```
pub struct Secret<T: Zeroize = String>(SecretBox<T>);

impl<T: Zeroize> Secret<T> {
    /// Wraps `value`.
    pub fn new(value: T) -> Self {
        Self(SecretBox::new(Box::new(value)))
    }

    /// The value itself.
    pub fn expose(&self) -> &T {
        self.0.expose_secret()
    }
}

impl<T: Zeroize> ExposeSecret<T> for Secret<T> {
    fn expose_secret(&self) -> &T {
        self.expose()
    }
}

impl<T: Zeroize + Clone> Clone for Secret<T> {
    fn clone(&self) -> Self {
        Self::new(self.expose().clone())
    }
}

impl<T: Zeroize + Default> Default for Secret<T> {
    fn default() -> Self {
        Self::new(T::default())
    }
}

impl<T: Zeroize> fmt::Debug for Secret<T> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(MASK)
    }
}

impl<T: Zeroize> fmt::Display for Secret<T> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(MASK)
    }
}

impl<T: Zeroize> Serialize for Secret<T> {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        macro_rules! expose_as {
            ($($kind:ty),*) => {$(
                if let Ok(content) = castaway::cast!(self.expose(), &$kind) {
                    return out.serialize_newtype_struct(EXPOSED_TOKEN, content);
                }
            )*};
        }
        // Only a `Value` gets the content, so that a struct with a secret in it can be a default.
        if is_value_serializer::<S>() {
            expose_as!(String, Vec<u8>, Vec<String>, Option<String>, bool, char, f32, f64);
            expose_as!(u8, u16, u32, u64, usize, i8, i16, i32, i64, isize);
        }
        out.serialize_newtype_struct(SECRET_TOKEN, MASK)
    }
}

/// Comparing text or bytes of one length takes the same time wherever they differ.
impl<T: Zeroize + PartialEq> PartialEq for Secret<T> {
    fn eq(&self, other: &Self) -> bool {
        fn bytes<T>(content: &T) -> Option<&[u8]> {
            castaway::cast!(content, &String)
                .map(String::as_bytes)
                .or(castaway::cast!(content, &Vec<u8>).map(Vec::as_slice))
                .ok()
        }
        match bytes(self.expose()).zip(bytes(other.expose())) {
            Some((ours, theirs)) => subtle::ConstantTimeEq::ct_eq(ours, theirs).into(),
            None => self.expose() == other.expose(),
        }
    }
}

impl<T: Zeroize + Eq> Eq for Secret<T> {}

impl<'de, T: Zeroize + Deserialize<'de>> Deserialize<'de> for Secret<T> {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        T::deserialize(input).map(Self::new)
    }
}

/// A number of bytes, written as `512`, `10 MB` (powers of 1000) or `1.5GiB` (powers of 1024).
///
/// ```
/// use keystrata::types::ByteSize;
///
/// assert_eq!("1.5KiB".parse(), Ok(ByteSize(1536)));
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ByteSize(pub u64);

impl FromStr for ByteSize {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        // The parser saturates where it should fail.
        let size = text.trim().parse::<bytesize::ByteSize>().ok().filter(|size| size.0 < u64::MAX);
        size.map(|size| Self(size.0))
            .ok_or_else(|| Error::new(ErrorKind::Type, format!("expected {BYTE_SIZE_EXPECTED}")))
    }
}

impl fmt::Display for ByteSize {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let units = [
            ("TiB", 1 << 40),
            ("TB", 1_000_000_000_000),
            ("GiB", 1 << 30),
            ("GB", 1_000_000_000),
            ("MiB", 1 << 20),
            ("MB", 1_000_000),
            ("KiB", 1 << 10),
            ("kB", 1000),
        ];
        let (unit, size) =
            units.into_iter().find(|(_, size)| self.0 > 0 && self.0.is_multiple_of(*size)).unwrap_or(("B", 1));
        write!(out, "{} {unit}", self.0 / size)
    }
}

impl Serialize for ByteSize {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        out.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for ByteSize {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        struct Size;

        impl Visitor<'_> for Size {
            type Value = ByteSize;

            fn expecting(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
                out.write_str(BYTE_SIZE_EXPECTED)
            }

            fn visit_u64<E: de::Error>(self, bytes: u64) -> Result<ByteSize, E> {
                Ok(ByteSize(bytes))
            }

            fn visit_str<E: de::Error>(self, text: &str) -> Result<ByteSize, E> {
                text.parse().map_err(|_| E::invalid_value(de::Unexpected::Str(text), &self))
            }
        }

        input.deserialize_any(Size)
    }
}

/// A path that, if it is relative and was written in a file, starts at that file's folder. From
/// any other source it stays as written. Only Keystrata can read a relative one.
///
/// ```
/// use keystrata::types::ConfigPath;
///
/// # let folder = tempfile::tempdir().unwrap();
/// # std::env::set_current_dir(&folder).unwrap();
/// # std::fs::create_dir("etc").unwrap();
/// std::fs::write("etc/app.yaml", "cert: tls/app.pem").unwrap();
/// let config = keystrata::Config::builder().add_file("etc/app.yaml").load_blocking()?;
/// assert!(config.get::<ConfigPath>("cert")?.ends_with("etc/tls/app.pem"));
/// # Ok::<(), keystrata::Error>(())
/// ```
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize)]
#[serde(transparent)]
pub struct ConfigPath(PathBuf);

impl Deref for ConfigPath {
    type Target = Path;

    fn deref(&self) -> &Path {
        &self.0
    }
}

impl AsRef<Path> for ConfigPath {
    fn as_ref(&self) -> &Path {
        &self.0
    }
}

impl From<PathBuf> for ConfigPath {
    fn from(path: PathBuf) -> Self {
        Self(path)
    }
}

impl From<ConfigPath> for PathBuf {
    fn from(path: ConfigPath) -> Self {
        path.0
    }
}

impl<'de> Deserialize<'de> for ConfigPath {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        struct Resolved;

        impl<'de> Visitor<'de> for Resolved {
            type Value = ConfigPath;

            fn expecting(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
                out.write_str(RELATIVE_PATH_EXPECTED)
            }

            fn visit_newtype_struct<D: Deserializer<'de>>(self, input: D) -> Result<ConfigPath, D::Error> {
                input.deserialize_any(self)
            }

            /// Takes only an absolute path. Keystrata gives a resolved path as bytes, so a string has not been
            /// resolved.
            fn visit_str<E: de::Error>(self, text: &str) -> Result<ConfigPath, E> {
                if Path::new(text).is_absolute() {
                    Ok(ConfigPath(text.into()))
                } else {
                    Err(E::invalid_type(de::Unexpected::Str(text), &self))
                }
            }

            fn visit_bytes<E: de::Error>(self, bytes: &[u8]) -> Result<ConfigPath, E> {
                if bytes.contains(&0) {
                    return Err(E::invalid_value(de::Unexpected::Bytes(bytes), &self));
                }
                PathBuf::deserialize(de::value::BytesDeserializer::new(bytes)).map(ConfigPath)
            }
        }

        input.deserialize_newtype_struct(CONFIG_PATH, Resolved)
    }
}

/// A regular expression, compiled when it is read. It dereferences to the `regex` crate's.
#[cfg(feature = "regex")]
#[derive(Clone, Debug)]
pub struct Regex(regex::Regex);

#[cfg(feature = "regex")]
impl Deref for Regex {
    type Target = regex::Regex;

    fn deref(&self) -> &regex::Regex {
        &self.0
    }
}

#[cfg(feature = "regex")]
impl Serialize for Regex {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        out.serialize_str(self.0.as_str())
    }
}

#[cfg(feature = "regex")]
impl<'de> Deserialize<'de> for Regex {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        // The message draws the pattern over several lines, and ends with the reason.
        let reason = |error: regex::Error| {
            de::Error::custom(format!(
                "not a regular expression: {}",
                error.to_string().lines().last().unwrap_or_default()
            ))
        };
        regex::Regex::new(&String::deserialize(input)?).map(Self).map_err(reason)
    }
}
