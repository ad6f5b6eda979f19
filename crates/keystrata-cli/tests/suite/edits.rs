//! `edit`, `diff`, and `set` for scripts.

use keystrata_integration_tests::{Kind, Server, Workspace, fixture};
use serde_json::json;

use crate::drafts::{edit, leftovers};

async fn with_document(flags: &str) -> (Server, Workspace) {
    let server = Server::start(Kind::Dir).await;
    let here = Workspace::on(&server);
    here.store(&format!("app.yaml {flags}"), "# note\nport: 1\npass: canary\n");
    (server, here)
}

#[tokio::test]
async fn an_edit_uses_a_private_file_that_is_removed() {
    let (_server, here) = with_document("").await;
    edit(&here, "stat -c %a \"$1\" \"${1%/*}\" > modes; sed -i s/1/2/ \"$1\"", "").ok();
    assert_eq!(
        (here.read("modes").as_str(), here.keystrata("get --raw app.yaml").ok().as_str()),
        ("600\n700\n", "# note\nport: 2\npass: canary\n")
    );
    assert_eq!(leftovers(&here), "");
}

#[tokio::test]
async fn an_editor_that_changes_nothing_leaves_nothing() {
    let (_server, here) = with_document("").await;
    assert_eq!(edit(&here, "true", "--output json").json()["changed"], false);
    assert_eq!(leftovers(&here), "");
}

#[tokio::test]
async fn an_editor_that_fails_leaves_nothing() {
    let (_server, here) = with_document("").await;
    edit(&here, "exit 3", "").fails(1, "nothing was stored");
    assert_eq!(leftovers(&here), "");
}

#[tokio::test]
async fn an_edit_that_is_stopped_leaves_nothing() {
    let (_server, here) = with_document("").await;
    here.write("editor", "echo editing; exec sleep 60");
    let mut interrupted = here.start("env EDITOR='exec sh editor' keystrata edit app.yaml");
    interrupted.says("editing").await;
    interrupted.process.signal(nix::sys::signal::Signal::SIGTERM);
    assert_eq!(interrupted.ends().await, 1);
    assert_eq!(leftovers(&here), "");
}

#[tokio::test]
async fn a_refused_edit_is_kept_encrypted_and_can_be_resumed() {
    let (_server, here) = with_document("").await;
    let conflict = "echo 'mine: 1' >> \"$1\"; keystrata set app.yaml --path port --value 9";
    for (script, words, repair) in [
        ("echo 'mine: [1' >> \"$1\"", "not valid yaml", "sed -i 's/\\[//' \"$1\""),
        (conflict, "another writer changed `port`", "true"),
    ] {
        here.store("app.yaml", "port: 1\npass: canary\n");
        assert!(!edit(&here, script, "").fails(1, words).contains("canary"));
        let draft = leftovers(&here);
        assert!(draft.starts_with("keystrata-draft-") && !here.read(draft.trim()).contains("canary"), "{draft}");
        assert!(!here.keystrata("get app.yaml").ok().contains("mine"));
        edit(&here, repair, &format!("--resume {}", draft.trim())).ok();
        assert_eq!(
            (here.keystrata("show mine --secure-remote app.yaml --reveal").ok().as_str(), leftovers(&here).as_str()),
            ("1\n", "")
        );
    }
}

#[tokio::test]
async fn resuming_loses_no_newer_write() {
    let (_server, here) = with_document("--plaintext").await;
    edit(&here, "echo 'mine: [' >> \"$1\"", "--plaintext").fails(1, "--resume");
    here.keystrata("set app.yaml --plaintext --path port --value 9").ok();
    let repair = "sed -i 's/\\[/1/' \"$1\"";
    let resume = format!("--plaintext --resume {}", leftovers(&here).trim());
    edit(&here, repair, &format!("{resume} --if-revision 1")).fails(1, "it has changed");
    edit(&here, repair, &resume).ok();
    assert_eq!(here.keystrata("get app.yaml --plaintext --raw").ok(), "# note\nport: 9\npass: canary\nmine: 1\n");
}

