//! `${…}` references in strings.
//!
//! References to the outside world are resolved when a source is read. References to other keys
//! are resolved after each merge, so that they follow whichever layer wins.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use crate::merge::fallbacks::as_plain;
use crate::merge::layer::{Layer, variables_in};
use crate::merge::rules::Rules;
use crate::value::Data;
use crate::value::marks::Marks;
use crate::value::template::{Part, Template};
use crate::{Error, ErrorKind, Limits, Result, Value, View};

/// A function that resolves `${scheme:argument}`. `Ok(None)` means that there is no such name.
pub type External<'a> = dyn Fn(&str, &str) -> Result<Option<Value>> + 'a;

/// Turns each string of `tree` that holds a `$` into a template.
pub fn compile_templates(tree: &mut Value, external: &External<'_>, limits: &Limits) -> Result<()> {
    let mut compiler = Compiler { external, limits, resolved: HashMap::new(), references: 0, bytes: 0 };
    let mut outcome = Ok(());
    tree.visit_mut(&mut |value| {
        let Some(written) = value.as_str().filter(|text| outcome.is_ok() && text.contains('$')) else { return };
        match compiler.parts(&mut { written }, 0) {
            Ok(parts) => value.data = Data::Template(Arc::new(Template { written: written.to_owned(), parts })),
            Err(error) => outcome = Err(value.blame(error)),
        }
    });
    outcome
}

/// The keys that the templates in `tree` may refer to.
pub fn keys_referred_to(tree: &Value) -> Vec<String> {
    fn collect(parts: &[Part], names: &mut Vec<String>) {
        for part in parts {
            if let Part::Reference { name, may_be_key, fallback, .. } = part {
                if *may_be_key {
                    names.push(name.clone());
                }
                collect(fallback.as_deref().unwrap_or_default(), names);
            }
        }
    }
    let mut names: Vec<String> = tree.children().flat_map(keys_referred_to).collect();
    if let Data::Template(template) = &tree.data {
        collect(&template.parts, &mut names);
    }
    names
}

struct Compiler<'a> {
    external: &'a External<'a>,
    limits: &'a Limits,
    resolved: HashMap<String, Result<Option<Value>>>,
    references: usize,
    bytes: usize,
}

impl Compiler<'_> {
    /// Reads to the end of the text or, inside a fallback, up to its closing brace.
    fn parts(&mut self, rest: &mut &str, depth: usize) -> Result<Vec<Part>> {
        self.limits.check_depth(depth)?;
        let mut parts = Vec::new();
        let mut literal = String::new();
        loop {
            let stop = rest.find(|letter| letter == '$' || (letter == '}' && depth > 0)).unwrap_or(rest.len());
            literal.push_str(&rest[..stop]);
            *rest = &rest[stop..];
            if let Some(after) = rest.strip_prefix("${") {
                *rest = after;
                if !literal.is_empty() {
                    parts.push(Part::Literal(std::mem::take(&mut literal)));
                }
                parts.push(self.reference(rest, depth)?);
            } else if let Some(after) = rest.strip_prefix("$$").or(rest.strip_prefix('$')) {
                literal.push('$');
                *rest = after;
            } else {
                if !literal.is_empty() {
                    parts.push(Part::Literal(literal));
                }
                return Ok(parts);
            }
        }
    }

    fn reference(&mut self, rest: &mut &str, depth: usize) -> Result<Part> {
        let unclosed = || {
            failure("a `${` is not closed, or is empty")
                .with_remedy("close it with `}`, or write `$${` for the text itself")
        };
        self.references += 1;
        self.limits.check_values(self.references)?;
        let close = rest.find('}').ok_or_else(unclosed)?;
        let split = rest[..close].find(":-");
        let name = rest[..split.unwrap_or(close)].trim().to_owned();
        *rest = &rest[split.map_or(close, |at| at + 2)..];
        let fallback = split.map(|_| self.parts(rest, depth + 1)).transpose()?;
        if name.is_empty() {
            return Err(unclosed());
        }
        *rest = rest.strip_prefix('}').ok_or_else(unclosed)?;

        let may_be_key = explicit_target(&name).is_none();
        let target = outside_target(&name);
        let outside = match (self.resolved.get(&name), target) {
            (Some(known), _) => known.clone(),
            (None, None) => Ok(None),
            (None, Some((scheme, argument))) => {
                let answer = (self.external)(scheme, argument);
                self.resolved.insert(name.clone(), answer.clone());
                answer
            }
        };
        self.bytes += outside.iter().flatten().filter_map(Value::as_str).map(str::len).sum::<usize>();
        self.limits.check_bytes(self.bytes)?;
        Ok(Part::Reference { name, may_be_key, outside, fallback })
    }
}

