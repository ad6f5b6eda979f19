//! The live engine beside runtimes, validators, static values and lazy sources.

use std::sync::{Arc, OnceLock, mpsc};
use std::time::Duration;

use keystrata::source::{Custom, Document, Interpolation};
use keystrata::types::ConfigPath;
use keystrata::{Config, ConfigBuilder, ErrorKind, Status, Value};
use keystrata_test_support::{
    DEADLINE, Workspace, becomes, builder, layered, memory, reaches, refused, remote, soon, until, yaml,
};

#[tokio::test(flavor = "multi_thread")]
async fn a_handler_has_the_runtime_every_time() {
    let config = yaml(&["size: 1"]);
    let (sender, mut built) = tokio::sync::mpsc::unbounded_channel();
    let _handle = config.on_value("size", move |size: u8| {
        let sender = sender.clone();
        tokio::spawn(async move { sender.send(size) });
    });
    assert_eq!(soon(built.recv()).await, Some(1));
    config.set("size", 2).unwrap();
    assert_eq!(soon(built.recv()).await, Some(2));
}

#[tokio::test]
async fn a_handler_that_panics_is_not_fresh_until_it_succeeds_or_goes() {
    let config = yaml(&["size: 1"]);
    let handle = config.on_value("size", |size: u8| assert!(size < 5)).unwrap();
    for (size, is_fresh) in [(5, false), (4, true), (6, false)] {
        config.set("size", size).unwrap();
        until("health to follow", || config.health().is_fresh() == is_fresh).await;
    }
    assert!(config.health().to_string().contains("`size`"), "{}", config.health());
    drop(handle);
    assert!(config.health().is_fresh());
}

#[tokio::test]
async fn a_source_that_blocks_holds_up_no_other() {
    let here = Workspace::default();
    let (release, released) = mpsc::channel::<()>();
    let released = std::sync::Mutex::new(released);
    let (entered, mut calls) = tokio::sync::mpsc::unbounded_channel();
    release.send(()).unwrap();
    let slow = Custom::new("slow", move || {
        entered.send(()).ok();
        released.lock().unwrap().recv().ok();
        Ok(Value::from(1))
    });
    let source = slow.at("slow").poll(Duration::from_millis(10)).stale_after(Duration::from_millis(500));
    let config = builder().add_source(source).add_file(here.write("a.yaml", "n: 1")).load().await.unwrap();
    let watch = config.watch();
    soon(async { (calls.recv().await, calls.recv().await) }).await;
    here.write("a.yaml", "n: 2");
    reaches(&config, "n", 2).await;
    becomes(&config, Status::Stale).await;
    assert_eq!(config.health().sources[1].status, Status::Fresh);

    drop(watch);
    here.write("a.yaml", "n: 3");
    let (reloaded, ()) = tokio::join!(config.reload(), async {
        reaches(&config, "n", 3).await;
        drop(release);
    });
    assert_eq!((reloaded, config.health().is_fresh()), (Ok(()), true));
}

#[test]
fn a_blocking_reload_works_beside_a_watch_on_the_same_thread() {
    let (finished, heard) = mpsc::channel();
    let scenario = async move {
        let here = Workspace::default();
        let store = memory(&[("a.yaml", "m: 0")]);
        let config =
            builder().add_file(here.write("a.yaml", "n: 0")).add_source(remote(&store, "a.yaml")).load().await.unwrap();
        let _watch = config.watch();
        for round in 1..=20 {
            here.write("a.yaml", format!("n: {round}"));
            store.set("a.yaml", format!("m: {round}"));
            tokio::task::yield_now().await;
            config.reload_blocking().unwrap();
            assert_eq!((config.get("n"), config.get("m")), (Ok(round), Ok(round)));
        }
        finished.send(()).unwrap();
    };
    std::thread::spawn(|| {
        tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(scenario)
    });
    assert_eq!(heard.recv_timeout(DEADLINE), Ok(()));
}

#[test]
fn a_reload_judges_rejected_content_again() {
    let here = Workspace::default();
    let config = builder()
        .add_file(here.write("a.yaml", "cert: a.yaml"))
        .validate_as("cert", |cert: &ConfigPath, report| {
            if !cert.exists() {
                report.add("", "expected a file that exists");
            }
        })
        .load_blocking()
        .unwrap();
    here.write("a.yaml", "cert: new.pem");
    refused(config.reload_blocking(), ErrorKind::Invalid, &["`cert`"]);
    here.write("new.pem", "");
    assert_eq!((config.reload_blocking(), config.get::<String>("cert").unwrap().as_str()), (Ok(()), "new.pem"));
}

#[test]
fn a_reference_to_a_static_value_waits_with_it() {
    let document = Document::new("a.yaml", "{port: 80, url: 'http://host:${port}'}").interpolate(Interpolation::new());
    let config = builder().add_source(document).mark_static("port").load_blocking().unwrap();
    config.set("port", 81).unwrap();
    assert_eq!((config.get("port"), config.get::<String>("url").unwrap().as_str()), (Ok(80), "http://host:80"));
    assert_eq!(config.health().needs_restart, ["port".parse().unwrap()]);
    let roles: Vec<_> = config
        .explain("port")
        .unwrap()
        .candidates
        .iter()
        .map(|layer| format!("{} {}", layer.role, layer.value))
        .collect();
    assert_eq!(roles, ["wins 80", "hidden 81", "hidden 80"]);
}

