//! What one source contributes to a merge, and how it ranks.

use std::collections::HashMap;
use std::fmt;
use std::sync::Arc;

use crate::merge::env_names::Variable;
use crate::value::marks::Marks;
use crate::{KeyPath, Map, Place, Result, Value};

/// The rank of a source. A higher level wins; within a level, the source added later wins.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Level(i32);

impl Level {
    /// The level of defaults, whose rank is 0.
    pub const DEFAULT: Self = Self(0);
    /// The level of stores, whose rank is 100.
    pub const REMOTE: Self = Self(100);
    /// The level of files, whose rank is 200.
    pub const FILE: Self = Self(200);
    /// The level of the environment, whose rank is 300.
    pub const ENV: Self = Self(300);
    /// The level of flags, whose rank is 400.
    pub const FLAG: Self = Self(400);
    /// The level of overrides, whose rank is 500.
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
    /// The rank of the source.
    pub level: Level,
    /// The values of the source.
    pub tree: Value,
    /// Variables, which find their place in the tree only once the other layers are known.
    pub variables: Option<Arc<[Variable]>>,
    /// Whether the tree holds `${…}` references.
    pub interpolated: bool,
    /// The maker of a layer of defaults, which makes the tree anew once the layers above are known.
    pub defaults: Option<Arc<dyn Defaults>>,
}

/// Makes the tree of a layer of defaults, which depends on what the layers above it set.
pub trait Defaults: fmt::Debug + Send + Sync {
    /// Makes the tree. The same answers from `is_set` must give the very same tree, so that a merge can reuse its
    /// result.
    fn tree(&self, is_set: &dyn Fn(&KeyPath) -> bool) -> Result<Value>;
}

impl Layer {
    /// A layer that holds `tree`.
    pub fn new(name: Arc<str>, level: Level, tree: Value) -> Self {
        Self { name, level, tree, variables: None, interpolated: false, defaults: None }
    }

    /// An empty tree for values that are set by path: overrides, flags and bindings.
    pub fn assignments() -> Value {
        Value::from(Map::new()).marked(Marks::PATCH)
    }
}

/// The name, path and value of each environment variable that has been placed in `layers`.
pub(crate) fn variables_in(layers: &[Layer]) -> impl Iterator<Item = (&str, KeyPath, &Value)> {
    let leaves = layers.iter().filter(|layer| layer.variables.is_some()).flat_map(|layer| layer.tree.leaves());
    leaves.filter_map(|(path, value)| match value.place.as_deref()? {
        Place::Variable(name) => Some((name.as_str(), path, value)),
        _ => None,
    })
}

/// Gives `tree` its own copies of its places. A read tells layers apart by where their places are allocated, and the
/// parts of one file would otherwise share them.
pub fn set_apart(mut tree: Value) -> Value {
    let mut copies: HashMap<*const Place, Arc<Place>> = HashMap::new();
    tree.visit_mut(&mut |value| {
        if let Some(place) = &mut value.place {
            *place = copies.entry(Arc::as_ptr(place)).or_insert_with(|| Arc::new((**place).clone())).clone();
        }
    });
    tree
}