fn explicit_target(name: &str) -> Option<(&str, &str)> {
    let is_scheme = |scheme: &str| scheme.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-+".contains(&byte));
    name.split_once(':').filter(|(scheme, _)| is_scheme(scheme))
}

/// The scheme and argument by which a reference reaches the outside world.
fn outside_target(name: &str) -> Option<(&str, &str)> {
    let bare_variable = if name.contains('.') { None } else { Some(name) };
    explicit_target(name).or(name.strip_prefix("env.").or(bare_variable).map(|variable| ("env", variable)))
}

/// The environment variable that a reference may mean.
pub(super) fn variable_of(name: &str) -> Option<&str> {
    outside_target(name).filter(|(scheme, _)| *scheme == "env").map(|(_, variable)| variable)
}

/// Returns `value` with every template replaced by its result in `root`.
pub(crate) fn expand(value: &Value, root: &Value, layers: &[Layer], rules: &Rules) -> Result<Value> {
    let secret_variables =
        variables_in(layers).filter(|(_, _, value)| value.contains_secret()).map(|(name, ..)| name).collect();
    let mut expander =
        Expander { root, rules, secret_variables, open: Vec::new(), done: HashMap::new(), values: 0, bytes: 0 };
    let expanded = expander.tree(value, 0)?.unwrap_or_else(|| value.clone());
    expanded.check_limits(&rules.limits)?;
    Ok(expanded)
}

struct Expander<'a> {
    root: &'a Value,
    rules: &'a Rules,
    /// Variables that also set a secret key.
    secret_variables: HashSet<&'a str>,
    /// The references that are being resolved. One that comes up again is a cycle.
    open: Vec<String>,
    done: HashMap<String, Option<Value>>,
    values: usize,
    bytes: usize,
}

