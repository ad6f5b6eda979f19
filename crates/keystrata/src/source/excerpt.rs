//! Which part of a document is read, and where in the configuration it goes.

use keystrata_core::internal::{Rules, set_apart, suggest};
use keystrata_core::{Error, ErrorKind, KeyPath, Map, Result, Value, View};

use super::decode::Shape;

/// The paths as the program gave them.
#[derive(Debug, Default)]
pub(super) struct ExcerptOptions {
    pub(super) selected: Vec<String>,
    pub(super) mount: String,
}

/// Defines the builder methods for a field `excerpt` of the type `ExcerptOptions`.
macro_rules! excerpt_options {
    () => {
        /// Reads only the map at `path`, as if it were the whole document. Each further call lays
        /// one more part over it, if the document has that part, which gives profiles within one file.
        pub fn select(mut self, path: &str) -> Self {
            self.excerpt.selected.push(path.to_owned());
            self
        }

        /// Puts the source's values beneath `path`.
        pub fn at(mut self, path: &str) -> Self {
            self.excerpt.mount = path.to_owned();
            self
        }
    };
}
pub(super) use excerpt_options;

pub(crate) struct Excerpt {
    /// The paths of the selected parts, lowest first. The list holds the root if nothing is selected.
    selected: Vec<KeyPath>,
    mount: KeyPath,
}

impl Excerpt {
    pub(super) fn new(options: &ExcerptOptions, rules: &Rules) -> Result<Self> {
        let mut selected: Vec<_> = options.selected.iter().map(|path| rules.parse_path(path)).collect::<Result<_>>()?;
        if selected.is_empty() {
            selected.push(KeyPath::root());
        }
        Ok(Self { selected, mount: rules.parse_path(&options.mount)? })
    }

    pub(super) fn shape(&self) -> Shape<'static> {
        if self.mount.is_root() { Shape::Document } else { Shape::Part }
    }

    /// The trees that `document` gives, lowest first. A required document must have the first part.
    pub(super) fn of(&self, document: Value, is_required: bool, rules: &Rules) -> Result<Vec<Value>> {
        if self.mount.is_root() && self.selected == [KeyPath::root()] {
            return Ok(vec![document]);
        }
        let mut trees = Vec::new();
        for (position, path) in self.selected.iter().enumerate() {
            trees.push(match find(&document, path, rules)? {
                None if is_required && position == 0 => return Err(not_found(&document, path, rules)),
                Some(part) if part.view() != View::Null => {
                    set_apart(self.mounted(part, rules).map_err(|error| error.at_key(path))?)
                }
                // A section whose keys are all commented out is null.
                _ => Map::new().into(),
            });
        }
        Ok(trees)
    }

    fn mounted(&self, part: Value, rules: &Rules) -> Result<Value> {
        if self.mount.is_root() && part.as_map().is_none() {
            let message = format!("the selected part is {}, not a map", part.view().kind_name());
            return Err(Error::new(ErrorKind::Type, message).with_remedy("select a map, or give this a path with `at`"));
        }
        let place = part.origin().map(|origin| origin.place().clone());
        let tree = nested(part, &self.mount);
        tree.check_limits(&rules.limits)?;
        match place {
            Some(place) => Ok(tree.placed(place)),
            None => Ok(tree),
        }
    }

    /// Where the highest part has, or would have, what the configuration has at `path`.
    pub(crate) fn place_of(&self, path: &KeyPath, rules: &Rules) -> Option<KeyPath> {
        let mut rest = path.segments();
        let is_within =
            self.mount.segments().all(|mounted| rest.next().is_some_and(|given| rules.is_same_key(mounted, given)));
        if is_within { Some(self.selected.last()?.segments().chain(rest).collect()) } else { None }
    }

    /// The path in the configuration beneath which all the excerpt's values lie.
    pub(crate) fn mount(&self) -> &KeyPath {
        &self.mount
    }
}

fn not_found(document: &Value, path: &KeyPath, rules: &Rules) -> Error {
    let mut segments = path.segments();
    let name = segments.next_back().unwrap_or_default();
    let parent = find(document, &segments.collect(), rules).ok().flatten();
    let keys = parent.iter().filter_map(Value::as_map).flat_map(Map::iter).map(|(key, _)| key);
    let remedy = match suggest(name, keys) {
        Some(similar) => format!("did you mean `{similar}`?"),
        None => "add it, or select another part".to_owned(),
    };
    Error::new(ErrorKind::NotFound, "the part that is selected is not there").at_key(path).with_remedy(remedy)
}

fn find(document: &Value, path: &KeyPath, rules: &Rules) -> Result<Option<Value>> {
    // Aliases are names in the configuration, and not in the document around the part.
    let rules = Rules { aliases: Vec::new(), ..rules.clone() };
    Ok(rules.find(document, &path.to_text(&rules.delimiter))?.map(|part| part.into_owned()))
}

/// Nests `value` beneath `path`.
pub(super) fn nested(value: Value, path: &KeyPath) -> Value {
    path.segments().rev().fold(value, |inner, key| Map::from_iter([(key, inner)]).into())
}
