//! After any history of updates and reloads, the state is what a fresh load would give.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};

use fastrand::Rng;
use keystrata::source::{Custom, Env, File, Interpolation};
use keystrata::types::ConfigPath;
use keystrata::{Config, ConfigBuilder, Value};
use keystrata_test_support::{Workspace, builder, memory, remote, tree, variables};
use keystrata_testkit::MemoryProvider;
use serde::Deserialize;

use crate::{for_cases, pick};

#[derive(Debug, Deserialize, PartialEq)]
#[serde(untagged)]
enum Tls {
    On(bool),
    File(String),
}

#[derive(Debug, Deserialize, PartialEq)]
struct Typed {
    tag: String,
    tls: Option<Tls>,
    key: Option<ConfigPath>,
    url: String,
}

/// All that the sources hold.
#[derive(Clone)]
struct World {
    here: Arc<Workspace>,
    store: MemoryProvider,
    token: Arc<Mutex<Value>>,
    /// What a validator looks at, outside the configuration.
    has_certificate: Arc<AtomicBool>,
}

impl World {
    fn sources(&self) -> ConfigBuilder {
        let token = self.token.clone();
        let has_certificate = self.has_certificate.clone();
        let vault = Custom::new("vault", move || Ok(token.lock().unwrap().clone())).at("vault.token").lazy();
        builder()
            .environment(variables(&[]))
            .set_default("", serde_json::json!({ "port": 80, "tag": "t", "url": "none" }))
            .add_source(remote(&self.store, "doc.yaml").interpolate(Interpolation::new()))
            .add_source(remote(&self.store, "tree/").optional())
            .add_source(vault)
            .add_source(File::new(self.here.path("low/a.yaml")).interpolate(Interpolation::new()))
            .add_source(File::new(self.here.path("high/a.yaml")).interpolate(Interpolation::new()))
            .add_source(Env::prefixed("APP").dotenv(self.here.path(".env")))
            .alias("token", "vault.token")
            .validate(move |snapshot, report| {
                if snapshot.is_set("cert") && !has_certificate.load(Ordering::SeqCst) {
                    report.add("cert", "expected a file that exists");
                }
            })
    }

    /// Changes one thing, and says what.
    fn change(&self, rng: &mut Rng) -> String {
        let lines = [
            &["port: 80", "port: 81", "port: '80'"][..],
            &["tag: 16", "tag: 0x10", "tag: '16'", "tag: 1.5", "tag: 1.50"],
            &["url: 'http://h:${port}'", "url: 'http://h:${port}/${token:-none}'"],
            &["tls: false", "tls: 'false'"],
            &["key: k.pem"],
            &["cert: new.pem", "a: 1", "a.b: 2", "a: {b: 3}", "a: [", "b: ${absent}"],
        ];
        let document: String = lines
            .iter()
            .map(|line| if rng.bool() { format!("{}\n", pick(rng, line)) } else { String::new() })
            .collect::<String>()
            + "#";
        let leaf = pick(rng, &[("tag", "16"), ("tls", "false"), ("port", "82"), ("a/b", "4")]);
        let place = pick(rng, &["doc", "low", "high", "leaf", "no leaf", "env", "token", "certificate"]);
        match place {
            "doc" => self.store.set("doc.yaml", document.clone()),
            "low" | "high" => drop(self.here.write(&format!("{place}/a.yaml"), &document)),
            "leaf" => self.store.set(&format!("tree/{}", leaf.0), leaf.1),
            "no leaf" => self.store.remove(&format!("tree/{}", leaf.0)),
            "env" => {
                drop(self.here.write(".env", format!("APP_{}={}", leaf.0.replace('/', "_").to_uppercase(), leaf.1)))
            }
            "token" => {
                *self.token.lock().unwrap() =
                    pick(rng, &[Value::from("one"), Value::from("one").into_secret(), Value::from("two")])
            }
            _ => drop(self.has_certificate.fetch_not(Ordering::SeqCst)),
        }
        format!("{place}: {leaf:?} {document:?}\n")
    }
}

fn assert_same_but_for_statics(config: &Config, world: &World, history: &str) {
    let fresh = world.sources().load_blocking().unwrap();
    let needs_restart = fresh.get::<u16>("port") != Ok(80);
    assert_eq!(!config.health().needs_restart.is_empty(), needs_restart, "{history}");
    fresh.set("port", 80).unwrap();
    assert_eq!(config.get::<String>("token"), fresh.get("vault.token"), "{history}");
    assert_eq!(config.get::<Typed>(""), fresh.get(""), "{history}");
    let [mut ours, mut theirs] = [config, &fresh].map(tree);
    ours["port"] = config.get::<u16>("port").unwrap().into();
    theirs["port"] = 80.into();
    assert_eq!(ours, theirs, "{history}");
}

#[test]
fn updating_equals_loading() {
    for_cases(60, |rng| {
        let store = memory(&[("doc.yaml", "{}")]);
        let world = World {
            here: Arc::default(),
            store,
            token: Arc::new(Mutex::new("one".into())),
            has_certificate: Arc::default(),
        };
        world.here.write("low/a.yaml", "{}");
        world.here.write("high/a.yaml", "{}");
        let config = world.sources().mark_static("port").load_blocking().unwrap();
        let tag = config.live::<String>("tag").unwrap();
        let tls = config.live::<Option<Tls>>("tls").unwrap();
        let key = config.live::<Option<ConfigPath>>("key").unwrap();
        let mut history = String::new();
        for _ in 0..15 {
            history += &world.change(rng);
            if rng.bool() {
                continue;
            }
            history += "reload\n";
            let reloaded = config.reload_blocking();
            // Sources are judged as they arrive, so one may be refused for a moment and then let in.
            if world.sources().load_blocking().is_ok() {
                assert!(config.health().is_fresh(), "{reloaded:?}\n{}\n{history}", config.health());
                assert_same_but_for_statics(&config, &world, &history);
            }
            let snapshot = config.snapshot();
            assert_eq!(
                (Ok(&*tag.load()), Ok(&*tls.load())),
                (snapshot.get("tag").as_ref(), snapshot.get("tls").as_ref()),
                "{history}"
            );
            assert_eq!(Ok(&*key.load()), snapshot.get("key").as_ref(), "{history}");
            let url: String = snapshot.get("url").unwrap();
            assert!(url == "none" || url.starts_with("http://h:80"), "{url}\n{history}");
        }
    });
}
