//! Writing files.

use std::time::Duration;

use keystrata::{Config, ErrorKind, Level, Scope};
use keystrata_test_support::{Workspace, builder, layered, refused, until, variables};
use serde_json::{Value as Json, json};

fn saved(name: &str, original: &str, path: &str, value: Json) -> keystrata::Result<String> {
    let here = Workspace::default();
    let config = builder().add_file(here.write(name, original)).load_blocking()?;
    config.set(path, value)?;
    config.save(here.path(name)).map(|_| here.read(name)).inspect_err(|_| assert_eq!(here.read(name), original))
}

/// A file's name and text, a path and the value that it is set to, and the text that the save replaces, and with what.
type Edit<'a> = (&'a str, &'a str, &'a str, Json, &'a str, &'a str);

fn assert_edits<'a>(cases: impl IntoIterator<Item = Edit<'a>>) {
    for (name, original, path, value, old, new) in cases {
        assert_eq!(saved(name, original, path, value), Ok(original.replacen(old, new, 1)), "{name}: {path}");
    }
}

#[test]
fn a_save_touches_only_its_change() {
    let yaml = "# top\nb: 1 # why\ndb:\n  # the host\n  host: 'h'\n  text: |\n    x\n  none:\nlist:\n  - a # first\n  - {k: 1}\n# end\n";
    let toml = "# top\nb = 1 # why\n\n[db] # table\nhost = 'h'\n\n[[s]]\nk = 1 # one\n";
    let cases = [
        ("a.yaml", yaml, "b", json!(2), "b: 1", "b: 2"),
        ("a.yaml", yaml, "DB.HOST", json!("no"), "'h'", "'no'"),
        ("a.yaml", yaml, "db.text", json!("y"), "|\n    x", "\"y\""),
        ("a.yaml", yaml, "db.none", json!(1), "none:", "none: 1"),
        ("a.yaml", yaml, "db.pool.max", json!(3), "  none:\n", "  none:\n  pool:\n    max: 3\n"),
        ("a.yaml", yaml, "list.0", json!("z"), "- a", "- z"),
        ("a.yaml", yaml, "list.1.j", json!(2), "{k: 1}", "{k: 1, j: 2}"),
        ("a.yaml", yaml, "list.2", json!("z"), "{k: 1}\n", "{k: 1}\n  - z\n"),
        ("a.yaml", yaml, "new", json!(true), "# end", "new: true\n# end"),
        ("a.yaml", "\u{feff}é: 1 # é\r\nb: 2\r\n", "b", json!(3), "b: 2", "b: 3"),
        ("a.yaml", "# only\n", "a", json!(1), "\n", "\na: 1\n"),
        ("a.toml", toml, "b", json!(2), "b = 1", "b = 2"),
        ("a.toml", toml, "db.port", json!(5), "'h'\n", "'h'\nport = 5\n"),
        ("a.toml", toml, "s.0.k", json!(2), "k = 1", "k = 2"),
        ("a.json", "{\n  \"z\": 1.50,\n  \"a\": 1\n}\n", "a", json!(2), "\"a\": 1", "\"a\": 2"),
        ("a.ini", "; top\n[db]\nhost = h ; why\n[x]\n", "db.port", json!(5), "[x]", "port = 5\n[x]"),
        ("a.ini", "[db]\nhost = h ; why\n", "db.host", json!("g"), "= h", "= g"),
        ("a.properties", "# top\ndb.host : h\n", "db.host", json!("é"), ": h", ": \\u00e9"),
        ("a.env", "# top\nexport A=1 # why\n", "a", json!("x y"), "=1", "='x y'"),
    ];
    assert_edits(cases);
}

#[test]
fn a_save_that_would_change_another_value_too_is_refused() {
    refused(saved("a.yaml", "a: &x {k: 1}\nb: *x\n", "a.k", json!(2)), ErrorKind::Unsupported, &["anchors"]);
    refused(saved("a.conf", "a = 1\nb = ${a}\n", "a", json!(2)), ErrorKind::Unsupported, &["substitutions"]);
}

#[test]
fn a_save_keeps_the_type_of_a_date() {
    let plist = "<plist><dict><key>d</key><date>2030-01-02T03:04:05Z</date></dict></plist>";
    let cases = [
        ("a.toml", "d = 2030-01-02 # why\n", "d", json!("2031-05-06"), "2030-01-02", "2031-05-06"),
        ("a.toml", "t = {d = [07:32:00]}\n", "t.d.0", json!("08:00:00"), "07:32", "08:00"),
        ("a.toml", "d = 2030-01-02\n", "d", json!("never"), "2030-01-02", "\"never\""),
        ("a.toml", "d = '2030-01-02'\n", "d", json!("2031-05-06"), "'2030-01-02'", "\"2031-05-06\""),
        ("a.yaml", "d: 2030-01-02\n", "d", json!("2031-05-06"), "2030-01-02", "2031-05-06"),
        ("a.plist", plist, "d", json!("2031-01-02T03:04:05Z"), "2030", "2031"),
    ];
    assert_edits(cases);
}

