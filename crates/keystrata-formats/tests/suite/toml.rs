//! TOML is read as `toml_edit` reads it, and each mistake is named.

use fastrand::Rng;
use keystrata_core::{ErrorKind, Limits, Map, Position, Value};
use keystrata_test_support::refused;
use serde_json::json;
use toml_edit::{Document, Item, Table, TableLike};

use crate::document::{load, load_within, parse, parsed};
use crate::seeded::{Verdict, for_documents, pick};

const VALUES: &[&str] = &[
    "1",
    "-2_000",
    "0xff",
    "0o7",
    "1.10",
    "1e3",
    "-inf",
    "nan",
    "true",
    "'a'",
    "\"b\\n\"",
    "\"\"\"\nc\n\"\"\"",
    "1979-05-27",
    "1979-05-27 07:32:00z",
    "07:32",
    "[]",
    "{}",
];
const ODD_VALUES: &[&str] =
    &["", "01", "1e999", "9223372036854775808", "1979-13-01", "\"\\q\"", "word", "1 2", "[1 2]", "{a}"];

fn key(rng: &mut Rng) -> String {
    let word =
        |rng: &mut Rng| pick(rng, &["a", "b", "c", "'a'", "\"d.e\"", "1"], &["", "''", "f g", "\"\\u0061\"", "ü"]);
    (0..[1, 1, 2, 3][rng.usize(..4)]).map(|_| word(rng)).collect::<Vec<_>>().join(".")
}

fn value(rng: &mut Rng, depth: usize) -> String {
    let count = rng.usize(1..3);
    let between = pick(rng, &[", ", ",\n"], &[",,", " # x\n,"]);
    match rng.u8(..if depth < 2 { 7 } else { 5 }) {
        5 => format!("[{}]", (0..count).map(|_| value(rng, depth + 1)).collect::<Vec<_>>().join(between)),
        6 => format!("{{{}}}", (0..count).map(|_| entry(rng, depth + 1)).collect::<Vec<_>>().join(between)),
        _ => pick(rng, VALUES, ODD_VALUES).to_owned(),
    }
}

fn entry(rng: &mut Rng, depth: usize) -> String {
    format!("{} = {}", key(rng), value(rng, depth))
}

fn document(rng: &mut Rng) -> String {
    let line = |rng: &mut Rng| {
        let text = match rng.u8(..4) {
            0 => format!("[{}]", key(rng)),
            1 => format!("[[{}]]", key(rng)),
            _ => entry(rng, 0),
        };
        text + pick(rng, &["\n", " # y\n", "\n\n"], &[" ", "#\u{1}\n"])
    };
    (0..rng.usize(..7)).map(|_| line(rng)).collect()
}

/// Makes a document with so few names that its headers and dotted keys keep meeting.
fn crowded_document(rng: &mut Rng) -> String {
    let line = |rng: &mut Rng| {
        let key = Vec::from_iter((0..rng.usize(1..4)).map(|_| if rng.bool() { "a" } else { "b" })).join(".");
        match rng.u8(..5) {
            0 | 1 => format!("[{key}]\n"),
            2 => format!("[[{key}]]\n"),
            _ => format!("{key} = {}\n", pick(rng, &["1", "{}", "{a.a = 1, a.b = 2}"], &["[{}]", "{a = {}, a.b = 1}"])),
        }
    };
    (0..rng.usize(2..7)).map(|_| line(rng)).collect()
}

/// Lists every value with its line, its type and its spelling, in order.
fn outline(value: &Value) -> String {
    let keys: Vec<&str> = value.as_map().into_iter().flat_map(|map| map.iter().map(|(key, _)| key)).collect();
    let children: Vec<String> = value.children().map(outline).collect();
    format!("({} {:?} {:?} {keys:?} {})", value.line(), value.view(), value.to_text(), children.join(" "))
}

