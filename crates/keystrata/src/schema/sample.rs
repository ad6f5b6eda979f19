//! A commented sample file that loads back to the defaults.

use std::path::Path;

use keystrata_core::internal::Rules;
use keystrata_core::{Error, ErrorKind, KeyPath, Result, Value};
use keystrata_io::files::{AtomicWrite, read_optional};
use serde_json::Value as Json;

use super::applicable::properties;
use super::{Declaration, Field};
use crate::formats::{Formats, edit_document};

#[derive(Clone, Copy, PartialEq)]
enum SampleFormat {
    Yaml,
    Toml,
}

impl SampleFormat {
    fn named(format: &str) -> Result<Self> {
        match Formats::default().named(format)?.name() {
            "yaml" => Ok(Self::Yaml),
            "toml" => Ok(Self::Toml),
            other => Err(Error::new(ErrorKind::Unsupported, format!("there is no commented sample in {other}"))
                .with_remedy("choose yaml or toml")),
        }
    }

    fn key(self, key: &str) -> String {
        let is_bare = key.starts_with(|letter: char| letter.is_ascii_alphabetic())
            && key.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-".contains(&byte));
        if is_bare { key.to_owned() } else { Json::from(key).to_string() }
    }

    fn pair(self, key: &str, value: &str) -> String {
        format!("{}{} {value}", self.key(key), if self == Self::Yaml { ":" } else { " =" }).trim_end().to_owned()
    }

    fn inline(self, value: &Json) -> String {
        match value {
            Json::Array(items) => {
                format!("[{}]", items.iter().map(|item| self.inline(item)).collect::<Vec<_>>().join(", "))
            }
            Json::Object(map) if !map.is_empty() => {
                let pairs = map
                    .iter()
                    .filter(|(_, value)| !value.is_null())
                    .map(|(key, value)| self.pair(key, &self.inline(value)));
                format!("{{ {} }}", pairs.collect::<Vec<_>>().join(", "))
            }
            scalar => scalar.to_string(),
        }
    }
}

fn comment(text: &str, indent: &str) -> String {
    text.lines().map(|line| format!("{indent}# {line}").trim_end().to_owned() + "\n").collect()
}

impl Field {
    fn sample_value(&self) -> Option<&Json> {
        if self.is_secret || self.is_dormant || !self.does_default_read_back { None } else { self.default.as_ref() }
    }

    fn sample(&self, key: &str, syntax: SampleFormat, indent: &str) -> String {
        let mut kind = self.kind.clone();
        if let Some(initial) = kind.get_mut(..1) {
            initial.make_ascii_uppercase();
        }
        let mut facts = vec![kind + "."];
        facts.extend(self.notes().into_iter().map(str::to_owned));
        if !self.variables.is_empty() {
            facts.push(format!("Variable: {}.", self.variables.join(" or ")));
        }
        let shown = match &self.default {
            Some(default) if !self.is_secret && self.does_default_read_back => syntax.inline(default),
            _ => String::new(),
        };
        let mark = if self.sample_value().is_some() { "" } else { "# " };
        format!(
            "{}{}{indent}{mark}{}\n",
            comment(&self.help, indent),
            comment(&facts.join(" "), indent),
            syntax.pair(key, &shown)
        )
    }
}

impl Declaration {
    /// A sample file in `yaml` or `toml`. What has no default, or is secret, is commented out.
    ///
    /// # Errors
    /// The format is neither YAML nor TOML.
    pub fn sample(&self, format: &str) -> Result<String> {
        let syntax = SampleFormat::named(format)?;
        Ok(self
            .blocks(&self.root, &KeyPath::root(), syntax)
            .into_iter()
            .map(|(_, text)| text)
            .collect::<Vec<_>>()
            .join("\n"))
    }

