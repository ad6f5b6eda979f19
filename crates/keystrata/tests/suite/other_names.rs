//! What is declared holds under serde's aliases too, though a derived schema lists none of them.

#![allow(dead_code, reason = "values are compared by their `Debug`")]

use std::collections::BTreeMap;
use std::fmt::Debug;

use keystrata::schema::Section;
use keystrata::schema::schemars::JsonSchema;
use keystrata::source::File;
use keystrata::types::Secret;
use keystrata::{Config, ConfigBuilder, ErrorKind, Report, settings};
use keystrata_test_support::{Workspace, layered, refused, variables};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::json;

#[settings(validate = check_pool)]
#[derive(Debug)]
struct Db {
    host: String,
    #[setting(default = 5432, static)]
    port: u16,
    #[setting(default = 4, alias = "conns")]
    #[schemars(range(max = 20))]
    pool: u8,
}

fn check_pool(db: &Db, report: &mut Report<'_>) {
    if db.pool == 13 {
        report.add("pool", "expected a lucky number");
    }
}

macro_rules! plain {
    ($($item:item)*) => {$(
        #[derive(Debug, Deserialize, JsonSchema)]
        #[schemars(crate = "keystrata::schema::schemars")]
        $item
    )*};
}
pub(crate) use plain;

plain! {
    struct App<T> {
        app: T,
    }

    struct Field {
        cache: Option<Db>,
        #[serde(alias = "database")]
        main: Option<Db>,
    }

    struct Flattening {
        #[serde(flatten)]
        field: Field,
        #[serde(flatten)]
        labels: BTreeMap<String, String>,
    }

    struct Twice {
        #[serde(alias = "outer")]
        fields: Vec<Field>,
    }

    struct Tree {
        #[serde(alias = "database")]
        db: Option<Db>,
        #[serde(default)]
        children: Vec<Tree>,
    }

    #[serde(rename_all = "lowercase")]
    enum External {
        Replica(Db),
        #[serde(alias = "postgres")]
        Primary(Db),
        Off,
    }

    #[serde(rename_all = "lowercase")]
    enum Engine {
        File(String),
        #[serde(alias = "postgres")]
        Pg(Db),
        #[serde(alias = "pooled")]
        Pool { db: Db },
    }

    struct FlatEngine {
        #[serde(flatten)]
        engine: Engine,
    }

    #[serde(tag = "kind", rename_all = "lowercase")]
    enum Internal {
        Off,
        Remote { host: String },
        #[serde(alias = "postgres")]
        Pg { db: Db },
        Holder(Field),
    }

    #[serde(tag = "kind", content = "with", rename_all = "lowercase")]
    enum Adjacent {
        File(String),
        #[serde(alias = "postgres")]
        Pg(Db),
    }

    #[serde(untagged)]
    enum Untagged {
        Off(bool),
        Db(Db),
        Holder(Field),
    }

    struct Optional {
        #[serde(flatten)]
        internal: Option<Internal>,
    }
}

#[settings]
#[derive(Debug)]
#[serde(tag = "kind", rename_all = "lowercase")]
enum Declared {
    Off,
    #[serde(alias = "postgres")]
    Pg(Db),
}

#[settings]
#[derive(Debug)]
#[serde(rename_all = "lowercase")]
enum DeclaredExternal {
    Off,
    #[serde(alias = "postgres")]
    Pg(Db),
}

#[settings]
#[derive(Debug)]
struct DeclaredField {
    #[serde(alias = "outer")]
    field: Field,
}

pub(crate) trait Subject: Debug + DeserializeOwned + JsonSchema + Send + Sync + 'static {}

impl<T: Debug + DeserializeOwned + JsonSchema + Send + Sync + 'static> Subject for T {}

fn declare<T: Subject>(builder: ConfigBuilder) -> ConfigBuilder {
    builder.add_section(Section::<App<T>>::new(""))
}

