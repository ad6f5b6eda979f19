//! An edit that is not stored is kept, and is merged when it is resumed.

use keystrata_integration_tests::{Kind, Output, Server, Workspace, fixture};

use crate::protection::team;

/// Edits with a script, which is given the file as `$1`.
pub(crate) fn edit(here: &Workspace, script: &str, flags: &str) -> Output {
    here.write("editor", script);
    here.shell(&format!("EDITOR='sh -e editor' keystrata edit app.yaml {flags}"))
}

pub(crate) fn leftovers(here: &Workspace) -> String {
    here.shell("ls -d keystrata-* 2>/dev/null || true").ok()
}

fn resume(here: &Workspace, script: &str, flags: &str) -> Output {
    edit(here, script, &format!("--resume {} {flags}", leftovers(here).trim()))
}

const BASE: &str = "a: 1\nb: 1\nc: 1\n\n\nd: {x: 1}\n";

async fn with_store() -> (Server, Workspace) {
    let server = Server::start(Kind::Dir).await;
    let here = Workspace::on(&server);
    (server, here)
}

#[tokio::test]
async fn resuming_merges_by_path() {
    let (_server, here) = with_store().await;
    for (ours, theirs, merged) in [
        ("s/a: 1/a: 2 # ours/", "s/b: 1/b: 3/", "a: 2 # ours\nb: 3\nc: 1\n\n\nd: {x: 1}\n"),
        ("s/a: 1/a: 2/", "s/1}/1} # theirs/", "a: 2\nb: 1\nc: 1\n\n\nd: {x: 1} # theirs\n"),
        ("s/x: 1/x: 2/", "s/1}/1, z: 3}/; /^b/d", "a: 1\nc: 1\n\n\nd: {x: 2, z: 3}\n"),
    ] {
        here.store("app.yaml", BASE);
        let both = format!("sed '{theirs}' \"$1\" | keystrata set app.yaml -; sed -i '{ours}' \"$1\"");
        edit(&here, &both, "").fails(1, "--resume");
        resume(&here, "true", "").ok();
        assert_eq!(here.keystrata("get --raw app.yaml").ok(), merged);
        assert_eq!(here.shell("ls -A | grep keystrata || true").ok(), "");
    }
}

#[tokio::test]
async fn a_draft_wins_a_clash_only_with_the_revision() {
    let (_server, here) = with_store().await;
    here.store("app.yaml", BASE);
    edit(&here, "sed 's/: 1$/: 3/' \"$1\" | keystrata set app.yaml -; sed -i 's/a: 1/a: 2/' \"$1\"", "")
        .fails(1, "--resume");
    let theirs = here.keystrata("get app.yaml -o json").json();
    resume(&here, "true", "").fails(1, "changed `a` too");
    assert_eq!(here.keystrata("get app.yaml -o json").json(), theirs);
    resume(&here, "true", &format!("--if-revision {}", theirs["revision"])).ok();
    assert!(here.keystrata("get app.yaml").ok().starts_with("a: 2\nb: 3\nc: 3\n"));
}

#[tokio::test]
async fn a_change_that_would_reach_through_an_anchor_is_retyped() {
    let (_server, here) = with_store().await;
    here.store("app.yaml", "a: 1\nb: &b 1\nc: *b\n");
    let both = "sed 's/&b 1/\\&b 2/' \"$1\" | keystrata set app.yaml -; sed -i 's/a: 1/a: 2/' \"$1\"";
    edit(&here, both, "").fails(1, "--resume");
    resume(&here, "true", "").fails(1, "take that over");
    resume(&here, "sed -i 's/&b 1/\\&b 2/' \"$1\"", "").ok();
}

#[tokio::test]
async fn a_draft_does_not_bring_back_a_deleted_key() {
    let (_server, here) = with_store().await;
    here.store("app.yaml", BASE);
    edit(&here, "keystrata delete app.yaml; echo 'e: 1' >> \"$1\"", "").fails(1, "--resume");
    resume(&here, "true", "").fails(1, "has been deleted");
}

