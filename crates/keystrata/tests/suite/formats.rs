//! What a source lets a format do.

use keystrata::format::{Format, ParseContext};
use keystrata::source::{Document, File, Interpolation, Source};
use keystrata::types::ByteSize;
use keystrata::{ErrorKind, Map, Value};
use keystrata_test_support::{Workspace, builder, memory, refused, remote, tree, variables};
use serde_json::json;

#[tokio::test]
async fn an_xml_entity_cannot_read_a_file() {
    let here = Workspace::default();
    let secret = here.write("other.conf", "b = 2\nc = ${b}");
    let entity = format!("<!DOCTYPE r [<!ENTITY e SYSTEM \"file://{}\">]><r><a>&e;</a></r>", secret.display());
    refused(builder().add_source(Document::new("a.xml", entity)).load().await, ErrorKind::Parse, &["not resolved"]);
}

#[tokio::test]
async fn a_local_hocon_file_sees_the_environment() {
    let here = Workspace::default();
    let file = here.write("a.conf", "port = ${?PORT}");
    let local = builder().environment(variables(&[("PORT", "9")])).add_file(file).load().await.unwrap();
    assert_eq!(tree(&local), json!({ "port": "9" }));
}

#[tokio::test]
async fn a_local_hocon_file_includes_other_files() {
    let here = Workspace::default();
    here.write("other.conf", "b = 2\nc = ${b}");
    let file = here.write("a.conf", "x { include \"other\" }\ninclude \"absent\"");
    let local = builder().add_file(file).load().await.unwrap();
    assert_eq!(tree(&local), json!({ "x": { "b": 2, "c": 2 } }));
    assert!(local.explain("x.b").unwrap().to_string().contains("other.conf:1"));
}

#[tokio::test]
async fn stored_hocon_does_not_see_the_environment() {
    let store = memory(&[("env.conf", "port = ${?PORT}")]);
    let with_port = builder().environment(variables(&[("PORT", "9")]));
    assert_eq!(tree(&with_port.add_source(remote(&store, "env.conf")).load().await.unwrap()), json!({}));
}

#[tokio::test]
async fn stored_hocon_cannot_include_a_file() {
    let here = Workspace::default();
    let secret = here.write("other.conf", "b = 2\nc = ${b}");
    let store = memory(&[("include.conf", &format!("include \"{}\"", secret.display()))]);
    let outcome = builder().add_source(remote(&store, "include.conf")).load().await;
    refused(outcome, ErrorKind::Unsupported, &["only a local file"]);
}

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

fn load_words() -> keystrata::Config {
    builder().register_format(Words).add_source(Document::from_reader("a.txt", &b"x y"[..])).load_blocking().unwrap()
}

#[test]
fn a_format_of_ones_own_is_registered() {
    assert_eq!(tree(&load_words()), json!({ "x": true, "y": true }));
}

#[test]
fn a_format_that_only_parses_cannot_be_written() {
    let config = load_words();
    refused(config.formats().write("words", config.snapshot().root()), ErrorKind::Unsupported, &["cannot be written"]);
}

#[test]
fn a_hocon_include_without_an_extension_reads_each_file_of_that_name() {
    let here = Workspace::default();
    here.write("y.conf", "a = conf\ninclude \"sub/z.conf\"");
    here.write("y.json", r#"{"a": "json", "b": "json"}"#);
    here.write("y.properties", "b=properties\nc.d=properties");
    here.write("y/ignored.conf", "");
    here.write("sub/z.conf", "include \"w\"");
    here.write("sub/w.conf", "e = beside");
    let config = builder().add_file(here.write("a.conf", "include \"y\"")).load_blocking().unwrap();
    assert_eq!(tree(&config), json!({ "a": "conf", "b": "json", "c": { "d": "properties" }, "e": "beside" }));
}

#[test]
fn a_bare_letter_is_a_binary_size_only_in_hocon() {
    #[derive(serde::Deserialize)]
    struct Flattened {
        #[serde(flatten)]
        sizes: std::collections::BTreeMap<String, ByteSize>,
    }
    let load = |name, text| builder().add_source(Document::new(name, text)).load_blocking().unwrap();
    let hocon = load("a.conf", "a = 8k\nb = 1 M\nc = 8 kB\nd = 2 kibibytes\ne = 3 megabytes\nf = 10 bytes");
    let wanted = [8192, 1 << 20, 8000, 2048, 3_000_000, 10];
    assert_eq!(["a", "b", "c", "d", "e", "f"].map(|path| hocon.get::<ByteSize>(path).unwrap().0), wanted);
    assert_eq!(Vec::from_iter(hocon.get::<Flattened>("").unwrap().sizes.values().map(|size| size.0)), wanted);
    assert_eq!(hocon.get::<String>("a").unwrap(), "8k");
    assert_eq!(load("a.yaml", "a: 8k").get::<ByteSize>("a").unwrap().0, 8000);
}

#[test]
fn an_escaped_reference_in_hcl_is_text_with_interpolation_or_without() {
    let document = || Document::new("a.hcl", "a = 1\nb = \"$${a} ${a}\"\nc = <<E\n$${a}\nE\n");
    let read = |source| tree(&builder().add_source(source).load_blocking().unwrap());
    assert_eq!(read(document()), json!({ "a": 1, "b": "${a} ${a}", "c": "${a}\n" }));
    assert_eq!(read(document().interpolate(Interpolation::new())), json!({ "a": 1, "b": "${a} 1", "c": "${a}\n" }));
}

#[tokio::test]
async fn a_profile_chooses_among_the_documents_of_any_source() {
    let here = Workspace::default();
    let text = "a: 1\nb: 1\n---\nspring.profiles: prod\na: 2\nb: 2\n";
    let store = memory(&[("a.yaml", text), ("t/x.yaml", text)]);
    here.write("a.prod.yaml", "b: 3");
    let sources: [(Source, _); 4] = [
        (File::new(here.write("a.yaml", text)).profile("prod").into(), json!({ "a": 2, "b": 3 })),
        (Document::new("a.yaml", text).profile("prod").into(), json!({ "a": 2, "b": 2 })),
        (remote(&store, "t/").profile("prod").into(), json!({ "x": { "a": 2, "b": 2 } })),
        (remote(&store, "a.yaml").into(), json!({ "a": 1, "b": 1 })),
    ];
    for (source, wanted) in sources {
        assert_eq!(tree(&builder().add_source(source).load().await.unwrap()), wanted);
    }
}
