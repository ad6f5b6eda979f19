//! Finds what a declared type asks for wherever it occurs: also in lists, maps, tuples and variants.

use std::collections::HashSet;
use std::sync::Arc;

use keystrata_core::internal::{ANY_DEPTH, ANY_KEY, AliasKind, Rules, wildcards};
use keystrata_core::{KeyPath, Result};
use serde_json::Value as Json;

use super::applicable::{Applicable, is_nullable, is_or_null, mentions, properties, referred_to, texts, without_null};
use super::constraints::has_written;
use super::notes::{CHECK, NAMED, OWN_CODE, OwnCheck, STRUCT, is_in_flattened_option};
use super::section_read::letters;
use super::synonyms::AliasSite;
use super::variant_resolver::Branch;
use crate::ConfigBuilder;
use crate::engine::occurrence::{Occurrence, Variant};

/// What one section asks for.
#[derive(Clone, Default)]
pub(super) struct Occurrences {
    /// The static values that are not fields with a path of their own.
    pub(super) statics: Vec<Occurrence>,
    /// The flattened `Option`s that have a static value and a path of their own.
    pub(super) optional_parts: Vec<OptionalPart>,
    /// Each old name and the new one, the outer first.
    pub(super) aliases: Vec<(KeyPath, KeyPath, AliasKind)>,
    pub(super) checks: Vec<(Occurrence, OwnCheck)>,
    /// The variants of enums, by the numbers that occurrences have for them.
    pub(super) branches: Vec<Branch>,
    /// The paths at which the schema does not describe the code that reads the value.
    pub(super) own_code: Vec<KeyPath>,
    /// The places at which a key that the schema lacks may be one of serde's aliases.
    pub(super) alias_sites: Vec<AliasSite>,
}

/// The paths of the fields of a flattened `Option`.
#[derive(Clone, PartialEq)]
pub(super) struct OptionalPart {
    pub(super) fields: Vec<KeyPath>,
    pub(super) required: Vec<KeyPath>,
}

/// The place that the walk through a schema has got to.
#[derive(Clone)]
struct Cursor<'a> {
    pattern: KeyPath,
    /// The variants that the place lies in, each with the length of the pattern at its enum.
    variants: Vec<(usize, Variant)>,
    has_own_path: bool,
    is_within_own_code: bool,
    /// Whether the place is in an untagged enum with constraints, where each key helps to show which of them hold.
    is_contested: bool,
    /// The keys that only the other variants of its enum have.
    rival_keys: Vec<&'a str>,
    /// The definitions that the place lies within, each with the length of the pattern at its start.
    open: Vec<(&'a str, usize)>,
}

impl Cursor<'_> {
    fn field(&self, key: &str) -> Self {
        Self { pattern: self.pattern.child(key), rival_keys: Vec::new(), ..self.clone() }
    }

    fn item(&self, key: &str) -> Self {
        Self { has_own_path: false, ..self.field(key) }
    }

    fn in_variant(&self, variant: Variant) -> Self {
        let mut cursor = Self { has_own_path: false, ..self.clone() };
        cursor.variants.push((self.pattern.segments().len(), variant));
        cursor
    }

    /// Whether another variant may have other fields at the same path.
    fn shares_path(&self) -> bool {
        self.variants.iter().any(|(_, it)| matches!(it, Variant::Tagged { .. } | Variant::Untagged(_)))
    }

    /// Whether the one field here is the name of a variant.
    fn is_keyed_variant(&self) -> bool {
        matches!(self.variants.last(), Some((depth, Variant::Keyed(_))) if *depth == self.pattern.segments().len())
    }

    fn occurrence(&self) -> Occurrence {
        let length = self.pattern.segments().len();
        let variants = self.variants.iter().map(|(depth, variant)| (length - depth, variant.clone()));
        Occurrence { pattern: self.pattern.clone(), variants: variants.collect() }
    }
}

