//! A snapshot as a template sees it. A key is found as any other read finds it, however it is spelled.

use std::sync::Arc;

use keystrata::{KeyPath, Map, Snapshot, Value, View};
use minijinja::value::{Enumerator, Object, ObjectRepr, ValueKind};
use minijinja::{Error, ErrorKind, Value as Jinja};

#[derive(Debug)]
pub(super) struct Context {
    pub(super) snapshot: Arc<Snapshot>,
}

/// A map or a list.
#[derive(Debug)]
struct Node {
    context: Arc<Context>,
    path: KeyPath,
    value: Value,
}

impl Context {
    pub(super) fn delimiter(&self) -> &str {
        &self.snapshot.rules().delimiter
    }

    /// The value at `path`. Null counts as missing.
    pub(super) fn at(self: &Arc<Self>, path: KeyPath) -> Option<Jinja> {
        match self.snapshot.value(&path.to_text(self.delimiter())) {
            Ok(found) => found.filter(|value| value.view() != View::Null).map(|value| self.wrap(path, value)),
            Err(error) => Some(invalid(error.to_string()).into()),
        }
    }

    fn wrap(self: &Arc<Self>, path: KeyPath, value: Value) -> Jinja {
        let number = match value.view() {
            View::Map(_) | View::List(_) => return Jinja::from_object(Node { context: self.clone(), path, value }),
            View::Null => return ().into(),
            View::Bool(flag) => return flag.into(),
            View::String(text) => return text.into(),
            View::Integer(number) => Jinja::from(number),
            View::Float(number) => Jinja::from(number),
        };
        // `1.10` must not come out as `1.1`. Nothing is escaped here, so "safe" is free to mark such a number.
        value.to_text().filter(|text| *text != number.to_string()).map_or(number, Jinja::from_safe_string)
    }
}

impl Object for Node {
    fn repr(self: &Arc<Self>) -> ObjectRepr {
        if self.value.as_map().is_some() { ObjectRepr::Map } else { ObjectRepr::Seq }
    }

    fn get_value(self: &Arc<Self>, key: &Jinja) -> Option<Jinja> {
        let path = self.path.child(&key.to_string());
        match self.value.view() {
            View::List(items) => Some(self.context.wrap(path, items.get(key.as_usize()?)?.clone())),
            View::Map(map) => match map.get(&key.to_string()) {
                Some(exact) if exact.view() == View::Null => Some(Jinja::UNDEFINED),
                Some(exact) if exact.children().next().is_none() => Some(self.context.wrap(path, exact.clone())),
                _ => self.context.at(path),
            },
            _ => None,
        }
    }

    fn render(self: &Arc<Self>, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(out, "{}", self.value.revealed())
    }

    fn enumerate(self: &Arc<Self>) -> Enumerator {
        match self.value.view() {
            View::Map(map) => Enumerator::Values(map.iter().map(|(key, _)| key.into()).collect()),
            _ => Enumerator::Seq(self.value.children().count()),
        }
    }
}

pub(super) fn invalid(detail: impl Into<std::borrow::Cow<'static, str>>) -> Error {
    Error::new(ErrorKind::InvalidOperation, detail)
}

/// What a template has made, as a value of ours.
pub(super) fn unwrap(value: &Jinja, depth: usize) -> Result<Value, Error> {
    if let Some(node) = value.downcast_object_ref::<Node>() {
        return Ok(node.value.revealed());
    } else if depth > keystrata::Limits::default().max_depth {
        return Err(invalid("the value holds itself, or nests too deeply"));
    }
    let as_number = |text: &str| keystrata::format::Formats::default().parse("yaml", text.as_bytes()).ok();
    let is_number = |value: &Value| matches!(value.view(), View::Integer(_) | View::Float(_));
    Ok(match value.kind() {
        // A plain object is a function, which has the name of a key that is missing.
        ValueKind::Undefined | ValueKind::Plain => return Err(ErrorKind::UndefinedError.into()),
        ValueKind::Invalid => return Err(invalid(value.to_string())),
        ValueKind::None => Value::null(),
        ValueKind::Bool => value.is_true().into(),
        ValueKind::Seq | ValueKind::Iterable => {
            value.try_iter()?.map(|item| unwrap(&item, depth + 1)).collect::<Result<Vec<_>, _>>()?.into()
        }
        ValueKind::Map => {
            let member = |key: Jinja| Ok((key.to_string(), unwrap(&value.get_item(&key)?, depth + 1)?));
            value.try_iter()?.map(member).collect::<Result<Map, Error>>()?.into()
        }
        kind => {
            let text = value.to_string();
            let number = if kind == ValueKind::Number || value.is_safe() { as_number(&text) } else { None };
            number.filter(is_number).unwrap_or_else(|| text.as_str().into())
        }
    })
}