#[test]
fn a_save_keeps_unusual_yaml_valid() {
    // These were found by fuzzing.
    let cases = [
        ("a.yaml", "t: {a, : 1}", "t.b", json!(2), "}", ", b: 2}"),
        ("a.yaml", "t: # why\nz: 1\n", "t", json!(2), "t:", "t: 2"),
        ("a.yaml", "t: |+\n  x\n\n", "z", json!(1), "\n\n", "\n\nz: 1\n"),
    ];
    assert_edits(cases);
}

#[test]
fn a_saved_value_is_written_as_its_neighbours_are() {
    let git = "[remote \"o\"]\n\turl = a\n";
    let cases = [
        ("a.yaml", "t: | # why\n  x\nz: 1\n", "t", json!("a\nb\n"), "  x\n", "  a\n  b\n"),
        ("a.json", "{\"a\":1}", "b", json!(2), "}", ",\"b\":2}"),
        ("a.json", "{\n\t\"a\": 1\n}", "b", json!([2]), "1\n", "1,\n\t\"b\": [\n\t\t2\n\t]\n"),
        ("a.hcl", "db {\n  a = 1 # why\n}\n", "db.b", json!(2), "}", "  b = 2\n}"),
        ("a.xml", "<r>\n\t<a>1</a>\n</r>", "b", json!(2), "</r>", "\t<b>2</b>\n</r>"),
        ("a.xml", "<r><db a='1'/></r>", "db.b", json!("it's"), "'1'", "'1' b='it&apos;s'"),
        ("a.ini", "[s]\nsession.name=a\n", "s.session.path", json!("b"), "=a\n", "=a\nsession.path=b\n"),
        ("a.ini", "[s]\n\te = \"a\"\n", "s.e", json!(["b", "c"]), "\"a\"\n", "\"b\"\n\te = c\n"),
        ("a.ini", "[s]\nrun=sh -c \"a ; b\" # why\n", "s.run", json!("c"), "sh -c \"a ; b\"", "c"),
        ("a.ini", git, "remote.my_fork.url", json!("a#b"), "= a\n", "= a\n\n[remote \"my_fork\"]\n\turl = \"a#b\"\n"),
        ("a.ini", git, "remote.o.url", json!("say \"x\""), "= a", "= \"say \\\"x\\\"\""),
        ("a.ini", "[PHP]\np = old\n", "PHP.p", json!("it's;"), "old", "\"it's;\""),
        ("a.ini", "[PHP]\np = old\n", "PHP.session.name", json!("s"), "old\n", "old\nsession.name = s\n"),
        ("a.ini", "[PHP]\n[Date]\n;x\n", "Date.date.timezone", json!("UTC"), ";x", "date.timezone = UTC\n;x"),
        ("a.ini", "[PHP]\n", "opcache.opcache.enable", json!(1), "\n", "\n\n[opcache]\nopcache.enable = 1\n"),
        ("a.ini", "[metadata]\nname = x\n", "metadata.n", json!(["c", "d"]), "x\n", "x\nn =\n    c\n    d\n"),
        ("a.ini", "[profile a]\nr = eu\n", "profile a.ec2.q", json!(1), "eu\n", "eu\nec2 =\n  q = 1\n"),
        ("a.ini", "[o]\nr =\n    a\n    b\n", "o.n", json!(["c", "d"]), "b\n", "b\nn =\n    c\n    d\n"),
        ("a.properties", "l[0]=x\nl[1]=y\nz=1\n", "l", json!(["a"]), "x\nl[1]=y", "a"),
        ("a.properties", "l[0]=x\n", "l.1", json!("y"), "x\n", "x\nl[1]=y\n"),
        ("a.properties", "b=1\\\n", "c", json!(2), "\\\n", "\\\n\nc=2\n"),
        ("a.conf", "p = 1\np = ${?PORT}\n", "p", json!(2), "1", "2"),
        ("a.hcl", "s { n = 1, p = 1 }", "s.q", json!(2), " }", ", q = 2 }"),
        ("a.xml", "<r n='1'><n>2</n></r>", "n", json!(3), "2", "3"),
        ("a.xml", "<r n='1'><n>2</n></r>", "@n", json!(3), "1", "3"),
        ("a.ini", "[s]\nbare # why\n", "s.bare", json!(false), "bare", "bare = false"),
    ];
    assert_edits(cases);
}

#[test]
fn a_line_break_is_refused_in_a_list_or_map_that_goes_into_an_aws_group() {
    let aws = "[profile a]\ns3 =\n  most = 20\nregion = eu\n[profile a.s3]\nown = 1\n";
    for (path, value, named) in [
        ("profile a.s3.most", json!(["1", "a=1\nb=2"]), "s3.most"),
        ("profile a.region", json!({ "new": "one\ntwo" }), "region.new"),
    ] {
        refused(saved("a.ini", aws, path, value), ErrorKind::Unsupported, &[named, "line break", "AWS"]);
    }
}

