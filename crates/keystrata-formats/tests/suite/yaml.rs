//! YAML is read as `serde_yaml` reads it, with the right lines and within the limits.

use std::collections::HashSet;

use fastrand::Rng;
use keystrata_core::format::ParseContext;
use keystrata_core::{ErrorKind, Limits, Position, Result, Value};
use keystrata_formats::yaml_as_written;
use serde_json::{Value as Json, json};

use crate::document::{format, parse, parsed};
use crate::seeded::{Verdict, for_documents, pick};

const KEYS: &[&str] = &["a", "b", "c d", "e.f", "g:h", "1", "null", "'i: j'", "\"k\"", "-l", "m#n", "ü", "o", "p"];
const ODD_KEYS: &[&str] = &["<<", "'<<'", "q ", "? r", "''", "'s''t'", "[u]", "*v", "---", "... w", "x #y", "%z"];
const VALUES: &[&str] = &[
    "1",
    "-2",
    "007",
    "1.10",
    "0x1F",
    "true",
    "~",
    "",
    "a b",
    "a:b",
    "http://c/#d",
    "e, f]",
    "'g # h'",
    "\"i: j\"",
    "''",
    "--k",
    "[]",
    "{}",
    "[1, a b, 'c,]']",
    "[-1,]",
    "ü",
    "l'm\"",
    "'\\'",
    "n\\",
    "{a: 1, 'b': [c d, {e: ~}], f: {},}",
    "[[1], [], { g: h }]",
];
const ODD_VALUES: &[&str] = &[
    "a: b",
    "c:",
    "- d",
    "-",
    "&e f",
    "*e",
    "!!str 1",
    "|",
    ">",
    "'g''h'",
    "\"\\n\"",
    "'i' j",
    "'k'#l",
    "[a: b]",
    "[[1]]",
    "[,]",
    "[-]",
    "[a -]",
    "[a?b, c!]",
    "[1",
    "{a: 1}",
    "{} x",
    "{a}",
    "{a:1}",
    "{a: }",
    "{a : 1}",
    "{\"a\":1}",
    "{a: 1, a: 2}",
    "{a: b: c}",
    "{a: -}",
    "{<<: *x}",
    "{a: 1]",
    "[*x y]",
    "[&x 1]",
    "*x y",
    "*x: 1",
    "*x#",
    "&",
    "&y.z 1",
    "@m",
    "?n",
    ":o",
    "p\u{a0}",
    "\u{85}",
    "q\u{2028}",
    "---",
];

#[derive(Clone, Copy, PartialEq)]
enum Aliases {
    Unused,
    Used,
}

fn block_text(rng: &mut Rng, indent: usize) -> String {
    let line = |rng: &mut Rng| match pick(rng, &["a", "b: c ", "# d", "- e", ""], &["  f", " ", "---", "'"]) {
        "" => "\n".to_owned(),
        text => format!("{}{text}\n", " ".repeat(indent)),
    };
    let header = pick(rng, &["|", "|-", ">", ">-"], &["|+", "|2", "> # g", "|x"]);
    format!(" {header}\n{}", (0..rng.usize(1..5)).map(|_| line(rng)).collect::<String>())
}

fn block(rng: &mut Rng, indent: usize, is_list: bool, depth: usize, aliases: Aliases) -> String {
    let mut text = String::new();
    for _ in 0..rng.usize(1..4) {
        let has_aliases = aliases == Aliases::Used;
        let is_merge = has_aliases && !is_list && rng.u8(..12) == 0;
        let key = if is_merge { "<<" } else { pick(rng, KEYS, ODD_KEYS) };
        let anchor = if has_aliases && rng.u8(..6) == 0 { format!(" &{}", rng.lowercase()) } else { String::new() };
        let start = if is_list { format!("-{anchor}") } else { format!("{key}:{anchor}") };
        let end =
            pick(rng, &["\n", "\n", " \n", " # x: y\n", "\n\n", "\n# z\n"], &["\n      #\n", "\n---\n", "\n  more\n"]);
        let step = rng.usize(..4);
        let holds_list = rng.bool();
        let rest = match rng.u8(..if depth < 3 { 6 } else { 4 }) {
            0..3 if is_merge => format!(" {}{end}", pick(rng, &["*x", "[*y, *x]", "{a: 1}"], &["*z", "[*x, 1]"])),
            0 if has_aliases => format!(" {}{end}", pick(rng, &["*x", "*z", "[*y ,*z]", "{a: *y}"], &["*a", "*b"])),
            4 if is_list => format!(" {}", block(rng, indent + 2, holds_list, depth + 1, aliases).trim_start()),
            4 | 5 => end.to_owned() + &block(rng, indent + step, holds_list, depth + 1, aliases),
            3 if rng.bool() => block_text(rng, indent + step),
            _ => format!(" {}{end}", pick(rng, VALUES, ODD_VALUES)),
        };
        text += &format!("{}{start}{rest}", " ".repeat(indent));
    }
    text
}

