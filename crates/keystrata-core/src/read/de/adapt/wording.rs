//! What we rely on that serde does not promise: the names of three private types, the words of its errors,
//! and the order in which they list aliases.

use std::collections::BTreeMap;
use std::sync::OnceLock;
use std::time::{Duration, SystemTime};

use serde::Deserialize;

use super::ask::Attempt;
use super::attempt;
use super::draft::Draft;
use crate::read::de::fault::{FaultCause, Read, overhear};
use crate::read::de::notes::{ReadContext, SnapshotRef};
use crate::read::de::signals::listen;
use crate::read::de::want::WantedKind;
use crate::{Error, ErrorKind};

/// Whether this is the name of a visitor with which serde, or a crate that copies it, buffers.
pub(in crate::read::de) fn is_buffering(type_name: &str) -> bool {
    type_name.contains("ContentVisitor")
}

/// Whether this is the name of serde's buffer itself, which some copies of it ask for as they would for any type.
pub(super) fn is_buffer(type_name: &str) -> bool {
    type_name.split('<').next().is_some_and(|name| name.ends_with("::Content"))
}

/// Whether this is the name of the seed with which serde reads the tag of an adjacently tagged enum.
pub(in crate::read::de) fn is_adjacent_tag(type_name: &str) -> bool {
    type_name.contains("AdjacentlyTagged")
}

/// Whether this is the name of the bare enum that serde derives for the names of fields or variants.
pub(in crate::read::de) fn is_derived_name(type_name: &str) -> bool {
    type_name.ends_with("__Field")
}

#[derive(Deserialize)]
#[serde(tag = "tag")]
enum Internal {}

#[derive(Deserialize)]
#[serde(tag = "tag", content = "content")]
enum Adjacent {
    #[serde(alias = "z", alias = "A")]
    Unit,
    Other,
}

#[derive(Deserialize)]
#[serde(untagged)]
enum Untagged {
    #[expect(dead_code, reason = "only the error is of use")]
    External(Result<(), ()>),
}

/// Fails if the serde that we are built with differs in anything that we rely on, since values could then be misread.
pub(in crate::read::de) fn check_serde(snapshot: SnapshotRef<'_>) -> Read<()> {
    static DIFFERENCE: OnceLock<Option<&str>> = OnceLock::new();
    let Some(what) = DIFFERENCE.get_or_init(|| difference(&ReadContext::new(snapshot))) else { return Ok(()) };
    let message = format!("this version of serde has changed {what}, on which Keystrata relies");
    Err(Error::new(ErrorKind::Usage, message)
        .with_remedy("update Keystrata, or hold serde at an earlier version")
        .into())
}

fn difference(context: &ReadContext<'_>) -> Option<&'static str> {
    let hear = |attempt: Attempt, draft: &Draft| listen(&mut 0, || overhear(|| attempt(draft, context))).1;
    let wants = |attempt: Attempt, draft: &Draft, kind: WantedKind| {
        let is_wanted = |cause: &FaultCause| matches!(cause, FaultCause::Mismatch { expected, .. } if WantedKind::of(expected) == kind);
        hear(attempt, draft).iter().any(is_wanted)
    };
    let is_given = |attempt: Attempt, draft: &Draft, is_named: fn(&str) -> bool| {
        hear(attempt, draft).iter().any(|cause| matches!(cause, FaultCause::PoisonGiven { to, .. } if is_named(to)))
    };
    let tag = &Draft::Map([(Draft::text("tag"), Draft::POISON)].into());
    let kinds: [(Attempt, WantedKind); 13] = [
        (attempt::<bool>, WantedKind::Bool),
        (attempt::<u16>, WantedKind::Integer),
        (attempt::<f32>, WantedKind::NarrowFloat),
        (attempt::<f64>, WantedKind::Float),
        (attempt::<String>, WantedKind::Text),
        (attempt::<Duration>, WantedKind::Duration),
        (attempt::<SystemTime>, WantedKind::Time),
        (attempt::<Vec<bool>>, WantedKind::List),
        (attempt::<(bool, bool)>, WantedKind::Tuple),
        (attempt::<BTreeMap<bool, bool>>, WantedKind::Map),
        (attempt::<Internal>, WantedKind::Tagged),
        (attempt::<Adjacent>, WantedKind::Tagged),
        (attempt::<Untagged>, WantedKind::Enum),
    ];
    if !kinds.iter().all(|(attempt, kind)| wants(*attempt, &Draft::POISON, *kind))
        || !wants(attempt::<Internal>, tag, WantedKind::Tag)
    {
        return Some("the words of its errors");
    }
    let unknown = hear(attempt::<Adjacent>, &Draft::Map([(Draft::text("tag"), Draft::text(""))].into()));
    if !matches!(unknown[..], [FaultCause::UnknownVariant { variants: ["A", "Unit", "z", "Other"], .. }]) {
        return Some("the order of the aliases in its errors");
    }
    let has_names = is_given(attempt::<Untagged>, &Draft::POISON, is_buffering)
        && is_given(attempt::<Internal>, &Draft::POISON, is_buffering)
        && is_given(attempt::<Internal>, tag, is_derived_name)
        && is_given(attempt::<Adjacent>, tag, is_adjacent_tag);
    if has_names { None } else { Some("the names of its private types") }
}
