//! Merges the layers of every source into one tree.

pub(crate) mod alias;
mod append;
pub(crate) mod diff;
pub(crate) mod env_names;
pub(crate) mod fallbacks;
pub(crate) mod find;
pub(crate) mod layer;
mod overlay;
mod placement;
pub(crate) mod references;
mod respell;
pub(crate) mod rules;
mod secrecy;
mod shape;
pub(crate) mod trees;
mod variables;

use self::alias::AliasUse;
use self::layer::Layer;
use self::placement::Placement;
use self::rules::Rules;
use self::trees::{EarlierMerge, merge};
use crate::spelling::search::{Fit, SearchScope};
use crate::value::marks::Marks;
use crate::{Case, KeyPath, Map, Result, Value};

/// The outcome of a merge, which the next one builds on.
pub(crate) struct Merged {
    /// The layers, lowest first, each with its keys fitted to the others.
    pub(crate) layers: Vec<Layer>,
    /// The same layers with their lists joined, if any list is appended to.
    joined: Option<Vec<Layer>>,
    pub(crate) aliases_used: Vec<AliasUse>,
    placement: Option<Placement>,
    /// The merged tree, whose references are not resolved yet.
    tree: Value,
}

/// A path that is held at a value, or kept absent, whatever the layers say.
#[derive(Clone, Debug)]
pub struct Pin {
    /// The path that is held.
    pub path: KeyPath,
    /// The value that the path is held at, or `None` to keep it absent.
    pub value: Option<Value>,
    /// The map that stays if holding the path absent leaves nothing in it.
    pub item: KeyPath,
}

impl Pin {
    fn hold(&self, tree: &mut Value, rules: &Rules) -> Result<()> {
        let syntax = rules.syntax();
        let segments = rules.syntax().unfolded(self.path.segments());
        let place = syntax.spell(tree, &segments)?;
        // Serde would supply a fallback around this path without the value that is held.
        for length in 1..place.segments().len() {
            if let Some(holder) = tree.get_path(&place.prefix(length)).filter(|holder| holder.is_fallback()) {
                tree.set_path(&place.prefix(length), holder.clone().unmarked(Marks::FALLBACK), Case::Sensitive)?;
            }
        }
        // Beside a scalar, a longer name is another key.
        let scope =
            if self.value.as_ref().is_none_or(Value::is_container) { SearchScope::Beneath } else { SearchScope::Whole };
        if scope == SearchScope::Beneath || tree.get_path(&place).is_none() {
            let found = syntax.spellings(tree, &segments, scope)?;
            let replaced = found.iter().filter(|found| !matches!(found.fit, Fit::Within(_)));
            let rest = tree.without(&replaced.map(|found| &found.at[..]).collect::<Vec<_>>());
            drop(found);
            *tree = rest;
        }
        match &self.value {
            Some(value) => tree.set_path(&place, value.clone(), rules.case),
            None if syntax.find(tree, &syntax.unfolded(self.item.segments()))?.is_none() => {
                tree.set_path(&self.item, Map::new().into(), rules.case)
            }
            None => Ok(()),
        }
    }
}

impl Merged {
    /// Merges `layers`, lowest first, reusing what has not changed since `earlier`.
    pub(crate) fn new(mut layers: Vec<Layer>, rules: &Rules, earlier: Option<&Self>) -> Result<Self> {
        let syntax = rules.syntax();
        let mut aliases_used = Vec::new();
        for layer in &mut layers {
            for alias in &rules.aliases {
                aliases_used.extend(alias.apply(&mut layer.tree, syntax)?);
            }
            open_blank_sections(&mut layer.tree, rules)?;
        }
        for index in 0..layers.len() {
            adopt_spellings(&mut layers, index, rules)?;
        }
        let placement = Placement::of(&layers, rules, earlier.and_then(|earlier| earlier.placement.as_ref()))?;
        if let Some(placement) = &placement {
            placement.add_to(&mut layers, rules)?;
            aliases_used.extend_from_slice(placement.aliases_used());
        }
        for index in 0..layers.len() {
            if let Some(defaults) = &layers[index].defaults {
                layers[index].tree = fallbacks::beneath(&**defaults, &layers[index + 1..], rules)?;
                adopt_spellings(&mut layers, index, rules)?;
            }
        }
        let mut merged = Self { layers, joined: None, aliases_used, placement, tree: Value::null() };
        merged.conceal(&rules.secrets, rules, earlier)?;
        Ok(merged)
    }