impl Expander<'_> {
    /// Expands the templates in `value`. It gives `None` if there are none, so that such subtrees stay shared.
    fn tree(&mut self, value: &Value, depth: usize) -> Result<Option<Value>> {
        if let Data::Template(template) = &value.data {
            let result = self.parts(&template.parts, depth + 1).map_err(|error| withhold(error, value))?;
            let mut result = if value.is_marked_secret() { result.into_secret() } else { result };
            result.unmark(Marks::OF_KEY);
            result.mark(value.marks.among(Marks::OF_KEY));
            result.place = value.place.clone();
            result.line = value.line;
            return Ok(Some(result));
        }
        let mut changed: Option<Value> = None;
        for (position, child) in value.children().enumerate() {
            let Some(expanded) = self.tree(child, depth + 1)? else { continue };
            let copy = changed.get_or_insert_with(|| value.clone());
            if let Some(map) = copy.as_map_mut() {
                *map.at_mut(position) = expanded;
            } else if let Some(items) = copy.as_list_mut() {
                items[position] = expanded;
            }
        }
        Ok(changed)
    }

    fn parts(&mut self, parts: &[Part], depth: usize) -> Result<Value> {
        // References and nesting share one budget, because they share one stack.
        self.rules.limits.check_depth(depth / 2)?;
        if let [only] = parts {
            return self.part(only, depth);
        }
        let mut text = String::new();
        let mut is_secret = false;
        for part in parts {
            let value = self.part(part, depth)?;
            is_secret |= value.is_marked_secret();
            text += &value.to_text().ok_or_else(|| {
                failure(format!("{} cannot stand inside other text", value.view().kind_name()))
                    .with_remedy("refer to a single value, or let the reference stand alone")
            })?;
        }
        Ok(if is_secret { Value::text(&text).into_secret() } else { Value::text(&text) })
    }

    fn part(&mut self, part: &Part, depth: usize) -> Result<Value> {
        let value = match part {
            Part::Literal(text) => Value::text(text),
            Part::Reference { name, may_be_key, outside, fallback } => {
                let from_key = if *may_be_key { self.key(name, depth, outside)? } else { None };
                let is_secret = variable_of(name).is_some_and(|variable| self.secret_variables.contains(variable));
                let from_outside = || {
                    outside.clone().map(|found| found.map(|value| if is_secret { value.into_secret() } else { value }))
                };
                let found = from_key.map_or_else(from_outside, |value| Ok(Some(value)))?;
                let is_blank = |value: &Value| matches!(value.view(), View::Null | View::String(""));
                match (found, fallback) {
                    (Some(value), fallback) if fallback.is_none() || !is_blank(&value) => value,
                    (_, Some(fallback)) => self.parts(fallback, depth + 1)?,
                    (_, None) => {
                        // A URL may hold credentials.
                        let name = name.split_once("://").map_or(name.clone(), |(scheme, rest)| {
                            format!(
                                "{scheme}://{}",
                                rest.rsplit('@').next().and_then(|rest| rest.split('?').next()).unwrap_or(rest)
                            )
                        });
                        return Err(failure(format!("nothing is set for `${{{name}}}`"))
                            .with_remedy("set it, or give a default as in `${NAME:-default}`"));
                    }
                }
            }
        };
        self.charge(&value)?;
        Ok(value)
    }

    fn key(&mut self, name: &str, depth: usize, outside: &Result<Option<Value>>) -> Result<Option<Value>> {
        // `port: ${PORT}` means the variable, so a name in capitals is a key only if no variable
        // has it and a key is spelled just so.
        let is_variable_like =
            name.chars().all(|letter| letter.is_ascii_uppercase() || letter.is_ascii_digit() || letter == '_');
        let is_exact_key =
            self.root.as_map().is_some_and(|map| map.get(name).is_some()) && !self.open.iter().any(|open| open == name);
        if is_variable_like && (matches!(outside, Ok(Some(_))) || !is_exact_key) {
            return Ok(None);
        }
        if let Some(known) = self.done.get(name) {
            return Ok(known.clone());
        }
        if self.open.iter().any(|open| open == name) {
            return Err(failure(format!("references form a cycle: {} -> {name}", self.open.join(" -> ")))
                .with_remedy("give one of them a plain value"));
        }
        let Some(target) = self.rules.find(self.root, name)? else { return Ok(None) };
        self.open.push(name.to_owned());
        let expanded = self.tree(&target, depth + 1)?.unwrap_or_else(|| target.into_owned());
        let expanded = as_plain(expanded);
        self.open.pop();
        self.done.insert(name.to_owned(), Some(expanded.clone()));
        Ok(Some(expanded))
    }

    fn charge(&mut self, value: &Value) -> Result<()> {
        self.values += value.check_limits(&self.rules.limits)?;
        self.bytes += text_bytes(value);
        self.rules.limits.check_values(self.values)?;
        self.rules.limits.check_bytes(self.bytes)
    }
}

fn text_bytes(value: &Value) -> usize {
    value.as_str().map_or(0, str::len) + value.children().map(text_bytes).sum::<usize>()
}

fn failure(message: impl Into<String>) -> Error {
    Error::new(ErrorKind::Interpolation, message)
}

/// Hides the text of an error in a secret template, since what looks like a reference may be part of a password.
fn withhold(error: Error, template: &Value) -> Error {
    if !template.is_marked_secret() || error.kind() == ErrorKind::Limit {
        return template.blame(error);
    }
    template.blame(
        failure("a reference in <secret> cannot be resolved").with_remedy("check its name, or write `$$` for a `$`"),
    )
}