/// `@` in `outline` stands for the fields of a `Db`, and `variable` for the start of their variables.
fn holds<T: Subject>(outline: &str, variable: &str) {
    println!("{outline}");
    let workspace = Workspace::default();
    let write = |fields: &str| workspace.write("app.yaml", format!("app: {}", outline.replace('@', fields)));
    let shown = |config: &Config| format!("{:?}", config.get::<App<T>>("").unwrap());
    for is_strict in [false, true] {
        let load = |fields: &str, pairs: &[(&str, &str)]| {
            let sources = Config::builder().add_source(File::new(write(fields)));
            let builder = declare::<T>(sources.environment(variables(pairs)).add_env("APP"));
            if is_strict { builder.strict().load_blocking() } else { builder.load_blocking() }
        };
        let pool = format!("APP_APP_{variable}POOL");
        refused(load("host: a, pool: 13", &[]), ErrorKind::Invalid, &["pool`", "lucky", "app.yaml"]);
        refused(load("host: a, pool: 21", &[]), ErrorKind::Invalid, &["pool`", "maximum of 20", "app.yaml"]);
        refused(load("host: a", &[(&pool, "13")]), ErrorKind::Invalid, &["lucky", &pool]);
        assert!(shown(&load("host: a, conns: 7", &[]).unwrap()).contains("pool: 7"));
        if is_strict {
            refused(load("host: a, pol: 7", &[]), ErrorKind::Invalid, &["pol`", "app.yaml", "did you mean `pool`"]);
        } else {
            load("host: a, pol: 7", &[]).unwrap();
        }

        for (before, after, held) in [(", port: 1", ", port: 2", 1), ("", ", port: 2", 5432), (", port: 1", "", 1)] {
            let config = load(&format!("host: a{before}"), &[]).unwrap();
            write(&format!("host: b{after}"));
            config.reload_blocking().unwrap();
            assert!(shown(&config).contains(&format!("host: \"b\", port: {held},")), "{}", shown(&config));
            assert_eq!(config.health().needs_restart.len(), 1);
        }
    }
}

#[test]
fn the_alias_of_a_field_gets_round_nothing() {
    holds::<Field>("{database: {@}}", "DATABASE_");
    holds::<Vec<Field>>("[{database: {@}}]", "0_DATABASE_");
    holds::<BTreeMap<String, Flattening>>("{eu: {database: {@}, team: core}}", "EU_DATABASE_");
    holds::<Twice>("{outer: [{database: {@}}]}", "OUTER_0_DATABASE_");
    holds::<Tree>("{children: [{children: [{database: {@}}]}]}", "CHILDREN_0_CHILDREN_0_DATABASE_");
    holds::<Internal>("{kind: holder, database: {@}}", "DATABASE_");
    holds::<Vec<DeclaredField>>("[{outer: {database: {@}}}]", "0_OUTER_DATABASE_");
}

#[test]
fn the_alias_of_a_variant_gets_round_nothing() {
    holds::<External>("{postgres: {@}}", "POSTGRES_");
    holds::<FlatEngine>("{postgres: {@}}", "POSTGRES_");
    holds::<FlatEngine>("{pooled: {db: {@}}}", "POOLED_DB_");
    holds::<Internal>("{kind: postgres, db: {@}}", "DB_");
    holds::<Adjacent>("{kind: postgres, with: {@}}", "WITH_");
    holds::<Declared>("{kind: postgres, @}", "");
    holds::<Declared>("{kind: pg, @}", "");
    holds::<DeclaredExternal>("{postgres: {@}}", "POSTGRES_");
    holds::<DeclaredExternal>("{pg: {@}}", "PG_");
}

#[test]
fn a_variant_that_no_tag_shows_gets_round_nothing() {
    holds::<Untagged>("{@}", "");
    holds::<Untagged>("{database: {@}}", "DATABASE_");
    holds::<Optional>("{kind: pg, db: {@}}", "DB_");
}

