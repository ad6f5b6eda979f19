//! Where a value stands: at one path, in each item of a list or map, or in one variant of an enum.

use keystrata_core::internal::equal_ignoring_ascii_case;
use keystrata_core::{KeyPath, Result, Snapshot, Value, View};

/// The paths in a snapshot that one path of the program's, or one field of a declared type, stands for.
#[derive(Clone, Debug, Default)]
pub(crate) struct Occurrence {
    /// The path, which may have wildcards.
    pub(crate) pattern: KeyPath,
    /// The enums on the way, each with the number of segments that follow it.
    pub(crate) variants: Vec<(usize, Variant)>,
}

/// How a document shows that an enum has one certain variant.
#[derive(Clone, Debug)]
#[cfg_attr(not(feature = "schema"), expect(dead_code, reason = "only declared types have variants"))]
pub(crate) enum Variant {
    /// The key `tag` has one of the variant's `own` names, or else an alias that is not among the names of `all` the
    /// variants. The `number` tells the variant from the others in its section.
    Tagged { tag: String, own: Vec<String>, all: Vec<String>, number: usize },
    /// The enum's map has this key.
    Keyed(String),
    /// Only the content shows the variant. The number tells the variant from the others in its section.
    Untagged(usize),
    /// Nothing in the document shows the variant.
    Unknown,
    /// The enum is an `Option`, and is set.
    Some,
    /// The value is an entry of a flattened map, so its key is none of these fields.
    Unlisted(Vec<String>),
}

/// One path in a snapshot that an occurrence stands for.
pub(crate) struct ResolvedPath {
    pub(crate) path: KeyPath,
    /// The path and intended variant of each enum on the way for which only a typed read can tell the variant.
    pub(crate) unsettled: Vec<(KeyPath, Variant)>,
}

impl Occurrence {
    /// The places whose items and variants `snapshot` has, whether or not they have a value.
    pub(crate) fn places(&self, snapshot: &Snapshot) -> Result<Vec<ResolvedPath>> {
        let mut places = Vec::new();
        for path in snapshot.rules().expand(snapshot.root(), &self.pattern)? {
            places.extend(self.place(snapshot, path)?);
        }
        Ok(places)
    }

    /// Resolves `path`, which the pattern stands for. Returns `None` if an enum on the way plainly has another variant.
    pub(crate) fn place(&self, snapshot: &Snapshot, path: KeyPath) -> Result<Option<ResolvedPath>> {
        let mut unsettled = Vec::new();
        for (following, variant) in &self.variants {
            let parent = path.prefix(path.segments().len().saturating_sub(*following));
            let is_chosen = match variant {
                Variant::Tagged { tag, own, all, .. } => {
                    let given = value_at(snapshot, &parent.child(tag))?.and_then(|given| given.to_text());
                    let is = |name: &String| {
                        given.as_ref().is_some_and(|given| equal_ignoring_ascii_case(given.trim(), name))
                    };
                    let may_be_alias = given.is_some() && !all.iter().any(is);
                    if may_be_alias {
                        unsettled.push((parent, variant.clone()));
                    }
                    may_be_alias || own.iter().any(is)
                }
                Variant::Keyed(name) => {
                    if value_at(snapshot, &parent)?.is_none_or(|parent| parent.children().count() != 1) {
                        unsettled.push((parent.clone(), variant.clone()));
                    }
                    value_at(snapshot, &parent.child(name))?.is_some()
                }
                Variant::Some => value_at(snapshot, &parent)?.is_some_and(|value| value.view() != View::Null),
                Variant::Unlisted(fields) => parent
                    .segments()
                    .next_back()
                    .is_some_and(|key| !fields.iter().any(|field| equal_ignoring_ascii_case(field, key))),
                Variant::Untagged(_) | Variant::Unknown => {
                    unsettled.push((parent, variant.clone()));
                    true
                }
            };
            if !is_chosen {
                return Ok(None);
            }
        }
        Ok(Some(ResolvedPath { path, unsettled }))
    }
}

pub(crate) fn value_at(snapshot: &Snapshot, path: &KeyPath) -> Result<Option<Value>> {
    snapshot.value(&path.to_text(&snapshot.rules().delimiter))
}