    /// Returns the text of each child of a struct. Plain values come before tables, as TOML needs.
    fn blocks(&self, schema: &Json, path: &KeyPath, syntax: SampleFormat) -> Vec<(KeyPath, String)> {
        let indent = if syntax == SampleFormat::Yaml { "  ".repeat(path.segments().len()) } else { String::new() };
        let mut values = Vec::new();
        let mut tables = Vec::new();
        for (key, child) in properties(schema).into_iter().flatten() {
            let path = path.child(key);
            let within: Vec<&Field> = self.fields.iter().filter(|field| field.path.starts_with(&path)).collect();
            match within[..] {
                [] => {}
                [field] if field.path == path => values.push((path, field.sample(key, syntax, &indent))),
                _ => {
                    // A header with nothing beneath it would be null in YAML, and an empty table in TOML.
                    let mark = if within.iter().any(|field| field.sample_value().is_some()) { "" } else { "# " };
                    let header = match syntax {
                        SampleFormat::Yaml => syntax.pair(key, ""),
                        SampleFormat::Toml => format!(
                            "[{}]",
                            path.segments().map(|segment| syntax.key(segment)).collect::<Vec<_>>().join(".")
                        ),
                    };
                    let body: Vec<String> =
                        self.blocks(child, &path, syntax).into_iter().map(|(_, text)| text).collect();
                    let help = comment(child["description"].as_str().unwrap_or_default(), &indent);
                    tables.push((path, format!("{help}{indent}{mark}{header}\n{}", body.join("\n"))));
                }
            }
        }
        [values, tables].concat()
    }

    /// Adds what a YAML or TOML file lacks, and leaves the rest of it as it is. A missing
    /// top-level section comes with its comments. Returns the paths that were added.
    ///
    /// # Errors
    /// The file does not parse or cannot take the additions. It is then left as it was.
    pub fn add_missing_to(&self, file: impl AsRef<Path>) -> Result<Vec<KeyPath>> {
        let file = file.as_ref();
        let formats = Formats::default();
        let rules = Rules::default();
        let format = formats.of_file(file)?;
        let syntax = SampleFormat::named(format.name())?;
        let original = read_optional(file, &rules.limits)?.unwrap_or_default();
        let parse = |bytes: &[u8]| formats.parse(format.name(), bytes).map_err(|error| error.in_source(file.display()));
        let before = parse(&original)?;
        let lacks = |tree: &Value, path: &KeyPath| rules.find(tree, &path.to_string()).map(|found| found.is_none());

        let mut bytes = original.clone();
        let mut added = Vec::new();
        for (path, block) in self.blocks(&self.root, &KeyPath::root(), syntax) {
            let (text, encoding) = keystrata_formats::decode(&bytes)?;
            let appended = encoding.encode(&format!(
                "{text}{}{block}",
                if text.is_empty() {
                    ""
                } else if text.ends_with('\n') {
                    "\n"
                } else {
                    "\n\n"
                }
            ));
            // Appending is wrong for a plain value after a TOML table, or for YAML in braces.
            let is_sound = parse(&appended).is_ok_and(|after| {
                keystrata_core::internal::diff(&KeyPath::root(), Some(&before), Some(&after)).iter().all(|change| {
                    change.old.is_none() && self.fields.iter().any(|field| change.path.starts_with(&field.path))
                })
            });
            if lacks(&before, &path)?
                && !text.contains(&block)
                && is_sound
                && !self.is_under_old_name(&before, &path, &rules)
            {
                bytes = appended;
                added.push(path);
            }
        }
        let with_sections = parse(&bytes)?;
        for (field, default) in self.fields.iter().filter_map(|field| Some((field, field.sample_value()?))) {
            let is_overridden = |length| {
                rules
                    .find(&with_sections, &field.path.prefix(length).to_string())
                    .is_ok_and(|found| found.is_some_and(|value| value.as_map().is_none()))
            };
            if lacks(&with_sections, &field.path)?
                && !(1..field.path.segments().len()).any(is_overridden)
                && !self.is_under_old_name(&before, &field.path, &rules)
            {
                bytes = edit_document(&*format, &bytes, &field.path, Some(&Value::from_serialize(default)?), &rules)
                    .map_err(|error| error.in_source(file.display()))?;
                added.push(field.path.clone());
            }
        }
        if bytes != original {
            AtomicWrite::default().write(file, &bytes)?;
        }
        Ok(added)
    }

    /// Whether `tree` sets something at or beneath `path` by an alias, which a default written
    /// under the new name would hide.
    fn is_under_old_name(&self, tree: &Value, path: &KeyPath, rules: &Rules) -> bool {
        let mut aliases =
            self.fields.iter().filter(|field| field.path.starts_with(path)).flat_map(|field| &field.aliases);
        aliases.any(|old| rules.find(tree, old).is_ok_and(|found| found.is_some()))
    }
}
