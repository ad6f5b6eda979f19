//! The options that shape merging and reading.

use std::borrow::Cow;
use std::fmt;
use std::sync::Arc;

use super::alias::{Alias, AliasKind, take};
use super::find::Found;
use crate::spelling::pattern::{self, WildcardSplit, is_wildcard, wildcards};
use crate::spelling::search::{Fit, SearchScope, Spelling, Syntax};
use crate::value::convert::Hook;
use crate::value::path::split;
use crate::{Case, Error, ErrorKind, KeyPath, Limits, Map, Result, Value, View};

/// A question about the type that has this name.
pub type TypeTest = Arc<dyn Fn(&'static str) -> bool + Send + Sync>;

/// The options that shape merging and reading. They are fixed for the life of a configuration,
/// but for the aliases that a declared type shows for one snapshot.
#[derive(Clone)]
pub struct Rules {
    /// Whether case tells keys apart.
    pub case: Case,
    /// What separates the segments of a path.
    pub delimiter: String,
    /// The bounds on input.
    pub limits: Limits,
    /// Old names for keys.
    pub aliases: Vec<Alias>,
    /// Conversion hooks, in the order in which they are asked.
    pub hooks: Vec<Hook>,
    /// A tree of declared keys, against which variable names are matched too.
    pub declared: Value,
    /// A map whose keys are the names of all fields of the declared types, wherever they are.
    pub field_names: Map,
    /// A test that is given the name of each type that a map is read as, and says whether that type is declared.
    pub is_declared: Option<TypeTest>,
    /// Paths that are secret whichever source sets them.
    pub secrets: Vec<KeyPath>,
    /// Lists to which each layer adds its items.
    pub appended: Vec<KeyPath>,
    /// The maps that must exist. Null at such a path counts as an empty map.
    pub sections: Vec<KeyPath>,
}

impl Default for Rules {
    fn default() -> Self {
        Self {
            case: Case::default(),
            delimiter: ".".into(),
            limits: Limits::default(),
            aliases: Vec::new(),
            hooks: Vec::new(),
            declared: Map::new().into(),
            field_names: Map::new(),
            is_declared: None,
            secrets: Vec::new(),
            appended: Vec::new(),
            sections: Vec::new(),
        }
    }
}

impl fmt::Debug for Rules {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Rules").field("case", &self.case).field("delimiter", &self.delimiter).finish_non_exhaustive()
    }
}

impl Rules {
    /// Lets the path `old` stand for `new`.
    pub fn add_alias(&mut self, old: &str, new: &str, kind: AliasKind) -> Result<()> {
        let refusal =
            |message: &str, remedy: &str| Error::new(ErrorKind::Usage, message).at_key(old).with_remedy(remedy);
        let old = self.parse_pattern(old)?;
        // Aliases apply in order, so a chain is followed to its end here.
        let new = self.redirected(self.parse_pattern(new)?);
        if old.is_root() || new.is_root() || new.starts_with(&old) {
            return Err(refusal("an alias leads back to itself", "give two unrelated paths"));
        }
        if wildcards(&old) != wildcards(&new) {
            return Err(refusal(
                "the two paths of an alias differ in their number of `*`",
                "give each item its own `*` in both",
            ));
        }
        self.declare(&new)?;
        self.aliases.push(Alias { old, new, kind });
        Ok(())
    }

