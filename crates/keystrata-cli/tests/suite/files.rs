//! What the command says of a file that is not quite what it seems.

use keystrata_integration_tests::{Output, Workspace};

#[test]
fn a_line_that_is_passed_over_is_named_once_and_not_quoted() {
    let here = Workspace::default();
    for (name, text, words) in [
        ("a.env", "A=1\nhunter2\n", "a.env:2: a name without `=` sets nothing"),
        ("a.ini", "a=1\n!includedir /hunter2\n", "a.ini:2: an include is not followed"),
        ("a.yaml", "db:\n  password:\u{a0}hunter2\n", "a.yaml:2: a no-break space"),
        ("b.yaml", "db:\n\u{a0}\u{a0}password: hunter2\n", "b.yaml:2: a no-break space"),
        ("c.yaml", "spring.profiles.active: dev\n---\nspring.profiles: dev\n", "c.yaml:3: a document is left out"),
        (
            "d.yaml",
            "a: 1\n---\nspring.config.activate.on-cloud-platform: kubernetes\n",
            "d.yaml:3: a document for a cloud",
        ),
    ] {
        here.write(name, text);
        let output = here.keystrata(&format!("show --file {name}"));
        assert!(output.stderr.matches(words).count() == 1 && !output.stderr.contains("hunter2"), "{output:?}");
        output.ok();
    }
}

#[test]
fn ini_in_a_conf_file_is_told_the_flag_that_reads_it() {
    let here = Workspace::default();
    for text in ["# why\n[Manager]\n#LogLevel=info\n", "[Manager]\nLogLevel=info\n"] {
        here.write("system.conf", text);
        let said = here.keystrata("show --file system.conf").fails(1, "--format ini");
        assert!(said.contains("`.conf` means HOCON"), "{said}");
        here.keystrata("show --file system.conf --format ini").ok();
    }
}

const AWKWARD: &str = r#"{"plain": "it's", "odd": "a'b$c", "colour": "\u001b[0m"}"#;

#[test]
fn a_value_that_xml_cannot_hold_is_refused() {
    let here = Workspace::default();
    here.write("a.json", AWKWARD);
    here.keystrata("show --file a.json -o xml").fails(1, "`colour`");
}

#[test]
fn dotenv_that_others_would_misread_is_warned_of() {
    let here = Workspace::default();
    here.write("a.json", AWKWARD);
    let output = here.keystrata("show --file a.json -o dotenv");
    assert!(
        output.stderr.contains("ODD") && !output.stderr.contains("PLAIN") && !output.stderr.contains("b$c"),
        "{output:?}"
    );
    output.ok();
}

#[test]
fn an_encrypted_write_gives_the_reason_without_the_text() {
    let mut here = Workspace::with_keys();
    here.set("KEYSTRATA_BACKEND", "dir");
    here.set("KEYSTRATA_ENDPOINT", ".");
    for (text, reason) in [
        ("a: !hunter2 x", "a tag, which starts with `!`"),
        ("hunter2: 1\nhunter2: 2", "a key is given twice"),
        ("[hunter2]: 1", "a key must be a single value"),
        ("a: 1\n---\nhunter2", "not a map"),
        ("a: !!int hunter2", "does not fit its tag"),
    ] {
        here.write("draft.yaml", text);
        let said = here.keystrata("set a.yaml draft.yaml").fails(1, reason);
        assert!(!said.contains("hunter2"), "{said}");
    }
}

fn delete(here: &Workspace, arguments: &str) -> Output {
    here.keystrata(&format!("delete {arguments} --backend dir --endpoint . --plaintext"))
}

#[test]
fn removing_a_path_takes_each_of_its_lines() {
    let here = Workspace::default();
    here.write("a.properties", "l[0].k=x\nz=1\nl[1].k=y\n");
    delete(&here, "a.properties --path l").ok();
    assert_eq!(here.read("a.properties"), "z=1\n");
}

#[test]
fn a_path_that_comes_from_a_merge_key_is_not_removed() {
    let here = Workspace::default();
    here.write("a.yaml", "d: &d {a: 1, b: 2}\np:\n  <<: *d\n  c: 3\n");
    delete(&here, "a.yaml --path p.a").fails(1, "merge key");
}

#[test]
fn a_second_merge_key_is_warned_of_and_the_first_wins() {
    let here = Workspace::default();
    here.write("app.yaml", "a: &a {x: 1}\nb: &b {x: 2, y: 2}\nm:\n  <<: *a\n  <<: *b\n");
    here.keystrata("show m --file app.yaml").fails(0, "app.yaml:5: a map has `<<` again");
    assert_eq!(here.keystrata("show m --file app.yaml -o json").json(), serde_json::json!({ "x": 1, "y": 2 }));
}

#[test]
fn a_key_added_after_a_value_that_is_left_out_keeps_a_space() {
    let here = Workspace::default();
    here.write("store/app.yaml", "a: {b: 1, c: }\n");
    here.keystrata("set app.yaml --backend dir --endpoint store --plaintext --path a.d --value new").ok();
    assert_eq!(here.read("store/app.yaml"), "a: {b: 1, c: , d: new }\n");
}
