//! The document formats of Keystrata, one feature each.
//!
//! Applications reach them through the `keystrata` crate.

#![cfg_attr(docsrs, feature(doc_cfg))]
// The shared helpers are each used by only some of the formats.
#![cfg_attr(
    not(all(
        feature = "yaml",
        feature = "toml",
        feature = "hcl",
        feature = "ini",
        feature = "json5",
        feature = "hocon",
        feature = "xml",
        feature = "plist",
        feature = "dotenv",
        feature = "properties"
    )),
    allow(dead_code, unused_imports)
)]

mod editable;

mod lookalikes;
mod patch;
mod splice;
mod support;
mod variable_name;

#[cfg(feature = "dotenv")]
mod dotenv;
#[cfg(any(feature = "plist", feature = "xml"))]
mod elements;
#[cfg(any(feature = "dotenv", feature = "ini", feature = "properties"))]
mod flat;
#[cfg(feature = "hcl")]
mod hcl;
#[cfg(feature = "hocon")]
mod hocon;
#[cfg(feature = "ini")]
mod ini;
#[cfg(feature = "json")]
mod json;
#[cfg(any(feature = "ini", feature = "toml"))]
mod members;
#[cfg(feature = "plist")]
mod plist;
#[cfg(any(feature = "properties", feature = "yaml"))]
mod profiles;
#[cfg(feature = "properties")]
mod properties;
#[cfg(feature = "toml")]
mod toml;
#[cfg(feature = "xml")]
mod xml;
#[cfg(feature = "yaml")]
mod yaml;

use std::sync::Arc;

#[cfg(feature = "yaml")]
pub use crate::yaml::{as_one as yaml_as_one, as_written as yaml_as_written};
pub use editable::Editable;
use keystrata_core::format::{Format, FormatWriter, ParseContext};
pub use keystrata_core::internal::text::{Encoding, decode};
use keystrata_core::{Error, ErrorKind, KeyPath, Result, Value};
pub use variable_name::{name_clash, variable_name, variable_name_as_spelled};

use crate::support::{Edit, Parse, Write};

struct Builtin {
    name: &'static str,
    extensions: &'static [&'static str],
    /// The code is `None` when the feature is off, so that naming the format can name the feature.
    code: Option<(Parse, Write, Edit)>,
}

macro_rules! format_table {
    ($($name:literal $extensions:tt => $code:expr;)*) => {
        [$(Builtin {
            name: $name,
            extensions: &$extensions,
            #[cfg(feature = $name)]
            code: Some($code),
            #[cfg(not(feature = $name))]
            code: None,
        }),*]
    };
}

/// Returns every built-in format. One whose feature is off fails with an error that names the feature.
pub fn builtin() -> Vec<Arc<dyn Format>> {
    let formats = format_table! {
        "json" ["json"] => (json::parse, support::write_json, json::edit);
        "json5" ["json5", "jsonc"] => (json::parse_json5, support::write_json, json::edit_json5);
        "yaml" ["yaml", "yml"] => (yaml::parse, yaml::write, yaml::edit);
        "toml" ["toml"] => (toml::parse, toml::write, toml::edit);
        "hcl" ["hcl", "tfvars"] => (hcl::parse, hcl::write, hcl::edit);
        "ini" ["ini"] => (ini::parse, ini::write, ini::edit);
        "dotenv" ["env", "dotenv"] => (dotenv::parse, dotenv::write, dotenv::edit);
        "properties" ["properties", "props", "prop"] => (properties::parse, properties::write, properties::edit);
        "xml" ["xml"] => (xml::parse, xml::write, xml::edit);
        "plist" ["plist"] => (plist::parse, plist::write, plist::edit);
        "hocon" ["hocon", "conf"] => (hocon::parse, support::write_json, hocon::edit);
    };
    formats.into_iter().map(|format| Arc::new(format) as Arc<dyn Format>).collect()
}

impl Builtin {
    fn code(&self) -> Result<(Parse, Write, Edit)> {
        self.code.ok_or_else(|| {
            Error::new(ErrorKind::Unsupported, format!("the {} format is not compiled in", self.name))
                .with_remedy(format!("turn on the `{}` feature of keystrata", self.name))
        })
    }
}

impl Format for Builtin {
    fn name(&self) -> &str {
        self.name
    }

    fn extensions(&self) -> &[&str] {
        self.extensions
    }

    fn parse(&self, bytes: &[u8], context: &ParseContext<'_>) -> Result<Value> {
        context.limits().check_bytes(bytes.len())?;
        self.code()?.0(bytes, context).map_err(|error| lookalikes::explain(error, bytes))
    }

    fn writer(&self) -> Option<&dyn FormatWriter> {
        Some(self)
    }

    fn refuses_sops(&self) -> bool {
        true
    }
}

impl FormatWriter for Builtin {
    fn write(&self, tree: &Value) -> Result<Vec<u8>> {
        self.code()?.1(tree).map(String::into_bytes)
    }

    fn edit(&self, original: &str, path: &KeyPath, value: Option<&Value>) -> Result<Option<String>> {
        self.code()?.2(original, path, value)
    }
}
