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
    let json = |depth| format!("{}1{}", "{\"a\":".repeat(depth), "}".repeat(depth));
    load_within("a.json", json(128), Limits::default()).unwrap();
    load_within("a.json", json(140), Limits::default().with_max_depth(140)).unwrap();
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
fn yaml_is_refused_from_its_lines_only_if_it_is_past_the_limit() {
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
        load_within("a.yaml", text, limits).unwrap();
    }
    // The parser would stop at the first line, for another reason.
    let entries = |count| (0..count).map(|n| format!("k{n}:\n  - a: 1\n")).collect::<String>();
    refused(load_within("a.yaml", format!("x: [}}\n{}", entries(40)), limits), ErrorKind::Limit, &["max_values"]);
    load_within("a.yaml", entries(33), limits).unwrap();
}
