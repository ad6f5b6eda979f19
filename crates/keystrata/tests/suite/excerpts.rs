//! A file that is read from, or put at, a path.

use keystrata::source::{Document, File};
use keystrata::types::ConfigPath;
use keystrata::{ErrorKind, Status};
use keystrata_test_support::{Workspace, becomes, builder, refused, soon, tree};
use serde_json::json;

const PROFILES: &str = "# mine\n[default]\nport = 1\nhosts = ['a']\ncert = 'a.pem'\n\n[prod]\nport = 2 # keep\n";

async fn load_profiles(file: &std::path::Path) -> keystrata::Config {
    builder().add_source(File::new(file).select("default").select("local").select("prod")).load().await.unwrap()
}

#[tokio::test]
async fn sections_of_one_file_are_profiles() {
    let here = Workspace::default();
    let config = load_profiles(&here.write("app.toml", PROFILES)).await;
    assert_eq!(tree(&config), json!({ "port": 2, "hosts": ["a"], "cert": "a.pem" }));
    assert_eq!(config.get::<ConfigPath>("cert").unwrap().as_ref(), here.path("a.pem"));
    let explanation = config.explain("port").unwrap().to_string();
    assert!(explanation.contains("app.toml:8"), "{explanation}");
}

#[tokio::test]
async fn a_value_is_saved_in_the_section_that_it_came_from() {
    let here = Workspace::default();
    let file = here.write("app.toml", PROFILES);
    let config = load_profiles(&file).await;
    config.set("port", 3).unwrap();
    config.save(&file).unwrap();
    assert_eq!(here.read("app.toml"), PROFILES.replace("port = 2", "port = 3"));
}

#[tokio::test]
async fn one_item_of_a_list_in_a_lower_section_cannot_be_saved() {
    let here = Workspace::default();
    let file = here.write("app.toml", PROFILES);
    let config = load_profiles(&file).await;
    config.set("hosts.0", "b").unwrap();
    refused(config.save(&file), ErrorKind::Unsupported, &["hosts.0", "whole of `hosts`"]);
}

#[tokio::test]
async fn sections_of_one_file_are_watched() {
    let here = Workspace::default();
    let config = load_profiles(&here.write("app.toml", PROFILES)).await;
    let _watch = config.watch();
    let mut changes = config.subscribe("");
    here.write(
        "app.toml",
        format!("{}[local]\nname = 'n'\n", PROFILES.replace("port = 2", "port = 4").replace("['a']", "[]")),
    );
    assert_eq!(soon(changes.recv()).await.unwrap().paths.len(), 3);
    assert_eq!(config.get("port"), Ok(4));
}

#[tokio::test]
async fn an_update_that_misspells_the_first_section_is_rejected() {
    let here = Workspace::default();
    let config = load_profiles(&here.write("app.toml", PROFILES.replace("port = 2", "port = 4"))).await;
    let _watch = config.watch();
    here.write("app.toml", PROFILES.replace("[default]", "[defalt]"));
    let error = becomes(&config, Status::Rejected).await.unwrap().to_string();
    assert!(error.contains("`default`") && error.contains("did you mean `defalt`?"), "{error}");
    assert_eq!(config.get("port"), Ok(4));
}

#[tokio::test]
async fn an_optional_file_may_lack_its_section() {
    let here = Workspace::default();
    let file = here.write("app.toml", PROFILES.replace("[default]", "[defalt]"));
    builder().add_source(File::new(&file).select("default").optional()).load().await.unwrap();
}

#[test]
fn a_part_is_found_however_it_is_spelled() {
    let documents = [
        ("a.yaml", "tool: {app: {db: {port: '1'}}, other: 2}"),
        ("a.yaml", "Tool.App: {db: {port: '1'}}"),
        ("a.properties", "tool.app.db.port=1\ntool.other=2"),
        ("a.ini", "[tool.app.db]\nport=1"),
    ];
    for (name, text) in documents {
        let config =
            builder().add_source(Document::new(name, text).select("tool.app").at("x.y")).load_blocking().unwrap();
        assert_eq!((config.get_strict("x.y.db.port"), config.keys().len()), (Ok(1), 1), "{text}");
    }
}

