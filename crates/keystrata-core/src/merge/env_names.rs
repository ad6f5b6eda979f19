//! An environment variable, before it is filed under a key.

use crate::Value;
use crate::spelling::search::Syntax;
use crate::spelling::variable::best_match;

/// An environment variable whose key is not decided yet.
#[derive(Clone, Debug, PartialEq)]
pub struct Variable {
    /// The name without its prefix.
    pub name: String,
    /// The text, with the variable as its origin.
    pub value: Value,
    /// The text of `NAME_FILE`, if the value was read from the file that it names.
    pub file: Option<Value>,
}

impl Variable {
    /// Returns the variable under its own name `TLS_CERT_FILE`, if that spells a key and `TLS_CERT` spells no single
    /// value. Otherwise it returns the variable unchanged.
    pub(super) fn as_meant(&self, documents: &[Value], syntax: Syntax<'_>) -> Self {
        let spells_scalar = |name: &str| {
            best_match(name, documents, syntax).is_ok_and(|found| found.rest.is_empty() && !found.known.is_container())
        };
        let mut names = ["_FILE", "__FILE"].into_iter().map(|end| self.name.trim_end_matches('_').to_owned() + end);
        if let Some(file) = &self.file
            && !spells_scalar(&self.name)
            && let Some(name) = names.find(|name| spells_scalar(name))
        {
            return Self { name, value: file.clone(), file: None };
        }
        self.clone()
    }
}
