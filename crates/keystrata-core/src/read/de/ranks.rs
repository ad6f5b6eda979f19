//! Finds which layer a key comes from. That settles what merging could not without the type: two variants of an enum,
//! or two names of a field.

use std::cmp::Reverse;

use super::doubt::{any_within, is_from_one_source};
use super::fields::spread_loose;
use super::notes::{ReadContext, Trail};
use crate::merge::layer::Layer;
use crate::merge::references::expand;
use crate::merge::trees::merge;
use crate::value::marks::Marks;
use crate::{KeyPath, Level, Map, Place, Result, Value, View};

/// A layer's place in the stack, lowest first.
pub(super) type Rank = usize;

/// A layer that names another variant than the one that wins.
#[derive(Clone, Copy)]
pub(super) struct Superseded {
    pub(super) rank: Rank,
    /// Whether the program gave the variant as one whole value, so that none of its fields is meant for another.
    pub(super) is_whole_default: bool,
}

impl ReadContext<'_> {
    /// What each layer has at `path`, highest first.
    fn values_by_layer(&self, path: &KeyPath) -> impl Iterator<Item = (Rank, Value)> {
        self.depends_on_sources.set(true);
        let syntax = self.snapshot.rules.syntax();
        let segments = syntax.unfolded(path.segments());
        self.snapshot.layers.iter().enumerate().rev().filter_map(move |(rank, layer)| {
            // A layer in which the path is ambiguous has no say.
            let found = syntax.find(&layer.tree, &segments).ok()??;
            Some((rank, found.value.into_owned()))
        })
    }

    pub(super) fn rank(&self, trail: &Trail<'_>) -> Option<Rank> {
        self.values_by_layer(&trail.path(self.snapshot.rules)).next().map(|(rank, _)| rank)
    }

    /// The layer that gave `value`. `IDLE_TIMEOUT` may continue a map `idle`, but gives no scalar of that name.
    pub(super) fn rank_of(&self, value: &Value, trail: &Trail<'_>) -> Option<Rank> {
        let could_give = |(_, held): &(Rank, Value)| value.is_container() || !held.is_implied();
        let giver = self.values_by_layer(&trail.path(self.snapshot.rules)).find(could_give);
        let is_at_trail = giver.as_ref().is_some_and(|(_, held)| is_from_one_source(held, value));
        let rank = giver.map(|(rank, _)| rank);
        if is_at_trail || value.is_container() || value.place.is_none() {
            return rank;
        }
        // The value has been joined in from another name of a field further out.
        let has_it = |layer: &Layer| any_within(&layer.tree, &|within| is_from_one_source(within, value));
        self.snapshot.layers.iter().rposition(has_it).max(rank)
    }

    /// The layers that have something at `trail`, lowest first.
    pub(super) fn ranks(&self, trail: &Trail<'_>) -> Vec<Rank> {
        let mut ranks: Vec<Rank> =
            self.values_by_layer(&trail.path(self.snapshot.rules)).map(|(rank, _)| rank).collect();
        ranks.reverse();
        ranks
    }

    /// Whether no source has a value at `trail` but the highest.
    pub(super) fn has_one_source(&self, trail: &Trail<'_>) -> bool {
        self.values_by_layer(&trail.path(self.snapshot.rules)).skip(1).all(|(_, held)| held.is_fallback())
    }

    /// Returns `value` without the keys that only the layers up to `floor` have.
    pub(super) fn above(&self, floor: Rank, value: &Value, trail: &Trail<'_>) -> Value {
        let Some(map) = value.as_map() else { return value.clone() };
        let kept = map.iter().filter_map(|(key, child)| {
            let trail = Trail::Key(trail, key);
            let is_above = self.rank(&trail).is_none_or(|rank| rank > floor);
            if is_above { Some((key, self.above(floor, child, &trail))) } else { None }
        });
        value.holding(kept.collect(), value.marks)
    }

    /// Joins the values that one field has under two names, and takes each leaf from the higher layer.
    pub(super) fn join(
        &self,
        (ours, our_trail): (&Value, &Trail<'_>),
        (theirs, their_trail): (&Value, &Trail<'_>),
    ) -> Value {
        let Some((our_map, their_map)) = ours.as_map().zip(theirs.as_map()) else {
            let mut both = [(ours, our_trail), (theirs, their_trail)].map(|(it, at)| (self.rank_of(it, at), it, at));
            both.sort_by_key(|(rank, ..)| Reverse(*rank));
            let [(_, higher, trail), (floor, lower, _)] = both;
            return self.over(higher, trail, lower, floor);
        };
        let mut joined = our_map.clone();
        for (key, child) in their_map.iter() {
            match our_map.entry_for(key, self.snapshot.rules.case) {
                Some((name, own)) => joined.insert(
                    name,
                    self.join((own, &Trail::Key(our_trail, name)), (child, &Trail::Key(their_trail, key))),
                ),
                None => joined.insert(key, child.clone()),
            };
        }
        ours.holding(joined, ours.marks.among(theirs.marks))
    }

    /// Lays `higher` over `lower`, which the layer `floor` has under another name. At least one of them is no map.
    fn over(&self, higher: &Value, trail: &Trail<'_>, lower: &Value, floor: Option<Rank>) -> Value {
        if let View::List(items) = lower.view()
            && (higher.is_implied() || higher.is_patch())
            && higher.as_map().is_some()
        {
            let indexes: Vec<String> = (0..=items.len()).map(|index| index.to_string()).collect();
            let indexes: Vec<&str> = indexes.iter().map(String::as_str).collect();
            let by_index = spread_loose(higher, &indexes, self.snapshot.rules, &|_| false);
            let patch = by_index.map_or(higher.clone(), |map| higher.holding(map, higher.marks)).marked(Marks::PATCH);
            // Keys that are no indexes fail the read, which then names them.
            return merge(&[Some(lower), Some(&patch)], None, self.snapshot.rules.syntax()).unwrap_or(patch);
        }
        match floor {
            Some(floor) if lower.is_null() => self.above(floor, higher, trail),
            _ => higher.clone(),
        }
    }

    /// The highest layer whose `tag`, in the map at `trail`, is not the winning one.
    pub(super) fn superseded(&self, trail: &Trail<'_>, tag: &str) -> Option<Superseded> {
        let path = trail.path(self.snapshot.rules);
        let at_tag = path.child(tag);
        let mut tags = self.values_by_layer(&at_tag).filter_map(|(rank, value)| Some((rank, value.to_text()?)));
        let (_, winner) = tags.next()?;
        let (rank, _) = tags.find(|(_, other)| !self.snapshot.rules.case.equates(other.trim(), winner.trim()))?;
        let (_, whole) = self.values_by_layer(&path).find(|(giver, _)| *giver == rank)?;
        let is_whole_default = !whole.is_patch() && whole.place.as_deref() == Some(&Place::Default);
        Some(Superseded { rank, is_whole_default })
    }

    /// Returns the defaults that stand in for a section that is written with nothing in it.
    pub(super) fn defaults(&self, trail: &Trail<'_>) -> Result<Value> {
        let path = trail.path(self.snapshot.rules);
        let is_default = |(rank, value): &(Rank, Value)| {
            self.snapshot.layers[*rank].level <= Level::DEFAULT && value.as_map().is_some()
        };
        let defaults: Vec<Value> = self.values_by_layer(&path).filter(is_default).map(|(_, value)| value).collect();
        let merged = merge(&defaults.iter().rev().map(Some).collect::<Vec<_>>(), None, self.snapshot.rules.syntax())?;
        if defaults.is_empty() {
            Ok(Map::new().into())
        } else {
            expand(&merged, self.snapshot.root, self.snapshot.layers, self.snapshot.rules)
        }
    }
}
