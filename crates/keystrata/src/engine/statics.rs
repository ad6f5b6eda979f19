//! Values that keep what they were at the start, or when their item first appeared.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::sync::Arc;

use keystrata_core::internal::{Likeness, Pin, fixed_start, wildcards};
use keystrata_core::{KeyPath, Result, Snapshot, Value, View};

use super::occurrence::{Occurrence, ResolvedPath, Variant, value_at};

/// Keeps the places that lie in the variants which a declared type takes.
pub(crate) type PlacesTaken = Arc<dyn Fn(&Snapshot, Vec<ResolvedPath>) -> Result<Vec<ResolvedPath>> + Send + Sync>;

/// Where a static value stands.
#[derive(Clone)]
pub(crate) struct Static {
    pub(crate) occurrence: Occurrence,
    pub(crate) places_taken: Option<PlacesTaken>,
}

impl Static {
    /// A static value at each path that `pattern` stands for.
    pub(crate) fn at(pattern: KeyPath) -> Self {
        Self { occurrence: Occurrence { pattern, variants: Vec::new() }, places_taken: None }
    }
}

/// Says whether a declared type reads a flattened `Option` as `Some`.
pub(crate) type IsTaken = Arc<dyn Fn(&Snapshot) -> Result<bool> + Send + Sync>;

/// A flattened `Option` with a static value. It comes or goes only at a restart.
pub(crate) struct StaticPart {
    pub(crate) fields: Vec<KeyPath>,
    pub(crate) is_taken: IsTaken,
}

impl StaticPart {
    /// Changes `pins` so that the part is there in `new` if, and only if, it is there in `old`.
    fn hold(&self, pins: &mut Vec<Pin>, old: &Snapshot, new: &Snapshot) -> Result<()> {
        let is_within = |pin: &Pin| self.fields.iter().any(|field| pin.path.starts_with(field));
        let has_changed =
            |field: &KeyPath| new.compare(old, &field.to_text(&new.rules().delimiter)) == Likeness::Changed;
        if !pins.iter().any(is_within) && !self.fields.iter().any(has_changed) {
            return Ok(());
        }
        let was_taken = (self.is_taken)(old)?;
        let is_taken = (self.is_taken)(new)?;
        if was_taken && is_taken {
            return Ok(());
        }
        // A static value that the part had at the start is of no use without the rest, and may be invalid.
        pins.retain(|pin| !is_within(pin));
        if was_taken == is_taken {
            return Ok(());
        }
        for field in &self.fields {
            let value = if was_taken { value_at(old, field)? } else { None };
            if !reads_the_same(value_at(new, field)?.as_ref(), value.as_ref()) {
                pins.push(Pin { path: field.clone(), value, item: innermost_parent(field, old)? });
            }
        }
        Ok(())
    }
}

/// The static values of one configuration.
pub(super) struct Statics {
    /// The static values that have a fixed path, each with what it held at the start.
    fixed: Vec<Pin>,
    /// The static values that come and go with an item or a variant.
    within_items: Vec<Static>,
}

/// What each place of one occurrence holds.
type Values = BTreeMap<KeyPath, Option<Value>>;

impl Statics {
    pub(super) fn at_start(all: &[Static], snapshot: &Snapshot) -> Result<Self> {
        let mut statics = Self { fixed: Vec::new(), within_items: Vec::new() };
        for Static { occurrence, places_taken } in all {
            let pattern = snapshot.rules().redirected(occurrence.pattern.clone());
            if wildcards(&pattern) == 0 && occurrence.variants.is_empty() {
                statics.fixed.push(Pin { value: value_at(snapshot, &pattern)?, path: pattern, item: KeyPath::root() });
            } else {
                let occurrence = Occurrence { pattern, variants: occurrence.variants.clone() };
                statics.within_items.push(Static { occurrence, places_taken: places_taken.clone() });
            }
        }
        Ok(statics)
    }

    /// The pins that `new` needs in order to follow `old`, which is the snapshot in use.
    pub(super) fn to_hold(&self, parts: &[StaticPart], old: &Snapshot, new: &Snapshot) -> Result<Vec<Pin>> {
        let mut pins = Vec::new();
        for pin in &self.fixed {
            if !reads_the_same(value_at(new, &pin.path)?.as_ref(), pin.value.as_ref()) {
                pins.push(pin.clone());
            }
        }
        for part in parts {
            part.hold(&mut pins, old, new)?;
        }
        for field in &self.within_items {
            let start = fixed_start(&field.occurrence.pattern).to_text(&new.rules().delimiter);
            if new.compare(old, &start) == Likeness::Changed {
                pins.extend(to_hold_in_items(field, old, new)?);
            }
        }
        let mut seen = HashSet::new();
        pins.retain(|pin| seen.insert(pin.path.clone()));
        Ok(pins)
    }
}

/// Widens each of `pins` that lies in a section which has come or gone, so that it holds the whole of that section.
pub(super) fn with_whole_sections(pins: &[Pin], old: &Snapshot, new: &Snapshot) -> Result<Vec<Pin>> {
    let is_set = |value: &Option<Value>| value.as_ref().is_some_and(|value| value.view() != View::Null);
    let mut wider: Vec<Pin> = Vec::new();
    for pin in pins {
        let mut widened = pin.clone();
        for path in (1..pin.path.segments().len()).map(|length| pin.path.prefix(length)) {
            let value = value_at(old, &path)?;
            if is_set(&value) != is_set(&value_at(new, &path)?) {
                widened = Pin { item: innermost_parent(&path, old)?, path, value };
                break;
            }
        }
        if wider.iter().all(|other| other.path != widened.path) {
            wider.push(widened);
        }
    }
    Ok(wider)
}