#[test]
fn a_static_value_is_held_when_its_holder_changes_its_name() {
    let workspace = Workspace::default();
    let file = workspace.write("app.yaml", "app: {main: {host: a, port: 1}}");
    let config = declare::<Field>(Config::builder().add_source(File::new(file))).load_blocking().unwrap();
    for name in ["database", "main"] {
        workspace.write("app.yaml", format!("app: {{{name}: {{host: {name}, port: 2}}}}"));
        config.reload_blocking().unwrap();
        let db = config.get::<Field>("app").unwrap().main.unwrap();
        assert_eq!((db.host.as_str(), db.port), (name, 1));
    }
}

fn under_its_own_name() -> Config {
    declare::<Field>(layered(&["app: {main: {host: a, port: 1}}"])).load_blocking().unwrap()
}

#[test]
fn a_value_that_is_set_under_the_alias_is_checked() {
    refused(under_its_own_name().set("app.database.pool", 13), ErrorKind::Invalid, &["lucky"]);
}

#[test]
fn an_override_under_the_alias_applies_until_it_is_unset() {
    let config = under_its_own_name();
    config.set("app.database.pool", 9).unwrap();
    assert_eq!(config.get::<Db>("app.main").unwrap().pool, 9);
    config.unset("app.database.pool").unwrap();
    assert_eq!(config.get::<Db>("app.main").unwrap().pool, 4);
}

#[test]
fn two_variants_may_have_one_alias_for_different_fields() {
    plain! {
        #[serde(tag = "kind", rename_all = "lowercase")]
        enum Pool {
            Threads {
                #[serde(alias = "size")]
                #[schemars(range(max = 8))]
                threads: Option<u32>,
            },
            Memory {
                #[serde(alias = "size")]
                bytes: Option<u32>,
            },
        }
    }
    let written =
        |threads: u32| json!({ "app": [{ "kind": "threads", "size": threads }, { "kind": "memory", "size": 99 }] });
    let load = |threads| declare::<Vec<Pool>>(layered(&[&written(threads).to_string()])).load_blocking();
    let ours: App<Vec<Pool>> = load(8).unwrap().get("").unwrap();
    let theirs: App<Vec<Pool>> = serde_json::from_value(written(8)).unwrap();
    assert_eq!(format!("{ours:?}"), format!("{theirs:?}"));
    refused(load(9), ErrorKind::Invalid, &["`app.0.threads`", "maximum of 8"]);
}

#[test]
fn the_alias_of_one_variant_is_not_held_to_the_range_of_another() {
    plain! {
        #[serde(tag = "kind", rename_all = "lowercase")]
        enum Pool {
            Threads {
                #[schemars(range(max = 8))]
                size: u32,
            },
            #[serde(alias = "ram")]
            Memory { size: u32 },
        }
    }
    let load = |document: &str| declare::<Pool>(layered(&[document])).load_blocking();
    assert!(matches!(load("app: {kind: ram, size: 99}").unwrap().get("app"), Ok(Pool::Memory { size: 99 })));
    refused(load("app: {kind: threads, size: 99}"), ErrorKind::Invalid, &["`app.size`", "maximum of 8", "0.yaml"]);
}

#[test]
fn a_declared_enum_tells_variants_with_the_same_fields_apart() {
    #[settings]
    #[derive(Debug)]
    #[serde(tag = "kind", rename_all = "lowercase")]
    enum Alike {
        Checked(Db),
        #[serde(alias = "any")]
        Free {
            host: String,
            port: u16,
            pool: u8,
        },
    }
    let document = "app: {kind: any, host: a, port: 1, pool: 13}";
    let config = declare::<Alike>(layered(&[document])).load_blocking().unwrap();
    config.set("app.port", 2).unwrap();
    assert!(matches!(config.get("app"), Ok(Alike::Free { port: 2, .. })));
    refused(config.set("app.kind", "checked"), ErrorKind::Invalid, &["lucky"]);
}

