//! The real sops encrypts generated documents, and we read back what it does.

use fastrand::Rng;
use keystrata::format::Formats;
use keystrata::source::File;
use keystrata::{Case, Value, View};
use keystrata_test_support::builder;
use serde_json::{Value as Json, json};

use crate::sops::with_keys;

const KEYS: [&str; 12] =
    ["db", "password", "host_unencrypted", "a:b", "pin_enc", "é ü", "data", "Port", "x.y", "1", "mac", "token"];
const TEXTS: [&str; 22] = [
    "",
    " ",
    "hunter2",
    "true",
    "1.10",
    "0071",
    "null",
    "~",
    "a: b # c",
    "two\nlines\n",
    "tab\t",
    "\"q\"",
    "it's",
    "é𝄞",
    "back\\slash\\n",
    "${x}",
    "<&>",
    "2001-02-03",
    "1e3",
    "- x",
    "a;b",
    " padded ",
];
const NUMBERS: [&str; 12] = [
    "0",
    "-1",
    "5432",
    "9007199254740991",
    "-2147483649",
    "0.5",
    "1.0",
    "-2.25",
    "1e21",
    "1.5e-9",
    "123456789.125",
    "3e10",
];
const ONLY_IN_YAML: [&str; 8] =
    ["0x1F", ".inf", "-.inf", "2001-02-03", "2001-02-03T04:05:06.5+01:00", "True", "~", "9223372036854775807"];
const SELECTORS: [&str; 8] = [
    "",
    "",
    "encrypted_suffix: _enc",
    "unencrypted_suffix: t",
    "encrypted_regex: ^(password|token|data)$",
    "unencrypted_regex: o",
    "unencrypted_comment_regex: note",
    "encrypted_comment_regex: note",
];

fn pick<'a>(random: &mut Rng, choices: &[&'a str]) -> &'a str {
    choices[random.usize(..choices.len())]
}

fn keys<'a>(random: &mut Rng, choices: &[&'a str]) -> Vec<&'a str> {
    let count = random.usize(2..6);
    let mut keys = random.choose_multiple(choices.iter().copied(), count);
    random.shuffle(&mut keys);
    keys
}

fn scalar(random: &mut Rng) -> String {
    match random.u8(..8) {
        0 => pick(random, &["true", "false", "null", "[]", "{}"]).to_owned(),
        1 | 2 => pick(random, &NUMBERS).to_owned(),
        _ => json!(pick(random, &TEXTS)).to_string(),
    }
}

fn json_map(random: &mut Rng, depth: usize) -> String {
    let mut members = Vec::new();
    for key in keys(random, &KEYS) {
        let value = match random.usize(..4 + 3 * depth) {
            0 if depth < 3 => json_map(random, depth + 1),
            1 if depth < 3 => format!("[{}, [{}], {}]", scalar(random), scalar(random), json_map(random, depth + 2)),
            _ => scalar(random),
        };
        members.push(format!("{}: {value}", json!(key)));
    }
    format!("{{{}}}", members.join(", "))
}

fn yaml_map(random: &mut Rng, depth: usize) -> String {
    let indent = "  ".repeat(depth);
    let mut text = String::new();
    for key in keys(random, &KEYS) {
        if random.u8(..4) == 0 {
            text += &format!("{indent}# a note\n");
        }
        let value = match random.usize(..6 + 3 * depth) {
            0 if depth < 3 => format!("\n{}", yaml_map(random, depth + 1).trim_end()),
            1 => format!("\n{indent}- {}\n{indent}# a note\n{indent}- {}", scalar(random), json_map(random, 2)),
            2 => format!(" {}", pick(random, &ONLY_IN_YAML)),
            _ => format!(" {}", scalar(random)),
        };
        text += &format!("{indent}{}:{value}\n", json!(key));
    }
    text
}

fn lines(random: &mut Rng, values: &[&str]) -> String {
    let names = keys(random, &["password", "host_unencrypted", "pin_enc", "Port", "token", "data"]);
    names
        .into_iter()
        .map(|name| format!("{}{name}={}\n", pick(random, &["", "", "# a note\n", "\n"]), pick(random, values)))
        .collect()
}

