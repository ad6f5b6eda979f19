//! Marks the values at secret paths, however a tree spells them.

use crate::value::lookup::{Fit, Reach, Spelling, Syntax};
use crate::value::map::Positions;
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
                let is_sound = crate::value::convert::as_embedded(spelling.value).is_some();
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
