//! Resolves substitutions, concatenations and delayed merges.

use keystrata_core::format::ParseContext;
use keystrata_core::{Map, Position, Result, Value, View};

use super::{HoconNode, Substitution};
use crate::support::{Budget, syntax};

pub(super) fn resolve(root: &HoconNode, context: &ParseContext<'_>) -> Result<Option<Value>> {
    let budget = Budget::new(context.limits());
    let mut resolver = Resolver { root, context, budget, bytes: 0, depth: 0, open: Vec::new() };
    resolver.at(root, &[], None)
}

struct Resolver<'a> {
    root: &'a HoconNode,
    context: &'a ParseContext<'a>,
    /// Every step is charged, which bounds the work of substitutions that multiply.
    budget: Budget,
    bytes: usize,
    depth: usize,
    open: Vec<(&'a Substitution, Vec<String>)>,
}

impl<'a> Resolver<'a> {
    /// Resolves the value at `path` within `node`, touching only what lies on the way. `earlier` is the
    /// value that the same key had before.
    fn at(&mut self, node: &'a HoconNode, path: &[String], earlier: Option<&Value>) -> Result<Option<Value>> {
        self.budget.spend(1)?;
        self.depth += 1;
        self.budget.limits.check_depth(self.depth / 2)?;
        let value = match (node, path.split_first()) {
            (HoconNode::Scalar(value), None) => Some(self.copy(value)?),
            (HoconNode::Array(items, line), None) => {
                let items = items.iter().map(|item| self.at(item, &[], earlier)).filter_map(Result::transpose);
                Some(Value::from(items.collect::<Result<Vec<_>>>()?).at_line(*line))
            }
            (HoconNode::Object(object), None) => {
                let mut map = Map::with_capacity(object.fields.len());
                for (key, field) in &object.fields {
                    self.bytes += key.len();
                    if let Some(value) = self.at(field, &[], earlier.and_then(|earlier| earlier.as_map()?.get(key)))? {
                        map.insert(key, value);
                    }
                }
                Some(Value::from(map).at_line(object.line))
            }
            (HoconNode::Object(object), Some((key, rest))) => match object.position(key) {
                Some(position) => self.at(&object.fields[position].1, rest, earlier)?,
                None => None,
            },
            (HoconNode::Substitution(reference), _) => self.follow(reference, path, earlier)?,
            (HoconNode::Concatenation(pieces, position), None) => self.concatenate(pieces, *position, earlier)?,
            (HoconNode::History(nodes) | HoconNode::Concatenation(nodes, _), _) => {
                let mut value = earlier.cloned();
                for node in nodes {
                    let later = self.at(node, path, value.as_ref())?;
                    value = overlay(value, later);
                }
                value
            }
            _ => None,
        };
        self.depth -= 1;
        Ok(value)
    }

    fn copy(&mut self, value: &Value) -> Result<Value> {
        self.bytes += value.as_str().map_or(0, str::len);
        self.budget.limits.check_bytes(self.bytes)?;
        Ok(value.clone())
    }

    fn follow(
        &mut self,
        reference: &'a Substitution,
        path: &[String],
        earlier: Option<&Value>,
    ) -> Result<Option<Value>> {
        let name = reference.path.join(".");
        let found = match reference.own_segments {
            Some(_) if !path.is_empty() => None,
            Some(own) => {
                let found = earlier.and_then(|earlier| earlier.get_path(&reference.path[own..].iter().collect()));
                self.budget.spend(found.map_or(Ok(0), |value| value.check_limits(&self.budget.limits))?)?;
                found.map(|value| self.copy(value)).transpose()?
            }
            None => {
                if self.open.iter().any(|(open, at)| std::ptr::eq(*open, reference) && at == path) {
                    return Err(syntax(format!("`${{{name}}}` is part of a cycle")).at_position(reference.position));
                }
                self.open.push((reference, path.to_vec()));
                let mut found = self.at(self.root, &[&reference.scope, &reference.path, path].concat(), None)?;
                if found.is_none() && !reference.scope.is_empty() {
                    found = self.at(self.root, &[&reference.path, path].concat(), None)?;
                }
                self.open.pop();
                found
            }
        };
        if found.is_some() || !path.is_empty() {
            return Ok(found);
        }
        match self.context.variable(&name)? {
            Some(text) => self.copy(&Value::text(text).with_hocon_units().at_line(reference.position.line)).map(Some),
            None if reference.optional => Ok(None),
            None => Err(syntax(format!("nothing is set for `${{{name}}}`"))
                .with_remedy("set that key, or write `${?…}`; only local files see the environment")
                .at_position(reference.position)),
        }
    }

    fn concatenate(
        &mut self,
        pieces: &'a [HoconNode],
        position: Position,
        earlier: Option<&Value>,
    ) -> Result<Option<Value>> {
        let mut values = Vec::new();
        let mut text = String::new();
        for piece in pieces {
            if let HoconNode::Space(space) = piece {
                text += space;
            } else if let Some(value) = self.at(piece, &[], earlier)? {
                text += &value.to_text().unwrap_or_else(|| "null".into());
                values.push(value);
            }
        }
        let all = |test: fn(View<'_>) -> bool| values.iter().all(|value| test(value.view()));
        let joined = if values.is_empty() || all(|view| matches!(view, View::Map(_))) {
            return Ok(values.into_iter().map(Some).fold(None, overlay));
        } else if all(|view| matches!(view, View::List(_))) {
            values.iter().flat_map(Value::children).cloned().collect::<Vec<_>>().into()
        } else if all(|view| !matches!(view, View::List(_) | View::Map(_))) {
            self.copy(&Value::from(text).with_hocon_units())?
        } else {
            return Err(syntax("lists, objects and text cannot be joined to each other").at_position(position));
        };
        Ok(Some(joined.at_line(position.line)))
    }
}

fn overlay(earlier: Option<Value>, later: Option<Value>) -> Option<Value> {
    let Some(later) = later else { return earlier };
    let Some(mut earlier) = earlier else { return Some(later) };
    let Some(additions) = later.as_map() else { return Some(later) };
    let Some(base) = earlier.as_map_mut() else { return Some(later) };
    for (key, value) in additions.iter() {
        let merged = overlay(base.get_mut(key).map(std::mem::take), Some(value.clone()));
        base.insert(key, merged.unwrap_or_default());
    }
    Some(earlier)
}