/// Converts what `toml_edit` read from `text`.
fn tree_of(item: &Item, text: &str) -> Value {
    use toml_edit::Value as Toml;
    let span = item.span().unwrap();
    let map_of = |table: &dyn TableLike| table.iter().map(|(key, child)| (key, tree_of(child, text))).collect::<Map>();
    let list_of = |items: Vec<Item>| Vec::from_iter(items.iter().map(|item| tree_of(item, text)));
    let value: Value = match item {
        Item::None => panic!("a parsed document has no empty item"),
        Item::Table(table) => map_of(table).into(),
        Item::ArrayOfTables(tables) => list_of(tables.iter().map(Table::clone).map(Item::Table).collect()).into(),
        Item::Value(Toml::InlineTable(table)) => map_of(table).into(),
        Item::Value(Toml::Array(items)) => list_of(items.iter().cloned().map(Item::Value).collect()).into(),
        Item::Value(Toml::String(string)) => string.value().as_str().into(),
        Item::Value(Toml::Integer(number)) => (*number.value()).into(),
        Item::Value(Toml::Float(number)) => Value::from(*number.value()).spelled(&text[span.clone()]),
        Item::Value(Toml::Boolean(flag)) => (*flag.value()).into(),
        Item::Value(Toml::Datetime(moment)) => moment.value().to_string().into(),
    };
    value.at_line(text[..span.start].matches('\n').count() + 1)
}

fn compare_with_toml_edit(text: &str) -> Verdict {
    match (parse("toml", text.as_bytes()), Document::parse(text)) {
        (Ok(ours), Ok(theirs)) => {
            assert_eq!(outline(&ours), outline(&tree_of(theirs.as_item(), text)), "{text}");
            Verdict::Read
        }
        (Err(error), Err(_)) => {
            assert_eq!(error.kind(), ErrorKind::Parse, "{text}");
            assert!(error.position().is_some() && error.reason().is_some() && error.remedy().is_some(), "{text}");
            Verdict::Refused
        }
        (ours, theirs) => panic!("{text}\nours: {ours:?}\ntheirs: {:?}", theirs.err()),
    }
}

#[test]
fn documents_are_read_and_refused_as_by_toml_edit() {
    for_documents(document, compare_with_toml_edit);
}

#[test]
fn tables_are_reopened_and_redefined_as_in_toml_edit() {
    for_documents(crowded_document, compare_with_toml_edit);
}

#[test]
fn a_table_may_get_its_header_after_one_within_it() {
    assert_eq!(parsed("toml", "[a.b]\nx = 1\n[a]\ny = 2"), json!({ "a": { "b": { "x": 1 }, "y": 2 } }));
}

#[test]
fn each_mistake_has_its_place_and_its_remedy() {
    for (text, line, column, words) in [
        ("a = 1\n'a' = 2", 2, 1, ["`a` is given twice", "remove one"]),
        ("[a]\n[a]", 2, 2, ["`a` is given twice", "remove one"]),
        ("a.b = 1\n[a]", 2, 2, ["`a` is given twice", "remove one"]),
        ("a = []\n[[a]]", 2, 3, ["`a` is given twice", "remove one"]),
        ("a = {}\n[a.b]", 2, 2, ["`a` has its whole value", "in one place"]),
        ("[a.b]\n[a]\nb.c = 1", 3, 1, ["`b` has a header", "beneath that header"]),
        ("a = 9223372036854775808", 1, 5, ["64 bits", "in quotes"]),
        ("a = 1e999", 1, 5, ["too large", "in quotes"]),
        ("a = 1979-13-01", 1, 5, ["month", "in quotes"]),
        ("a = 1\n[b", 2, 3, ["expected `]`", "correct the document"]),
    ] {
        let error = refused(load("a.toml", text), ErrorKind::Parse, &words);
        assert_eq!(error.position(), Some(Position { line, column }), "{text}");
    }
}

#[test]
fn nesting_stops_where_toml_edit_does() {
    for levels in [80, 81] {
        for text in [format!("a = {}{}", "[".repeat(levels), "]".repeat(levels)), vec!["a"; levels].join(".") + " = 1"]
        {
            let expected = Document::parse(&text).map(drop).map_err(|_| ErrorKind::Limit);
            assert_eq!(parse("toml", text.as_bytes()).map(drop).map_err(|error| error.kind()), expected, "{text}");
        }
    }
}

#[test]
fn headers_dotted_keys_and_brackets_add_up_to_one_depth() {
    let load = |depth| load_within("a.toml", "[[a.b]]\nc.d = [{}]".into(), Limits::default().with_max_depth(depth));
    assert_eq!(load(7).unwrap().get::<serde_json::Value>("a.b.0.c.d").unwrap(), json!([{}]));
    refused(load(6), ErrorKind::Limit, &["a.toml:2:8", "max_depth"]);
}
