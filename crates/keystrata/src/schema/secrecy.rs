//! Where the declared types have secrets, whichever way a source names them.

use std::cell::LazyCell;
use std::collections::HashSet;
use std::sync::Arc;

use keystrata_core::internal::spread_loose;
use keystrata_core::{KeyPath, Snapshot, View};
use serde_json::Value as Json;

use super::applicable::{Applicable, mentions_secret, properties};
use super::section::{ChoicesIn, UnknownKeys};
use super::section_read::letters;
use crate::engine::SecretFinder;

/// The secrets of one section.
#[derive(Clone, Default)]
pub(super) struct Secrets {
    pub(super) paths: Vec<KeyPath>,
    structs: Vec<SecretStruct>,
}

/// A struct in which a key that its schema lacks may be a secret.
#[derive(Clone)]
struct SecretStruct {
    path: KeyPath,
    keys: Vec<String>,
    undeclared: UndeclaredKeys,
}

#[derive(Clone, Copy, PartialEq)]
enum UndeclaredKeys {
    /// A flattened map of secrets takes the undeclared keys.
    AreSecret,
    /// Any undeclared key that the type takes may be an alias of a secret, since a schema does not list serde's
    /// aliases.
    MayBeAliases,
}

impl Secrets {
    /// Finds the secrets in the section at `path`. `root` holds what `schema` may refer to.
    pub(super) fn of(schema: &Json, path: &KeyPath, root: &Json) -> Self {
        let mut secrets = Self::default();
        secrets.collect(schema, path, root);
        secrets
    }

    fn collect(&mut self, schema: &Json, path: &KeyPath, root: &Json) {
        let has_secret = |schema| mentions_secret(schema, root);
        let applicable = Applicable::new(root, vec![schema]);
        if !has_secret(schema) {
            return;
        }
        // A secret within a list, a map or an enum has no path of its own, so the whole of it is secret.
        let is_struct = properties(schema).is_some() || (path.is_root() && applicable.takes_map());
        if !is_struct || schema["x-secret"] == true {
            return self.paths.push(path.clone());
        }
        let other_names = applicable.other_names();
        for (key, child) in applicable.values_of("properties").filter_map(Json::as_object).flatten() {
            let aliases = other_names.iter().filter(|(_, real)| real == key).map(|(name, _)| *name);
            for name in aliases.chain([key.as_str()]) {
                self.collect(child, &path.child(name), root);
            }
        }
        let undeclared = match applicable.other_keys().map(has_secret).max() {
            Some(true) => UndeclaredKeys::AreSecret,
            Some(false) => return,
            None => UndeclaredKeys::MayBeAliases,
        };
        let keys = applicable.keys().into_iter().chain(other_names.iter().map(|(name, _)| *name));
        self.structs.push(SecretStruct { path: path.clone(), keys: keys.map(str::to_owned).collect(), undeclared });
    }

    /// Returns the finder of secrets under undeclared keys. `unknown_keys` and `choices` read `section` as its type.
    pub(super) fn finder(self, section: String, unknown_keys: UnknownKeys, choices: ChoicesIn) -> Option<SecretFinder> {
        let find = move |structs: &[SecretStruct], snapshot: &Snapshot| {
            let unknown = LazyCell::new(|| {
                HashSet::<String>::from_iter(unknown_keys(snapshot, &section).iter().map(|it| letters(&it.key)))
            });
            // The type has no use for the keys of a variant or an optional part that it does not take.
            let aliases = LazyCell::new(|| {
                let found = choices(snapshot, &section).unwrap_or_default();
                HashSet::<String>::from_iter(found.synonyms.keys().map(|path| letters(&path.to_string())))
            });
            let mut secrets = Vec::new();
            for secret_struct in structs {
                if secret_struct.is_written_as_list(snapshot) {
                    secrets.push(secret_struct.path.clone());
                }
                for path in secret_struct.undeclared_keys(snapshot) {
                    let key = letters(&path.to_string());
                    if secret_struct.undeclared == UndeclaredKeys::AreSecret
                        || !unknown.contains(&key)
                        || aliases.contains(&key)
                    {
                        secrets.push(path);
                    }
                }
            }
            secrets
        };
        let structs = self.structs;
        if structs.is_empty() {
            return None;
        }
        Some(Arc::new(move |snapshot: &Snapshot| find(&structs, snapshot)))
    }
}

impl SecretStruct {
    /// Whether a layer gives the struct as a list. Serde takes its fields from a list too, where they have no names.
    fn is_written_as_list(&self, snapshot: &Snapshot) -> bool {
        let path = self.path.to_text(&snapshot.rules().delimiter);
        let mut values = snapshot
            .layers()
            .into_iter()
            .filter_map(|layer| Some(snapshot.rules().find(&layer.value, &path).ok()??.into_owned()));
        values.any(|value| matches!(value.view(), View::List(_)))
    }

    fn undeclared_keys(&self, snapshot: &Snapshot) -> Vec<KeyPath> {
        let rules = snapshot.rules();
        let mut found = Vec::new();
        let text = self.path.to_text(&rules.delimiter);
        // Other sections may lie within this one.
        let may_have_sections = self.undeclared == UndeclaredKeys::MayBeAliases;
        let declared =
            if may_have_sections { rules.declared.get_path(&self.path).and_then(|it| it.as_map()) } else { None };
        let keys: Vec<&str> = self
            .keys
            .iter()
            .map(String::as_str)
            .chain(declared.into_iter().flat_map(|map| map.iter().map(|(key, _)| key)))
            .collect();
        // What cannot be found or matched here fails the typed read as well.
        for section in snapshot
            .layers()
            .iter()
            .filter_map(|layer| rules.find(&layer.value, &text).ok()?.map(|section| section.into_owned()))
        {
            let is_scalar =
                |key: &str| rules.declared.get_path(&self.path.child(key)).is_none_or(|shape| shape.as_map().is_none());
            let entries = spread_loose(&section, &keys, rules, &is_scalar).unwrap_or_default();
            found.extend(entries.iter().filter(|(key, _)| !keys.contains(key)).map(|(key, _)| self.path.child(key)));
        }
        found
    }
}
