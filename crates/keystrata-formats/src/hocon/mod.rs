//! HOCON, with object merging, concatenation, substitutions, `+=` and includes.
//!
//! The published crates read files, URLs and the environment by themselves, which a document
//! from a store must not be able to make them do. Here all of that goes through the context.

mod edit;
mod include;
mod resolve;
mod syntax;

use std::collections::HashMap;

use keystrata_core::format::ParseContext;
use keystrata_core::{ErrorKind, Map, Position, Result, Value};

pub(crate) use self::edit::edit;
use crate::support::Budget;

pub(crate) fn parse(bytes: &[u8], context: &ParseContext<'_>) -> Result<Value> {
    let (text, _) = crate::decode(bytes)?;
    let root = syntax::read(&text, context, &mut Budget::new(context.limits())).map_err(|error| {
        let first = text.lines().map(str::trim).find(|line| !line.is_empty() && !line.starts_with(['#', ';']));
        let is_section = first.is_some_and(|line| line.starts_with('[') && line.ends_with(']'));
        let remedy = "`.conf` means HOCON, and this looks like INI; set its format with `.format(\"ini\")`";
        if is_section && error.kind() == ErrorKind::Parse { error.with_remedy(remedy) } else { error }
    })?;
    Ok(resolve::resolve(&root, context)?.unwrap_or_else(|| Map::new().into()))
}

/// A value whose substitutions are not resolved yet.
enum HoconNode {
    Scalar(Value),
    /// This white space stands between two parts of a concatenation.
    Space(String),
    Array(Vec<HoconNode>, usize),
    Object(Object),
    Substitution(Substitution),
    Concatenation(Vec<HoconNode>, Position),
    /// These are the values of one key, earliest first, where a substitution delays merging them.
    History(Vec<HoconNode>),
}

#[derive(Default)]
struct Object {
    fields: Vec<(String, HoconNode)>,
    /// This index holds the positions of the fields after the first [`UNINDEXED`].
    positions: HashMap<String, usize>,
    line: usize,
}

struct Substitution {
    path: Vec<String>,
    /// The substitution's file was included at this path, beneath which it is looked up first.
    scope: Vec<String>,
    optional: bool,
    /// If the path refers to the earlier value of the key being set, this many of its segments name that key.
    own_segments: Option<usize>,
    position: Position,
}

/// An object's first fields have no index. Most objects are this small, and an index would double their memory.
const UNINDEXED: usize = 8;

impl Object {
    fn position(&self, key: &str) -> Option<usize> {
        self.fields
            .iter()
            .take(UNINDEXED)
            .position(|(name, _)| name == key)
            .or_else(|| self.positions.get(key).copied())
    }

    fn assign(&mut self, key: String, node: HoconNode) {
        let Some(position) = self.position(&key) else {
            if self.fields.len() < UNINDEXED {
                self.fields.reserve_exact(1);
            } else {
                self.positions.insert(key.clone(), self.fields.len());
            }
            return self.fields.push((key, node));
        };
        match (&mut self.fields[position].1, node) {
            (HoconNode::Object(earlier), HoconNode::Object(later)) => earlier.absorb(later),
            (slot, node @ HoconNode::Scalar(_)) | (slot @ HoconNode::Scalar(_), node @ HoconNode::Object(_)) => {
                *slot = node
            }
            (HoconNode::History(history), node) => history.push(node),
            (slot, node) => {
                let earlier = std::mem::replace(slot, HoconNode::History(Vec::new()));
                *slot = HoconNode::History(vec![earlier, node]);
            }
        }
    }

    fn absorb(&mut self, later: Self) {
        for (key, node) in later.fields {
            match node {
                HoconNode::History(history) => {
                    for node in history {
                        self.assign(key.clone(), node);
                    }
                }
                node => self.assign(key, node),
            }
        }
    }
}