#[tokio::test]
async fn resuming_leaves_the_users_own_file() {
    let (_server, here) = with_document("--plaintext").await;
    here.write("own.yaml", "own: 1\n");
    edit(&here, "true", "--plaintext --resume own.yaml").ok();
    assert_eq!(here.keystrata("get app.yaml --plaintext --raw").ok(), here.read("own.yaml"));
}

#[tokio::test]
async fn setting_a_path_does_not_destroy_its_parent() {
    let (_server, here) = with_document("").await;
    here.keystrata("set app.yaml --path hosts --value '[\"a\"]'").ok();
    here.keystrata("set app.yaml --path hosts.name --value x").fails(1, "would be lost");
    here.keystrata("set app.yaml --path port.http --value 2").fails(1, "would be lost");
    here.keystrata("set app.yaml --path hosts.0 --value b").ok();
    here.keystrata("set app.yaml --path port.http --value 2 --force").ok();
    assert_eq!(
        here.keystrata("show --secure-remote app.yaml --reveal --output json").json(),
        json!({ "port": { "http": 2 }, "pass": "canary", "hosts": ["b"] })
    );
}

#[tokio::test]
async fn no_edit_strips_a_signature_unasked() {
    let (_server, here) = with_document("--sign-with .secring.gpg").await;
    edit(&here, "touch opened", "").fails(1, "--sign-with");
    assert!(!here.path("opened").exists());
    here.keystrata("set app.yaml --path port --value 2").fails(1, "--sign-with");
    here.keystrata("set app.yaml --path port --value 2 --sign-with .secring.gpg").ok();
    here.keystrata("get app.yaml --trusted-signers .pubring.gpg").ok();
}

#[tokio::test]
async fn create_refuses_a_key_that_exists() {
    let (_server, here) = with_document("").await;
    here.keystrata("set app.yaml --create --value 'a: 1'").fails(1, "already exists");
}

#[tokio::test]
async fn if_revision_writes_only_at_that_revision() {
    let (_server, here) = with_document("").await;
    let revision = here.keystrata("get app.yaml --output json").json()["revision"].clone();
    here.keystrata(&format!("set app.yaml --if-revision {revision} --path port --value 2")).ok();
    here.keystrata(&format!("set app.yaml --if-revision {revision} --value 'a: 1'")).fails(1, "not at revision");
    assert!(here.keystrata("get app.yaml").ok().starts_with("# note\nport: 2\npass: canary\n"));
}

#[tokio::test]
async fn a_piped_value_for_a_path_is_text() {
    let (_server, here) = with_document("").await;
    here.store("app.yaml --path pass", "1234\n");
    assert!(here.keystrata("get app.yaml").ok().starts_with("# note\nport: 1\npass: \"1234\"\n"));
}

#[tokio::test]
async fn paths_that_are_set_at_once_are_all_kept() {
    let (_server, here) = with_document("").await;
    here.shell("for n in 1 2 3 4 5 6; do keystrata set app.yaml --path n.k$n --value $n & done; wait").ok();
    assert!(here.keystrata("get app.yaml").ok().starts_with("# note\nport: 1\npass: canary\n\"n\":\n"));
    assert_eq!(here.keystrata("show n --secure-remote app.yaml --output json").json().as_object().unwrap().len(), 6);
}

#[tokio::test]
async fn diff_masks_the_secrets_of_each_path() {
    let (_server, here) = with_document("").await;
    here.write("new.yaml", "pass: other\nhost: h\n");
    assert_eq!(
        here.keystrata("diff app.yaml new.yaml").ok(),
        "~ pass: <secret> -> <secret>\n+ host: <secret>\n- port: <secret>\n"
    );
}

#[tokio::test]
async fn diff_reveals_values_when_asked() {
    let (_server, here) = with_document("").await;
    here.write("new.yaml", "pass: other\nhost: h\n");
    assert_eq!(
        here.keystrata("diff app.yaml new.yaml --reveal --output json").json()[2],
        json!({ "path": "port", "kind": "removed", "old": 1, "new": null })
    );
}

