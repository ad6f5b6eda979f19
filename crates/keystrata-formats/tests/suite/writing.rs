//! What is written reads back, or is refused.

use keystrata_core::{ErrorKind, Map, Value};
use keystrata_test_support::refused;

use crate::document::{names, parse, write};

#[test]
fn awkward_strings_survive_each_writer() {
    for text in [
        "",
        " x ",
        "no",
        "0071",
        "1.10",
        "null",
        "a: b # c",
        "it's \"q\" $HOME `id` \\n",
        "${x} %{y}",
        "<a&b>",
        "é😀",
        "a\nb\n",
        "a\n\nb = c",
        "a \\",
        "\u{85}\u{2028}",
    ] {
        for format in
            names().iter().filter(|format| *format != "ini" || !text.ends_with('\n') && !text.contains('\u{85}'))
        {
            let written = write(format, &Map::from_iter([("K", Value::from(text))]).into()).unwrap();
            let read = parse(format, &written).unwrap_or_else(|error| panic!("{format} {text:?}: {error}"));
            assert_eq!(read.children().next().unwrap().as_str(), Some(text), "{format}");
        }
    }
}

#[test]
fn hcl_is_written_without_the_two_escapes_of_json_that_it_lacks() {
    let controls: Value = Map::from_iter([("k", Value::from("\u{8}\u{c} \\b \\\u{8}"))]).into();
    assert_eq!(parse("hcl", &write("hcl", &controls).unwrap()).unwrap(), controls);
}

#[test]
fn ini_refuses_a_key_that_is_a_byte_order_mark() {
    // At the start of a line, this key would be dropped as a byte-order mark.
    refused(
        write("ini", &Map::from_iter([("\u{feff}", Value::from(1))]).into()),
        ErrorKind::Unsupported,
        &["this key"],
    );
}

#[test]
fn two_keys_that_would_be_written_alike_are_refused() {
    for format in ["ini", "properties"] {
        refused(write(format, &parse("yaml", b"{a.b: 1, a: {b: 2}}").unwrap()), ErrorKind::Unsupported, &["a dot"]);
    }
}

#[test]
fn xml_and_property_lists_refuse_a_control_character() {
    for format in ["xml", "plist"] {
        let coloured = parse("json", br#"{"k": ["\u001b[0m"]}"#).unwrap();
        refused(write(format, &coloured), ErrorKind::Unsupported, &["`k`", "a control character"]);
    }
}

#[test]
fn toml_refuses_null() {
    refused(write("toml", &Map::from_iter([("k", Value::null())]).into()), ErrorKind::Unsupported, &["`k`", "null"]);
}

#[test]
fn json_refuses_an_undefined_number() {
    refused(write("json", &Map::from_iter([("k", Value::from(f64::NAN))]).into()), ErrorKind::Unsupported, &["`k`"]);
}