    /// Marks these paths secret in every layer, with what they are copies of, and merges the layers.
    pub(crate) fn conceal(&mut self, paths: &[KeyPath], rules: &Rules, earlier: Option<&Self>) -> Result<()> {
        self.mark_and_merge(paths, rules, earlier)?;
        let originals = secrecy::originals(&self.tree, paths, &self.layers, rules)?;
        if originals.is_empty() { Ok(()) } else { self.mark_and_merge(&originals, rules, None) }
    }

    fn mark_and_merge(&mut self, paths: &[KeyPath], rules: &Rules, earlier: Option<&Self>) -> Result<()> {
        for layer in &mut self.layers {
            secrecy::conceal(&mut layer.tree, paths.iter(), rules.syntax())?;
        }
        if !rules.appended.is_empty() {
            self.joined = Some(append::with_lower_items(&self.layers, rules)?);
        }
        let earlier_column = earlier.map(|earlier| column(earlier.stack())).unwrap_or_default();
        let earlier = earlier.map(|earlier| EarlierMerge { column: &earlier_column, result: &earlier.tree });
        self.tree = merge(&column(self.stack()), earlier, rules.syntax())?;
        Ok(())
    }

    /// The layers as they were merged, in which an item of a list has the index that it has in the tree.
    pub(crate) fn stack(&self) -> &[Layer] {
        self.joined.as_ref().unwrap_or(&self.layers)
    }

    /// Returns the tree with its references resolved. A reference to a pinned path gets the pinned value.
    pub(crate) fn resolve(&self, pins: &[Pin], rules: &Rules) -> Result<Value> {
        let mut tree = self.tree.clone();
        for pin in pins {
            pin.hold(&mut tree, rules)?;
        }
        if self.layers.iter().any(|layer| layer.interpolated) {
            overlay::fill_in(&mut tree, &self.layers, rules)?;
            tree = references::expand(&tree, &tree, &self.layers, rules)?;
            secrecy::conceal(&mut tree, rules.secrets.iter(), rules.syntax())?;
        }
        Ok(tree)
    }
}

/// Makes a layer that is set by path spell its keys as the declarations and the other layers do.
fn adopt_spellings(layers: &mut [Layer], index: usize, rules: &Rules) -> Result<()> {
    if layers[index].tree.is_patch() {
        let others = layers.iter().enumerate().filter(|(other, _)| *other != index).map(|(_, layer)| &layer.tree);
        let adopt = |tree, model| respell::adopt_everywhere(&tree, model, rules.syntax());
        let adopted = [&rules.declared].into_iter().chain(others).try_fold(layers[index].tree.clone(), adopt)?;
        layers[index].tree = adopted;
    }
    Ok(())
}

fn column(layers: &[Layer]) -> Vec<Option<&Value>> {
    layers
        .iter()
        .map(|layer| Some(&layer.tree).filter(|tree| tree.as_map().is_some_and(|map| !map.is_empty())))
        .collect()
}

/// Turns null into an empty map at each section that must exist. `db:` with every key commented out is null.
fn open_blank_sections(tree: &mut Value, rules: &Rules) -> Result<()> {
    for path in &rules.sections {
        let found = rules.syntax().spellings(tree, &rules.syntax().unfolded(path.segments()), SearchScope::Whole)?;
        let blanks: Vec<_> = found
            .into_iter()
            .filter(|found| found.fit == Fit::Whole && found.value.is_null())
            .map(|found| found.at)
            .collect();
        for place in blanks {
            let blank = tree.at_positions_mut(&place);
            *blank = blank.holding(Map::new(), Marks::NONE);
        }
    }
    Ok(())
}