pub(super) struct OccurrenceCollector<'a> {
    root: &'a Json,
    rules: &'a Rules,
    checks: &'a [OwnCheck],
    /// Whether unknown keys are refused, so that every name must be known.
    is_strict: bool,
    /// The [`letters`] of each key in the paths that the program has marked, as secret or otherwise.
    marked: HashSet<String>,
    /// The path of the section.
    path: KeyPath,
    walked_once: HashSet<&'a str>,
    found: Occurrences,
}

impl<'a> OccurrenceCollector<'a> {
    /// Makes a collector. `root` holds what a schema may refer to, and `checks` holds what its notes refer to.
    pub(super) fn new(root: &'a Json, checks: &'a [OwnCheck], builder: &'a ConfigBuilder, is_strict: bool) -> Self {
        let rules = &builder.rules;
        let paths = [&builder.secrets, &builder.statics, &builder.appended].into_iter().flatten();
        let marked = paths.flat_map(|path| path.split(&rules.delimiter)).map(letters).collect();
        Self {
            root,
            rules,
            checks,
            is_strict,
            marked,
            path: KeyPath::root(),
            walked_once: HashSet::new(),
            found: Occurrences::default(),
        }
    }

    pub(super) fn section(mut self, schema: &'a Json, path: &KeyPath) -> Result<Occurrences> {
        let cursor = Cursor {
            pattern: path.clone(),
            variants: Vec::new(),
            has_own_path: true,
            is_within_own_code: false,
            is_contested: false,
            rival_keys: Vec::new(),
            open: Vec::new(),
        };
        self.path = path.clone();
        self.add_aliases(schema, &cursor, &[])?;
        self.value(schema, cursor, &[])?;
        Ok(self.found)
    }

    /// Whether something in `schema` holds only for a value that stands at its own path.
    fn is_guarded(&self, schema: &Json) -> bool {
        let is_wanted = |keyword: &str| keyword.starts_with(CHECK) || keyword == "x-static" || keyword == "x-aliases";
        mentions(schema, self.root, &|keyword, _| is_wanted(keyword))
    }

    /// Whether a value must not get past `schema` under a name that it does not list.
    fn needs_all_names(&self, schema: &Json) -> bool {
        self.is_strict || self.is_guarded(schema) || has_written(schema, self.root)
    }

    fn is_declared(&self, key: &str, field: &Json) -> bool {
        self.needs_all_names(field) || self.marked.contains(&letters(key))
    }

    /// Whether the serde aliases that `field` lists stand for it in every snapshot. `holder` is where its struct is.
    ///
    /// A value is held and checked at its path, so an alias must lead there. An alias that another variant
    /// may also have, or that has nothing declared beneath it, is found by a [`AliasSite`] when a source uses it.
    fn has_fixed_aliases(&self, key: &str, field: &Json, holder: &Cursor<'_>) -> bool {
        if holder.has_own_path {
            return true;
        }
        if holder.is_keyed_variant() {
            self.is_declared(key, field)
        } else {
            self.is_guarded(field) && !holder.shares_path()
        }
    }

