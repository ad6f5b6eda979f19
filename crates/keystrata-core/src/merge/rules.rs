//! The options that shape merging and reading.

use std::borrow::Cow;
use std::fmt;

use super::alias::Alias;
use crate::value::convert::Hook;
use crate::value::lookup;
use crate::{Case, Error, ErrorKind, KeyPath, Limits, Map, Result, Value};

/// The options that shape merging and reading. They are fixed for the life of a configuration.
#[derive(Clone)]
pub struct Rules {
    /// Whether case tells keys apart.
    pub case: Case,
    /// What separates the segments of a path.
    pub delimiter: String,
    /// Bounds on input.
    pub limits: Limits,
    /// Old names for keys.
    pub aliases: Vec<Alias>,
    /// Conversion hooks, in the order in which they are asked.
    pub hooks: Vec<Hook>,
    /// A tree of declared keys, against which variable names are matched too.
    pub declared: Value,
    /// Paths that are secret whichever source sets them.
    pub secrets: Vec<String>,
}

impl Default for Rules {
    fn default() -> Self {
        Self {
            case: Case::default(),
            delimiter: ".".into(),
            limits: Limits::default(),
            aliases: Vec::new(),
            hooks: Vec::new(),
            declared: Map::new().into(),
            secrets: Vec::new(),
        }
    }
}

impl fmt::Debug for Rules {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Rules").field("case", &self.case).field("delimiter", &self.delimiter).finish_non_exhaustive()
    }
}

impl Rules {
    /// Lets the path `old` stand for `new`.
    pub fn add_alias(&mut self, old: &str, new: &str) -> Result<()> {
        let (old, new) = (self.parse_path(old)?, self.parse_path(new)?);
        // Aliases apply in order, so a chain is followed to its end here.
        let new = self.aliases.iter().find(|alias| alias.old == new).map_or(new, |alias| alias.new.clone());
        if old.is_root() || new.is_root() || new.starts_with(&old) {
            return Err(Error::new(ErrorKind::Usage, "an alias leads back to itself")
                .at_key(old)
                .with_remedy("give two unrelated paths"));
        }
        self.declare(&old)?;
        self.aliases.push(Alias { old, new });
        Ok(())
    }

    /// Treats `path` as secret whichever layer sets it.
    pub fn add_secret(&mut self, path: &str) -> Result<()> {
        self.declare(&self.parse_path(path)?)?;
        self.secrets.push(path.to_owned());
        Ok(())
    }

    /// Makes `path` known, so that variables are matched against it too.
    fn declare(&mut self, path: &KeyPath) -> Result<()> {
        if self.declared.get_path(path).is_none() {
            self.declared.set_path(path, Value::null(), self.case)?;
        }
        Ok(())
    }

    /// Parses a path with the configured delimiter.
    pub fn parse_path(&self, path: &str) -> Result<KeyPath> {
        KeyPath::parse(path, &self.delimiter)
    }

    /// The value that `path` means in `root`.
    pub fn find<'a>(&self, root: &'a Value, path: &str) -> Result<Option<Cow<'a, Value>>> {
        match lookup::find(root, path, &self.delimiter, self.case, None)? {
            None if !self.aliases.is_empty() => {
                lookup::find(root, &self.unaliased(path)?, &self.delimiter, self.case, None)
            }
            found => Ok(found),
        }
    }

    /// The path that `path` means in `root`, spelled as `root` spells it.
    pub fn spell(&self, root: &Value, path: &str) -> Result<KeyPath> {
        lookup::spell(root, &self.unaliased(path)?, &self.delimiter, self.case)
    }

    fn unaliased<'a>(&self, path: &'a str) -> Result<Cow<'a, str>> {
        let given = self.parse_path(path)?;
        let redirected =
            self.aliases.iter().fold(given.clone(), |path, alias| alias.redirect(&path, self.case).unwrap_or(path));
        Ok(if redirected == given { path.into() } else { redirected.to_text(&self.delimiter).into() })
    }
}