fn document(rng: &mut Rng, aliases: Aliases) -> String {
    let start = pick(rng, &["", "", "---\n", "# a\n"], &["--- a\n", " "]);
    let anchors = if aliases == Aliases::Used { "x: &x {a: 0, b: [0]}\ny: &y\n  b: 1\n  o: 1\nz: &z 1\n" } else { "" };
    format!("{start}{anchors}{}", block(rng, 0, false, 0, aliases))
}

/// Gives each map the keys of its `<<` that it lacks, as YAML's merge type defines.
fn with_merges(json: Json) -> Json {
    match json {
        Json::Array(items) => items.into_iter().map(with_merges).collect(),
        Json::Object(map) => {
            let mut map: serde_json::Map<_, _> =
                map.into_iter().map(|(key, child)| (key, with_merges(child))).collect();
            let sources = match map.remove("<<") {
                Some(Json::Array(sources)) => sources,
                one => Vec::from_iter(one),
            };
            for (key, child) in sources.iter().filter_map(Json::as_object).flatten() {
                map.entry(key).or_insert_with(|| child.clone());
            }
            map.into()
        }
        scalar => scalar,
    }
}

fn read_by_serde_yaml(text: &str) -> serde_yaml::Result<Json> {
    // Only its own kind of value refuses a key that is given twice.
    serde_yaml::from_str::<serde_yaml::Value>(text)?;
    serde_yaml::from_str(text)
}

/// These are the words of our errors for what `serde_yaml` lets through. YAML 1.2 forbids each, or a
/// configuration cannot hold it.
const STRICTER_HERE: [&str; 6] = [
    "`<<` takes a map or a list of maps",
    "a key must be a single value",
    "an alias refers to the value that contains it",
    "comments must be separated from other tokens by whitespace",
    "plain scalar cannot start with '-' followed by",
    "wrongly indented line in block scalar",
];

/// `serde_yaml` mixes up the anchors that follow one whose name is used again.
fn reuses_an_anchor(text: &str) -> bool {
    let mut names = HashSet::new();
    text.split('&').skip(1).any(|rest| !names.insert(rest.split(|letter: char| !letter.is_alphanumeric()).next()))
}

fn compare_with_serde_yaml(text: &str) -> Verdict {
    // `serde_yaml` scans by YAML 1.1, which gives these characters other meanings.
    if text.contains(['\u{85}', '\u{2028}', '?']) || reuses_an_anchor(text) {
        return Verdict::NotJudged;
    }
    // Text that ends a file gets a line end here, and none there.
    let text = format!("{}\n", text.strip_suffix('\n').unwrap_or(text));
    match (parse("yaml", text.as_bytes()), read_by_serde_yaml(&text)) {
        (Ok(ours), Ok(theirs)) => {
            let as_written = yaml_as_written(text.as_bytes(), &ParseContext::default()).unwrap();
            assert_eq!(serde_json::to_value(as_written.first()).unwrap(), theirs, "{text}");
            // The other reader's tree does not tell a merge key from `<<` in quotes.
            if !theirs.is_null() && !text.contains("'<<'") {
                assert_eq!(serde_json::to_value(ours).unwrap(), with_merges(theirs), "{text}");
            }
            Verdict::Read
        }
        (Err(error), theirs) => {
            assert_eq!(error.kind(), ErrorKind::Parse, "{text}");
            if theirs.is_err() {
                return Verdict::Refused;
            }
            // A `|` at the margin is no value of the key above it, though `serde_yaml` takes it for one.
            let is_at_margin = text.contains("\n|") || text.contains("\n>");
            assert!(
                is_at_margin || STRICTER_HERE.iter().any(|words| error.message().contains(words)),
                "{text}\n{error}"
            );
            Verdict::NotJudged
        }
        // `serde_yaml` lacks several documents, a second `<<`, and YAML 1.2's empty keys and names of anchors.
        (Ok(_), Err(_)) => Verdict::NotJudged,
    }
}

/// Checks that the first word of each scalar is on the line that the scalar is said to have.
fn check_lines(value: &Value, text: &str) {
    if let Some(written) = value.to_text()
        && let Some(word) = written.split_whitespace().next()
        && !text.contains(['\\', '\''])
    {
        let mut from_its_line = text.lines().skip(value.line() - 1);
        let line = from_its_line.find(|line| !written.starts_with('\n') || !line.trim().is_empty());
        assert!(line.is_some_and(|line| line.contains(word)), "{word:?} is not on line {} of:\n{text}", value.line());
    }
    value.children().for_each(|child| check_lines(child, text));
}