fn write_database(workspace: &Workspace, host: &str, pool: u8) -> std::path::PathBuf {
    workspace.write("app.yaml", format!("app: {{eu: {{database: {{name: {host}, pool: {pool}}}}}}}"))
}

/// Loads a file whose host the program renames, masks and holds, each by a path that has the alias.
fn marked_under_the_alias(workspace: &Workspace) -> Config {
    let builder = Config::builder()
        .add_source(File::new(write_database(workspace, "hunter2", 1)))
        .alias("app.*.database.name", "app.*.database.host")
        .mark_secret("*.*.database.host")
        .mark_static("app.*.database.host");
    declare::<BTreeMap<String, Field>>(builder).load_blocking().unwrap()
}

#[test]
fn the_paths_that_the_program_gives_may_have_the_alias() {
    let workspace = Workspace::default();
    let config = marked_under_the_alias(&workspace);
    let pool = config.live::<u8>("app.eu.database.pool").unwrap();
    let mut changes = config.subscribe("app.eu.database");
    write_database(&workspace, "hunter3", 2);
    config.reload_blocking().unwrap();
    assert!(!config.dump().contains("hunter"), "{}", config.dump());
    assert_eq!(config.get::<String>("app.eu.database.host").unwrap(), "hunter2");
    assert_eq!(*pool.load(), 2);
    assert!(changes.try_recv().is_some());
}

#[test]
fn a_file_is_saved_with_the_aliases_that_it_has() {
    let workspace = Workspace::default();
    let config = marked_under_the_alias(&workspace);
    write_database(&workspace, "hunter3", 2);
    config.reload_blocking().unwrap();
    config.set("app.eu.database.pool", 3).unwrap();
    config.save(workspace.path("app.yaml")).unwrap();
    assert_eq!(workspace.read("app.yaml"), "app: {eu: {database: {name: hunter3, pool: 3}}}");
}

#[test]
fn a_key_keeps_its_name_where_nothing_is_declared_beneath_it() {
    plain! {
        struct Server {
            #[serde(alias = "name")]
            host: String,
            db: Option<Db>,
        }
    }
    let config = declare::<Server>(layered(&["app: {name: a}"])).load_blocking().unwrap();
    assert_eq!(config.keys(), ["app.name"]);
}

plain! {
    struct Limits {
        #[schemars(range(max = 5))]
        count: u8,
        #[schemars(range(min = 0.0))]
        floor: Option<f64>,
        #[schemars(range(max = 1.0))]
        share: Option<f64>,
        free: Option<f64>,
    }
}

#[test]
fn a_range_holds_in_the_first_variant_that_fits() {
    plain! {
        #[serde(untagged)]
        enum FirstThatFits {
            Named { name: String, size: u8 },
            Limited(Limits),
            Anything { size: Option<u8> },
        }
    }
    let load = |document: &str| declare::<FirstThatFits>(layered(&[document])).load_blocking();
    for bad in ["{count: 6}", "{count: 1, floor: .nan}", "{count: 1, share: .nan}"] {
        assert_eq!(refused(load(&format!("app: {bad}")), ErrorKind::Invalid, &["imum of"]).problems().len(), 1);
    }
    for good in ["{count: 5, free: .nan}", "{name: a, size: 1, count: 6}", "{count: 500}", "{}"] {
        load(&format!("app: {good}")).unwrap();
    }
}

#[test]
fn a_range_holds_in_a_struct_that_is_written_as_a_list() {
    let in_order = |document: &str| declare::<Limits>(layered(&[document])).load_blocking();
    refused(in_order("app: [6, 1, 1, 1]"), ErrorKind::Invalid, &["`app.count`", "maximum of 5"]);
    in_order("app: [5, 1, 1, 1]").unwrap();
}

