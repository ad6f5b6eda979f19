//! What one read learns along the way, and from its failed attempts.

use std::cell::{OnceCell, RefCell, RefMut};
use std::collections::{HashMap, HashSet};
use std::fmt;

use super::fault::{Cause, Fault, Site};
use crate::merge::rules::Rules;
use crate::value::convert::RELATIVE_PATH_EXPECTED;
use crate::{KeyPath, Problem};

/// The path to the value being read, built on the stack and spelled out only when needed.
pub(super) enum Trail<'a> {
    Root(&'a str),
    Key(&'a Trail<'a>, &'a str),
    Index(&'a Trail<'a>, usize),
}

impl fmt::Display for Trail<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Root(path) => out.write_str(path),
            Self::Key(Self::Root(""), key) => KeyPath::root().child(key).fmt(out),
            Self::Key(parent, key) => write!(out, "{parent}.{}", KeyPath::root().child(key)),
            Self::Index(parent, index) => write!(out, "{parent}.{index}"),
        }
    }
}

/// What a buffered string turned out to be wanted as.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Shape {
    Bool,
    Number,
    List,
    Map,
    Duration,
    Time,
    Path,
}

#[derive(Default)]
pub(super) struct Notes {
    /// Strings handed to serde without a type in this attempt, by address.
    pub(super) untyped: HashMap<usize, Site>,
    /// The key that each loose variable went to in this attempt.
    pub(super) variables_used: HashMap<String, String>,
    /// Present in a strict read.
    pub(super) unknown_keys: Option<Vec<Problem>>,
    pub(super) shapes: HashMap<String, Shape>,
    /// Fields that serde missed beneath a path.
    pub(super) fields: Vec<(String, &'static str)>,
    pub(super) not_implied: HashSet<String>,
    /// Paths beneath which text is offered as whatever it looks like.
    pub(super) guessed: Vec<String>,
}

pub(super) struct Context<'a> {
    pub(super) rules: &'a Rules,
    /// Made on first use, so that a plain read allocates nothing.
    notes: OnceCell<Box<RefCell<Notes>>>,
}

impl<'a> Context<'a> {
    #[inline]
    pub(super) fn new(rules: &'a Rules) -> Self {
        Self { rules, notes: OnceCell::new() }
    }

    pub(super) fn notes(&self) -> RefMut<'_, Notes> {
        self.notes.get_or_init(Box::default).borrow_mut()
    }

    pub(super) fn existing_notes(&self) -> Option<RefMut<'_, Notes>> {
        self.notes.get().map(|notes| notes.borrow_mut())
    }

    /// Takes a hint from `fault`, and says whether another attempt could go further.
    pub(super) fn learn(&self, fault: &mut Fault) -> bool {
        let notes = &mut *self.notes();
        let path = fault.0.site.as_ref().map(|site| site.path.clone()).unwrap_or_default();
        let learned = match &fault.0.cause {
            Cause::Mismatch { expected, address: Some(address), .. } => {
                notes.untyped.get(address).is_some_and(|site| {
                    fault.0.site = Some(site.clone());
                    notes.shapes.insert(site.path.clone(), shape_of(expected)).is_none()
                })
            }
            Cause::MissingField(field) => push_new(&mut notes.fields, (path, field)),
            Cause::NotImplied => notes.not_implied.insert(path),
            Cause::Custom(message) if message.contains("untagged enum") => push_new(&mut notes.guessed, path),
            _ => false,
        };
        if learned {
            notes.untyped.clear();
            notes.variables_used.clear();
            if let Some(unknown_keys) = &mut notes.unknown_keys {
                unknown_keys.clear();
            }
        }
        learned
    }
}

fn push_new<T: PartialEq>(list: &mut Vec<T>, item: T) -> bool {
    let is_new = !list.contains(&item);
    if is_new {
        list.push(item);
    }
    is_new
}

/// Serde describes what it wanted only in words.
fn shape_of(expected: &str) -> Shape {
    match expected {
        "a boolean" => Shape::Bool,
        "struct Duration" => Shape::Duration,
        "struct SystemTime" => Shape::Time,
        RELATIVE_PATH_EXPECTED => Shape::Path,
        _ if ["sequence", "tuple", "array"].iter().any(|word| expected.contains(word)) => Shape::List,
        _ if expected == "a map" || expected.starts_with("struct ") => Shape::Map,
        _ => Shape::Number,
    }
}
