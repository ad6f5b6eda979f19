//! Why a path has the value that it has.

use std::fmt;

use crate::merge::find::Found;
use crate::merge::layer::Layer;
use crate::value::convert::{as_embedded, text_as_list};
use crate::{KeyPath, Level, Place, Result, Snapshot, Value, View};

/// What became of one layer's value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Role {
    /// The layer's value is the one that readers get.
    Wins,
    /// The layer's value is a map or list that was combined with others.
    Merged,
    /// A higher layer hides the value.
    Hidden,
}

impl fmt::Display for Role {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.pad(match self {
            Self::Wins => "wins",
            Self::Merged => "merged",
            Self::Hidden => "hidden",
        })
    }
}

/// One layer's value for a path.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Candidate {
    /// The name of the source.
    pub source: String,
    /// The rank of the source.
    pub level: Level,
    /// The value as that source gave it, with its origin.
    pub value: Value,
    /// What became of the value.
    pub role: Role,
}

/// The winning value at a path and what it hides. It displays with secrets masked.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Explanation {
    /// The path, as the configuration spells it.
    pub path: KeyPath,
    /// What readers get, if anything.
    pub value: Option<Value>,
    /// Each layer that has the path, highest first.
    pub candidates: Vec<Candidate>,
}

impl Snapshot {
    /// The value at `path`, where it came from, and what it hides.
    ///
    /// # Errors
    /// The path is malformed or matches two keys.
    pub fn explain(&self, path: &str) -> Result<Explanation> {
        let spelled = self.spell(path)?;
        let find_in = |tree, path: &KeyPath| {
            let syntax = self.rules.syntax();
            // Quoted keys are exact, so that `"a".b` is not taken for a key `a.b` beside it.
            let exact = Value::get_path(tree, path).filter(|value| !value.is_container());
            let found = exact.map_or_else(
                || syntax.find(tree, &syntax.unfolded(path.segments())),
                |value| Ok(Some(Found::plain(value))),
            );
            found.map(|found| found.map(|found| found.value))
        };
        let mut candidates: Vec<Candidate> = Vec::new();
        let is_pinned = self.pins.iter().any(|pin| self.rules.syntax().starts_with(&spelled, &pin.path));
        if let Some(mut value) = self.value(path)?
            && is_pinned
        {
            let source = "the start, until a restart".to_owned();
            value.move_to(Place::Named(source.clone()));
            candidates.push(Candidate { source, level: Level::OVERRIDE, value, role: Role::Wins });
        }
        let mut covered = is_pinned;
        // Within a list that is appended to, an index counts the items of the lower layers too.
        for (layer, joined) in self.merged.layers.iter().zip(self.merged.stack()).rev() {
            let written = find_in(&layer.tree, &spelled)?;
            if let Some(value) = find_in(&joined.tree, &spelled)? {
                let count = |list: &Value| text_as_list(list).map_or(0, |list| list.children().count());
                let is_appended =
                    written.as_ref().is_some_and(|own| own.place == value.place && count(own) < count(&value));
                let value = if is_appended { written.unwrap_or(value) } else { value };
                let combines = value.as_map().is_some() || matches!(value.view(), View::List(_)) && self.is_list(path);
                let role = match candidates.first_mut() {
                    _ if covered => Role::Hidden,
                    None => Role::Wins,
                    Some(top) if combines => {
                        top.role = Role::Merged;
                        Role::Merged
                    }
                    Some(_) => Role::Hidden,
                };
                covered |= value.as_map().is_none() && !is_appended;
                candidates.push(Candidate {
                    source: layer.name.to_string(),
                    level: layer.level,
                    value: value.into_owned(),
                    role,
                });
            }
            for length in 1..spelled.segments().len() {
                let hides = |above: &Value| above.as_map().is_none() && as_embedded(above).is_none();
                covered |= find_in(&layer.tree, &spelled.prefix(length))?.is_some_and(|above| hides(&above));
            }
        }
        Ok(Explanation { path: spelled, value: self.value(path)?, candidates })
    }

    fn is_list(&self, path: &str) -> bool {
        matches!(self.value(path), Ok(Some(value)) if matches!(value.view(), View::List(_)))
    }

    /// Every layer before merging, highest first. A dump of them shows secrets masked.
    pub fn layers(&self) -> Vec<Candidate> {
        let describe = |layer: &Layer| Candidate {
            source: layer.name.to_string(),
            level: layer.level,
            value: layer.tree.clone(),
            role: Role::Merged,
        };
        self.merged.layers.iter().rev().map(describe).collect()
    }
}

impl fmt::Display for Explanation {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.value {
            Some(value) => write!(out, "{} = {value}", self.path)?,
            None => write!(out, "{} is not set", self.path)?,
        }
        for Candidate { source, level, value, role } in &self.candidates {
            let origin = value.origin().map_or_else(|| source.clone(), |origin| origin.to_string());
            write!(out, "\n  {role:<6} {value} from {origin} ({level})")?;
        }
        Ok(())
    }
}
