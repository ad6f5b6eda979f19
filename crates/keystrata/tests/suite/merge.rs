//! How sources rank, and what the program changes at run time.

use keystrata::source::{Custom, Document, Flag, FlagState, Flags};
use keystrata::{Config, ErrorKind, Level, Role, Value};
use keystrata_test_support::{Workspace, builder, layered, memory, refused, remote, tree, variables, yaml};
use serde_json::json;

#[test]
fn six_levels_rank_whatever_the_order_of_adding() {
    let here = Workspace::default();
    let config = builder()
        .environment(variables(&[("APP_A", "env"), ("APP_B", "env"), ("APP_C", "env")]))
        .set_override("a", "override")
        .add_source(Flags::new(&["a", "b"].map(|name| Flag::new(name, "flag", FlagState::Given))[..]))
        .add_env("APP")
        .add_file(here.write("app.yaml", "{a: file, b: file, c: file, d: file}"))
        .add_source(remote(&memory(&[("k.yaml", "{a: remote, b: remote, c: remote, d: remote, e: remote}")]), "k.yaml"))
        .set_default("", json!({ "a": "default", "e": "default", "f": "default" }))
        .load_blocking()
        .unwrap();
    assert_eq!(
        tree(&config),
        json!({ "a": "override", "b": "flag", "c": "env", "d": "file", "e": "remote", "f": "default" })
    );
    let explained = config.explain("a").unwrap();
    assert_eq!(
        explained.candidates.iter().map(|layer| layer.level.to_string()).collect::<Vec<_>>(),
        ["override", "flag", "env", "file", "remote", "default"]
    );
    assert!(
        explained.candidates[0].role == Role::Wins
            && explained.candidates[1..].iter().all(|layer| layer.role == Role::Hidden)
    );
}

#[test]
fn a_source_can_take_any_level() {
    let config = layered(&["{a: file, b: file}"])
        .environment(variables(&[("APP_B", "env")]))
        .add_source(Document::new("between.yaml", "{a: between, b: between}").level(Level::new(250)))
        .add_source(Document::new("later.yaml", "a: later"))
        .add_env("APP");
    assert_eq!(tree(&config.load_blocking().unwrap()), json!({ "a": "between", "b": "env" }));
}

fn patched_users() -> Config {
    layered(&["users: [{name: a, role: x}, {name: b, role: y}]"])
        .environment(variables(&[("APP_USERS_0_NAME", "env")]))
        .add_env("APP")
        .add_source(Flags::new(&[Flag::new("users.1.role", "flag", FlagState::Given)][..]))
        .set_override("users[2].name", "new")
        .load_blocking()
        .unwrap()
}

#[test]
fn an_indexed_variable_flag_or_override_patches_one_item() {
    assert_eq!(
        tree(&patched_users())["users"],
        json!([{ "name": "env", "role": "x" }, { "name": "b", "role": "flag" }, { "name": "new" }])
    );
}

#[test]
fn an_index_beyond_the_end_is_refused() {
    let config = patched_users();
    refused(config.set("users.7.name", "far"), ErrorKind::Type, &["users", "beyond the end"]);
    assert_eq!(config.get::<String>("users.2.name").unwrap(), "new");
}

/// A document after three changes at run time.
fn changed_at_run_time() -> Config {
    let config = yaml(&["db: {host: file, port: 1}"]);
    config.set("db.host", "set").unwrap();
    config.merge(json!({ "db": { "user": "merged" } })).unwrap();
    config.set_default("db", json!({ "port": 9, "name": "default" })).unwrap();
    config
}

#[test]
fn run_time_changes_apply_at_their_levels() {
    assert_eq!(
        tree(&changed_at_run_time())["db"],
        json!({ "host": "set", "port": 1, "user": "merged", "name": "default" })
    );
}

#[test]
fn a_value_that_is_unset_falls_back_to_its_source() {
    let config = changed_at_run_time();
    config.unset("DB.host").unwrap();
    assert_eq!((config.get::<String>("db.host").unwrap().as_str(), config.snapshot().generation()), ("file", 5));
}

#[test]
fn a_list_cannot_be_merged_at_the_root() {
    refused(yaml(&["db: {host: file, port: 1}"]).merge([1]), ErrorKind::Usage, &["a list"]);
}

#[test]
fn a_dump_gives_each_value_under_its_source_with_its_line() {
    let dump = changed_at_run_time().dump();
    assert!(dump.contains("file: 0.yaml\n  db.host = \"file\"  (0.yaml line 1)"), "{dump}");
}

#[test]
fn a_lazy_source_loads_at_the_first_read_that_touches_it() {
    let (calls, counted) = std::sync::mpsc::channel();
    let source = Custom::new("vault", move || {
        calls.send(()).unwrap();
        Value::from_serialize(&json!({ "token": "t" })).map(Value::into_secret)
    });
    let config = layered(&["a: 1"]).add_source(source.at("vault").lazy()).load_blocking().unwrap();
    config.reload_blocking().unwrap();
    assert_eq!((config.get("a"), counted.try_iter().count()), (Ok(1), 0));
    assert_eq!([(); 2].map(|()| config.get::<String>("vault.token").unwrap()), ["t", "t"]);
    assert_eq!(counted.try_iter().count(), 1);
    assert_eq!(
        config.explain("vault.token").unwrap().to_string(),
        "vault.token = <secret>\n  wins   <secret> from vault (file)"
    );
}

#[test]
fn a_sub_view_is_live() {
    let config = yaml(&["db: {pool: {size: 1}}"]);
    let pool = config.sub("db").sub("pool");
    let mut changes = pool.subscribe("");
    config.set("db.pool.size", 2).unwrap();
    assert_eq!(
        (pool.get("size"), pool.get_or("idle", 7), pool.keys().unwrap()),
        (Ok(2), Ok(7), vec!["size".to_owned()])
    );
    assert_eq!(changes.try_recv().unwrap().paths[0].path.to_string(), "db.pool.size");
}

#[test]
fn a_sub_view_names_a_missing_key_by_its_whole_path() {
    let config = yaml(&["db: {pool: {size: 1}}"]);
    let pool = config.sub("db").sub("pool");
    refused(pool.get::<u8>("szie"), ErrorKind::Missing, &["db.pool.szie", "did you mean `size`"]);
}
