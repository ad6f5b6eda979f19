//! From the layers of every source to one tree.

pub(crate) mod alias;
pub(crate) mod diff;
pub(crate) mod env_names;
pub(crate) mod layer;
pub(crate) mod references;
pub(crate) mod rules;
mod trees;

use std::borrow::Cow;

use self::alias::AliasUse;
use self::layer::{Layer, align_with_literal_keys};
use self::rules::Rules;
use self::trees::{Earlier, merge};
use crate::value::mark;
use crate::{Result, Value};

/// The outcome of a merge, which the next one builds on.
pub(crate) struct Merged {
    /// Lowest first, each with its keys fitted to the others.
    pub(crate) layers: Vec<Layer>,
    pub(crate) aliases_used: Vec<AliasUse>,
    /// Its references are not resolved yet.
    tree: Value,
}

impl Merged {
    /// Merges `layers`, lowest first, reusing what has not changed since `earlier`.
    pub(crate) fn new(mut layers: Vec<Layer>, rules: &Rules, earlier: Option<&Self>) -> Result<Self> {
        for index in 0..layers.len() {
            if layers[index].tree.has(mark::PATCH) {
                layers[index].tree = fit_to_others(index, &layers, rules)?;
            }
        }
        let mut aliases_used = Vec::new();
        for layer in &mut layers {
            for alias in &rules.aliases {
                if let Some(origin) = alias.apply(&mut layer.tree, rules.case)? {
                    aliases_used.push(AliasUse { alias: alias.clone(), origin });
                }
            }
            for path in &rules.secrets {
                if let Some(value) = rules.find(&layer.tree, path)?.map(Cow::into_owned) {
                    layer.tree.set_path(&rules.spell(&layer.tree, path)?, value.into_secret(), rules.case)?;
                }
            }
        }
        let earlier_column = earlier.map(|earlier| column(&earlier.layers)).unwrap_or_default();
        let earlier = earlier.map(|earlier| Earlier { column: &earlier_column, result: &earlier.tree });
        let tree = merge(&column(&layers), earlier, rules.case)?;
        Ok(Self { layers, aliases_used, tree })
    }

    /// The tree with its references resolved.
    pub(crate) fn resolve(&self, rules: &Rules) -> Result<Value> {
        if self.layers.iter().any(|layer| layer.interpolated) {
            references::expand(&self.tree, rules)
        } else {
            Ok(self.tree.clone())
        }
    }
}

fn column(layers: &[Layer]) -> Vec<Option<&Value>> {
    layers
        .iter()
        .map(|layer| Some(&layer.tree).filter(|tree| tree.as_map().is_some_and(|map| !map.is_empty())))
        .collect()
}

/// The tree of a layer that names its keys by path or by variable, fitted to the other layers.
fn fit_to_others(index: usize, layers: &[Layer], rules: &Rules) -> Result<Value> {
    let others = layers.iter().enumerate().filter(|(other, _)| *other != index);
    let known: Vec<&Value> = [&rules.declared].into_iter().chain(others.map(|(_, layer)| &layer.tree)).collect();
    let mut tree = layers[index].tree.clone();
    if tree.as_map().is_some_and(|map| !map.is_empty()) {
        for other in &known {
            align_with_literal_keys(&mut tree, other, &rules.delimiter, rules.case)?;
        }
    }
    if let Some(variables) = &layers[index].variables {
        env_names::place_variables(&mut tree, variables, &known, &rules.limits)?;
    }
    Ok(tree)
}
