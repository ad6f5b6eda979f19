//! What one source contributes to a merge, and how it ranks.

use std::fmt;
use std::sync::Arc;

use crate::merge::env_names::Variable;
use crate::value::mark;
use crate::{Case, KeyPath, Map, Result, Value};

/// The rank of a source. A higher level wins; within a level, the source added later wins.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Level(i32);

impl Level {
    /// Defaults: rank 0.
    pub const DEFAULT: Self = Self(0);
    /// Stores: rank 100.
    pub const REMOTE: Self = Self(100);
    /// Files: rank 200.
    pub const FILE: Self = Self(200);
    /// The environment: rank 300.
    pub const ENV: Self = Self(300);
    /// Flags: rank 400.
    pub const FLAG: Self = Self(400);
    /// Overrides: rank 500.
    pub const OVERRIDE: Self = Self(500);

    /// A level of your own: 250 lies between files and the environment.
    pub const fn new(rank: i32) -> Self {
        Self(rank)
    }

    /// The number that orders levels.
    pub const fn rank(self) -> i32 {
        self.0
    }
}

impl fmt::Display for Level {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::DEFAULT => out.write_str("default"),
            Self::REMOTE => out.write_str("remote"),
            Self::FILE => out.write_str("file"),
            Self::ENV => out.write_str("env"),
            Self::FLAG => out.write_str("flag"),
            Self::OVERRIDE => out.write_str("override"),
            Self(rank) => write!(out, "level {rank}"),
        }
    }
}

/// One input of a merge.
#[derive(Clone, Debug)]
pub struct Layer {
    /// The name of the source.
    pub name: Arc<str>,
    /// Its rank.
    pub level: Level,
    /// Its values.
    pub tree: Value,
    /// Variables, which find their place in the tree only once the other layers are known.
    pub variables: Option<Arc<[Variable]>>,
    /// Whether the tree holds `${…}` references.
    pub interpolated: bool,
}

impl Layer {
    /// A layer that holds `tree`.
    pub fn new(name: Arc<str>, level: Level, tree: Value) -> Self {
        Self { name, level, tree, variables: None, interpolated: false }
    }

    /// An empty tree for values that are set by path: overrides, flags and bindings.
    pub fn assignments() -> Value {
        Value::from(Map::new()).marked(mark::PATCH)
    }
}

/// Moves what was set by the path `a.b` onto a literal key `a.b` that `known` has. The literal
/// key wins on reading, so otherwise the assignment would have no effect.
pub(crate) fn align_with_literal_keys(patch: &mut Value, known: &Value, delimiter: &str, case: Case) -> Result<()> {
    let (Some(known), true) = (known.as_map(), patch.has(mark::PATCH)) else { return Ok(()) };
    if known.has_dotted_keys || delimiter != "." {
        for (literal, _) in known.iter().filter(|(key, _)| key.contains(delimiter)) {
            let nested: KeyPath = literal.split(delimiter).collect();
            if let Some(value) = patch.remove_path(&nested, case)? {
                patch.set_path(&KeyPath::root().child(literal), value, case)?;
            }
        }
    }
    let Some(keys) = patch.as_map().cloned() else { return Ok(()) };
    for (position, (key, child)) in keys.iter().enumerate().filter(|(_, (_, child))| child.has(mark::PATCH)) {
        let Some(counterpart) = known.resolve(key, case)? else { continue };
        let mut aligned = child.clone();
        align_with_literal_keys(&mut aligned, known.at(counterpart).1, delimiter, case)?;
        if !aligned.shares_content(child)
            && let Some(map) = patch.as_map_mut()
        {
            *map.at_mut(position) = aligned;
        }
    }
    Ok(())
}
