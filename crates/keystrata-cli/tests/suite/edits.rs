//! `edit`, `diff`, and `set` for scripts.

use keystrata_integration_tests::{Kind, Output, Server, Workspace, fixture};
use serde_json::json;

async fn with_document(flags: &str) -> (Server, Workspace) {
    let server = Server::start(Kind::Dir).await;
    let here = Workspace::on(&server);
    here.store(&format!("app.yaml {flags}"), "# note\nport: 1\npass: canary\n");
    (server, here)
}

/// Edits with a script, which is given the file as `$1`.
fn edit(here: &Workspace, script: &str, flags: &str) -> Output {
    here.write("editor", script);
    here.shell(&format!("EDITOR='sh -e editor' keystrata edit app.yaml {flags}"))
}

fn leftovers(here: &Workspace) -> String {
    here.shell("ls -d keystrata-* 2>/dev/null || true").ok()
}

#[tokio::test]
async fn an_edit_uses_a_private_file_that_is_removed() {
    let (_server, here) = with_document("").await;
    edit(&here, "stat -c %a \"$1\" \"${1%/*}\" > modes; sed -i s/1/2/ \"$1\"", "").ok();
    assert_eq!(
        (here.read("modes").as_str(), here.keystrata("get --raw app.yaml").ok().as_str()),
        ("600\n700\n", "# note\nport: 2\npass: canary\n")
    );
    assert_eq!(edit(&here, "true", "--output json").json()["changed"], false);
    edit(&here, "exit 3", "").fails(1, "nothing was stored");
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
async fn resuming_loses_neither_a_newer_write_nor_the_users_own_file() {
    let (_server, here) = with_document("--plaintext").await;
    edit(&here, "echo 'mine: [' >> \"$1\"", "--plaintext").fails(1, "--resume");
    let newer = here.keystrata("set app.yaml --plaintext --path port --value 9 --output json").json();
    let (repair, resume) = ("sed -i 's/\\[/1/' \"$1\"", format!("--plaintext --resume {}", leftovers(&here).trim()));
    let consent = format!("--if-revision {}", newer["revision"]);
    edit(&here, repair, &resume).fails(1, &consent);
    edit(&here, repair, &format!("{resume} {consent}")).ok();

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
async fn set_takes_conditions_and_single_paths() {
    let (_server, here) = with_document("").await;
    here.keystrata("set app.yaml --create --value 'a: 1'").fails(1, "already exists");
    let revision = here.keystrata("get app.yaml --output json").json()["revision"].clone();
    here.keystrata(&format!("set app.yaml --if-revision {revision} --path port --value 2")).ok();
    here.keystrata(&format!("set app.yaml --if-revision {revision} --value 'a: 1'")).fails(1, "not at revision");
    here.store("app.yaml --path pass", "1234\n");
    here.shell("for n in 1 2 3 4 5 6; do keystrata set app.yaml --path n.k$n --value $n & done; wait").ok();
    assert!(here.keystrata("get app.yaml").ok().starts_with("# note\nport: 2\npass: \"1234\"\n\"n\":\n"));
    assert_eq!(here.keystrata("show n --secure-remote app.yaml --output json").json().as_object().unwrap().len(), 6);
}

#[tokio::test]
async fn diff_goes_by_path_and_masks_secrets() {
    let (_server, here) = with_document("").await;
    here.write("new.yaml", "pass: other\nhost: h\n");
    assert_eq!(
        here.keystrata("diff app.yaml new.yaml").ok(),
        "~ pass: <secret> -> <secret>\n+ host: <secret>\n- port: <secret>\n"
    );
    assert_eq!(
        here.keystrata("diff app.yaml new.yaml --reveal --output json").json()[2],
        json!({ "path": "port", "kind": "removed", "old": 1, "new": null })
    );
    here.keystrata("diff app.yaml new.yaml --exit-code").fails(1, "");
    assert_eq!(here.shell("keystrata get app.yaml | keystrata diff app.yaml - --exit-code").ok(), "");
}

#[tokio::test]
async fn a_draft_that_a_release_has_kept_is_resumed() {
    let server = Server::start(Kind::Dir).await;
    let mut here = Workspace::default();
    here.point_at(&server);
    let (fixtures, data) = (fixture("").display().to_string(), server.data().display().to_string());
    here.shell(&format!(
        "cp {fixtures}curve.pub .pubring.gpg; cp {fixtures}curve.sec .secring.gpg; cp {fixtures}draft/* ."
    ))
    .ok();
    here.shell(&format!("cp {fixtures}store/curve.yaml {data}/app.yaml")).ok();
    let (repair, resume) = ("sed -i 's/\\[//' \"$1\"", format!("--resume {}", leftovers(&here).trim()));
    // Its name holds the revision that it was made from, which in a folder is the file's time.
    edit(&here, repair, &resume).fails(1, "it has changed");
    here.shell(&format!("touch -d @1700000000 {data}/app.yaml")).ok();
    edit(&here, repair, &resume).ok();
    assert_eq!(here.keystrata("get --raw app.yaml").ok(), "db:\n  password: fixture\ndrafted: 1\n");
    assert_eq!(leftovers(&here), "");
}
