//! Every format, read as people save it.

use keystrata_core::ErrorKind;
use keystrata_test_support::{SAMPLES, refused};
use serde::Deserialize;
use serde_json::json;

use crate::document::{load, parsed, tree, write};

#[derive(Debug, Deserialize, PartialEq)]
struct Sample {
    größe: String,
    tags: Vec<String>,
    db: Db,
}

#[derive(Debug, Deserialize, PartialEq)]
struct Db {
    port: u16,
    on: bool,
}

fn as_saved(text: &str) -> Vec<(&'static str, Vec<u8>)> {
    let marked = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    vec![
        ("clean", text.into()),
        ("BOM and CRLF", marked.clone().into()),
        ("CR", text.replace('\n', "\r").into()),
        ("trailing spaces", text.replace('\n', "  \n").into()),
        ("no last newline", text.trim_end().into()),
        ("UTF-16LE", marked.encode_utf16().flat_map(u16::to_le_bytes).collect()),
        ("UTF-16BE", marked.encode_utf16().flat_map(u16::to_be_bytes).collect()),
        ("UTF-16 unmarked", text.encode_utf16().flat_map(u16::to_le_bytes).collect()),
    ]
}

fn latin1(text: &str) -> Vec<u8> {
    text.chars().map(|letter| u8::try_from(letter).unwrap()).collect()
}

fn sample() -> Sample {
    Sample { größe: "é".into(), tags: vec!["a".into(), "b".into()], db: Db { port: 5432, on: true } }
}

#[test]
fn every_format_reads_the_same_however_it_was_saved() {
    for (extension, text) in SAMPLES {
        for (way, bytes) in as_saved(text) {
            let config = load(&format!("APP.{}", extension.to_uppercase()), bytes)
                .unwrap_or_else(|error| panic!("{way}: {error}"));
            assert_eq!(config.get::<Sample>(""), Ok(sample()), "{extension}, {way}");
            assert_eq!(
                config.value("db.port").unwrap().unwrap().origin().unwrap().line(),
                if extension == "plist" { None } else { Some(4) },
                "{extension}, {way}"
            );
        }
    }
}

#[test]
fn only_properties_may_be_in_latin_1() {
    for (extension, text) in SAMPLES {
        match load(&format!("a.{extension}"), latin1(text)) {
            Ok(config) => assert!(extension == "properties" && config.get::<Sample>("").unwrap() == sample()),
            outcome => drop(refused(outcome, ErrorKind::Parse, &["legacy code page", "save it as UTF-8"])),
        }
    }
}

#[test]
fn every_format_reads_back_what_it_wrote() {
    for (extension, _) in SAMPLES {
        let written = write(extension, load("a.json", SAMPLES[0].1).unwrap().root()).unwrap();
        assert_eq!(
            load(&format!("a.{extension}"), written).unwrap().get::<Sample>(""),
            Ok(sample()),
            "{extension}, written"
        );
    }
}

#[test]
fn dotenv_reads_the_same_however_it_was_saved() {
    for (way, bytes) in as_saved("# note\nexport A=é # note\nB='x\ny'\nC=\"q\\\"\\n\"\nD=\n") {
        let wanted =
            json!({ "A": "é", "B": if way == "trailing spaces" { "x  \ny" } else { "x\ny" }, "C": "q\"\n", "D": "" });
        assert_eq!(tree(&load(".env", bytes).unwrap()), wanted, "{way}");
    }
}

#[test]
fn an_empty_or_comment_only_file_is_an_empty_map() {
    let comments = [
        ("json", ""),
        ("jsonc", "/* x */ // y"),
        ("yaml", "# x\n---\n"),
        ("toml", "# x"),
        ("hcl", "// x"),
        ("ini", "; x"),
        ("env", "# x"),
        ("properties", "! x"),
        ("xml", "<!-- x -->"),
        ("plist", ""),
        ("hocon", "# x"),
    ];
    for (extension, comment) in comments {
        for text in ["", " \n", "\u{feff}", comment] {
            assert_eq!(parsed(extension, text), json!({}), "{extension}: {text:?}");
        }
    }
}