    /// Adds an alias that renames one key, unless that key has an alias already. Secrets and appended lists follow it.
    pub fn add_outer_alias(&mut self, alias: Alias) {
        let Some(old) = alias.old.segments().next_back() else { return };
        let Some(new) = alias.new.segments().next_back() else { return };
        if self.aliases.iter().any(|known| known.old == alias.old) {
            return;
        }
        // Either path may have wildcards, and to mask too much is better than too little.
        let renamed = |path: &KeyPath| -> KeyPath {
            path.segments().map(|segment| if self.case.equates(segment, old) { new } else { segment }).collect()
        };
        let secrets: Vec<KeyPath> = self.secrets.iter().map(renamed).filter(|it| !self.secrets.contains(it)).collect();
        self.secrets.extend(secrets);
        let appended: Vec<KeyPath> = self.appended.iter().filter_map(|path| alias.redirect(path, self.case)).collect();
        self.appended.extend(appended);
        let within_new = self.aliases.iter().position(|known| known.old.starts_with(&alias.new));
        let into_old = self.aliases.iter().rposition(|known| known.new.starts_with(&alias.old));
        let position = within_new.unwrap_or(self.aliases.len()).max(into_old.map_or(0, |position| position + 1));
        self.aliases.insert(position, alias);
    }

    /// Treats `path` as secret whichever layer sets it, under any alias that has been added.
    pub fn add_secret(&mut self, path: &str) -> Result<()> {
        let pattern = self.parse_pattern(path)?;
        // To mark all the items of a value is to mark the value, even where it is text such as `a,b`.
        let trailing = pattern.segments().rev().take_while(|segment| is_wildcard(segment)).count();
        let mut names = vec![self.redirected(pattern.prefix(pattern.segments().len() - trailing))];
        self.declare(&names[0])?;
        for alias in self.aliases.iter().rev() {
            let former: Vec<KeyPath> = names.iter().filter_map(|name| alias.former(name, self.case)).collect();
            names.extend(former);
        }
        self.secrets.extend(names);
        Ok(())
    }

    /// Makes each layer add its items to the list at `path`.
    pub fn add_appended(&mut self, path: &str) -> Result<()> {
        let pattern = self.redirected(self.parse_pattern(path)?);
        self.appended.push(pattern);
        Ok(())
    }

    /// Makes `path` known, so that variables are matched against it too.
    fn declare(&mut self, path: &KeyPath) -> Result<()> {
        let mut holders = (0..path.segments().len()).filter_map(|length| self.declared.get_path(&path.prefix(length)));
        let is_within_list = holders.any(|holder| matches!(holder.view(), View::List(_)));
        if wildcards(path) == 0 && !is_within_list && self.declared.get_path(path).is_none() {
            self.declared.set_path(path, Value::null(), self.case)?;
        }
        Ok(())
    }

