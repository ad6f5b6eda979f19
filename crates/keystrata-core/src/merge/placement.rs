//! Remembers where the variables went in one merge. That holds for the next merge, unless a key comes or goes.

use std::sync::Arc;

use super::alias::AliasUse;
use super::env_names::Variable;
use super::layer::Layer;
use super::overlay;
use super::rules::Rules;
use super::shape::is_same_shape;
use super::trees::merge;
use super::variables::{Placed, place_variables};
use crate::spelling::search::Syntax;
use crate::{Case, Result, Value};

pub(super) struct Placement {
    /// The trees whose keys the names were matched against.
    documents: Vec<Value>,
    /// The variables of each layer.
    variables: Vec<Option<Arc<[Variable]>>>,
    placed: Arc<Placed>,
}

impl Placement {
    /// Places the variables of `layers`, or reuses an `earlier` placement. It gives `None` if no layer has a variable.
    pub(super) fn of(layers: &[Layer], rules: &Rules, earlier: Option<&Self>) -> Result<Option<Self>> {
        if layers.iter().all(|layer| layer.variables.as_ref().is_none_or(|variables| variables.is_empty())) {
            return Ok(None);
        }
        let referred_to = overlay::shapes(layers, rules)?;
        let trees = [&rules.declared].into_iter().chain(&referred_to).chain(layers.iter().map(|layer| &layer.tree));
        let documents: Vec<Value> = trees.cloned().collect();
        let placed = match earlier.filter(|earlier| earlier.holds_for(layers, &documents)) {
            Some(earlier) => earlier.placed.clone(),
            None => Arc::new(place_variables(layers, &documents, rules)?),
        };
        Ok(Some(Self { documents, variables: layers.iter().map(|layer| layer.variables.clone()).collect(), placed }))
    }

    fn holds_for(&self, layers: &[Layer], documents: &[Value]) -> bool {
        let address = |variables: &Option<Arc<[Variable]>>| variables.as_ref().map(Arc::as_ptr);
        self.variables.iter().map(address).eq(layers.iter().map(|layer| address(&layer.variables)))
            && self.documents.len() == documents.len()
            && self.documents.iter().zip(documents).all(|(old, new)| is_same_shape(old, new))
    }

    pub(super) fn aliases_used(&self) -> &[AliasUse] {
        &self.placed.aliases_used
    }

    /// Merges the placed variables into their layers. An explicit binding is there already, and beats a name that
    /// merely matches.
    pub(super) fn add_to(&self, layers: &mut [Layer], rules: &Rules) -> Result<()> {
        let syntax = Syntax { case: Case::Insensitive, ..rules.syntax() };
        for (layer, placed) in self.placed.trees.iter().rev() {
            layers[*layer].tree = merge(&[Some(placed), Some(&layers[*layer].tree)], None, syntax)?;
        }
        Ok(())
    }
}