fn parse_within(text: &str, limits: Limits) -> Result<Value> {
    format("yaml").parse(text.as_bytes(), &ParseContext::new(limits))
}

/// Checks that `limits` change no value, and refuse just the documents that are past them as they are written.
fn check_limits(text: &str, limits: Limits) -> Verdict {
    let limited = parse_within(text, limits);
    let Ok(whole) = parse_within(text, Limits::default()) else {
        assert!(limited.is_err(), "{text}");
        return Verdict::Refused;
    };
    match &limited {
        Ok(tree) => assert_eq!(*tree, whole, "{text}"),
        Err(error) => assert_eq!(error.kind(), ErrorKind::Limit, "{text}"),
    }
    // Merges, empty documents and keys with anchors cost values that the tree does not show.
    let has_hidden_costs = text.contains("<<") || text.contains("\n---") || text.contains("- &");
    if whole.check_limits(&limits).is_err() {
        assert!(limited.is_err() || whole.children().next().is_none(), "{text}");
    } else if !has_hidden_costs {
        assert!(limited.is_ok(), "{text}");
    }
    if limited.is_ok() { Verdict::Read } else { Verdict::Refused }
}

#[test]
fn each_scalar_has_the_line_on_which_it_is_written() {
    let check = |text: &str| {
        let Ok(tree) = parse("yaml", text.as_bytes()) else { return Verdict::Refused };
        check_lines(&tree, text);
        Verdict::Read
    };
    for_documents(|rng| document(rng, Aliases::Unused), check);
}

#[test]
fn a_collection_has_the_line_of_its_first_member() {
    let tree = parse("yaml", b"# a\nmap: &m\n\n  k: 1\nlist:\n- 1\ntext: |\n  x\nnone:\nflow: [1]\n").unwrap();
    assert_eq!(tree.line(), 2);
    assert_eq!(Vec::from_iter(tree.children().map(Value::line)), [4, 6, 8, 9, 10]);
}

#[test]
fn an_alias_has_the_line_of_the_value_that_it_copies() {
    let tree = parse("yaml", b"# a\nmap: &m\n\n  k: 1\ncopy: *m\n").unwrap();
    assert_eq!(Vec::from_iter(tree.children().map(Value::line)), [4, 4]);
}

#[test]
fn an_alias_means_the_latest_anchor_of_its_name() {
    let text = "a: &x 1\nb: *x\nc: &x 2\nd: &y 3\ne: *x\n";
    assert_eq!(parsed("yaml", text), json!({ "a": 1, "b": 1, "c": 2, "d": 3, "e": 2 }));
}

#[test]
fn a_key_that_is_given_twice_is_reported_before_a_later_mistake() {
    let error = parse("yaml", b"a: 1\na: 2\nb:\n  c: 1\n  c: [").unwrap_err();
    assert_eq!(error.position(), Some(Position { line: 2, column: 1 }));
}

#[test]
fn numbers_keep_their_spelling() {
    let tree = parse("yaml", b"z: 1.10\na: 0x1F\nm: 007\n").unwrap();
    assert_eq!(Vec::from_iter(tree.children().map(|value| value.to_text().unwrap())), ["1.10", "0x1F", "007"]);
}

#[test]
fn keys_keep_their_order() {
    let tree = parse("yaml", b"z: 1.10\na: 0x1F\nm: 007\n").unwrap();
    assert_eq!(Vec::from_iter(tree.as_map().unwrap().iter().map(|(key, _)| key)), ["z", "a", "m"]);
}

#[test]
fn what_changed_since_yaml_1_1_is_read_by_1_2() {
    let text = "a: q\u{2028}\nb: \u{85}\nc: [?n, a?b]\nd: &y.z 1\ne: *y.z\n";
    assert_eq!(parsed("yaml", text), json!({ "a": "q\u{2028}", "b": "\u{85}", "c": ["?n", "a?b"], "d": 1, "e": 1 }));
}

#[test]
fn limits_refuse_just_what_is_past_them() {
    let limits = Limits::default().with_max_depth(2).with_max_values(5);
    for_documents(|rng| document(rng, Aliases::Unused), |text| check_limits(text, limits));
}

#[test]
fn an_alias_costs_what_a_copy_would() {
    let limits = Limits::default().with_max_depth(4).with_max_values(24);
    for_documents(|rng| document(rng, Aliases::Used), |text| check_limits(text, limits));
}

#[test]
fn documents_are_read_and_refused_as_by_serde_yaml() {
    for_documents(|rng| document(rng, Aliases::Unused), compare_with_serde_yaml);
}

#[test]
fn aliases_and_merge_keys_are_read_and_refused_as_by_serde_yaml() {
    for_documents(|rng| document(rng, Aliases::Used), compare_with_serde_yaml);
}