    pub(crate) fn syntax(&self) -> Syntax<'_> {
        Syntax { delimiter: &self.delimiter, case: self.case }
    }

    /// Whether two spellings are one key.
    pub fn is_same_key(&self, one: &str, other: &str) -> bool {
        self.case.equates(one, other)
    }

    /// Merges several trees into one. The last tree wins.
    pub fn layered(&self, trees: &[Value]) -> Result<Value> {
        super::trees::merge(&Vec::from_iter(trees.iter().map(Some)), None, self.syntax())
    }

    /// Parses a path with the configured delimiter.
    pub fn parse_path(&self, path: &str) -> Result<KeyPath> {
        KeyPath::parse(path, &self.delimiter)
    }

    /// Parses a path in which `*` stands for any key or index.
    pub fn parse_pattern(&self, path: &str) -> Result<KeyPath> {
        pattern::parse(path, &self.delimiter)
    }

    /// Fills in `pattern` once for each item that `root` has at its wildcards.
    pub fn expand(&self, root: &Value, pattern: &KeyPath) -> Result<Vec<KeyPath>> {
        pattern::expand(root, pattern, self.syntax(), WildcardSplit::Shortest)
    }

    /// The value that `path` means in `root`.
    pub fn find<'a>(&self, root: &'a Value, path: &str) -> Result<Option<Cow<'a, Value>>> {
        Ok(self.gather(root, path)?.map(|found| found.value))
    }

    pub(crate) fn gather<'a>(&self, root: &'a Value, path: &str) -> Result<Option<Found<'a>>> {
        let look =
            |text: &str| self.syntax().find(root, &split(text, &self.delimiter)?).map_err(|error| error.at_key(path));
        let current = self.unaliased(path)?;
        match look(&current)? {
            None if current != path => look(path),
            found => Ok(found),
        }
    }

    /// The path that `path` means in `root`, spelled as `root` spells it.
    pub fn spell(&self, root: &Value, path: &str) -> Result<KeyPath> {
        self.syntax().spell(root, &split(&self.unaliased(path)?, &self.delimiter)?).map_err(|error| error.at_key(path))
    }

    /// Returns `path` as `root` spells it, even if `root` has nested what `path` has as one key.
    pub fn respell(&self, root: &Value, path: &KeyPath) -> Result<KeyPath> {
        let unfolded = self.syntax().spell(root, &self.syntax().unfolded(path.segments()))?;
        let spelled = self.spell(root, &path.to_text(&self.delimiter))?;
        Ok(if root.get_path(&spelled).is_none() && root.get_path(&unfolded).is_some() { unfolded } else { spelled })
    }

    /// Returns `path` with each key under the name that `document` uses for it. Deprecated aliases are not considered.
    pub fn as_named_in(&self, document: &Value, path: &KeyPath) -> KeyPath {
        let real = self.redirected(path.clone());
        let has = |path: &KeyPath| {
            self.syntax().find(document, &self.syntax().unfolded(path.segments())).is_ok_and(|found| found.is_some())
        };
        let mut named = KeyPath::root();
        for (position, key) in real.segments().enumerate() {
            let holder = real.prefix(position + 1);
            let equals = self.aliases.iter().filter(|alias| alias.kind == AliasKind::Equal);
            let formers: Vec<KeyPath> = equals.filter_map(|alias| alias.former(&holder, self.case)).collect();
            let same_depth = formers.iter().filter(|former| former.segments().len() == position + 1);
            let mut names = [key].into_iter().chain(same_depth.filter_map(|former| former.segments().next_back()));
            named = named.child(names.find(|name| has(&named.child(name))).unwrap_or(key));
        }
        named
    }

    /// Sets `path` in a tree of assignments, in place of any other spelling of it there. `before`
    /// is the tree as it was before this batch of assignments, which keeps each look-up cheap.
    pub fn assign(&self, tree: &mut Value, before: &Value, path: &KeyPath, value: Value) -> Result<()> {
        let found = self.syntax().spellings(before, &self.syntax().unfolded(path.segments()), SearchScope::Beneath)?;
        let is_elsewhere = |found: &Spelling<'_>| match found.fit {
            Fit::Whole => found.at.len() != path.segments().len(),
            _ => value.is_container() && matches!(found.fit, Fit::Continued(_)),
        };
        if found.iter().any(is_elsewhere) {
            self.remove(tree, path)?;
        }
        tree.set_path(path, value, self.case)
    }

    /// Takes every spelling of `path` out of a tree of assignments.
    pub fn remove(&self, tree: &mut Value, path: &KeyPath) -> Result<()> {
        if tree.remove_path(path, self.case)?.is_none() {
            take(tree, path, self.syntax())?;
        }
        Ok(())
    }

    /// Returns `path` under its current name, after every alias.
    pub fn redirected(&self, path: KeyPath) -> KeyPath {
        self.aliases.iter().fold(path, |path, alias| alias.redirect(&path, self.case).unwrap_or(path))
    }

    fn unaliased<'a>(&self, path: &'a str) -> Result<Cow<'a, str>> {
        if self.aliases.is_empty() {
            return Ok(path.into());
        }
        let segments = split(path, &self.delimiter)?;

        if !self.aliases.iter().any(|alias| pattern::may_cover(&alias.old, &segments, self.case)) {
            return Ok(path.into());
        }
        let given = self.parse_path(path)?;
        let redirected = self.redirected(given.clone());
        Ok(if redirected == given { path.into() } else { redirected.to_text(&self.delimiter).into() })
    }
}
