//! INI, as each family of tools writes it.

use serde_json::{Value as Json, json};

use crate::document::{load, parsed};

#[track_caller]
fn reads(text: &str, wanted: &Json) {
    assert_eq!(&parsed("ini", &format!("[s]\n{text}"))["s"], wanted, "{text}");
}

#[test]
fn python_continues_a_value_on_deeper_lines() {
    reads("needs =\n    alpha>=2.0\n    beta==1\nnext = 1", &json!({ "needs": "alpha>=2.0\nbeta==1", "next": "1" }));
    reads("a = x\n  y\n\n  # why\n  z ; python<\"3\"\n\nb = 1", &json!({ "a": "x\ny\n\nz ; python<\"3\"", "b": "1" }));
    reads("scripts =\n\ttool = pkg:main", &json!({ "scripts": "tool = pkg:main" }));
    reads("setenv = A=1\n  B=2", &json!({ "setenv": "A=1\nB=2" }));
    reads("deps = a\n  b==1", &json!({ "deps": "a\nb==1" }));
    reads("deps = a\n  py3: b", &json!({ "deps": "a\npy3: b" }));
    reads("json:\n  [1, 2]", &json!({ "json": "[1, 2]" }));
    reads("run =\n  a \\\n    b", &json!({ "run": "a \\\nb" }));
}

#[test]
fn a_value_of_several_lines_also_reads_as_a_list() {
    let list = load("a.ini", "a =\n  x>=1,<2\n\n  y,").unwrap().get::<Vec<String>>("a");
    assert_eq!(list.unwrap(), ["x>=1,<2", "y"]);
}

#[test]
fn indented_keys_stay_keys() {
    let two = json!({ "a": "1", "b": "2" });
    for text in ["\ta = 1\n\tb = 2", "\ta = 1\n    b = 2", "a = 1\n  b = 2", "    a = 1\n  b = 2"] {
        reads(text, &two);
    }
    reads("\ta =\n\tb = 2", &json!({ "a": "", "b": "2" }));
}

#[test]
fn an_indented_header_starts_a_section() {
    assert_eq!(parsed("ini", "a = 1\n  [t]\n  b = 2"), json!({ "a": "1", "t": { "b": "2" } }));
}

#[test]
fn a_backslash_joins_lines() {
    reads("run=/bin/x \\\n# why\n  --a=1 \\\nB=2\nnext=1", &json!({ "run": "/bin/x --a=1 B=2", "next": "1" }));
    reads("run=\\\n  A=1", &json!({ "run": "A=1" }));
    reads("lg = \"log \\\n\t--all\" ; why", &json!({ "lg": "log --all" }));
    reads("a=x,\\\ny,z", &json!({ "a": "x,y,z" }));
}

#[test]
fn a_backslash_that_ends_a_path_joins_nothing() {
    reads(
        "dir=C:\\data\\\nb=2\nc=D:\\\nbare\nd=\\",
        &json!({ "dir": "C:\\data\\", "b": "2", "c": "D:\\", "bare": "true", "d": "\\" }),
    );
    reads("dir=C:\\data\\\n  b=2", &json!({ "dir": "C:\\data\\", "b": "2" }));
}

#[test]
fn a_repeated_key_is_a_list() {
    reads("extension=curl\nx=1\nextension=gd", &json!({ "extension": ["curl", "gd"], "x": "1" }));
    reads("a=1\n[t]\n[s]\na=2\na[]=3", &json!({ "a": ["1", "2", "3"] }));
}

#[test]
fn an_empty_value_starts_a_list_anew() {
    reads("run=old\nrun=\nrun=new", &json!({ "run": "new" }));
}

#[test]
fn a_bare_key_is_true() {
    reads(
        "skip-name-resolve # note: why\nquick ; a=b\nquick",
        &json!({ "skip-name-resolve": "true", "quick": "true" }),
    );
}

#[test]
fn an_include_is_passed_over() {
    reads("!includedir /etc/mysql/conf.d/\na=1", &json!({ "a": "1" }));
}

#[test]
fn comment_marks_and_quotes_are_told_from_text() {
    for (written, wanted) in [
        ("#!x9", "#!x9"),
        ("##a # why", "##a"),
        ("# note", ""),
        ("## note", ""),
        (";note", ""),
        ("a#b;c", "a#b;c"),
        ("sh -c 'a ; b' --x=\"# c\" ; why", "sh -c 'a ; b' --x=\"# c\""),
        ("it's 5\" ; it's 6\"", "it's 5\""),
        (r#""say \"x\" \\" ; why"#, r#"say "x" \"#),
        (r#""C:\new\""#, r"C:\new\"),
        ("\"one\ntwo words\"", "one\ntwo words"),
    ] {
        reads(&format!("k = {written}\nz = 1"), &json!({ "k": wanted, "z": "1" }));
    }
}

#[test]
fn quotes_do_not_span_lines_that_could_be_keys() {
    reads("a = \"x\nb = y\"", &json!({ "a": "\"x", "b": "y\"" }));
}

#[test]
fn a_header_may_hold_brackets() {
    assert_eq!(parsed("ini", "[*x[ch]] # why\na = 1"), json!({ "*x[ch]": { "a": "1" } }));
}

#[test]
fn aws_groups_its_settings() {
    assert_eq!(
        parsed("ini", "[profile dev]\ns3 =\n  most = 20\n  size = 1MB\nregion = eu"),
        json!({ "profile dev": { "s3": { "most": "20", "size": "1MB" }, "region": "eu" } })
    );
}
