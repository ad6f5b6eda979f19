//! A document past a limit is refused by that limit's name.

use keystrata_core::{ErrorKind, Limits};
use keystrata_test_support::refused;

use crate::document::load_within;

#[test]
fn nesting_is_bounded_in_every_format() {
    let shapes = [
        ("a.json", "", "{\"a\":", "1", "}", ""),
        ("a.json5", "", "{a:", "1", "}", ""),
        ("a.yaml", "", "{a: ", "1", "}", ""),
        ("a.toml", "", "a.", "a = 1", "", ""),
        ("a.toml", "a = ", "[", "1", "]", ""),
        ("a.hcl", "a = ", "[", "1", "]", ""),
        ("a.hcl", "", "a {\n", "", "}\n", ""),
        ("a.ini", "", "a.", "a = 1", "", ""),
        ("a.properties", "", "a.", "a = 1", "", ""),
        ("a.xml", "", "<a>", "1", "</a>", ""),
        ("a.conf", "", "a {", "", "}", ""),
        ("a.conf", "", "a.", "a = 1", "", ""),
        ("a.plist", "<plist>", "<dict><key>a</key>", "<true/>", "</dict>", "</plist>"),
    ];
    for (name, start, open, middle, close, end) in shapes {
        let nested = |depth| [start, &open.repeat(depth), middle, &close.repeat(depth), end].concat();
        load_within(name, nested(if name == "a.toml" { 60 } else { 126 }), Limits::default()).unwrap();
        for depth in [130, 50_000] {
            refused(load_within(name, nested(depth), Limits::default()), ErrorKind::Limit, &[name, "max_depth"]);
        }
    }
}

#[test]
fn json_nests_as_deeply_as_the_limit_allows() {
    let json = |depth| format!("{}1{}", "{\"a\":".repeat(depth), "}".repeat(depth));
    for (depth, limits) in [(128, Limits::default()), (140, Limits::default().with_max_depth(140))] {
        let snapshot = load_within("a.json", json(depth), limits).unwrap();
        assert_eq!(snapshot.root().check_limits(&limits), Ok(depth + 1));
    }
}

#[test]
fn a_long_chain_of_hcl_operators_is_refused_without_recursion() {
    refused(
        load_within("a.hcl", format!("a = {}1", "-!".repeat(50_000)), Limits::default()),
        ErrorKind::Parse,
        &["not evaluated"],
    );
}

#[test]
fn expansion_is_bounded() {
    let chain = |first: &str, next: fn(usize) -> String| first.to_owned() + &(1..30).map(next).collect::<String>();
    let bombs = [
        (
            "a.yaml",
            chain("k0: &k0 [x]\n", |n| format!("k{n}: &k{n} [{}]\n", vec![format!("*k{}", n - 1); 9].join(", "))),
            "max_values",
        ),
        ("a.yaml", chain("k0: [x]\n", |n| format!("k{n}: ['${{k{0}}}', '${{k{0}}}']\n", n - 1)), "max_values"),
        ("a.yaml", chain("k0: xxxxxxxx\n", |n| format!("k{n}: ${{k{0}}}${{k{0}}}${{k{0}}}\n", n - 1)), "max_bytes"),
        ("a.conf", chain("k0 = [x]\n", |n| format!("k{n} = [${{k{0}}}, ${{k{0}}}]\n", n - 1)), "max_values"),
        ("a.json", format!("{{\"a\": [{}1]}}", "1,".repeat(20_000)), "max_values"),
        ("a.toml", format!("a = [{}1]", "1,".repeat(20_000)), "max_values"),
        ("a.yaml", "#".repeat(2 << 20), "max_bytes"),
    ];
    for (name, text, limit) in bombs {
        refused(
            load_within(name, text, Limits::default().with_max_values(10_000).with_max_bytes(1 << 20)),
            ErrorKind::Limit,
            &[name, limit],
        );
    }
}

/// The lines of a large block-style document are counted before it is parsed.
#[test]
fn yaml_text_that_looks_like_entries_is_not_counted() {
    let limits = Limits::default().with_max_values(100);
    let lookalikes = "   a: 1\n   - b\n".repeat(200);
    for text in [
        format!("k: |\n{lookalikes}"),
        format!("k:\n- >-\n{lookalikes}"),
        format!("k: \"x\n{lookalikes}  \""),
        format!("k:\n  'x\n{lookalikes}  '"),
        format!("k: &a !!str\n  |\n{lookalikes}"),
        format!("k: x\n{}", "  - y\n".repeat(200)),
        format!("k: 1\n{}", "# a: 1\n".repeat(200)),
    ] {
        assert_eq!(load_within("a.yaml", text, limits).unwrap().root().children().count(), 1);
    }
}

/// Makes YAML in which each of `count` keys holds three values.
fn yaml_entries(count: usize) -> String {
    (0..count).map(|n| format!("k{n}:\n  - a: 1\n")).collect()
}

#[test]
fn yaml_past_the_limit_is_refused_from_its_lines() {
    // The parser would stop at the first line, for another reason.
    let text = format!("x: [}}\n{}", yaml_entries(40));
    refused(load_within("a.yaml", text, Limits::default().with_max_values(100)), ErrorKind::Limit, &["max_values"]);
}

#[test]
fn yaml_just_at_the_limit_is_read() {
    let snapshot = load_within("a.yaml", yaml_entries(33), Limits::default().with_max_values(100)).unwrap();
    assert_eq!(snapshot.get::<u8>("k32.0.a"), Ok(1));
}