#[test]
fn a_custom_source_whose_service_is_down_is_stale() {
    let (answers, given) = mpsc::channel();
    let given = std::sync::Mutex::new(given);
    answers.send(Ok(Value::from(1))).unwrap();
    let source = Custom::new("service", move || given.lock().unwrap().recv().unwrap()).at("n");
    let config = builder().add_source(source).load_blocking().unwrap();
    for (kind, status) in [(ErrorKind::Unreachable, Status::Stale), (ErrorKind::Parse, Status::Rejected)] {
        answers.send(Err(keystrata::Error::new(kind, "no"))).unwrap();
        refused(config.reload_blocking(), kind, &["service"]);
        assert_eq!(config.health().sources[0].status, status);
    }
}

/// Loads `a/a.yaml` with this text, beneath an empty `b/a.yaml`.
fn beneath_an_empty_file(here: &Workspace, text: &str) -> Config {
    builder().add_file(here.write("a/a.yaml", text)).add_file(here.write("b/a.yaml", "{}")).load_blocking().unwrap()
}

#[test]
fn a_live_string_follows_a_new_spelling_of_the_same_number() {
    let here = Workspace::default();
    let config = beneath_an_empty_file(&here, "tag: 0x10");
    let tag = config.live::<String>("tag").unwrap();
    here.write("b/a.yaml", "tag: 16");
    config.reload_blocking().unwrap();
    assert_eq!(*tag.load(), "16");
}

#[test]
fn a_handler_follows_the_same_relative_path_to_another_folder() {
    let here = Workspace::default();
    let config = beneath_an_empty_file(&here, "key: k");
    let (paths, seen) = mpsc::channel();
    let _handle = config.on_value("key", move |path: ConfigPath| paths.send(path.to_path_buf()).unwrap());
    here.write("b/a.yaml", "key: k");
    config.reload_blocking().unwrap();
    assert_eq!([(); 2].map(|()| seen.recv_timeout(DEADLINE).unwrap()), [here.path("a/k"), here.path("b/k")]);
}

fn with_lazy_token() -> ConfigBuilder {
    builder()
        .set_default("vault.token", "default")
        .add_source(Custom::new("vault", || Ok("t".into())).at("vault.token").lazy())
}

#[test]
fn a_lazy_source_is_reached_through_an_alias() {
    assert_eq!(with_lazy_token().alias("token", "vault.token").load_blocking().unwrap().get("token"), Ok('t'));
}

#[test]
fn a_lazy_source_is_reached_through_a_reference() {
    let refers = Document::new("a.yaml", "copy: ${vault.token}").interpolate(Interpolation::new());
    assert_eq!(with_lazy_token().add_source(refers).load_blocking().unwrap().get("copy"), Ok('t'));
}

#[test]
fn a_lazy_source_at_a_static_path_needs_no_restart() {
    let config = with_lazy_token().mark_static("vault").load_blocking().unwrap();
    assert_eq!((config.get("vault.token"), config.health().needs_restart), (Ok('t'), Vec::new()));
}

#[keystrata::settings(section = "db")]
struct Db {
    port: u16,
}

/// Runs `validator` on the configuration itself during two updates, a lazy load and a `set`, which must both finish.
fn updates_finish_with(validator: fn(&Config)) {
    let loaded = Arc::new(OnceLock::new());
    let for_validator = loaded.clone();
    let sources = with_lazy_token().set_default("db.port", 1).section::<Db>().validate(move |_, _| {
        if let Some(config) = for_validator.get() {
            validator(config);
        }
    });
    let config = loaded.get_or_init(|| sources.load_blocking().unwrap()).clone();
    let (finished, heard) = mpsc::channel();
    std::thread::spawn(move || finished.send((config.get::<char>("vault.token"), config.set("db.port", 2))));
    assert_eq!(heard.recv_timeout(DEADLINE), Ok((Ok('t'), Ok(()))));
}

#[test]
fn a_validator_may_read_a_section() {
    updates_finish_with(|config| assert_eq!(config.section::<Db>().unwrap().load().port, 1));
}

#[test]
fn a_validator_may_not_set_a_value() {
    updates_finish_with(|config| {
        refused(config.set("n", 1), ErrorKind::Usage, &["validator"]);
    });
}

#[test]
fn a_lazy_source_may_read_its_own_path() {
    let loaded = Arc::new(OnceLock::<Config>::new());
    let for_source = loaded.clone();
    let vault = move || {
        let address = for_source.get().unwrap().get::<String>("vault.address")?;
        Value::from_serialize(&serde_json::json!({ "token": address }))
    };
    let sources = layered(&["vault: {address: a}"]).add_source(Custom::new("vault", vault).at("vault").lazy());
    let config = loaded.get_or_init(|| sources.load_blocking().unwrap()).clone();
    let (finished, heard) = mpsc::channel();
    std::thread::spawn(move || finished.send(config.get::<char>("vault.token")));
    assert_eq!(heard.recv_timeout(DEADLINE), Ok(Ok('a')));
}

#[test]
fn a_lazy_source_under_an_old_name_loads_only_for_that_key() {
    let calls = Arc::new(std::sync::atomic::AtomicUsize::new(0));
    let counted = calls.clone();
    let source = Custom::new("vault", move || {
        counted.fetch_add(1, std::sync::atomic::Ordering::SeqCst);
        Ok(keystrata::Value::from("x"))
    });
    let sources = builder().set_default("port", 1).alias("old", "new").add_source(source.at("old").lazy());
    let config = sources.load_blocking().unwrap();
    assert_eq!((config.get("port"), calls.load(std::sync::atomic::Ordering::SeqCst)), (Ok(1), 0));
    assert_eq!(config.get("new"), Ok('x'));
}
