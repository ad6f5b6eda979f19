//! Marks the values at secret paths, however a tree spells them.

use std::collections::BTreeSet;

use super::layer::{Layer, variables_in};
use super::references::variable_of;
use super::rules::Rules;
use crate::value::Data;
use crate::value::convert::as_embedded;
use crate::value::lookup::{Fit, Reach, Spelling, Syntax};
use crate::value::map::Positions;
use crate::value::template::Part;
use crate::{KeyPath, Result, Value};

pub(crate) fn conceal<'a>(
    tree: &mut Value,
    paths: impl Iterator<Item = &'a KeyPath>,
    syntax: Syntax<'_>,
) -> Result<()> {
    let mut places: Vec<Positions> = Vec::new();
    for path in paths {
        let path = syntax.unfolded(path.segments());
        for spelling in syntax.spellings(tree, &path, Reach::EveryCase)? {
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

/// The paths whose values the secrets at `paths` are copies of, by a reference that stands alone.
pub(super) fn originals(tree: &Value, paths: &[KeyPath], layers: &[Layer], rules: &Rules) -> Vec<KeyPath> {
    let mut found = BTreeSet::new();
    let mut pending = if layers.iter().any(|layer| layer.interpolated) { paths.to_vec() } else { Vec::new() };
    while let Some(path) = pending.pop() {
        // A path that cannot be followed is reported when the references are resolved.
        let Ok(Some(secret)) = rules.find(tree, &path.to_text(&rules.delimiter)) else { continue };
        let Data::Template(template) = &secret.data else { continue };
        let [Part::Reference { name, may_be_key, .. }] = &template.parts[..] else { continue };
        let key = may_be_key.then(|| rules.spell(tree, name).ok()).flatten();
        let variables = variables_in(layers).filter(|(variable, ..)| Some(*variable) == variable_of(name));
        pending.extend(
            key.into_iter().chain(variables.map(|(_, path, _)| path)).filter(|path| found.insert(path.clone())),
        );
    }
    found.into_iter().collect()
}
