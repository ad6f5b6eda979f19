//! Law 9: a write changes only what it names.

use std::ops::Range;

use fastrand::Rng;
use keystrata::format::Formats;
use keystrata::manage::Documents;
use keystrata::provider::Condition;
use keystrata::store::Store;
use keystrata::{Case, ErrorKind, KeyPath, Map, Value, View};
use keystrata_test_support::memory;
use serde_json::Value as Json;

use crate::documents::{DOCUMENTS, Holds};
use crate::{for_cases, pick};

const TEXTS: [&str; 18] = [
    "x",
    "two words",
    " edge ",
    "no",
    "0071",
    "a: b # c ; d",
    "it's",
    "say \"q\"",
    "$HOME ${x} %{y}",
    "<a&b>]]>",
    "é😀",
    "one\ntwo",
    "back\\",
    "[x]",
    "- y",
    "=z",
    "#!x9",
    "2031-05-06",
];

/// Returns the text without its marks, and where each marked value is in it.
fn unmarked(marked: &str) -> (String, Vec<(KeyPath, Range<usize>)>) {
    let mut pieces = marked.split('«');
    let mut text = pieces.next().unwrap().to_owned();
    let mut places = Vec::new();
    for piece in pieces {
        let (path, rest) = piece.split_once('¦').unwrap();
        let (value, after) = rest.split_once('»').unwrap();
        places.push((path.parse().unwrap(), text.len()..text.len() + value.len()));
        text.extend([value, after]);
    }
    (text, places)
}

#[derive(Clone, Copy, Debug)]
enum Saved {
    Plain,
    MarkedCrLf,
    MixedLineEnds,
    Utf16,
}

impl Saved {
    fn lines(self, text: &str) -> String {
        match self {
            Self::Plain => text.to_owned(),
            Self::MarkedCrLf | Self::Utf16 => format!("\u{feff}{}", text.replace('\n', "\r\n")),
            Self::MixedLineEnds => text.replacen('\n', "\r\n", 2),
        }
    }

    fn encode(self, text: &str) -> Vec<u8> {
        if matches!(self, Self::Utf16) { text.encode_utf16().flat_map(u16::to_be_bytes).collect() } else { text.into() }
    }

    fn decode(self, bytes: &[u8]) -> String {
        let units = bytes.as_chunks().0.iter().map(|pair| u16::from_be_bytes(*pair));
        if matches!(self, Self::Utf16) {
            char::decode_utf16(units).map(Result::unwrap).collect()
        } else {
            String::from_utf8(bytes.into()).unwrap()
        }
    }
}

fn value(rng: &mut Rng, holds: Holds, depth: usize) -> Value {
    let count = rng.usize(2..4);
    match rng.usize(..10) {
        0 if holds >= Holds::Text && depth > 0 => {
            (0..count).map(|n| (format!("k{n}"), value(rng, holds, depth - 1))).collect::<Map>().into()
        }
        1 if holds >= Holds::Text && depth > 0 => {
            Vec::from_iter((0..count).map(|_| value(rng, holds, if holds == Holds::Text { 0 } else { depth - 1 })))
                .into()
        }
        2 => rng.i64(-5..500).into(),
        3 if holds != Holds::Integers => rng.bool().into(),
        4 if holds != Holds::Integers => 0.25.into(),
        5 if holds == Holds::Everything => Value::null(),
        _ => pick(rng, &TEXTS).into(),
    }
}

fn paths(tree: &Value, at: &KeyPath, found: &mut Vec<KeyPath>) {
    let keys: Vec<String> = match tree.as_map() {
        Some(map) => map.iter().map(|(key, _)| key.to_owned()).collect(),
        None => (0..tree.children().count()).map(|index| index.to_string()).collect(),
    };
    for (key, child) in keys.iter().zip(tree.children()) {
        found.push(at.child(key));
        paths(child, &at.child(key), found);
    }
}

/// Lists each scalar by its path. Where a repeated key makes a list, an item that is left alone has no index.
fn scalars(tree: &Value, holds: Holds, format: &str) -> Vec<(String, Json)> {
    let mut all = Vec::new();
    paths(tree, &KeyPath::root(), &mut all);
    let is_only_item = |path: &KeyPath| {
        matches!(tree.get_path(&path.prefix(path.segments().len() - 1)).unwrap().view(), View::List([_]))
    };
    let scalar = |path: &KeyPath| {
        let value = tree.get_path(path).filter(|value| !matches!(value.view(), View::Map(_) | View::List(_)))?;
        let is_left_out = |(depth, key): &(usize, &str)| {
            *key == "#text" || (["ini", "xml", "hcl"].contains(&format) && is_only_item(&path.prefix(depth + 1)))
        };
        let name: Vec<&str> =
            path.segments().enumerate().filter(|part| !is_left_out(part)).map(|(_, key)| key).collect();
        let json = if holds <= Holds::Text {
            value.to_text().filter(|text| !text.is_empty())?.into()
        } else {
            serde_json::to_value(value).unwrap()
        };
        Some((name.join("."), json))
    };
    let mut found: Vec<_> = all.iter().filter_map(scalar).collect();
    found.sort_by(|(one, _), (other, _)| one.cmp(other));
    found
}

fn is_within(shorter: &str, longer: &str) -> bool {
    let mut letters = longer.chars();
    shorter.chars().all(|wanted| letters.any(|letter| letter == wanted))
}

/// Tells whether AWS's INI cannot hold `value`. A profile is at depth 1, and its groups are at 2.
/// The members of a group hold neither a map nor a line break.
fn is_beyond_aws(depth: usize, value: &Value) -> bool {
    match value.as_map() {
        Some(_) => depth > 2 || value.children().any(|child| is_beyond_aws(depth + 1, child)),
        None => depth > 2 && value.to_string().contains("\\n"),
    }
}

