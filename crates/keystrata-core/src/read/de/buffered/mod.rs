//! Reading the types for which serde buffers: `flatten`, and tagged and untagged enums.
//!
//! Serde takes such a value whole before it looks at the type, so the type never says what it
//! wants. It does say what it refuses. So it is shown small made-up trees, with a value that no
//! type takes at the one place in question, and its error tells what belongs there. From those
//! answers comes a draft in which every key is spelled, and every value typed, as it wants them.
//! Each probe holds one path and not the whole tree, which keeps the cost linear.

mod draft;
mod entries;
mod enums;
mod names;
mod probe;
mod room;
mod solve;
mod structs;
mod untagged;
mod want;

use std::any::type_name;
use std::collections::HashMap;
use std::sync::{Arc, RwLock};

use serde::Deserialize;

use self::draft::{Draft, Drafted};
use self::probe::Frame;
use self::room::with_room_for;
use self::solve::{Node, Solved};
use super::fault::{Fault, Read};
use super::notes::Context;
use super::reader::Reader;
use crate::Value;

/// Enough for the sections of any program, and a bound on what a long list can take.
const MOST_PLANS: usize = 4096;

/// Whether `V` is a visitor with which serde buffers.
pub(super) fn is_buffering<V>() -> bool {
    type_name::<V>().contains("ContentVisitor")
}

/// Whether `S` is the seed with which serde reads the tag of an adjacently tagged enum.
pub(super) fn is_adjacent_tag<S>() -> bool {
    type_name::<S>().contains("AdjacentlyTagged")
}

struct Plan {
    value: Value,
    solved: Solved,
    depends_on_sources: bool,
}

/// A type, by the address of the function that reads it, and a path.
type PlanKey = (usize, String);

/// The drafts that one snapshot has worked out. A reader that finds them busy works its own out,
/// and so never waits.
#[derive(Default)]
pub(crate) struct Plans(RwLock<HashMap<PlanKey, Arc<Plan>>>);

type Attempt = fn(&Draft, &Context<'_>) -> Read<()>;

fn attempt<'de, T: Deserialize<'de>>(draft: &Draft, context: &Context<'_>) -> Read<()> {
    T::deserialize(Drafted { draft, context }).map(drop)
}

pub(super) fn read<'de, T: Deserialize<'de>>(reader: Reader<'_>) -> Read<T> {
    let plan = plan(reader, attempt::<T>)?;
    T::deserialize(Drafted { draft: &plan.solved.draft, context: reader.context })
}

fn plan(reader: Reader<'_>, attempt: Attempt) -> Read<Arc<Plan>> {
    let (key, context) = ((attempt as usize, reader.trail.to_string()), reader.context);
    let plans = &context.scene.plans.0;
    let known = plans.try_read().ok().and_then(|plans| plans.get(&key).cloned());
    let plan = match known.filter(|plan| plan.value.is_identical(reader.value)) {
        Some(plan) => plan,
        None => {
            let (Reader { value, trail, .. }, scene) = (reader, context.scene);
            let plan = Arc::new(with_room_for(value, || {
                let (scratch, frame) = (Context::new(scene), Frame::root(attempt, scene));
                let solved = Node::new(Reader { value, trail, context: &scratch }, &frame).solve()?;
                Ok(Plan { value: value.clone(), solved, depends_on_sources: scratch.depends_on_sources.get() })
            })?);
            if let Ok(mut plans) = plans.try_write() {
                // The newest are kept, since an outer plan reads its inner ones many times.
                if plans.len() >= MOST_PLANS {
                    plans.clear();
                }
                plans.insert(key, plan.clone());
            }
            plan
        }
    };
    for (variable, site) in &plan.solved.variables {
        context.claim(variable.clone(), &site.path).map_err(|error| Fault::from(error).at(site.clone()))?;
    }
    context.depends_on_sources.set(context.depends_on_sources.get() || plan.depends_on_sources);
    context.read_as(reader.trail, || plan.solved.draft.to_value());
    if let Some(mut notes) = context.survey() {
        notes.unknown_keys.extend(plan.solved.unknown_keys.iter().cloned());
    }
    Ok(plan)
}
