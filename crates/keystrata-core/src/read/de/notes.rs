//! What one read has to hand, and what it notes along the way.

use std::cell::{Cell, OnceCell, RefCell, RefMut};
use std::collections::{HashMap, HashSet};
use std::fmt;

use super::adapt::TypeInfo;
use super::choices::Choices;
use super::fault::FaultSite;
use crate::merge::layer::Layer;
use crate::merge::rules::Rules;
use crate::spelling::compare::equal_ignoring_ascii_case;
use crate::{Error, ErrorKind, KeyPath, Problem, Result, Value};

/// The path to the value being read, built on the stack and spelled out only when needed.
pub(super) enum Trail<'a> {
    Root(&'a str),
    /// A trail that was put aside, as text and as a path.
    Resumed(&'a str, &'a KeyPath),
    Key(&'a Trail<'a>, &'a str),
    Index(&'a Trail<'a>, usize),
}

impl Trail<'_> {
    pub(super) fn path(&self, rules: &Rules) -> KeyPath {
        match self {
            // The path was parsed once already to find the value, so parsing cannot fail here.
            Self::Root(path) => rules.redirected(rules.parse_path(path).unwrap_or_default()),
            Self::Resumed(_, path) => (*path).clone(),
            Self::Key(parent, key) => parent.path(rules).child(key),
            Self::Index(parent, index) => parent.path(rules).child(&index.to_string()),
        }
    }
}

impl fmt::Display for Trail<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Root(path) | Self::Resumed(path, _) => out.write_str(path),
            Self::Key(Self::Root(""), key) => KeyPath::root().child(key).fmt(out),
            Self::Key(parent, key) => write!(out, "{parent}.{}", KeyPath::root().child(key)),
            Self::Index(parent, index) => write!(out, "{parent}.{index}"),
        }
    }
}

/// The snapshot that is being read.
#[derive(Clone, Copy)]
pub(crate) struct SnapshotRef<'a> {
    pub(crate) rules: &'a Rules,
    pub(crate) layers: &'a [Layer],
    pub(crate) root: &'a Value,
    pub(crate) type_info: &'a TypeInfo,
}

#[derive(Default)]
pub(super) struct Notes {
    /// The key that each loose variable went to.
    pub(super) variables_used: HashMap<String, String>,
    /// Paths at which the type has no use for the map that longer names imply.
    pub(super) not_implied: HashSet<String>,
    /// The place at which the type last turned down an implied map.
    pub(super) turned_down: Option<FaultSite>,
    /// Paths at which the type has refused a value that has two forms, and so is given the second.
    pub(super) refused_first_form: HashSet<String>,
    behaviours: Vec<(usize, TypeBehaviour)>,
    pub(super) mode: ReadMode,
    pub(super) unknown_keys: Vec<Problem>,
    pub(super) readings: Vec<(String, Value)>,
    pub(super) choices: Choices,
    /// The digests of the variants that tags have named outside serde's buffer, if the read collects them.
    pub(super) cases: Option<Vec<u64>>,
}

/// What a read is for, besides its value.
#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) enum ReadMode {
    #[default]
    Value,
    SettledValues,
    UnknownKeys,
    /// The read finds the unknown keys, and also the values that the type refuses and goes on without.
    UnusedKeys,
    Choices,
}

/// What a type has shown earlier in this read, which spares its later values a first run.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum TypeBehaviour {
    Buffers,
    /// The type has failed on a value as it is written, and has read that value once it was adapted.
    Adapted,
}

impl Notes {
    #[inline]
    pub(super) fn behaviour(&self, identity: usize) -> Option<TypeBehaviour> {
        self.behaviours.iter().filter(|(of, _)| *of == identity).map(|(_, behaviour)| *behaviour).max()
    }

    pub(super) fn add_behaviour(&mut self, identity: usize, behaviour: TypeBehaviour) {
        if self.behaviour(identity) < Some(behaviour) {
            self.behaviours.push((identity, behaviour));
        }
    }
}

pub(super) struct ReadContext<'a> {
    pub(super) snapshot: SnapshotRef<'a>,
    pub(super) depends_on_sources: Cell<bool>,
    pub(super) depends_on_order: Cell<bool>,
    /// Whether a declared type is being read, whose fallbacks have been taken out.
    pub(super) is_within_declared: Cell<bool>,
    /// Whether the type is only being asked a question.
    pub(super) is_question: bool,
    /// The notes are made on first use, so that a plain read allocates nothing.
    notes: OnceCell<Box<RefCell<Notes>>>,
}

impl<'a> ReadContext<'a> {
    #[inline]
    pub(super) fn new(snapshot: SnapshotRef<'a>) -> Self {
        Self {
            snapshot,
            depends_on_sources: Cell::new(false),
            depends_on_order: Cell::new(false),
            is_within_declared: Cell::new(false),
            is_question: false,
            notes: OnceCell::new(),
        }
    }

    pub(super) fn for_question(snapshot: SnapshotRef<'a>) -> Self {
        Self { is_question: true, ..Self::new(snapshot) }
    }

    pub(super) fn notes(&self) -> RefMut<'_, Notes> {
        self.notes.get_or_init(Box::default).borrow_mut()
    }

    #[inline]
    pub(super) fn existing_notes(&self) -> Option<RefMut<'_, Notes>> {
        self.notes.get().map(|notes| notes.borrow_mut())
    }

    /// The notes, if unknown keys are wanted.
    pub(super) fn strict(&self) -> Option<RefMut<'_, Notes>> {
        self.existing_notes().filter(|notes| matches!(notes.mode, ReadMode::UnknownKeys | ReadMode::UnusedKeys))
    }

    /// Notes that the type was given `value` in place of what stands at `trail`.
    pub(super) fn read_as(&self, trail: &Trail<'_>, value: impl FnOnce() -> Value) {
        if let Some(mut notes) = self.existing_notes().filter(|notes| notes.mode == ReadMode::SettledValues) {
            notes.readings.push((trail.to_string(), value()));
        }
    }

    #[inline]
    pub(super) fn wants_choices(&self) -> bool {
        self.existing_notes().is_some_and(|notes| notes.mode == ReadMode::Choices)
    }

    /// Notes that `names` may all mean the same as the key at `trail`.
    pub(super) fn note_synonyms<'n>(&self, trail: &Trail<'_>, names: impl Iterator<Item = &'n str>) {
        let names: Vec<String> = names.map(str::to_owned).collect();
        if !names.is_empty() {
            self.notes().choices.synonyms.insert(trail.path(self.snapshot.rules), names);
        }
    }

    /// Records the field that takes `variable`. One variable must not fill two, as `A_B_C` would `a.b_c` and `a_b.c`.
    pub(super) fn claim(&self, variable: String, path: &str) -> Result<()> {
        match self.notes().variables_used.insert(variable, path.to_owned()) {
            Some(other) if !equal_ignoring_ascii_case(&other, path) => {
                Err(Error::new(ErrorKind::Ambiguous, format!("matches both `{other}` and `{path}`"))
                    .with_remedy("write `__` between levels, or bind the variable to one key"))
            }
            _ => Ok(()),
        }
    }
}