/// Tells whether the format has no way to give `value` to `path`, so that the edit must be refused.
fn is_beyond(format: &str, tree: &Value, path: &KeyPath, value: &Value) -> bool {
    let in_list = |length| matches!(tree.get_path(&path.prefix(length)).map(Value::view), Some(View::List(_)));
    let is_item = in_list(path.segments().len() - 1);
    let is_list = matches!(value.view(), View::List(_));
    match format {
        "ini" => {
            (is_item && value.children().next().is_some())
                || (path.segments().next() == Some("profile dev") && is_beyond_aws(path.segments().len(), value))
        }
        "xml" => {
            (is_item && is_list) || (path.segments().next_back() == Some("#text") && value.children().next().is_some())
        }
        "hcl" if path.segments().len() == 2 && path.segments().next() == Some("svc") => value.as_map().is_none(),
        // Labels, and items that are written as tables or blocks can only be maps.
        "toml" | "hcl" => {
            is_item
                && value.as_map().is_none()
                && tree
                    .get_path(&path.prefix(path.segments().len() - 1))
                    .unwrap()
                    .children()
                    .all(|item| item.as_map().is_some())
        }
        _ => false,
    }
}

#[test]
fn an_edit_changes_one_value_and_no_other_byte() {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    for_cases(1000, |rng| {
        let (format, holds, marked) = pick(rng, DOCUMENTS);
        let saved = pick(rng, &[Saved::Plain, Saved::MarkedCrLf, Saved::MixedLineEnds, Saved::Utf16]);
        let (mut before, mut places) = unmarked(&saved.lines(marked));
        let key = format!("a.{format}");
        let client = Store::from_provider(memory(&[])).client().unwrap();
        let documents = Documents::plain(client.clone()).force();
        runtime.block_on(client.put(&key, saved.encode(&before), Condition::Always)).unwrap();
        for _ in 0..3 {
            let old = Formats::default().parse(format, &saved.encode(&before)).unwrap();
            let mut existing = Vec::new();
            paths(&old, &KeyPath::root(), &mut existing);
            let target =
                if existing.is_empty() || rng.usize(..12) == 0 { KeyPath::root() } else { pick(rng, &existing) };
            let kind = rng.usize(..4);
            let path = match old.get_path(&target).unwrap().view() {
                View::List(items) if kind == 0 => target.child(&items.len().to_string()),
                View::Map(_) if kind < 2 || target.is_root() => target.child("added"),
                _ => target.clone(),
            };
            let is_removal = kind == 1 && path == target;
            let new = if is_removal { None } else { Some(value(rng, holds, 2)) };
            let outcome = runtime.block_on(async {
                match &new {
                    Some(new) => documents.set_value(&key, &path.to_string(), new, Condition::Always).await,
                    None => documents.delete_path(&key, &path.to_string(), Condition::Always).await,
                }
            });
            let after = saved.decode(&runtime.block_on(client.get(&key)).unwrap().value);
            let story = format!("{format}, {saved:?}: {path} = {new:?} gave {outcome:?}\n{before}\n=====\n{after}");
            if let Err(error) = outcome {
                let is_expected = new.as_ref().is_some_and(|new| is_beyond(format, &old, &path, new));
                assert!(
                    is_expected && matches!(error.kind(), ErrorKind::Unsupported | ErrorKind::Type) && after == before,
                    "{story}"
                );
                continue;
            }

            let mut wanted = old.clone();
            match &new {
                Some(new) => wanted.set_path(&path, new.clone(), Case::Sensitive).unwrap(),
                None => drop(wanted.remove_path(&path, Case::Sensitive).unwrap()),
            }
            let read = Formats::default().parse(format, &saved.encode(&after)).unwrap();
            assert_eq!(scalars(&read, holds, format), scalars(&wanted, holds, format), "{story}");

            let is_scalar = |value: &Value| !matches!(value.view(), View::Map(_) | View::List(_));
            let fits_in_place = |new: &Value| is_scalar(new) && (format != "ini" || !new.to_string().contains("\\n"));
            match (&new, old.get_path(&path), places.iter().find(|(marked, _)| *marked == path)) {
                (Some(new), _, Some((_, place))) if fits_in_place(new) => {
                    assert!(
                        after.starts_with(&before[..place.start]) && after.ends_with(&before[place.end..]),
                        "{story}"
                    );
                }
                (Some(_), None, _) => assert!(
                    is_within(&before.replace(" />", ">").replace("/>", ">").replace(" }", "}"), &after),
                    "{story}"
                ),
                (None, Some(old), _) if is_scalar(old) => {
                    assert!(is_within(&after.replace(['{', '}', '[', ']', ' '], ""), &before), "{story}")
                }
                _ => {}
            }
            if old.get_path(&path).is_none_or(is_scalar) {
                let lost = before.matches("note").count() - after.matches("note").count();
                let is_on_its_line = |line: &&str| {
                    line.contains("note")
                        && !line.trim_start_matches('\u{feff}').trim_start().starts_with(['#', ';', '!', '/'])
                };
                let could_go = before
                    .lines()
                    .filter(is_on_its_line)
                    .filter(|line| !new.as_ref().is_some_and(is_scalar) && !after.contains(line))
                    .count();
                assert!(lost <= could_go, "{story}");
            }
            if matches!(saved, Saved::MarkedCrLf | Saved::Utf16) && before.contains('\n') {
                assert!(
                    after.starts_with('\u{feff}') && after.matches('\n').count() == after.matches("\r\n").count(),
                    "{story}"
                );
            }
            before = after;
            places = Vec::new();
        }
    });
}
