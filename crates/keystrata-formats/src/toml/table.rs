//! TOML's rules on which tables a header or a dotted key may add to.

use std::borrow::Cow;
use std::collections::hash_map::{Entry, HashMap};

use keystrata_core::{Error, Limits, Map, Position, Result, Value};

use crate::support::{LineIndex, duplicate, syntax};

/// One part of a dotted key, and where it is written.
pub(super) struct KeyPart<'a> {
    pub(super) name: Cow<'a, str>,
    pub(super) offset: usize,
    pub(super) lines: &'a LineIndex<'a>,
}

impl KeyPart<'_> {
    pub(super) fn locate(&self, error: Error) -> Error {
        error.at_position(Position::of_offset(self.lines.text, self.offset))
    }

    fn line(&self) -> usize {
        self.lines.line(self.offset)
    }

    fn given_twice(&self) -> Error {
        self.locate(duplicate(&self.name))
    }

    fn holds_a_value(&self) -> Error {
        let error =
            syntax(format!("the key `{}` has its whole value already, so no key can be added to it", self.name));
        let error = error.with_reason("a key is added to a value that is complete");
        self.locate(error.with_remedy("write all of its keys in one place, or rename one of them"))
    }

    fn has_a_header(&self) -> Error {
        let error = syntax(format!("the table `{}` has a header, so a dotted key cannot add to it", self.name));
        let error = error.with_reason("a dotted key adds to a table that has a header");
        self.locate(error.with_remedy("move the key beneath that header"))
    }
}

/// What has defined a table so far.
#[derive(Clone, Copy, PartialEq)]
enum Definition {
    /// The table is only on the way to another's header, as `a` is in `[a.b]`. It may still get its own.
    Implied,
    /// Dotted keys define the table, and more of them may follow.
    Dotted,
    /// The table has its own header or braces, or is the document itself.
    Explicit,
}

/// A member of a table that later lines may add to. An inline table or an array is complete, and is not one.
enum Subtable<'a> {
    Single(Table<'a>),
    Array { earlier: Vec<Value>, last: Table<'a>, line: usize },
}

/// A table that is still being read.
pub(super) struct Table<'a> {
    /// The map has every key in order. A subtable's key holds null until the table is finished.
    map: Map,
    /// The subtables are boxed, since a document may have very many and the map moves them as it grows.
    subtables: HashMap<Cow<'a, str>, Box<Subtable<'a>>>,
    definition: Definition,
    line: usize,
    /// The depth counts the levels of nesting down to this table. The document's own table has one.
    depth: usize,
}

impl<'a> Table<'a> {
    /// Starts the document's own table, or an inline one.
    pub(super) fn new(line: usize, depth: usize) -> Self {
        Self::defined_by(Definition::Explicit, line, depth)
    }

    fn defined_by(definition: Definition, line: usize, depth: usize) -> Self {
        Self { map: Map::new(), subtables: HashMap::new(), definition, line, depth }
    }

    pub(super) fn depth(&self) -> usize {
        self.depth
    }

    /// Gives `key` a complete value.
    pub(super) fn insert(&mut self, key: &KeyPart<'a>, value: Value) -> Result<()> {
        match self.map.insert(&key.name, value) {
            Some(_) => Err(key.given_twice()),
            None => Ok(()),
        }
    }

    /// Returns the table that the `parents` of a header's last key lead to.
    pub(super) fn follow_header(&mut self, parents: &[KeyPart<'a>], limits: &Limits) -> Result<&mut Self> {
        parents.iter().try_fold(self, |table, key| Ok(table.subtable(key, limits)?.last()))
    }

    /// Returns the table that the `parents` of a dotted key's last part lead to.
    pub(super) fn follow_dotted(&mut self, parents: &[KeyPart<'a>], limits: &Limits) -> Result<&mut Self> {
        let mut table = self;
        for (index, key) in parents.iter().enumerate() {
            table = match table.subtable(key, limits)? {
                Subtable::Single(child) if child.definition != Definition::Explicit => {
                    child.definition = Definition::Dotted;
                    child
                }
                // As in `toml_edit`, a dotted key may pass through an array's last table, but not end in it.
                Subtable::Array { last, .. } if index + 1 < parents.len() => last,
                _ => return Err(key.has_a_header()),
            };
        }
        Ok(table)
    }

    /// Returns the table that the header `[key]` starts.
    pub(super) fn define_table(&mut self, key: &KeyPart<'a>, limits: &Limits) -> Result<&mut Self> {
        // A table that was only implied takes its place among the keys where its own header is.
        if self.map.remove(&key.name).is_some() {
            if !self.subtables.contains_key(&key.name) {
                return Err(key.given_twice());
            }
            self.map.insert(&key.name, Value::null());
        }
        match self.subtable(key, limits)? {
            Subtable::Single(table) if table.definition == Definition::Implied => {
                table.definition = Definition::Explicit;
                table.line = key.line();
                Ok(table)
            }
            _ => Err(key.given_twice()),
        }
    }

    /// Returns the table that the header `[[key]]` adds to its array.
    pub(super) fn push_table(&mut self, key: &KeyPart<'a>, limits: &Limits) -> Result<&mut Self> {
        let line = key.line();
        let table = Self::new(line, self.depth + 2);
        limits.check_depth(table.depth).map_err(|error| key.locate(error))?;
        match self.subtables.entry(key.name.clone()) {
            Entry::Occupied(known) => {
                let Subtable::Array { earlier, last, .. } = &mut **known.into_mut() else {
                    return Err(key.given_twice());
                };
                earlier.push(std::mem::replace(last, table).finish());
                Ok(last)
            }
            Entry::Vacant(free) => {
                if self.map.insert(&key.name, Value::null()).is_some() {
                    return Err(key.given_twice());
                }
                Ok(free.insert(Box::new(Subtable::Array { earlier: Vec::new(), last: table, line })).last())
            }
        }
    }

    /// Returns the subtable at `key`, which is implied if it is new.
    fn subtable(&mut self, key: &KeyPart<'a>, limits: &Limits) -> Result<&mut Subtable<'a>> {
        match self.subtables.entry(key.name.clone()) {
            Entry::Occupied(known) => Ok(known.into_mut()),
            Entry::Vacant(free) => {
                if self.map.insert(&key.name, Value::null()).is_some() {
                    return Err(key.holds_a_value());
                }
                let table = Self::defined_by(Definition::Implied, key.line(), self.depth + 1);
                limits.check_depth(table.depth).map_err(|error| key.locate(error))?;
                Ok(free.insert(Box::new(Subtable::Single(table))))
            }
        }
    }

    /// Turns the table into a value, once nothing more can be added to it.
    pub(super) fn finish(mut self) -> Value {
        for (key, subtable) in self.subtables {
            self.map.insert(&key, subtable.finish());
        }
        Value::from(self.map).at_line(self.line)
    }
}

impl<'a> Subtable<'a> {
    /// Returns the table that a longer key leads into.
    fn last(&mut self) -> &mut Table<'a> {
        match self {
            Self::Single(last) | Self::Array { last, .. } => last,
        }
    }

    fn finish(self) -> Value {
        match self {
            Self::Single(table) => table.finish(),
            Self::Array { mut earlier, last, line } => {
                earlier.push(last.finish());
                Value::from(earlier).at_line(line)
            }
        }
    }
}