#[tokio::test]
async fn the_exit_code_of_diff_tells_whether_there_is_a_difference() {
    let (_server, here) = with_document("").await;
    here.write("new.yaml", "pass: other\nhost: h\n");
    here.keystrata("diff app.yaml new.yaml --exit-code").fails(1, "");
    assert_eq!(here.shell("keystrata get app.yaml | keystrata diff app.yaml - --exit-code").ok(), "");
}

#[tokio::test]
async fn a_draft_that_a_release_has_kept_is_resumed() {
    let server = Server::start(Kind::Dir).await;
    let mut here = Workspace::default();
    here.point_at(&server);
    let fixtures = fixture("").display().to_string();
    let data = server.data().display().to_string();
    here.shell(&format!(
        "cp {fixtures}curve.pub .pubring.gpg; cp {fixtures}curve.sec .secring.gpg; cp {fixtures}draft/* ."
    ))
    .ok();
    here.shell(&format!("cp {fixtures}store/curve.yaml {data}/app.yaml")).ok();
    let repair = "sed -i 's/\\[//' \"$1\"";
    let resume = format!("--resume {}", leftovers(&here).trim());
    // Its name holds the revision that it was made from, which in a folder is the file's time.
    edit(&here, repair, &resume).fails(1, "it has changed");
    here.shell(&format!("touch -d @1700000000 {data}/app.yaml")).ok();
    edit(&here, repair, &resume).ok();
    assert_eq!(here.keystrata("get --raw app.yaml").ok(), "db:\n  password: fixture\ndrafted: 1\n");
    assert_eq!(leftovers(&here), "");
}

#[tokio::test]
async fn masked_output_is_not_stored() {
    let (server, here) = with_document("").await;
    let before = server.client().list("").await.unwrap();
    for format in ["yaml", "json", "toml", "dotenv", "xml", "properties"] {
        here.shell(&format!("keystrata show --secure-remote app.yaml -o {format} > shown")).ok();
        here.keystrata(&format!("set app --format {format} shown")).fails(1, "--force");
    }
    for line in [
        "keystrata show --secure-remote app.yaml | keystrata set app.yaml -",
        "keystrata show --secure-remote app.yaml | keystrata set --plaintext bare -",
        "keystrata show pass --secure-remote app.yaml | keystrata set app.yaml --path pass -",
        "keystrata show pass --secure-remote app.yaml | keystrata set leaf -",
    ] {
        here.shell(line).fails(1, "in place of a secret");
    }
    assert_eq!(server.client().list("").await.unwrap(), before);
}

#[tokio::test]
async fn a_mask_that_was_forced_in_does_not_block_later_writes() {
    let (_server, here) = with_document("").await;
    here.keystrata("set app.yaml --path hint --value '<secret>' --force").ok();
    here.keystrata("set app.yaml --path port --value 2").ok();
}

#[tokio::test]
async fn an_element_named_secret_is_no_mask() {
    let (_server, here) = with_document("").await;
    here.store("markup", "<a>\n<secret>\nx</secret></a>");
}

#[tokio::test]
async fn an_empty_value_is_stored_only_when_it_is_spelled_out() {
    let (server, here) = with_document("").await;
    let before = server.client().list("").await.unwrap();
    for line in [
        "true | keystrata set app.yaml --path pass -",
        "echo | keystrata set leaf -",
        "keystrata set app.yaml --path pass <(false)",
    ] {
        here.shell(line).fails(1, "--value ''");
    }
    assert_eq!(server.client().list("").await.unwrap(), before);
    here.keystrata("set app.yaml --path pass --value ''").ok();
}

/// Stores a small document in each format, and returns their keys.
fn store_each_format(here: &Workspace) -> [&'static str; 5] {
    let documents =
        [("a.yaml", "z: 1\n"), ("a.toml", "z = 1\n"), ("a.json", "{}"), ("a.env", "Z=1\n"), ("a.properties", "z=1\n")];
    for (key, start) in documents {
        here.store(key, start);
    }
    documents.map(|(key, _)| key)
}

fn json_at(here: &Workspace, key: &str, path: &str) -> String {
    here.keystrata(&format!("show {path} --secure-remote {key} --reveal -o json")).ok().trim().to_owned()
}