fn to_hold_in_items(field: &Static, old: &Snapshot, new: &Snapshot) -> Result<Vec<Pin>> {
    let occurrence = &field.occurrence;
    let old_places = occurrence.places(old)?;
    let new_places = occurrence.places(new)?;
    let mut before = values(&old_places, old)?;
    let mut after = values(&new_places, new)?;
    // To ask a type for its variants takes several reads, which are spared while no value differs.
    if let Some(places_taken) = &field.places_taken
        && old_places.iter().chain(&new_places).any(|place| !place.unsettled.is_empty())
        && changed(&before, &after).next().is_some()
    {
        before = values(&places_taken(old, old_places)?, old)?;
        after = values(&places_taken(new, new_places)?, new)?;
    }
    let mut pins = Vec::new();
    let mut by_list: BTreeMap<KeyPath, Vec<Pin>> = BTreeMap::new();
    for (path, was) in changed(&before, &after) {
        let pin = Pin { path: path.clone(), value: was.clone(), item: innermost_parent(path, old)? };
        match outermost_list(path, &occurrence.pattern, new)? {
            Some(list) => by_list.entry(list).or_default().push(pin),
            None => pins.push(pin),
        }
    }
    // An item of a list is known only by its index, so one that has moved must not get its neighbour's value.
    for (list, by_index) in by_list {
        let before = within(&before, &list);
        let after = within(&after, &list);
        let old_list = value_at(old, &list)?;
        let is_in_place =
            before.keys().eq(after.keys()) && !has_moved_item(old_list.as_ref(), value_at(new, &list)?.as_ref());
        if is_in_place {
            pins.extend(by_index);
        } else if !only_come_or_go(&before, &after) {
            pins.push(Pin { path: list, value: old_list, item: KeyPath::root() });
        }
    }
    Ok(pins)
}

fn values(places: &[ResolvedPath], snapshot: &Snapshot) -> Result<Values> {
    let mut values = Values::new();
    for place in places {
        let value = value_at(snapshot, &place.path)?;
        // Where nothing shows the variant, only a value shows that the place is there.
        if value.is_some() || !place.unsettled.iter().any(|(_, variant)| matches!(variant, Variant::Unknown)) {
            values.insert(place.path.clone(), value);
        }
    }
    Ok(values)
}

/// The places that both have, and that now hold something else, each with what it held before.
fn changed<'a>(before: &'a Values, after: &'a Values) -> impl Iterator<Item = (&'a KeyPath, &'a Option<Value>)> {
    before.iter().filter(|(path, was)| after.get(*path).is_some_and(|now| !reads_the_same(now.as_ref(), was.as_ref())))
}

fn within(values: &Values, list: &KeyPath) -> Values {
    let beneath = values.range(list..).take_while(|(path, _)| path.starts_with(list));
    beneath.map(|(path, value)| (path.clone(), value.clone())).collect()
}

fn innermost_parent(path: &KeyPath, snapshot: &Snapshot) -> Result<KeyPath> {
    for length in (1..path.segments().len()).rev() {
        if value_at(snapshot, &path.prefix(length))?.is_some() {
            return Ok(path.prefix(length));
        }
    }
    Ok(KeyPath::root())
}

fn outermost_list(path: &KeyPath, pattern: &KeyPath, snapshot: &Snapshot) -> Result<Option<KeyPath>> {
    for length in fixed_start(pattern).segments().len()..path.segments().len() {
        let parent = path.prefix(length);
        if value_at(snapshot, &parent)?.is_some_and(|value| matches!(value.view(), View::List(_))) {
            return Ok(Some(parent));
        }
    }
    Ok(None)
}

/// Whether some item of `new` is not the one that was at its index, but just like another.
fn has_moved_item(old: Option<&Value>, new: Option<&Value>) -> bool {
    let items = |list: Option<&Value>| Vec::from_iter(list.into_iter().flat_map(Value::children).map(content));
    let old = items(old);
    let new = items(new);
    let known: BTreeSet<&String> = old.iter().collect();
    old.iter().zip(&new).any(|(was, now)| was != now && known.contains(now))
}

/// Whether values have only been added, or only been removed, whatever their order.
fn only_come_or_go(before: &Values, after: &Values) -> bool {
    let mut balance: HashMap<Option<String>, isize> = HashMap::new();
    for (values, step) in [(before, -1), (after, 1)] {
        for value in values.values() {
            *balance.entry(value.as_ref().map(content)).or_default() += step;
        }
    }
    balance.values().all(|count| *count >= 0) || balance.values().all(|count| *count <= 0)
}

fn content(value: &Value) -> String {
    value.to_text().unwrap_or_else(|| value.revealed().to_string())
}

/// Whether two values are equal, or equal as text. A port that moves from a default of `80` to a variable of `"80"`
/// needs no restart.
fn reads_the_same(now: Option<&Value>, before: Option<&Value>) -> bool {
    now == before || now.and_then(Value::to_text).is_some_and(|text| before.and_then(Value::to_text) == Some(text))
}
