//! One document, read as the library would read a file of that name.

use std::sync::Arc;

use keystrata_core::format::{Format, ParseContext};
use keystrata_core::internal::{Layer, Rules, compile_templates};
use keystrata_core::{Level, Limits, Place, Result, Snapshot, Value};
use keystrata_formats::builtin;

pub(crate) fn names() -> Vec<String> {
    builtin().iter().map(|format| format.name().to_owned()).collect()
}

/// Finds a format by its name or by an extension.
pub(crate) fn format(name: &str) -> Arc<dyn Format> {
    builtin().into_iter().find(|format| format.name() == name || format.extensions().contains(&name)).unwrap()
}

pub(crate) fn parse(name: &str, bytes: &[u8]) -> Result<Value> {
    format(name).parse(bytes, &ParseContext::default())
}

pub(crate) fn write(name: &str, tree: &Value) -> Result<Vec<u8>> {
    format(name).writer().unwrap().write(tree)
}

fn layer(file: &str, bytes: &[u8], limits: Limits) -> Result<Layer> {
    let extension = file.rsplit('.').next().unwrap().to_lowercase();
    let tree = format(&extension)
        .parse(bytes, &ParseContext::new(limits))
        .and_then(|tree| tree.check_limits(&limits).map(|_| tree));
    Ok(Layer::new(
        file.into(),
        Level::FILE,
        tree.map_err(|error| error.in_source(file))?.placed(Place::Named(file.into())),
    ))
}

pub(crate) fn load(file: &str, bytes: impl AsRef<[u8]>) -> Result<Snapshot> {
    Snapshot::build(vec![layer(file, bytes.as_ref(), Limits::default())?], Arc::default(), None)
}

/// Loads a document with its references resolved, since they count toward the limits too.
pub(crate) fn load_within(file: &str, text: String, limits: Limits) -> Result<Snapshot> {
    let mut layer = Layer { interpolated: true, ..layer(file, text.as_bytes(), limits)? };
    compile_templates(&mut layer.tree, &|_, _| Ok(None), &limits)?;
    Snapshot::build(vec![layer], Arc::new(Rules { limits, ..Rules::default() }), None)
}

pub(crate) fn tree(snapshot: &Snapshot) -> serde_json::Value {
    serde_json::to_value(snapshot.root()).unwrap()
}

pub(crate) fn parsed(format: &str, text: &str) -> serde_json::Value {
    tree(&load(&format!("a.{format}"), text).unwrap())
}

pub(crate) fn parse_in(name: &str, text: &str, context: &ParseContext<'_>) -> Result<serde_json::Value> {
    format(name).parse(text.as_bytes(), context).map(|tree| serde_json::to_value(tree).unwrap())
}
