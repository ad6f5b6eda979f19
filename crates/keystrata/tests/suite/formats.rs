//! What a source lets a format do.

use keystrata::format::{Format, ParseContext};
use keystrata::source::Document;
use keystrata::{ErrorKind, Map, Value};
use keystrata_test_support::{Workspace, builder, memory, refused, remote, tree, variables};
use serde_json::json;

#[tokio::test]
async fn a_document_reaches_the_host_only_if_it_is_a_local_file() {
    let here = Workspace::default();
    let secret = here.write("other.conf", "b = 2\nc = ${b}");
    let entity = format!("<!DOCTYPE r [<!ENTITY e SYSTEM \"file://{}\">]><r><a>&e;</a></r>", secret.display());
    refused(builder().add_source(Document::new("a.xml", entity)).load().await, ErrorKind::Parse, &["not resolved"]);

    let with_env = || builder().environment(variables(&[("PORT", "9")]));
    let local = with_env()
        .add_file(here.write("a.conf", "port = ${?PORT}\nx { include \"other\" }\ninclude \"absent\""))
        .load()
        .await
        .unwrap();
    assert_eq!(tree(&local), json!({ "port": "9", "x": { "b": 2, "c": 2 } }));
    assert!(local.explain("x.b").unwrap().to_string().contains("other.conf:1"));
    let store =
        memory(&[("env.conf", "port = ${?PORT}"), ("include.conf", &format!("include \"{}\"", secret.display()))]);
    assert_eq!(tree(&with_env().add_source(remote(&store, "env.conf")).load().await.unwrap()), json!({}));
    refused(
        with_env().add_source(remote(&store, "include.conf")).load().await,
        ErrorKind::Unsupported,
        &["only a local file"],
    );
}

#[test]
fn a_format_of_ones_own_is_registered() {
    struct Words;
    impl Format for Words {
        fn name(&self) -> &str {
            "words"
        }
        fn extensions(&self) -> &[&str] {
            &["txt"]
        }
        fn parse(&self, bytes: &[u8], _: &ParseContext<'_>) -> keystrata::Result<Value> {
            Ok(String::from_utf8_lossy(bytes).split(' ').map(|word| (word, Value::from(true))).collect::<Map>().into())
        }
    }
    let config = builder()
        .register_format(Words)
        .add_source(Document::from_reader("a.txt", &b"x y"[..]))
        .load_blocking()
        .unwrap();
    assert_eq!(tree(&config), json!({ "x": true, "y": true }));
    refused(config.formats().write("words", config.snapshot().root()), ErrorKind::Unsupported, &["cannot be written"]);
}