#[test]
fn an_empty_list_for_a_struct_with_ranges_drops_its_optional_part() {
    plain! {
        struct Optional {
            #[serde(flatten)]
            part: Option<App<Limits>>,
        }
    }
    let dropped = declare::<Optional>(layered(&["app: {app: []}"])).load_blocking().unwrap();
    assert!(dropped.get::<Optional>("app").unwrap().part.is_none());
}

#[test]
fn a_conversion_that_refuses_a_map_names_its_source() {
    plain! {
        struct Ends {
            low: u8,
            high: u8,
        }

        #[serde(try_from = "Ends")]
        struct Span(u8);
    }
    impl TryFrom<Ends> for Span {
        type Error = &'static str;

        fn try_from(ends: Ends) -> Result<Self, Self::Error> {
            ends.high.checked_sub(ends.low).map(Self).ok_or("the ends are swapped")
        }
    }
    let outcome = declare::<Span>(layered(&["app: {low: 2, high: 1}"])).load_blocking();
    refused(outcome, ErrorKind::Invalid, &["`app`", "swapped", "0.yaml"]);
}

#[test]
fn a_secret_is_masked_under_its_alias_in_a_part_that_serde_does_not_take() {
    plain! {
        struct Login {
            user: String,
            #[serde(alias = "pass")]
            password: Secret,
        }

        #[serde(tag = "kind")]
        enum Tagged {
            Anonymous {},
            Basic(Login),
        }

        #[serde(untagged)]
        enum Untagged {
            Basic(Login),
            Anonymous {},
        }

        struct Server<T> {
            host: String,
            #[serde(flatten)]
            login: T,
        }
    }
    fn masks<T: Subject>(more: &str) {
        for (pass, pairs) in [(", pass: hunter2", &[][..]), ("", &[("APP_APP_PASS", "hunter2")])] {
            let sources = layered(&[&format!("app: {{host: a, note: shown{pass}{more}}}")]);
            let builder = declare::<Server<T>>(sources.environment(variables(pairs)).add_env("APP"));
            let dump = builder.load_blocking().unwrap().dump();
            assert!(!dump.contains("hunter2") && dump.contains("shown"), "{dump}");
        }
    }
    masks::<Option<Login>>("");
    masks::<Untagged>("");
    masks::<Tagged>(", kind: Anonymous");
}

/// The keys at fault in a document for a type that has aliases at several depths.
fn faulty_keys(document: &str, is_strict: bool) -> Vec<String> {
    plain! {
        #[serde(deny_unknown_fields)]
        struct Server {
            port: u16,
            #[serde(alias = "server")]
            host: String,
        }

        struct Site {
            workers: u8,
            servers: Vec<Server>,
            #[serde(alias = "mirror")]
            backup: Option<Internal>,
        }
    }
    let builder = declare::<Site>(layered(&[document]));
    let outcome = if is_strict { builder.strict().load_blocking() } else { builder.load_blocking() };
    refused(outcome, ErrorKind::Invalid, &[]).problems().iter().map(|problem| problem.key.clone()).collect()
}

#[test]
fn one_bad_value_does_not_make_aliases_look_like_slips() {
    let early = "app: {workers: many, servers: [{port: 1, server: a}], mirror: {kind: holder, database: {host: a}}}";
    let beside = "app: {workers: 1, servers: [{port: oops, server: a}]}";
    for is_strict in [false, true] {
        assert_eq!(faulty_keys(early, is_strict), ["app.workers"]);
        assert_eq!(faulty_keys(beside, is_strict), ["app.servers.0.port"]);
    }
}

#[test]
fn a_real_slip_is_reported_beside_another_fault() {
    assert_eq!(faulty_keys("app: {workers: many, servers: [], bakup: 1}", true), ["app.workers", "app.bakup"]);
    let misspelt = "app: {workers: 1, servers: [], backup: {kind: remote, hots: a}}";
    assert!(faulty_keys(misspelt, true).contains(&"app.backup.hots".to_owned()));
}
