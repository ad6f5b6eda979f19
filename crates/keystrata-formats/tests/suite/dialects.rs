//! What the tools that own a format let people write in it.

use std::time::Duration;

use keystrata_core::ErrorKind;
use keystrata_test_support::refused;
use serde_json::json;

use crate::document::{load, parsed};

#[test]
fn hcl_1_is_read() {
    for (text, wanted) in [
        ("a = 1,\nb = 2,", json!({ "a": 1, "b": 2 })),
        ("b { x = 1, y = 2 } c { x = 1 y = 2 }", json!({ "b": { "x": 1, "y": 2 }, "c": { "x": 1, "y": 2 } })),
        ("b\n{\n x = 0x10\n}\npath \"a/*\"\n{\n}", json!({ "b": { "x": 16 }, "path": { "a/*": {} } })),
        ("\"a b\" = 1\n\"c\" \"d\" { e.f = 1e3 }", json!({ "a b": 1, "c": { "d": { "e.f": 1e3 } } })),
        ("l = [\n  <<EOT\nx\nEOT\n  , \"y\", # why\n]", json!({ "l": ["x\n", "y"] })),
        ("{\"a\": {\"b\": [1]}}", json!({ "a": { "b": [1] } })),
        ("a = \"$${b} %%{c}\"", json!({ "a": "${b} %{c}" })),
    ] {
        assert_eq!(parsed("hcl", text), wanted, "{text}");
    }
}

#[test]
fn hcl_expressions_are_refused() {
    for text in ["a = f(1)", "a = var.b", "a = [for x in y : x]", "a = \"${f(1)}\"", "a = 1 ? 2 : 3", "a = \"%{if b}\""]
    {
        refused(load("a.hcl", text), ErrorKind::Parse, &["not evaluated"]);
    }
}

#[test]
fn dotenv_is_read_as_node_and_python_do() {
    let text = "A=`a #b` # why\nBARE\nexport ALSO # why\nB='it\\'s'\nC='C:\\'\nD='a'\\''b'\nE='say \\'x\\''\nF=`one\ntwo`\nG: 1\nH=`x` y\nI=a: b";
    let wanted = json!({
        "A": "a #b", "B": "it's", "C": "C:\\", "D": "a'b", "E": "say 'x'", "F": "one\ntwo", "G": "1", "H": "`x` y", "I": "a: b"
    });
    assert_eq!(parsed("env", text), wanted);
}

#[test]
fn a_dotenv_line_of_two_words_is_refused() {
    refused(load("a.env", "two words"), ErrorKind::Parse, &["NAME=value"]);
}

#[test]
fn xml_keeps_what_its_attributes_say() {
    let text = r#"<r xmlns:xsi="u" xsi:schemaLocation="u x.xsd">
        <cache xsi:type="Redis"><host>h</host></cache>
        <both xsi:type="A" type="b"/>
        <child xsi:type="A"><type>b</type></child>
        <port xsi:type="xs:int">5</port>
        <none xsi:nil="true"/>
        <two a:name="1" b:name="2"/></r>"#;
    let wanted = json!({
        "cache": { "type": "Redis", "host": "h" },
        "both": { "xsi:type": "A", "type": "b" },
        "child": { "xsi:type": "A", "type": "b" },
        "port": "5",
        "none": null,
        "two": { "name": "1", "b:name": "2" },
    });
    assert_eq!(parsed("xml", text), wanted);
}

#[test]
fn hocon_has_its_own_durations() {
    let snapshot = load("a.conf", "a = 100 millis\nb = 2 minutes\nc = 250\nd = 5 micros\ne = 1d").unwrap();
    let read = ["a", "b", "c", "d", "e"].map(|path| snapshot.get::<Duration>(path).unwrap().as_micros());
    assert_eq!(read, [100_000, 120_000_000, 250_000, 5, 86_400_000_000]);
}

#[test]
fn a_bare_number_is_no_duration_outside_hocon() {
    refused(load("a.yaml", "c: 250").unwrap().get::<Duration>("c"), ErrorKind::Type, &["a unit"]);
}

#[test]
fn open_step_keeps_the_digits_of_a_code() {
    assert_eq!(parsed("plist", "{ a = 007; /* 1 */ b = (7, \"x\", +1); }"), json!({ "a": "007", "b": [7, "x", "+1"] }));
}