#[test]
fn errors_give_file_line_and_column() {
    let broken = [
        ("a.json", "{\n  \"é\": ?}", "a.json:2:8"),
        ("a.json", "{\"a\": 1,\n \"a\": 2}", "a.json:2:2: the key `a` is given twice"),
        ("a.json", "{\n// x\n}", "jsonc"),
        ("a.json5", "{\n  a: ?}", "a.json5:2:6"),
        ("a.json5", "{} x", "a.json5:1:4"),
        ("a.yaml", "a: 1\nb: [\n", "a.yaml:"),
        ("a.yaml", "a: 1\na: 2", "a.yaml:2:1"),
        ("a.yaml", "a: 1\n---\n- 2", "a.yaml:3:1: one of several documents is not a map"),
        ("a.yaml", "a: 1\nb:\u{a0}2\nc: 3", "a.yaml:2:3: here is a no-break space"),
        ("a.yaml", "a:\u{a0}1\n\nb: 2", "a.yaml:1:3: here is a no-break space"),
        ("a.yaml", "a:\u{a0}1", "a.yaml:1:3: here is a no-break space"),
        ("a.json", "{\"a\":\u{a0}1}", "a.json:1:6: here is a no-break space"),
        ("a.json", "{\u{201c}a\u{201d}: 1}", "a.json:1:2: here is a curly quote"),
        ("a.toml", "a =\u{a0}1", "a.toml:1:4: here is a no-break space"),
        ("a.hcl", "a\u{200b} = 1", "a.hcl:1:2: here is an invisible"),
        ("a.yaml", "a: !Ref x", "!Ref"),
        ("a.toml", "a = 1\nb = ?", "a.toml:2:5"),
        ("a.hcl", "a = 1\nb = 1 + 2", "a.hcl:2:7: HCL expressions"),
        ("a.hcl", "a = b", "not evaluated"),
        ("a.ini", "[a]\n  two words", "a.ini:2:3"),
        ("a.ini", "a=1\nhttp://host/", "a.ini:2:1"),
        ("a.env", "A=1\nB='x", "a.env:2:3"),
        ("a.properties", "a=1\nb=\\u12", "a.properties:2:1"),
        ("a.xml", "<a>\n<b></c></a>", "a.xml:2:4"),
        ("a.plist", "<plist>\n<dict><key>a</key><integer>x</integer>", "a.plist:2:"),
        ("a.conf", "a = 1\nb = ${c}", "a.conf:2:5"),
        ("a.conf", "a = ${b}\nb = ${a}", "cycle"),
    ];
    for (name, text, words) in broken {
        assert!(refused(load(name, text), ErrorKind::Parse, &[name, words]).position().is_some(), "{name}: {text}");
    }
}

#[test]
fn yaml_merge_keys_prefer_own_keys_and_then_the_first_map() {
    assert_eq!(
        parsed("yaml", "base: &b {x: 1, y: 1}\nmore: &m {y: 2, z: 2}\nall: {x: 0, <<: [*b, *m]}\nno: no\n1: !!str 2")["all"],
        json!({ "x": 0, "y": 1, "z": 2 })
    );
}

#[test]
fn toml_has_dates_as_text() {
    assert_eq!(parsed("toml", "at = 2030-01-02T03:04:05Z"), json!({ "at": "2030-01-02T03:04:05Z" }));
}

#[test]
fn toml_has_arrays_of_tables() {
    assert_eq!(parsed("toml", "[[s]]\na.b = 1"), json!({ "s": [{ "a": { "b": 1 } }] }));
}

#[test]
fn hcl_blocks_nest_by_their_labels() {
    assert_eq!(parsed("hcl", "svc \"web\" { t = \"${env.X}\" }\n"), json!({ "svc": { "web": { "t": "${env.X}" } } }));
}

#[test]
fn only_an_hcl_block_that_repeats_is_a_list() {
    assert_eq!(
        parsed("hcl", "one { a = -1 }\nmany { a = 1 }\nmany { a = 2 }\n"),
        json!({ "one": { "a": -1 }, "many": [{ "a": 1 }, { "a": 2 }] })
    );
}