fn document(random: &mut Rng, format: &str) -> String {
    match format {
        "json" => json_map(random, 0),
        "yaml" => yaml_map(random, 0),
        "env" => {
            let values = ["", "x", "1", "\"a b\"", "'it # is'", "a=b==", "x # why", "\"two\\nlines\"", "é", "C:\\new"];
            format!("{}export LAST=1\n", lines(random, &values))
        }
        "ini" => {
            let values =
                ["", "x", "1", "\"a b\"", "`a;b`", "a=b", "x ; why", "\"\"\"two\nlines\"\"\"", "é", "\" padded \""];
            ["", "[db]\n", "[other_unencrypted]\n"].map(|header| format!("{header}{}", lines(random, &values))).concat()
        }
        _ => format!("password = {}\n[db]\nport = {}\n", json!(pick(random, &TEXTS)), random.u16(..)),
    }
}

/// JSON has no word for infinity, and sops's integers and floats are told apart only by their digits.
fn comparable(value: &Value) -> Json {
    match value.view() {
        View::Map(map) => map.iter().map(|(key, child)| (key.to_owned(), comparable(child))).collect(),
        View::List(items) => items.iter().map(comparable).collect(),
        View::Integer(number) => json!({ "number": number.to_string() }),
        View::Float(number) => json!({ "number": number.to_string() }),
        View::String(text) => text.into(),
        View::Bool(flag) => flag.into(),
        View::Null => Json::Null,
    }
}

fn secrets(value: &Value) -> usize {
    let is_scalar = !matches!(value.view(), View::Map(_) | View::List(_));
    usize::from(is_scalar && value.contains_secret()) + value.children().map(secrets).sum::<usize>()
}

#[tokio::test]
async fn we_read_what_sops_decrypts() {
    let here = with_keys();
    let formats = Formats::default();
    let [first, second, third] = ["first", "second", "third"].map(|name| here.read(format!("{name}.pub")));
    let cases = std::env::var("PROPTEST_CASES").map_or(100, |count| count.parse().unwrap());
    for seed in 0..cases {
        let random = &mut Rng::with_seed(seed);
        let format = ["yaml", "json", "env", "ini", "yaml", "json", "toml"][seed as usize % 7];
        let selector = pick(
            random,
            &SELECTORS[..if format == "yaml" {
                8
            } else if format == "toml" {
                1
            } else {
                6
            }],
        );
        let groups = match random.u8(..4) {
            0 => format!("[{{age: [{third}]}}, {{age: [{first}]}}, {{age: [{second}]}}]\n  shamir_threshold: 2"),
            _ => format!("[{{age: [{third}, {first}]}}]"),
        };
        let rule = format!("- key_groups: {groups}\n  mac_only_encrypted: {}\n  {selector}\n", random.u8(..4) == 0);
        here.write(".sops.yaml", format!("creation_rules:\n{rule}"));
        let name = format!("app.{format}");
        let plain = document(random, format);
        here.write(&name, &plain);
        let as_json = if format == "ini" { "--output-type json" } else { "" };
        let theirs = here.shell(&format!("sops -e -i {name}; SOPS_AGE_KEY_FILE=two.key sops -d {as_json} {name}")).ok();
        let mut theirs = formats.parse(if format == "ini" { "json" } else { format }, theirs.as_bytes()).unwrap();
        if let Some(first_section) = theirs.as_map_mut().unwrap().remove("DEFAULT") {
            for (key, value) in first_section.as_map().unwrap().iter() {
                theirs.as_map_mut().unwrap().insert(key, value.clone());
            }
        }

        let stored = here.read(&name);
        let source = File::new(here.path(&name)).keyring(here.path("two.key"));
        let config = builder().case(Case::Sensitive).add_source(source).load().await;
        let ours = config.unwrap_or_else(|error| panic!("seed {seed}: {error}\n{plain}\n{stored}")).snapshot();
        assert_eq!(comparable(ours.root()), comparable(&theirs), "seed {seed}\n{plain}\n{stored}");
        let encrypted = stored.matches("ENC[").count() - stored.matches("type:comment]").count() - 1;
        assert_eq!(secrets(ours.root()), if format == "toml" { 2 } else { encrypted }, "seed {seed}\n{stored}");
    }
}
