//! `${…}`.

use keystrata::source::{Document, File, Interpolation};
use keystrata::{Config, ConfigBuilder, ErrorKind, Value};
use keystrata_test_support::{Workspace, builder, refused, tree, variables, yaml};
use serde_json::json;

fn with(interpolation: Interpolation, text: &str) -> ConfigBuilder {
    builder()
        .environment(variables(&[("PORT", "80"), ("EMPTY", "")]))
        .add_source(Document::new("a.yaml", text).interpolate(interpolation))
}

fn expand(text: &str) -> keystrata::Result<Config> {
    with(Interpolation::new(), text).load_blocking()
}

const EACH_FORM: &str = "port: ${PORT}\nall: ${env:PORT} ${env.PORT} ${db.host}:${port} $$ $${x} $5\nd: ${NONE:-${EMPTY:-z}}\ndb: {host: h, n: 1}\ncopy: ${db}";

#[test]
fn each_form_resolves() {
    assert_eq!(
        tree(&expand(EACH_FORM).unwrap()),
        json!({ "port": "80", "all": "80 80 h:80 $ ${x} $5", "d": "z", "db": { "host": "h", "n": 1 }, "copy": { "host": "h", "n": 1 } })
    );
}

#[test]
fn a_reference_follows_a_change_of_its_target() {
    let config = expand(EACH_FORM).unwrap();
    let mut changes = config.subscribe("all");
    config.set("db.host", "g").unwrap();
    assert!(changes.try_recv().unwrap().new.get::<String>("all").unwrap().contains("g:80"));
}

#[test]
fn nothing_resolves_unless_that_is_asked_for() {
    assert_eq!(tree(&yaml(&[EACH_FORM]))["port"], "${PORT}");
}

#[test]
fn files_need_their_own_opt_in() {
    let here = Workspace::default();
    here.write("token", "from-file\n");
    let file = here.write("a.yaml", "a: ${file://token}");
    let from_file = |interpolation| builder().add_source(File::new(&file).interpolate(interpolation)).load_blocking();
    refused(from_file(Interpolation::new().allow_urls()), ErrorKind::Interpolation, &["allow_files"]);
    assert_eq!(from_file(Interpolation::new().allow_files()).unwrap().get::<String>("a").unwrap(), "from-file");
}

#[tokio::test]
async fn urls_need_their_own_opt_in() {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let text = format!("a: ${{http://{0}/x}} ${{http://{0}/none:-d}}", listener.local_addr().unwrap());
    tokio::spawn(axum::serve(listener, axum::Router::new().route("/x", axum::routing::get("from-url"))).into_future());
    refused(with(Interpolation::new().allow_files(), &text).load().await, ErrorKind::Interpolation, &["allow_urls"]);
    assert_eq!(
        with(Interpolation::new().allow_urls(), &text).load().await.unwrap().get::<String>("a").unwrap(),
        "from-url d"
    );
}

#[tokio::test]
async fn a_resolver_of_ones_own_answers_for_its_prefix() {
    let upper = Interpolation::new().resolver("upper", |argument| Ok(Some(Value::from(argument.to_uppercase()))));
    assert_eq!(with(upper, "a: ${upper:x}").load().await.unwrap().get("a"), Ok('X'));
}

#[test]
fn a_source_can_be_kept_from_the_environment() {
    refused(
        with(Interpolation::new().without_env(), "a: ${PORT}").load_blocking(),
        ErrorKind::Interpolation,
        &["${PORT}"],
    );
}