#[test]
fn an_indented_hcl_heredoc_loses_its_indent() {
    assert_eq!(parsed("hcl", "h = <<-EOT\n  x\n  EOT\n"), json!({ "h": "x\n" }));
}

#[test]
fn a_single_hcl_block_reads_as_a_list_of_one() {
    assert_eq!(
        load("a.hcl", "one { port = 1\n on = true\n }".replace("{ ", "{\n"))
            .unwrap()
            .get::<Vec<Db>>("one")
            .unwrap()
            .len(),
        1
    );
}

#[test]
fn an_ini_value_may_hold_comment_marks() {
    assert_eq!(
        parsed("ini", "c = #fff\nq = \"a ; b\"\nurl = http://x/#y"),
        json!({ "c": "#fff", "q": "a ; b", "url": "http://x/#y" })
    );
}

#[test]
fn ini_has_subsections() {
    assert_eq!(parsed("ini", "[a \"b\"]\nl = 1"), json!({ "a": { "b": { "l": "1" } } }));
}

#[test]
fn an_ini_key_with_brackets_is_a_list() {
    assert_eq!(parsed("ini", "[a \"b\"]\nl[] = 1\nl[] = 2"), json!({ "a": { "b": { "l": ["1", "2"] } } }));
}

#[test]
fn a_property_may_have_both_a_value_and_keys_beneath_it() {
    let log4j = load("a.properties", "log.a.layout=p\nlog.a=console").unwrap();
    assert_eq!(["log.a", "log.a.layout"].map(|path| log4j.get::<String>(path).unwrap()), ["console", "p"]);
}

#[test]
fn an_escaped_surrogate_pair_in_a_property_is_one_character() {
    assert_eq!(load("a.properties", "face=\\uD83D\\uDE00").unwrap().get::<String>("face").unwrap(), "😀");
}

#[test]
fn xml_text_beside_attributes_has_its_own_key() {
    assert_eq!(
        parsed("xml", "<r xmlns=\"u\"><a u=\"s\"> 1 &amp; <![CDATA[<2> ]]></a></r>"),
        json!({ "a": { "u": "s", "#text": "1 & <2> " } })
    );
}

#[test]
fn xml_is_read_in_the_charset_that_it_declares() {
    assert_eq!(
        tree(&load("a.xml", latin1("<?xml version=\"1.0\" encoding=\"ISO-8859-1\"?><r a=\"é\"/>")).unwrap()),
        json!({ "a": "é" })
    );
}

#[test]
fn hocon_merges_an_object_over_a_substituted_one() {
    assert_eq!(
        parsed("conf", "d { a = 1, b = x y }\ns = ${d} { a = 2, c = ${s.a} }"),
        json!({ "d": { "a": 1, "b": "x y" }, "s": { "a": 2, "b": "x y", "c": 2 } })
    );
}

#[test]
fn a_hocon_key_may_extend_its_own_earlier_value() {
    assert_eq!(parsed("conf", "p = a\np = ${p}\":b\""), json!({ "p": "a:b" }));
}

#[test]
fn an_absent_optional_substitution_in_hocon_leaves_the_earlier_value() {
    assert_eq!(parsed("conf", "q = 1\nq = ${?NONE}"), json!({ "q": 1 }));
}

#[test]
fn hocon_keeps_quotes_at_the_ends_of_a_triple_quoted_string() {
    assert_eq!(parsed("conf", "t = \"\"\"\"x\"\"\"\""), json!({ "t": "\"x\"" }));
}

#[test]
fn a_quoted_hocon_key_keeps_its_dots() {
    assert_eq!(parsed("conf", "\"a.b\" = 10 s"), json!({ "a.b": "10 s" }));
}

#[test]
fn a_json_number_keeps_its_digits() {
    assert_eq!(load("a.json", "{\"v\": 1.10}").unwrap().get::<String>("v").unwrap(), "1.10");
}