    /// Collects what `schema` asks for. `siblings` are the keys that the other variants of the same enum have.
    fn value(&mut self, schema: &'a Json, mut cursor: Cursor<'a>, siblings: &[&'a str]) -> Result<()> {
        if !schema.is_object() {
            return Ok(());
        }
        if schema["x-static"] == true && !cursor.has_own_path {
            self.found.statics.push(cursor.occurrence());
        }
        if schema[OWN_CODE] == true {
            self.found.own_code.push(cursor.pattern.clone());
            cursor.is_within_own_code = true;
        }
        if !cursor.is_within_own_code {
            let keywords = schema.as_object().into_iter().flat_map(|keywords| keywords.keys());
            let checks =
                keywords.filter_map(|keyword| self.checks.get(keyword.strip_prefix(CHECK)?.parse::<usize>().ok()?));
            self.found.checks.extend(checks.map(|check| (cursor.occurrence(), check.clone())));
        }
        // A field of an `Option` that has a path of its own is held whether or not the rest is there.
        if is_nullable(schema) && !(cursor.has_own_path && properties(schema).is_some()) {
            cursor = cursor.in_variant(Variant::Some);
        }
        if is_or_null(schema) {
            return self.value(without_null(schema), cursor, siblings);
        }
        let keys = [siblings, &Applicable::new(self.root, vec![schema]).keys()].concat();
        self.contents(schema, &cursor, &keys)?;
        // A field's own reading code often takes one item in place of the list.
        if cursor.is_within_own_code && properties(&schema["items"]).is_some() {
            self.value(&schema["items"], cursor.in_variant(Variant::Unknown), &[])?;
        }
        for part in schema["allOf"].as_array().into_iter().flatten() {
            self.value(part, Cursor { has_own_path: false, ..cursor.clone() }, &keys)?;
        }
        for keyword in ["oneOf", "anyOf"] {
            let branches = schema[keyword].as_array().map(Vec::as_slice).unwrap_or_default();
            let all: Arc<[Json]> = branches.into();
            for (position, branch) in branches.iter().enumerate() {
                let own = Branch { all: all.clone(), position };
                let number = self.found.branches.len();
                let variant = if keyword == "oneOf" { own.tagged(number) } else { Variant::Untagged(number) };
                self.found.branches.push(own);
                let mut within = cursor.in_variant(variant.clone());
                within.is_contested |= keyword == "anyOf" && has_written(&schema[keyword], self.root);
                if !matches!(variant, Variant::Keyed(_)) {
                    let own_keys = Applicable::new(self.root, vec![branch]).keys();
                    let of_variants = Applicable::new(self.root, branches.iter().collect()).keys();
                    within.rival_keys.extend(of_variants.into_iter().filter(|key| !own_keys.contains(key)));
                }
                self.value(branch, within, &keys)?;
            }
        }
        schema["$ref"].as_str().map_or(Ok(()), |target| self.definition(target, cursor, &keys))
    }

    fn contents(&mut self, schema: &'a Json, cursor: &Cursor<'a>, keys: &[&str]) -> Result<()> {
        self.add_alias_site(schema, cursor, keys);
        for (key, child) in schema["properties"].as_object().into_iter().flatten() {
            let field = cursor.field(key);
            self.add_aliases(child, &field, keys)?;
            if !cursor.has_own_path && self.has_fixed_aliases(key, child, cursor) {
                let names =
                    texts(child, "x-names").filter(|name| !keys.iter().any(|key| self.rules.is_same_key(key, name)));
                for name in Vec::from_iter(names) {
                    self.add_alias(cursor.pattern.child(name), &field, AliasKind::Equal);
                }
            }
            if cursor.has_own_path && is_in_flattened_option(child, schema) {
                self.add_optional_part(&child[STRUCT], cursor);
            }
            self.value(child, field, &[])?;
        }
        for (index, item) in schema["prefixItems"].as_array().into_iter().flatten().enumerate() {
            self.value(item, cursor.item(&index.to_string()), &[])?;
        }
        let by_pattern = schema["patternProperties"].as_object().into_iter().flat_map(|patterns| patterns.values());
        let others = ["items", "additionalProperties", "unevaluatedProperties"].map(|keyword| &schema[keyword]);
        for item in others.into_iter().chain(by_pattern) {
            let mut cursor = cursor.item(ANY_KEY);
            // The entries of a flattened map lie beside the fields.
            if !keys.is_empty() {
                cursor = cursor.in_variant(Variant::Unlisted(keys.iter().map(|key| (*key).to_owned()).collect()));
            }
            self.value(item, cursor, &[])?;
        }
        Ok(())
    }

    fn add_optional_part(&mut self, outline: &Json, holder: &Cursor<'_>) {
        let paths = |keyword: &str| texts(outline, keyword).map(|key| holder.pattern.child(key)).collect();
        let part = OptionalPart { fields: paths("keys"), required: paths("required") };
        if !self.found.optional_parts.contains(&part) {
            self.found.optional_parts.push(part);
        }
    }

    fn add_alias_site(&mut self, schema: &Json, cursor: &Cursor<'_>, keys: &[&str]) {
        let mut fields = Vec::new();
        let mut listed = Vec::new();
        for (key, field) in schema["properties"].as_object().into_iter().flatten() {
            let mut aliases = texts(field, "x-names").peekable();
            if field[NAMED] == true && (aliases.peek().is_none() || self.has_fixed_aliases(key, field, cursor)) {
                listed.extend(aliases);
            } else if field.get("const").is_none() {
                fields.push((key, field));
            }
        }
        if fields.is_empty() {
            return;
        }
        let declared = fields.iter().filter(|(key, field)| self.is_declared(key, field));
        let declared = declared.map(|(key, _)| (*key).clone()).collect();
        let (rival_keys, own_keys): (Vec<_>, Vec<_>) =
            keys.iter().copied().partition(|it| cursor.rival_keys.contains(it));
        self.found.alias_sites.push(AliasSite {
            occurrence: cursor.occurrence(),
            keys: own_keys.into_iter().chain(listed).map(str::to_owned).collect(),
            rival_keys: rival_keys.into_iter().map(str::to_owned).collect(),
            fields: fields.iter().map(|(key, _)| (*key).clone()).collect(),
            declared,
            is_contested: cursor.is_contested,
            is_variant: cursor.is_keyed_variant(),
        });
    }

    /// Follows a reference, which only a type that holds itself has. One pattern stands for all its deeper levels.
    fn definition(&mut self, target: &'a str, mut cursor: Cursor<'a>, keys: &[&'a str]) -> Result<()> {
        let Some(schema) = referred_to(target, self.root) else {
            return Ok(());
        };
        // Each way round the type has a pattern of its own, but to find its names one pattern for all will do.
        if !self.is_guarded(schema) && !mentions(schema, self.root, &|keyword, _| keyword == OWN_CODE) {
            if !self.walked_once.insert(target) || !self.needs_all_names(schema) {
                return Ok(());
            }
            let anywhere = Cursor { pattern: self.path.child(ANY_DEPTH), variants: Vec::new(), ..cursor };
            return self.value(schema, anywhere.in_variant(Variant::Unknown), &[]);
        }
        if let Some(&(_, start)) = cursor.open.iter().find(|(open, _)| *open == target) {
            if cursor.pattern.segments().any(|segment| segment == ANY_DEPTH) {
                return Ok(());
            }
            let way_back: KeyPath = cursor.pattern.segments().skip(start).collect();
            cursor.pattern = cursor.pattern.prefix(start).child(ANY_DEPTH).join(&way_back);
            cursor.variants.retain(|(depth, _)| *depth >= start);
            cursor.variants.iter_mut().for_each(|(depth, _)| *depth += 1);
        }
        cursor.open.push((target, cursor.pattern.segments().len()));
        self.value(schema, Cursor { has_own_path: false, ..cursor }, keys)
    }

    fn add_aliases(&mut self, schema: &Json, field: &Cursor<'_>, keys: &[&str]) -> Result<()> {
        let rules = self.rules;
        let holder = field.pattern.prefix(field.pattern.segments().len().saturating_sub(1));
        for text in texts(schema, "x-aliases") {
            let old = rules.parse_pattern(text)?;
            let is_one_key = old.segments().len() == 1;
            let is_full_path = field.has_own_path || (!is_one_key && wildcards(&old) == wildcards(&field.pattern));
            // Another field or variant has the right to its own key.
            if (is_one_key || !is_full_path) && !keys.is_empty() && !keys.contains(&text) {
                self.add_alias(holder.join(&old), field, AliasKind::Deprecated);
            }
            if is_full_path {
                self.add_alias(old, field, AliasKind::Deprecated);
            }
        }
        Ok(())
    }

    fn add_alias(&mut self, mut old: KeyPath, field: &Cursor<'_>, kind: AliasKind) {
        // What lay within an old name of a struct has moved with it.
        for (outer_old, outer_new, _) in &self.found.aliases {
            if old.starts_with(outer_old) && field.pattern.starts_with(outer_new) {
                old = outer_new.segments().chain(old.segments().skip(outer_old.segments().len())).collect();
            }
        }
        let alias = (old, field.pattern.clone(), kind);
        if alias.0 != alias.1 && !self.found.aliases.contains(&alias) {
            self.found.aliases.push(alias);
        }
    }
}