/// A draft of a signed `app.yaml`, left by an edit whose flags named the keyring of `leaver`.
async fn with_draft_after_slips() -> (Server, Workspace) {
    let (server, here) = team().await;
    here.keystrata("rotate app.yaml --keyring now.pub --sign-with .secring.gpg").ok();
    let slips = "--keyring leaver.pub --same-readers --force --trusted-signers now.pub --max-bytes 2000";
    edit(&here, "seq 1000 | sed 's/.*/k&: 1/' >> \"$1\"", slips).fails(1, "your edit is kept");
    (server, here)
}

#[tokio::test]
async fn a_draft_is_resumed_only_for_its_own_key() {
    let (_server, here) = with_draft_after_slips().await;
    here.shell("EDITOR=true keystrata edit other.yaml --resume keystrata-draft-*").fails(1, "an edit of app.yaml");
}

#[tokio::test]
async fn a_draft_is_resumed_only_in_its_own_store() {
    let (_server, here) = with_draft_after_slips().await;
    here.keystrata("copy app.yaml --to-endpoint elsewhere").ok();
    resume(&here, "true", "--endpoint elsewhere --sign-with .secring.gpg").fails(1, "an edit of app.yaml");
    resume(&here, "true", "--keyring now.pub --sign-with .secring.gpg --trusted-signers now.pub").ok();
    assert!(here.keystrata("get app.yaml").ok().contains("k1000: 1"));
}

#[tokio::test]
async fn a_draft_opens_for_its_author_alone_whatever_the_flags() {
    let (_server, here) = with_draft_after_slips().await;
    let draft = leftovers(&here);
    here.keystrata(&format!("show --secure-file {} --format yaml --secret-keyring leaver.sec", draft.trim()))
        .fails(1, "no such secret key");
    resume(&here, "true", "--keyring now.pub --sign-with .secring.gpg --trusted-signers now.pub").ok();
    assert!(here.keystrata("get app.yaml").ok().contains("k1000: 1"));
}

#[tokio::test]
async fn the_next_edit_clears_what_a_killed_one_left() {
    let (_server, mut here) = team().await;
    here.set("KEYSTRATA_KEYRING", "team.pub");
    here.write("slow", "echo \"$NAME: 1\" >> \"$1\"; echo editing; exec sleep 60");
    let [mut killed, alive] = ["killed", "alive"]
        .map(|name| here.start(&format!("env NAME={name} EDITOR='exec sh slow' keystrata edit app.yaml")));
    killed.says("editing").await;
    alive.says("editing").await;
    killed.process.signal(nix::sys::signal::Signal::SIGKILL);
    killed.ends().await;
    here.write("keystrata-edit-older/app.yaml", "canary");

    here.keystrata("edit other.yaml --plaintext --endpoint missing").fails(1, "now cleared");
    assert_eq!(here.shell("grep -rl killed keystrata-* || true; grep -rl alive keystrata-* | wc -l").ok(), "1\n");
    assert!(!here.path("keystrata-edit-older").exists());
    edit(&here, "true", "--resume keystrata-draft-*").ok();
    assert!(here.keystrata("get app.yaml").ok().contains("killed: 1"));
}

#[test]
fn a_draft_with_its_base_in_their_first_format_is_merged() {
    let mut here = Workspace::default();
    here.set("KEYSTRATA_BACKEND", "dir");
    here.set("KEYSTRATA_ENDPOINT", ".");
    let fixtures = fixture("").display().to_string();
    here.shell(&format!(
        "cp {fixtures}curve.pub .pubring.gpg; cp {fixtures}curve.sec .secring.gpg; cp -r {fixtures}../v2/draft/. ."
    ))
    .ok();
    here.store("app.yaml", "db:\n  password: newer\n");
    resume(&here, "true", "").ok();
    assert_eq!(here.keystrata("get --raw app.yaml").ok(), "db:\n  password: newer\ndrafted: 1\n");
}