#[tokio::test]
async fn piped_text_loses_only_the_ending_of_a_single_line() {
    let (_server, here) = with_document("").await;
    let pem = "-----BEGIN KEY-----\nAAAA\n  BB==\n-----END KEY-----\n";
    for key in store_each_format(&here) {
        for (input, stored) in [(pem, pem), ("line\r\n", "line"), ("two\n\n", "two\n\n")] {
            here.store(&format!("{key} --path text"), input);
            assert_eq!(json_at(&here, key, "text"), json!(stored).to_string(), "{key}");
        }
    }
}

#[tokio::test]
async fn a_number_keeps_the_digits_that_were_typed() {
    let (_server, here) = with_document("").await;
    for key in store_each_format(&here) {
        for number in ["0.50", "0.5", "1.10", "1e3", "-0.0", "100", "123456789012345678901234567890"] {
            here.keystrata(&format!("set {key} --path r --value {number}")).ok();
            assert_eq!(json_at(&here, key, "r").trim_matches('"'), number, "{key}");
        }
    }
}

#[tokio::test]
async fn a_value_given_as_a_string_stays_text() {
    let (_server, here) = with_document("").await;
    for key in store_each_format(&here) {
        for text in ["1234", "true", "null", "[1]", "\"q\""] {
            here.keystrata(&format!("set {key} --path pin --string --value '{text}'")).ok();
            assert_eq!(json_at(&here, key, "pin"), json!(text).to_string(), "{key}");
        }
    }
}

/// The same map and list in each format.
const NESTED: [(&str, &str); 3] = [
    ("a.yaml", "# note\nkeep: 1\ndb:\n  host: h\nl: [a, b]\n"),
    ("a.toml", "# note\nkeep = 1\nl = ['a', 'b']\n[db]\nhost = 'h'\n"),
    ("a.json", r#"{"keep": 1, "db": {"host": "h"}, "l": ["a", "b"]}"#),
];

#[tokio::test]
async fn deleting_a_path_leaves_the_rest() {
    let (_server, here) = with_document("").await;
    for (key, text) in NESTED {
        here.store(key, text);
        here.shell(&format!("keystrata delete {key} --path DB.host; keystrata delete {key} --path l.0")).ok();
        let shown = here.keystrata(&format!("show --secure-remote {key} --reveal -o json")).json();
        assert_eq!(shown, json!({ "keep": 1, "db": {}, "l": ["b"] }), "{key}");
        assert_eq!(here.keystrata(&format!("get {key}")).ok().contains("# note"), key != "a.json");
    }
}

#[tokio::test]
async fn deleting_a_path_that_is_not_there_is_an_error() {
    let (_server, here) = with_document("").await;
    for (key, text) in NESTED {
        here.store(key, text);
        here.keystrata(&format!("delete {key} --path db.hots")).fails(1, "no such path");
        here.keystrata(&format!("delete {key} --path ''")).fails(1, "no such path");
        assert_eq!(here.keystrata(&format!("get --raw {key}")).ok(), text);
    }
    here.keystrata("delete absent.yaml --path a").fails(1, "no such key");
}

#[tokio::test]
async fn deleting_a_property_leaves_those_beneath_it() {
    let (_server, here) = with_document("").await;
    here.store("a.properties", "a=1\na.b=2\n");
    assert_eq!(here.shell("keystrata delete a.properties --path a; keystrata get --raw a.properties").ok(), "a.b=2\n");
}

#[tokio::test]
async fn a_map_is_not_replaced_in_silence() {
    let (_server, mut here) = with_document("").await;
    here.set("KEYSTRATA_LOG", "off");
    for (key, text) in NESTED {
        here.store(key, text);
        let replaced = here.keystrata(&format!("set {key} --path db --value x -o json"));
        assert!(replaced.stderr.contains("is a map") && replaced.json()["notices"][0]["path"] == "db");
    }
}

#[tokio::test]
async fn a_document_is_not_replaced_by_one_value_in_silence() {
    let (_server, mut here) = with_document("").await;
    here.set("KEYSTRATA_LOG", "off");
    here.keystrata("set app.yaml --value forgot-the-path").fails(0, "app.yaml is a document");
}
