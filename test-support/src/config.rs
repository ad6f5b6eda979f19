//! Short ways to a configuration.

use keystrata::source::{Document, Remote};
use keystrata::store::Store;
use keystrata::{Config, ConfigBuilder, Environment};
use keystrata_testkit::MemoryProvider;
use serde_json::Value as Json;

/// A builder that sees none of this machine's variables.
pub fn builder() -> ConfigBuilder {
    Config::builder().environment(Environment::default())
}

/// A builder with these YAML documents, the last on top.
pub fn layered(documents: &[&str]) -> ConfigBuilder {
    documents
        .iter()
        .enumerate()
        .fold(builder(), |builder, (index, text)| builder.add_source(Document::new(&format!("{index}.yaml"), *text)))
}

/// A configuration that is loaded from these YAML documents, the last on top.
pub fn yaml(documents: &[&str]) -> Config {
    layered(documents).load_blocking().unwrap()
}

/// The merged tree, with secrets masked.
pub fn tree(config: &Config) -> Json {
    serde_json::to_value(config.snapshot().root()).unwrap()
}

/// A store in memory that holds these keys.
pub fn memory(pairs: &[(&str, &str)]) -> MemoryProvider {
    let store = MemoryProvider::new();
    for (key, value) in pairs {
        store.set(key, value.to_string());
    }
    store
}

/// A key or tree of `store`, as a source.
pub fn remote(store: &MemoryProvider, path: &str) -> Remote {
    Remote::new(Store::from_provider(store.clone()), path)
}
