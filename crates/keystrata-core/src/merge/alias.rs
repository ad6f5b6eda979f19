//! Old names for keys.

use super::trees::merge;
use crate::spelling::pattern::{self, Binding, WildcardSplit, through_last_wildcard, wildcards};
use crate::spelling::search::{Fit, SearchScope, Spelling, Syntax};
use crate::value::convert::as_embedded;
use crate::value::marks::Marks;
use crate::{Case, KeyPath, Origin, Result, Value};

/// A path that stands for another, in layers and in reads. Both may be patterns, with as many wildcards.
#[derive(Clone, Debug)]
pub struct Alias {
    /// The path that is an alias.
    pub old: KeyPath,
    /// The path that the alias stands for.
    pub new: KeyPath,
    /// Whether using the alias draws a warning.
    pub kind: AliasKind,
}

/// Whether an alias is deprecated or is just another name.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum AliasKind {
    /// The alias is an old name, and using it draws a warning.
    Deprecated,
    /// The alias is as good as the name that it stands for.
    Equal,
}

/// A place that still sets a value by its old name.
#[derive(Clone, Debug)]
pub struct AliasUse {
    /// The alias that was used.
    pub alias: Alias,
    /// The place that uses the old name.
    pub origin: Origin,
}

fn replace_prefix(path: &KeyPath, prefix: &KeyPath, by: &KeyPath, case: Case) -> Option<KeyPath> {
    Binding::of(prefix, path, case).map(|binding| binding.fill(by).join(&binding.rest))
}

impl Alias {
    /// Returns `path` with the old prefix replaced by the new one, if it has the old prefix.
    pub(crate) fn redirect(&self, path: &KeyPath, case: Case) -> Option<KeyPath> {
        replace_prefix(path, &self.old, &self.new, case)
    }

    /// The old name of `path`, or of the part of it that has one.
    pub(crate) fn former(&self, path: &KeyPath, case: Case) -> Option<KeyPath> {
        replace_prefix(path, &self.new, &self.old, case)
            .or_else(|| replace_prefix(&self.new, path, path, case).map(|_| self.old.clone()))
    }

    /// Fills in this alias's wildcards for the one item that `path` lies in.
    pub(crate) fn for_item(&self, path: &KeyPath, case: Case) -> Option<Self> {
        let binding = Binding::of(&self.old, path, case)
            .or_else(|| Binding::of(&through_last_wildcard(&self.old), path, case))?;
        Some(Self { old: binding.fill(&self.old), new: binding.fill(&self.new), kind: self.kind })
    }

    pub(crate) fn used_at(&self, value: &Value) -> Option<AliasUse> {
        if self.kind != AliasKind::Deprecated {
            return None;
        }
        Some(AliasUse { alias: self.clone(), origin: value.origin()? })
    }

    /// Moves what one layer has under the old name beneath what it has under the new one.
    pub(crate) fn apply(&self, tree: &mut Value, syntax: Syntax<'_>) -> Result<Option<AliasUse>> {
        if wildcards(&self.old) == 0 {
            return self.move_value(tree, syntax);
        }
        // One warning stands for all the items of a layer.
        let mut first_use = None;
        for old in pattern::expand(tree, &self.old, syntax, WildcardSplit::Every)? {
            if let Some(alias) = self.for_item(&old, syntax.case) {
                first_use = first_use.or(alias.move_within_item(tree, syntax)?);
            }
        }
        Ok(first_use)
    }

    /// Moves the value within the map that holds both names, if there is one. That spares a copy of all the other
    /// items.
    fn move_within_item(&self, tree: &mut Value, syntax: Syntax<'_>) -> Result<Option<AliasUse>> {
        let found = syntax.spellings(tree, &syntax.unfolded(self.old.segments()), SearchScope::Beneath)?;
        if found.is_empty() {
            return Ok(None);
        }
        let pairs = self.old.segments().zip(self.new.segments());
        let shared = pairs.clone().take(pairs.len() - 1).take_while(|(old, new)| old == new).count();
        let holders = syntax.spellings(tree, &syntax.unfolded(self.old.segments().take(shared)), SearchScope::Whole)?;
        let holds_all = |holder: &&Spelling<'_>| {
            holder.fit == Fit::Whole
                && holder.value.is_container()
                && found.iter().all(|old| old.at.starts_with(&holder.at))
        };
        let place = holders.iter().find(holds_all).map(|holder| holder.at.clone());
        drop((found, holders));
        let Some(place) = place else { return self.move_value(tree, syntax) };
        let old = self.old.segments().skip(shared).collect();
        let new = self.new.segments().skip(shared).collect();
        let within = Self { old, new, kind: self.kind };
        let used = within.move_value(tree.at_positions_mut(&place), syntax)?;
        Ok(used.map(|used| AliasUse { alias: self.clone(), ..used }))
    }

    fn move_value(&self, tree: &mut Value, syntax: Syntax<'_>) -> Result<Option<AliasUse>> {
        open_text_around(tree, &self.old, syntax)?;
        let Some(old) = take(tree, &self.old, syntax)? else { return Ok(None) };
        let place = syntax.spell(tree, &syntax.unfolded(self.new.segments()))?;
        let place = if tree.get_path(&place).is_some() { place } else { self.new.clone() };
        let merged = merge(&[Some(&old), take(tree, &self.new, syntax)?.as_ref()], None, syntax)?;
        tree.set_path(&place, merged, syntax.case)?;
        Ok(self.used_at(&old))
    }
}

/// Turns JSON text that has `path` within it into the map or list that it stands for.
fn open_text_around(tree: &mut Value, path: &KeyPath, syntax: Syntax<'_>) -> Result<()> {
    let path = syntax.unfolded(path.segments());
    let mut opened = Vec::new();
    for found in syntax.spellings(tree, &path, SearchScope::Beneath)? {
        if let Fit::Within(length) = found.fit
            && let Some(parsed) = as_embedded(found.value)
            && syntax.find(&parsed, &path[path.len() - length..])?.is_some()
        {
            opened.push((found.at, parsed));
        }
    }
    for (place, parsed) in opened {
        *tree.at_positions_mut(&place) = parsed;
    }
    Ok(())
}

/// Takes every key that spells `path` out of `tree`, and returns the value that they make.
pub(crate) fn take(tree: &mut Value, path: &KeyPath, syntax: Syntax<'_>) -> Result<Option<Value>> {
    let before = tree.clone();
    let path = syntax.unfolded(path.segments());
    let mut found = syntax.spellings(&before, &path, SearchScope::Beneath)?;
    let has_own_value = found.iter().any(|spelling| spelling.fit == Fit::Whole && !spelling.value.is_container());
    found.retain(|Spelling { fit, .. }| {
        matches!(fit, Fit::Whole | Fit::WholeVariable) || (matches!(fit, Fit::Continued(_)) && !has_own_value)
    });
    *tree = before.without(&found.iter().map(|spelling| &spelling.at[..]).collect::<Vec<_>>());
    let Some(mut value) = syntax.join(&found, &path)?.map(|found| found.value.into_owned()) else { return Ok(None) };
    value.unmark(Marks::OF_KEY.with(Marks::IMPLIED));
    Ok(Some(value))
}
