//! Holds the quick reader to the parser.

use fastrand::Rng;
use keystrata_core::format::ParseContext;
use keystrata_core::{Limits, Map};

use super::quick;
use super::read::{MergeKeys, read_events};
use crate::agreement::{check, pick};
use crate::support::known_document;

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

fn check_within(limits: Limits, aliases: Aliases) {
    let anchors = if aliases == Aliases::Used { "x: &x {a: 0, b: [0]}\ny: &y\n  b: 1\n  o: 1\nz: &z 1\n" } else { "" };
    let document = |rng: &mut Rng| {
        pick(rng, &["", "", "---\n", "# a\n"], &["--- a\n", " "]).to_owned()
            + anchors
            + &block(rng, 0, false, 0, aliases)
    };
    let context = ParseContext::new(limits).for_purpose(known_document().purpose());
    let full = |text: &str| {
        let documents = read_events(text, MergeKeys::Followed, &context)?;
        Ok(<[_; 1]>::try_from(documents).map_or_else(|_| Map::new().into(), |[only]| only))
    };
    check(document, |text| quick::document(text, &limits), full);
}

#[test]
fn the_quick_reader_agrees_with_the_parser() {
    check_within(Limits::default(), Aliases::Unused);
    check_within(Limits::default().with_max_depth(2).with_max_values(5), Aliases::Unused);
}

#[test]
fn they_agree_on_aliases_and_on_what_those_cost() {
    check_within(Limits::default(), Aliases::Used);
    check_within(Limits::default().with_max_depth(4).with_max_values(24), Aliases::Used);
}
