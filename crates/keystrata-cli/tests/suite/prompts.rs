//! What is asked on a terminal, on a real pseudo-terminal.

use keystrata_integration_tests::{Server, Workspace};

use crate::drafts::leftovers;
use crate::protection::team;

const CONTROL_C: &str = "\x03";
const CONTROL_D: &str = "\x04";

#[tokio::test]
async fn a_change_of_readers_needs_a_yes() {
    let (server, here) = team().await;
    let before = server.client().get("app.yaml").await.unwrap().value;
    for line in [
        "keystrata set app.yaml --path db.port --value 2",
        "echo 'a: 1' | keystrata set app.yaml -",
        "EDITOR='sed -i s/1/2/' keystrata edit app.yaml",
        "keystrata rotate app.yaml",
        "keystrata set app.yaml --path db --value 2 --keyring team.pub",
    ] {
        server.put("app.yaml", &before).await;
        for (keys, agrees) in [("\n", false), ("n\n", false), (CONTROL_D, false), (CONTROL_C, false), ("y\n", true)] {
            let mut asking = here.start_on_terminal(line);
            asking.answer("Go on? [y/N]", keys).await;
            assert_eq!(asking.ends().await == 0, agrees, "{line}: {}", asking.stdout());
            assert_eq!(server.client().get("app.yaml").await.unwrap().value != before, agrees, "{line} {keys:?}");
        }
    }
    // Each edit that was turned down left a draft, and no plain text.
    assert_eq!(leftovers(&here).lines().filter(|name| name.starts_with("keystrata-draft-")).count(), 4);
    assert!(!leftovers(&here).contains("keystrata-edit-"));
}

#[tokio::test]
async fn nothing_is_asked_in_a_dry_run_with_yes_or_without_input() {
    let (server, here) = team().await;
    let before = server.client().get("app.yaml").await.unwrap().value;
    for unasked in
        ["rotate app.yaml --dry-run", "set app.yaml --value 'a: 1' --yes", "set app.yaml --value 'a: 1' </dev/null"]
    {
        server.put("app.yaml", &before).await;
        let mut running = here.start_on_terminal(&format!("keystrata {unasked}"));
        assert!(running.ends().await == 0 && running.stdout().contains("readers removed"), "{}", running.stdout());
    }
}

/// The editor breaks the document at its first turn, and mends it at its second.
async fn with_clumsy_editor() -> (Server, Workspace) {
    let (server, mut here) = team().await;
    here.set("KEYSTRATA_KEYRING", "team.pub");
    here.write("editor", "if grep -q mine \"$1\"; then sed -i 's/\\[/1/' \"$1\"; else echo 'mine: [' >> \"$1\"; fi");
    here.set("EDITOR", "sh editor");
    (server, here)
}

#[tokio::test]
async fn a_signal_at_the_question_ends_the_edit_and_keeps_a_draft() {
    let (_server, here) = with_clumsy_editor().await;
    for keys in [CONTROL_C, "", "n\n"] {
        let mut editing = here.start_on_terminal("echo $$ > pid; exec keystrata edit app.yaml");
        editing.answer("Edit it again?", keys).await;
        if keys.is_empty() {
            here.shell("kill -TERM $(cat pid)").ok();
        }
        assert_eq!(editing.ends().await, 1, "{}", editing.stdout());
        let draft = leftovers(&here);
        assert!(draft.starts_with("keystrata-draft-") && draft.lines().count() == 1, "{draft}");
        assert_eq!(here.shell("grep -rl canary . || true; rm keystrata-draft-*").ok(), "");
    }
}

#[tokio::test]
async fn a_refused_edit_can_be_edited_again() {
    let (_server, here) = with_clumsy_editor().await;
    let mut editing = here.start_on_terminal("keystrata edit app.yaml");
    editing.answer("Edit it again?", "\n").await;
    assert_eq!(editing.ends().await, 0, "{}", editing.stdout());
    assert!(here.keystrata("get app.yaml").ok().contains("mine: 1"));
}

#[tokio::test]
async fn each_locked_key_is_asked_for() {
    let (_server, here) = team().await;
    locked_pair(&here);
    let mut reading = here.start_on_terminal("keystrata list v/ --secret-keyring both.sec");
    reading.answer("Passphrase for both.sec", "pass two\n").await;
    reading.answer("(one) in both.sec", "pass one\n").await;
    assert_eq!(reading.ends().await, 0, "{}", reading.stdout());
}

/// A write that would drop the signature of `v/one`.
const UNSIGNED: &str = "keystrata set v/one --value y --keyring one.pub --secret-keyring one.sec";

/// `v/one` is signed, which only the locked key `one` can see.
async fn with_signature_behind_a_passphrase() -> (Server, Workspace) {
    let (server, here) = team().await;
    locked_pair(&here);
    here.shell("KEYSTRATA_PASSPHRASE='pass one' keystrata set v/one --value x --keyring one.pub --sign-with one.sec")
        .ok();
    (server, here)
}

#[tokio::test]
async fn a_write_asks_for_the_passphrase_to_look_for_a_signature() {
    let (_server, here) = with_signature_behind_a_passphrase().await;
    let mut writing = here.start_on_terminal(UNSIGNED);
    writing.answer("Passphrase for one.sec", "pass one\n").await;
    writing.answer("Go on?", "n\n").await;
    assert!(writing.ends().await == 1 && writing.stdout().contains("signature removed"), "{}", writing.stdout());
}

#[tokio::test]
async fn a_write_that_cannot_ask_warns_that_there_may_be_a_signature() {
    let (_server, here) = with_signature_behind_a_passphrase().await;
    here.shell(UNSIGNED).fails(0, "may be signed");
}

/// `both.sec` holds two keys with a passphrase each, and `v/` a value for each.
pub(crate) fn locked_pair(here: &Workspace) {
    let script = "for name in one two; do
        KEYSTRATA_PASSPHRASE=\"pass $name\" keystrata keygen --user-id $name --keyring $name.pub --secret-keyring $name.sec
        keystrata set v/$name --value $name --keyring $name.pub; done; cat one.sec two.sec > both.sec";
    here.shell(script).ok();
}
