//! Marks the values at secret paths, however a tree spells them.

use std::collections::BTreeSet;

use super::layer::{Layer, variables_in};
use super::references::variable_of;
use super::rules::Rules;
use crate::spelling::pattern::{self, WildcardSplit};
use crate::spelling::search::{Fit, SearchScope, Spelling, Syntax};
use crate::value::Data;
use crate::value::convert::as_embedded;
use crate::value::map::Positions;
use crate::value::template::Part;
use crate::{KeyPath, Result, Value};

pub(crate) fn conceal<'a>(
    tree: &mut Value,
    paths: impl Iterator<Item = &'a KeyPath>,
    syntax: Syntax<'_>,
) -> Result<()> {
    let mut places: Vec<Positions> = Vec::new();
    for path in expanded(tree, paths, syntax)? {
        let path = syntax.unfolded(path.segments());
        for spelling in syntax.spellings(tree, &path, SearchScope::EveryCase)? {
            // Text that holds a secret is secret as a whole, and so is text that was meant to.
            let is_harmless = |spelling: &Spelling<'_>| {
                let is_sound = as_embedded(spelling.value).is_some();
                is_sound && matches!(syntax.join(std::slice::from_ref(spelling), &path), Ok(None))
            };
            if !matches!(spelling.fit, Fit::Within(_)) || !is_harmless(&spelling) {
                places.push(spelling.at);
            }
        }
    }
    for place in places {
        let value = tree.at_positions_mut(&place);
        *value = std::mem::take(value).into_secret();
    }
    Ok(())
}

fn expanded<'a>(tree: &Value, patterns: impl Iterator<Item = &'a KeyPath>, syntax: Syntax<'_>) -> Result<Vec<KeyPath>> {
    let mut paths = Vec::new();
    for pattern in patterns {
        paths.extend(pattern::expand(tree, pattern, syntax, WildcardSplit::Every)?);
    }
    Ok(paths)
}

/// The paths whose values the secrets at `paths` are copies of, by a reference that stands alone.
pub(super) fn originals(tree: &Value, paths: &[KeyPath], layers: &[Layer], rules: &Rules) -> Result<Vec<KeyPath>> {
    let mut found = BTreeSet::new();
    let mut pending = if layers.iter().any(|layer| layer.interpolated) { paths.to_vec() } else { Vec::new() };
    while let Some(path) = pending.pop() {
        if pattern::wildcards(&path) > 0 {
            pending.extend(expanded(tree, [&path].into_iter(), rules.syntax())?);
        }
        for (name, may_be_key, rest) in copied_at(tree, &path, rules) {
            let key = if may_be_key { rules.spell(tree, &name).ok() } else { None };
            let variables = variables_in(layers).filter(|(variable, ..)| Some(*variable) == variable_of(&name));
            let originals = key.into_iter().chain(variables.map(|(_, path, _)| path)).map(|path| path.join(&rest));
            // In a cycle, which is reported later, the paths would grow for ever.
            pending.extend(
                originals.filter(|path| {
                    rules.limits.check_depth(path.segments().len()).is_ok() && found.insert(path.clone())
                }),
            );
        }
    }
    Ok(found.into_iter().collect())
}

/// Finds each reference that stands alone within `path` or on the way to it. It returns the reference's name, whether
/// that may be a key, and the rest of the path.
fn copied_at(tree: &Value, path: &KeyPath, rules: &Rules) -> Vec<(String, bool, KeyPath)> {
    fn collect(value: &Value, rest: &KeyPath, found: &mut Vec<(String, bool, KeyPath)>) {
        if let Data::Template(template) = &value.data
            && let [Part::Reference { name, may_be_key, .. }] = &template.parts[..]
        {
            found.push((name.clone(), *may_be_key, rest.clone()));
        }
        if rest.is_root() {
            for child in value.children() {
                collect(child, rest, found);
            }
        }
    }
    let mut found = Vec::new();
    for length in 0..=path.segments().len() {
        // A path that cannot be followed is reported when the references are resolved.
        if let Ok(Some(value)) = rules.find(tree, &path.prefix(length).to_text(&rules.delimiter)) {
            collect(&value, &path.segments().skip(length).collect(), &mut found);
        }
    }
    found
}