/// The bytes of a file after `a` is saved in it with letters from within Latin-1 and from beyond it.
fn saved_beyond_ascii(here: &Workspace, name: &str, before: &[u8]) -> Vec<u8> {
    let config = builder().add_file(here.write(name, before)).load_blocking().unwrap();
    config.set("a", "öЖ").unwrap();
    config.save(here.path(name)).unwrap();
    std::fs::read(here.path(name)).unwrap()
}

#[test]
fn a_save_keeps_a_legacy_encoding() {
    let here = Workspace::default();
    let xml =
        |value: &[u8]| [b"<?xml version='1.0' encoding='ISO-8859-1'?><r z='\xe9'><a>", value, b"</a></r>"].concat();
    for (name, before, after) in [
        ("a.properties", b"# \xe9\na=1\n".to_vec(), b"# \xe9\na=\\u00f6\\u0416\n".to_vec()),
        ("a.xml", xml(b"1"), xml(b"&#246;&#1046;")),
    ] {
        assert_eq!(saved_beyond_ascii(&here, name, &before), after, "{name}");
    }
}

#[test]
fn a_save_keeps_an_include() {
    let here = Workspace::default();
    here.write("other.conf", "b = 1");
    let after = saved_beyond_ascii(&here, "a.conf", b"include \"other\"\na = 1\nc = ${b}\n");
    assert_eq!(after, "include \"other\"\na = \"öЖ\"\nc = ${b}\n".as_bytes());
}

#[test]
fn neither_variables_nor_secrets_are_saved() {
    let here = Workspace::default();
    let file = here.write("app.yaml", "name: x\n");
    let source =
        builder().environment(variables(&[("APP_SECRET", "s"), ("APP_PASS", "p")])).add_env("APP").mark_secret("pass");
    let config = source.add_file(&file).set_override("fixed", 1).load_blocking().unwrap();
    config.set("theme", "dark").unwrap();
    config.set("pass", "changed").unwrap();
    assert_eq!(config.save(&file).unwrap().withheld, ["pass".parse().unwrap()]);
    assert_eq!(here.read("app.yaml"), "name: x\ntheme: dark\n");
}

#[test]
fn a_saved_value_that_is_unset_leaves_the_file() {
    let here = Workspace::default();
    let file = here.write("app.yaml", "name: x\n");
    let config = builder().add_file(&file).load_blocking().unwrap();
    config.set("theme", "dark").unwrap();
    config.save(&file).unwrap();
    assert_eq!(here.read("app.yaml"), "name: x\ntheme: dark\n");

    config.unset("theme").unwrap();
    config.save(&file).unwrap();
    assert_eq!(here.read("app.yaml"), "name: x\n");
}

fn three_layers() -> Config {
    layered(&["{a: 1, db: {pass: hunter2}}", "b: 2"])
        .set_default("c", 3)
        .mark_secret("db.pass")
        .load_blocking()
        .unwrap()
}

#[track_caller]
fn assert_no_temporary_file(here: &Workspace) {
    assert_eq!(here.path("").read_dir().unwrap().count(), 1, "no temporary file is left");
}

#[test]
fn the_merged_tree_is_written_without_its_secrets() {
    let here = Workspace::default();
    assert_eq!(three_layers().write_new(here.path("out.toml"), &Scope::Merged).unwrap().withheld.len(), 1);
    assert_eq!(here.read("out.toml"), "c = 3\na = 1\nb = 2\n");
    assert_no_temporary_file(&here);
}

#[test]
fn a_new_file_is_not_written_over_an_old_one() {
    let here = Workspace::default();
    let file = here.write("out.toml", "old = 1\n");
    refused(three_layers().write_new(file, &Scope::Level(Level::DEFAULT)), ErrorKind::Conflict, &["out.toml"]);
    assert_no_temporary_file(&here);
}

#[test]
fn one_layer_is_written_in_place_of_the_whole_file() {
    let here = Workspace::default();
    let file = here.write("out.toml", "old = 1\n");
    for (scope, wanted) in [(Scope::Level(Level::DEFAULT), "c = 3\n"), (Scope::Source("1.yaml".into()), "b = 2\n")] {
        three_layers().write(&file, &scope).unwrap();
        assert_eq!(here.read("out.toml"), wanted);
    }
    assert_no_temporary_file(&here);
}

#[tokio::test]
async fn sets_are_persisted_no_more_often_than_asked() {
    let here = Workspace::default();
    let config = builder().add_file(here.write("app.toml", "n = 0\n")).load().await.unwrap();
    let persisting = config.persist(here.path("app.toml"), Duration::from_secs(3600)).unwrap();
    config.set("n", 1).unwrap();
    until("the first save", || here.read("app.toml") == "n = 1\n").await;
    (2..=300).for_each(|number| config.set("n", number).unwrap());
    assert_eq!(here.read("app.toml"), "n = 1\n");
    persisting.finish().unwrap();
    assert_eq!(here.read("app.toml"), "n = 300\n");
}