fn load_with_alias(document: Document) -> keystrata::Result<keystrata::Config> {
    builder().alias("old", "new").add_source(document).load_blocking()
}

fn read(document: Document) -> serde_json::Value {
    tree(&load_with_alias(document).unwrap())
}

#[test]
fn a_part_goes_where_it_is_told() {
    assert_eq!(read(Document::new("a.json", "[1, 2]").at("users")), json!({ "users": [1, 2] }));
    assert_eq!(read(Document::new("a.yaml", "{a: {b: 1}}").select("a.b").at("c")), json!({ "c": 1 }));
}

#[test]
fn a_part_with_only_a_comment_is_an_empty_map() {
    assert_eq!(read(Document::new("a.yaml", "prod:\n  # port: 1").select("prod")), json!({}));
}

#[test]
fn an_alias_applies_within_a_part_and_not_to_its_name() {
    assert_eq!(read(Document::new("a.yaml", "{old: {old: 1}, new: {}}").select("old")), json!({ "new": 1 }));
}

#[test]
fn a_part_that_is_no_map_cannot_be_the_root() {
    let outcome = load_with_alias(Document::new("a.yaml", "a: 1").select("a"));
    refused(outcome, ErrorKind::Type, &["a.yaml", "`a`", "not a map"]);
}

#[test]
fn a_missing_part_is_named() {
    let outcome = load_with_alias(Document::new("a.yaml", "a: 1").select("prod"));
    refused(outcome, ErrorKind::NotFound, &["a.yaml", "`prod`"]);
}

#[test]
fn a_document_cannot_be_put_at_a_malformed_path() {
    refused(load_with_alias(Document::new("a.yaml", "a: 1").at("a..b")), ErrorKind::Usage, &["a.yaml", "a..b"]);
}

const MOUNTED: &str = "port: 1\nhosts: [a]\n";

/// Loads `db.yaml` and its profile at `db`.
fn mount(here: &Workspace) -> keystrata::Config {
    let file = here.write("db.yaml", MOUNTED);
    here.write("db.prod.yaml", "name: p\n");
    builder().add_source(File::new(file).profile("prod").at("db")).load_blocking().unwrap()
}

#[test]
fn a_file_is_mounted_with_its_profile() {
    assert_eq!(tree(&mount(&Workspace::default())), json!({ "db": { "port": 1, "hosts": ["a"], "name": "p" } }));
}

#[test]
fn a_mounted_file_is_saved_without_its_path() {
    let here = Workspace::default();
    let config = mount(&here);
    config.set("DB.port", 2).unwrap();
    config.set("db.hosts.0", "b").unwrap();
    config.save(here.path("db.yaml")).unwrap();
    assert_eq!(here.read("db.yaml"), "port: 2\nhosts: [b]\n");
}

#[test]
fn a_mounted_file_takes_no_key_outside_its_path() {
    let here = Workspace::default();
    let config = mount(&here);
    config.set("other", 1).unwrap();
    refused(config.save(here.path("db.yaml")), ErrorKind::Unsupported, &["`other`", "beneath `db`"]);
    assert_eq!(here.read("db.yaml"), MOUNTED);
}

#[test]
fn a_later_part_may_choose_another_variant() {
    #[derive(Debug, PartialEq, serde::Deserialize)]
    #[serde(tag = "kind")]
    enum Store {
        Disk { path: String },
        Memory { size: u8 },
    }
    let text = "{base: {store: {kind: Disk, path: a}}, test: {store: {kind: Memory, size: 1}}}";
    let config = builder().add_source(Document::new("a.yaml", text).select("base").select("test")).load_blocking();
    assert_eq!(config.unwrap().get_strict("store"), Ok(Store::Memory { size: 1 }));
}
