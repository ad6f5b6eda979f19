//! Tells the declared types from others by their names, and warns of a section that is read undeclared.

use std::any::TypeId;
use std::collections::{HashMap, HashSet};
use std::sync::{Arc, Once};

use keystrata_core::KeyPath;
use keystrata_core::internal::TypeTest;

/// A type of the program that has `#[settings(section = …)]`.
#[derive(Debug)]
pub struct SectionType {
    /// Returns the ID that tells this type from every other.
    pub id: fn() -> TypeId,
    /// Returns the full name of the type.
    pub name: fn() -> &'static str,
}

inventory::collect!(SectionType);

/// Strips wrappers and generic arguments from a type's name, so `Option<Arc<app::Db>>` gives `app::Db`.
fn unwrapped(type_name: &str) -> &str {
    let mut names = type_name.split('<').map(|name| name.trim_end_matches('>'));
    names
        .find(|name| !["core::option::Option", "alloc::boxed::Box", "alloc::sync::Arc"].contains(name))
        .unwrap_or(type_name)
}

/// The name that a schema has for a type.
pub(crate) fn short_name(type_name: &str) -> &str {
    unwrapped(type_name).rsplit(':').next().unwrap_or(type_name)
}

/// Builds the test of whether a type is declared, or returns `None` if no type is of interest. `declared` has the short
/// names of the types within the `sections`.
pub(super) fn type_test(declared: HashSet<String>, sections: &[(TypeId, KeyPath)]) -> Option<TypeTest> {
    let forgotten: HashMap<&str, Once> = inventory::iter::<SectionType>()
        .filter(|section| sections.iter().all(|(id, _)| *id != (section.id)()))
        .map(|section| ((section.name)(), Once::new()))
        .collect();
    if declared.is_empty() && forgotten.is_empty() {
        return None;
    }
    Some(Arc::new(move |type_name| {
        let name = short_name(type_name);
        if declared.contains(name) {
            return true;
        }
        if let Some(warning) = forgotten.get(unwrapped(type_name)) {
            warning.call_once(|| {
                tracing::warn!(
                    "`{name}` is read but not declared, so its checks, secrets, aliases and static fields \
                     are not in force; add `.section::<{name}>()` to the builder"
                );
            });
        }
        false
    }))
}
