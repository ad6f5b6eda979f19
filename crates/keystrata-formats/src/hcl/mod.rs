//! HCL 2 syntax with literal values, by `hcl-edit`. Expressions are refused, not evaluated.

mod screen;

use hcl_edit::Span;
use hcl_edit::expr::{Expression, ObjectKey};
use hcl_edit::structure::{Body, Structure};
use hcl_edit::template::Element;
use keystrata_core::format::ParseContext;
use keystrata_core::{Error, ErrorKind, Map, Position, Result, Value, View};

use crate::decode;
use crate::support::{
    Lines, duplicate, integer, push_repeated, quoted, root_map, syntax, too_deep_for_parser, unwritable,
};

/// The parser recurses with large frames, most of all in debug builds.
const STACK_PER_LEVEL: usize = 128 << 10;

pub(crate) fn parse(bytes: &[u8], context: &ParseContext<'_>) -> Result<Value> {
    let (text, _) = decode(bytes)?;
    let depth = screen::screen(&text, context.limits())?;
    std::thread::scope(|scope| {
        let parser =
            std::thread::Builder::new().stack_size((depth + 16) * STACK_PER_LEVEL).spawn_scoped(scope, || read(&text));
        let joined = parser.map_err(|error| Error::from_cause(ErrorKind::Io, &error).with_cause(error))?.join();
        joined.unwrap_or_else(|_| Err(syntax("the HCL parser failed on this document")))
    })
}

fn read(text: &str) -> Result<Value> {
    let lines = Lines::new(text);
    let body = hcl_edit::parser::parse_body(text).map_err(|error| {
        let is_too_deep = error.message().contains("nesting depth");
        let failure = if is_too_deep { too_deep_for_parser("HCL", 64) } else { syntax(error.message()) };
        failure.at_position(Position::of_offset(text, error.location().offset()))
    })?;
    read_body(&body, &lines)
}

fn start(item: &impl Span) -> usize {
    item.span().map_or(0, |span| span.start)
}

fn read_body(body: &Body, lines: &Lines<'_>) -> Result<Value> {
    let mut map = Map::new();
    for structure in body.iter() {
        let twice = |key: &str| duplicate(key).at_position(Position::of_offset(lines.text, start(structure)));
        match structure {
            Structure::Attribute(attribute) => {
                if map.insert(attribute.key.as_str(), read_expression(&attribute.value, lines)?).is_some() {
                    return Err(twice(attribute.key.as_str()));
                }
            }
            Structure::Block(block) => {
                if body.has_attribute(block.ident.as_str()) {
                    return Err(twice(block.ident.as_str()));
                }
                let line = lines.line(start(structure));
                let (mut parent, mut key) = (&mut map, block.ident.as_str());
                for label in &block.labels {
                    if parent.get(key).is_none() {
                        parent.insert(key, Value::from(Map::new()).at_line(line));
                    }
                    parent = parent.get_mut(key).and_then(Value::as_map_mut).ok_or_else(|| twice(key))?;
                    key = label.as_str();
                }
                push_repeated(parent, key, read_body(&block.body, lines)?.at_line(line));
            }
        }
    }
    Ok(map.into())
}

fn read_expression(expression: &Expression, lines: &Lines<'_>) -> Result<Value> {
    let line = lines.line(start(expression));
    let written = expression.span().and_then(|span| lines.text.get(span)).unwrap_or_default();
    let value = match expression {
        Expression::Null(_) => Value::null(),
        Expression::Bool(flag) => (*flag.value()).into(),
        Expression::Number(_) | Expression::UnaryOp(_) => {
            let number = written
                .parse()
                .ok()
                .and_then(integer)
                .or_else(|| written.parse::<f64>().ok().filter(|number| number.is_finite()).map(Value::from));
            number.ok_or_else(|| screen::not_literal(lines.text, start(expression)))?.spelled(written)
        }
        Expression::String(text) => text.value().as_str().into(),
        Expression::StringTemplate(template) => read_template(template.iter()).into(),
        Expression::HeredocTemplate(heredoc) => read_template(heredoc.template.iter()).into(),
        Expression::Array(items) => {
            items.iter().map(|item| read_expression(item, lines)).collect::<Result<Vec<_>>>()?.into()
        }
        Expression::Object(object) => {
            let mut map = Map::new();
            for (key, value) in object.iter() {
                let key = match key {
                    ObjectKey::Ident(name) => Some(name.as_str().to_owned()),
                    ObjectKey::Expression(name) => read_expression(name, lines)?.to_text(),
                };
                let key = key.ok_or_else(|| lines.error(start(value.expr()), "a key must be a name or a string"))?;
                map.insert(&key, read_expression(value.expr(), lines)?);
            }
            map.into()
        }
        _ => return Err(screen::not_literal(lines.text, start(expression))),
    };
    Ok(value.at_line(line))
}

/// `${name}` stays as written, for Keystrata's own interpolation.
fn read_template<'a>(elements: impl Iterator<Item = &'a Element>) -> String {
    let spell = |element: &Element| match element {
        Element::Literal(text) => text.value().clone(),
        Element::Interpolation(reference) => format!("${{{}}}", reference.expr.to_string().trim()),
        // Screening has refused these.
        Element::Directive(_) => String::new(),
    };
    elements.map(spell).collect()
}

pub(crate) fn write(tree: &Value) -> Result<String> {
    let mut out = String::new();
    for (key, value) in root_map(tree, "HCL")?.iter() {
        if !is_identifier(key) {
            return Err(unwritable("HCL", "a top-level key that is not an identifier").at_key(key));
        }
        out += &format!("{key} = {}\n", literal(value, 0).map_err(|error| error.at_key(key))?);
    }
    Ok(out)
}

fn is_identifier(key: &str) -> bool {
    hcl_edit::Ident::try_new(key).is_ok()
}

/// As JSON has it, but HCL lacks `\b` and `\f`, and has templates.
fn string(text: &str) -> String {
    let pieces: Vec<String> =
        quoted(text).split("\\\\").map(|piece| piece.replace("\\b", "\\u0008").replace("\\f", "\\u000c")).collect();
    pieces.join("\\\\").replace("${", "$${").replace("%{", "%%{")
}

fn literal(value: &Value, indent: usize) -> Result<String> {
    Ok(match value.view() {
        View::Float(number) if !number.is_finite() => return Err(unwritable("HCL", "an infinite or undefined number")),
        View::String(text) => string(text),
        View::List(items) => {
            format!("[{}]", items.iter().map(|item| literal(item, indent)).collect::<Result<Vec<_>>>()?.join(", "))
        }
        View::Map(map) if !map.is_empty() => {
            let mut out = "{\n".to_owned();
            for (key, child) in map.iter() {
                let key = if is_identifier(key) && !matches!(key, "for" | "null" | "true" | "false") {
                    key.to_owned()
                } else {
                    string(key)
                };
                out += &format!("{:indent$}  {key} = {}\n", "", literal(child, indent + 2)?);
            }
            format!("{out}{:indent$}}}", "")
        }
        _ => value.to_string(),
    })
}
