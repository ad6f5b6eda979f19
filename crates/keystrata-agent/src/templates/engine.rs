//! Turns one template into text. A template can read no file and no variable, and run nothing.

use std::path::Path;
use std::sync::Arc;

use keystrata::{Error, ErrorKind, KeyPath, Limits, Position, Result};
use keystrata_core::internal::{OutputRedactor, text};
use minijinja::syntax::SyntaxConfig;
use minijinja::{AutoEscape, Environment, UndefinedBehavior};

use super::context::{Context, invalid};
use super::filters;

/// A template may take about this many steps, or join 64 times as many bytes.
const FUEL: u64 = 2_000_000;

pub(super) fn read(file: &Path) -> Result<String> {
    let bytes = keystrata_io::files::read(file, &Limits::default())?;
    match text::utf8(&bytes) {
        Ok(text) if !text.contains('\0') => Ok(text.to_owned()),
        _ => Err(Error::new(ErrorKind::Parse, "the template is not UTF-8 text")
            .in_source(file.display())
            .with_remedy("save it as UTF-8")),
    }
}

pub(super) fn render(file: &Path, source: &str, context: &Arc<Context>, redactor: &OutputRedactor) -> Result<String> {
    let root = context.at(KeyPath::root()).unwrap_or_default();
    let rendered = environment(source, context).and_then(|environment| environment.render_str(source, root));
    rendered.map_err(|error| describe(&error, source, redactor).in_source(file.display()))
}

fn environment(source: &str, context: &Arc<Context>) -> Result<Environment<'static>, minijinja::Error> {
    let mut environment = Environment::new();
    let context = context.clone();
    environment.set_syntax(SyntaxConfig::builder().keep_trailing_newline(true).build()?);
    environment.set_undefined_behavior(UndefinedBehavior::Strict);
    environment.set_auto_escape_callback(|_| AutoEscape::None);
    environment.set_fuel(Some(FUEL));
    environment.set_recursion_limit(100);
    environment.set_debug(true);
    environment.set_formatter(|out, _, value| {
        // A missing value has been refused by now. This is the `else` that `a if b` leaves out.
        let text = if value.is_undefined() { String::new() } else { filters::text(value)? };
        Ok(out.write_str(&text)?)
    });
    environment.remove_global("debug");
    environment.add_function("lookup", move |path: &str| {
        let path = KeyPath::parse(path, context.delimiter()).map_err(|error| invalid(error.message().to_owned()))?;
        Ok::<_, minijinja::Error>(context.at(path).unwrap_or_default())
    });
    // `namespace` is a common key, and when it is missing the function must not stand in for it.
    for name in ["dict", "lookup", "namespace", "range"] {
        if !source.split(name).skip(1).any(|after| after.trim_start().starts_with('(')) {
            environment.remove_global(name);
        }
    }
    filters::add_to(&mut environment);
    Ok(environment)
}

fn describe(error: &minijinja::Error, source: &str, redactor: &OutputRedactor) -> Error {
    let written = error.range().and_then(|range| source.get(range)).unwrap_or_default();
    let detail = redactor.mask(&error.detail().map_or_else(|| error.kind().to_string(), str::to_owned));
    let described = match error.kind() {
        minijinja::ErrorKind::UndefinedError => {
            let detail = error.detail().map(|_| format!(" ({detail})")).unwrap_or_default();
            Error::new(ErrorKind::Missing, format!("a value is missing in `{written}`{detail}"))
                .with_remedy("set it, or give the template a `default(…)` for it")
        }
        minijinja::ErrorKind::OutOfFuel => Error::new(ErrorKind::Limit, "rendering is past its limit on work")
            .with_remedy("look for a loop that runs too often"),
        minijinja::ErrorKind::UnknownMethod => Error::new(ErrorKind::Invalid, format!("`{written}`: {detail}"))
            .with_remedy("use a filter, as in `map | items`"),
        minijinja::ErrorKind::SyntaxError => {
            Error::new(ErrorKind::Parse, detail).with_remedy("correct the template, which is Jinja")
        }
        _ => Error::new(ErrorKind::Invalid, format!("`{written}`: {detail}"))
            .with_remedy("correct the template or the value"),
    };
    match error.range().filter(|range| source.is_char_boundary(range.start)) {
        Some(range) => described.at_position(Position::of_offset(source, range.start)),
        None => described,
    }
}
