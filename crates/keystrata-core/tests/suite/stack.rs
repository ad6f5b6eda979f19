//! Layers from YAML text and pairs, as the library's sources would hand them over.

use std::sync::Arc;

use keystrata_core::format::ParseContext;
use keystrata_core::internal::{AliasKind, Layer, Rules, Variable, compile_templates};
use keystrata_core::{Case, Level, Limits, Place, Result, Snapshot, Target, Value};
use serde_json::Value as Json;

#[derive(Default)]
pub(crate) struct Stack {
    rules: Rules,
    layers: Vec<Result<Layer>>,
    aliases: Vec<(&'static str, &'static str)>,
}

fn document(name: &str, text: &str) -> Result<Layer> {
    let yaml = keystrata_formats::builtin().into_iter().find(|format| format.name() == "yaml").unwrap();
    let tree = yaml.parse(text.as_bytes(), &ParseContext::default())?.placed(Place::Named(name.into()));
    Ok(Layer::new(name.into(), Level::FILE, tree))
}

/// Stacks these documents, with the last on top.
pub(crate) fn layered(documents: &[&str]) -> Stack {
    let layers = documents.iter().enumerate().map(|(index, text)| document(&format!("{index}.yaml"), text));
    Stack { layers: layers.collect(), ..Stack::default() }
}

/// One document whose references reach nothing outside it.
pub(crate) fn interpolated(text: &str) -> Stack {
    let layer = document("a.yaml", text).and_then(|mut layer| {
        compile_templates(&mut layer.tree, &|_, _| Ok(None), &Limits::default())?;
        Ok(Layer { interpolated: true, ..layer })
    });
    Stack { layers: vec![layer], ..Stack::default() }
}

pub(crate) fn yaml(documents: &[&str]) -> Snapshot {
    layered(documents).load().unwrap()
}

/// The merged tree, with secrets masked.
pub(crate) fn tree(snapshot: &Snapshot) -> Json {
    serde_json::to_value(snapshot.root()).unwrap()
}

impl Stack {
    fn assign(mut self, level: Level, path: &str, value: Value) -> Self {
        let mut tree = Layer::assignments();
        tree.set_path(&path.parse().unwrap(), value, self.rules.case).unwrap();
        self.layers.push(Ok(Layer::new(level.to_string().into(), level, tree)));
        self
    }

    pub(crate) fn set_default(self, path: &str, value: impl Into<Value>) -> Self {
        self.assign(Level::DEFAULT, path, value.into().placed(Place::Default))
    }

    pub(crate) fn set_override(self, path: &str, value: impl Into<Value>) -> Self {
        self.assign(Level::OVERRIDE, path, value.into().placed(Place::Override))
    }

    /// Adds a layer of variables, each of whose names starts with `APP_`.
    pub(crate) fn variables(mut self, pairs: &[(&str, &str)]) -> Self {
        let variable = |(name, text): &(&str, &str)| Variable {
            file: None,
            name: name.strip_prefix("APP_").unwrap().to_owned(),
            value: Value::text(text).placed(Place::Variable((*name).to_owned())),
        };
        let layer = Layer::new("environment".into(), Level::ENV, Layer::assignments());
        self.layers.push(Ok(Layer { variables: Some(pairs.iter().map(variable).collect()), ..layer }));
        self
    }

    pub(crate) fn case(mut self, case: Case) -> Self {
        self.rules.case = case;
        self
    }

    pub(crate) fn delimiter(mut self, delimiter: &str) -> Self {
        self.rules.delimiter = delimiter.to_owned();
        self
    }

    pub(crate) fn alias(mut self, old: &'static str, new: &'static str) -> Self {
        self.aliases.push((old, new));
        self
    }

    pub(crate) fn mark_secret(mut self, path: &str) -> Self {
        self.rules.add_secret(path).unwrap();
        self
    }

    pub(crate) fn convert(mut self, hook: fn(&Value, Target) -> Result<Option<Value>, String>) -> Self {
        self.rules.hooks.push(Arc::new(hook));
        self
    }

    pub(crate) fn load(mut self) -> Result<Snapshot> {
        for (old, new) in self.aliases {
            self.rules.add_alias(old, new, AliasKind::Deprecated)?;
        }
        let mut layers = self.layers.into_iter().collect::<Result<Vec<_>>>()?;
        layers.sort_by_key(|layer| layer.level);
        Snapshot::build(layers, Arc::new(self.rules), None)
    }
}
