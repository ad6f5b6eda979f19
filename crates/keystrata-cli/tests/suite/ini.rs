//! Edits of INI that belongs to another tool, above all AWS's, which has to read the result as well.

use keystrata_integration_tests::{Output, Workspace};

/// What the command said, and the document afterwards.
fn edited(original: &str, verb: &str, arguments: &str) -> (Output, String) {
    let here = Workspace::default();
    here.write("store/c.ini", original);
    let output = here.keystrata(&format!("--backend dir --endpoint store --plaintext {verb} c.ini --path {arguments}"));
    (output, here.read("store/c.ini"))
}

#[track_caller]
fn sets(original: &str, path: &str, wanted: &str) {
    let (output, after) = edited(original, "set", &format!("'{path}' --value 9"));
    assert_eq!((output.code, output.stderr.as_str(), after.as_str()), (0, "", wanted));
}

#[test]
fn a_new_group_is_no_section() {
    for (original, path, added) in [
        ("[profile a]\nr = eu\n", "profile a.ec2.q", "ec2 =\n  q = 9\n"),
        ("[profile a]\n", "profile a.ec2.q", "ec2 =\n  q = 9\n"),
        ("[profile john.doe]\nr = eu\n", "profile john.doe.ec2.q", "ec2 =\n  q = 9\n"),
        ("[services a]\n", "services a.sqs.q", "sqs =\n  q = 9\n"),
        ("[default]\nregion = eu\n", "default.s3.q", "s3 =\n  q = 9\n"),
        ("[default]\noutput = json\n", "default.s3.q", "s3 =\n  q = 9\n"),
        ("[default]\naws_access_key_id = X\n", "default.s3.q", "s3 =\n  q = 9\n"),
        ("[profile a]\nr = eu\n", "services b.sqs.q", "\n[services b]\nsqs =\n  q = 9\n"),
        ("[profile a]\nr = eu\n", "default.ec2.q", "\n[default]\nec2 =\n  q = 9\n"),
        ("[profile a]\nr = eu\n", "profile b.s3.q", "\n[profile b]\ns3 =\n  q = 9\n"),
        ("[profile a]\r\nr = eu", "profile b.s3.q", "\r\n\r\n[profile b]\r\ns3 =\r\n  q = 9"),
    ] {
        sets(original, path, &format!("{original}{added}"));
    }
    sets("[default]\n s3 =\n   m = 2\n", "default.ec2.q", "[default]\n ec2 =\n   q = 9\n s3 =\n   m = 2\n");
}

#[test]
fn what_is_not_plainly_a_group_is_a_section() {
    sets("[profile a]\nr = 1\n", "profile john.doe.r", "[profile a]\nr = 1\n\n[profile john.doe]\nr = 9\n");
    sets("[default]\nr = 1\n", "default.db.port", "[default]\nr = 1\n\n[default.db]\nport = 9\n");
}

#[test]
fn a_first_key_is_as_deep_as_what_follows_it() {
    sets("[profile a]\n  s3 =\n    m = 1\n", "profile a.r", "[profile a]\n  r = 9\n  s3 =\n    m = 1\n");
    sets("[profile a]\n\ts3 =\n\t\tm = 1", "profile a.r", "[profile a]\n\tr = 9\n\ts3 =\n\t\tm = 1");
    sets("[a]\n  [b]\n  r = 1\n", "a.r", "[a]\n  r = 9\n  [b]\n  r = 1\n");
}

#[test]
fn a_group_goes_with_its_last_member() {
    for (members, left) in [("  m = 1\n", ""), ("  m = 1\n  n = 2\n", "s3 =\n  n = 2\n")] {
        let (output, after) = edited(&format!("[default]\ns3 =\n{members}r = 1\n"), "delete", "default.s3.m");
        assert_eq!((output.code, after), (0, format!("[default]\n{left}r = 1\n")));
    }
}

#[test]
fn an_empty_group_can_be_filled() {
    let (output, after) = edited("[profile a]\ns3 =\nr = 1\n", "set", "'profile a.s3.q' --value 9 --force");
    assert_eq!((output.code, after.as_str()), (0, "[profile a]\ns3 =\n  q = 9\nr = 1\n"));
}

const WITH_GROUP: &str = "[profile a]\ns3 =\n  most = 20\nregion = eu\n[profile a.s3]\nown = 1\n";
const TWO_LINES: &str = r"$'one\ntwo'";

#[test]
fn lines_that_do_not_fit_are_refused_for_that_reason() {
    let in_group = "a line break within one of AWS's groups";
    for (path, value, reason) in [
        ("s3.most", TWO_LINES, in_group),
        ("ec2.new", TWO_LINES, in_group),
        ("ec2", r#"'{"k": 1, "new": "one\ntwo"}'"#, in_group),
        ("region", r"$'a=1\nb=2'", "where they make one of AWS's groups"),
    ] {
        let (output, after) = edited(WITH_GROUP, "set", &format!("'profile a.{path}' --value {value}"));
        assert!(output.fails(1, reason).contains(path) && after == WITH_GROUP);
    }
}

#[test]
fn lines_outside_a_group_are_indented_under_their_key() {
    for (path, old) in [("region", " eu"), ("s3.own", " 1")] {
        let (_, after) = edited(WITH_GROUP, "set", &format!("'profile a.{path}' --value {TWO_LINES}"));
        assert_eq!(after, WITH_GROUP.replacen(old, "\n    one\n    two", 1));
    }
}

#[test]
fn quotes_that_aws_would_keep_get_a_warning() {
    let (output, after) = edited("[profile a]\nr = 1\n", "set", "'profile a.r' --value 'x #y'");
    assert!(output.stderr.contains("needs quotes") && after.ends_with("r = \"x #y\"\n"), "{output:?}");
}

#[test]
fn a_key_that_git_would_refuse_gets_a_warning() {
    let git = "[user]\n\tname = a\n";
    edited(git, "set", "user.my_key --value 9").0.fails(0, "git refuses");
    sets(git, "user.my-key", "[user]\n\tname = a\n\tmy-key = 9\n");
}
