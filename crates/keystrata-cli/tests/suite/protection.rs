//! A change of who can read a value, or of who signed it, is announced before it happens.

use keystrata_integration_tests::{Kind, Output, Server, Workspace, fixture};
use serde_json::json;

/// `app.yaml` is encrypted to all three. The default keyrings are `test`'s own.
pub(crate) async fn team() -> (Server, Workspace) {
    let server = Server::start(Kind::Dir).await;
    let here = Workspace::on(&server);
    ["second", "leaver"].iter().for_each(|name| here.keygen(name));
    here.shell("cat .pubring.gpg second.pub > now.pub; cat now.pub leaver.pub > team.pub").ok();
    here.store("app.yaml --keyring team.pub", "db: {password: canary, port: 1}\n");
    (server, here)
}

fn subkey(here: &Workspace, name: &str) -> String {
    here.keystrata(&format!("keys list {name}.pub -o json")).json()[0]["subkeys"][0].as_str().unwrap().to_owned()
}

/// Each of these writes `app.yaml` for the default keyring alone.
const WRITES: [&str; 8] = [
    "set app.yaml --value 'a: 1'",
    "set app.yaml --value 'a: 1' --secret-keyring none",
    "set app.yaml --path db.port --value 2",
    "delete app.yaml --path db.port",
    "edit app.yaml",
    "rotate app.yaml",
    "rotate app.yaml --dry-run",
    "copy own.yaml app.yaml --overwrite",
];

/// The team, with what [`WRITES`] need.
async fn ready_for_writes() -> (Server, Workspace) {
    let (server, mut here) = team().await;
    here.set("KEYSTRATA_LOG", "off");
    here.set("EDITOR", "sed -i s/1/2/");
    here.store("own.yaml", "a: 1");
    (server, here)
}

#[tokio::test]
async fn same_readers_stops_every_write_that_locks_a_reader_out() {
    let (server, here) = ready_for_writes().await;
    let before = server.client().get("app.yaml").await.unwrap().value;
    for command in WRITES {
        here.keystrata(&format!("{command} --same-readers")).fails(1, &subkey(&here, "second"));
        here.shell(&format!("KEYSTRATA_SAME_READERS=true keystrata {command}")).fails(1, "nothing was written");
        assert_eq!(server.client().get("app.yaml").await.unwrap().value, before, "{command}");
    }
}

#[tokio::test]
async fn every_write_names_the_readers_that_it_locks_out() {
    let (server, here) = ready_for_writes().await;
    let before = server.client().get("app.yaml").await.unwrap().value;
    for command in WRITES {
        server.put("app.yaml", &before).await;
        let output = here.keystrata(&format!("{command} -o json"));
        assert!(["second", "leaver"].iter().all(|name| output.stderr.contains(&subkey(&here, name))), "{output:?}");
        let notice = output.json()["notices"][0].clone();
        assert_eq!((notice["removed"].as_array().unwrap().len(), &notice["added"]), (2, &json!([])), "{command}");
        assert_eq!(server.client().get("app.yaml").await.unwrap().value == before, command.ends_with("--dry-run"));
    }
}

const SET_FOR_TEAM: &str = "set app.yaml --path db.password --value new --keyring team.pub";

#[tokio::test]
async fn a_reader_that_a_stale_keyring_brings_back_is_announced() {
    let (_server, here) = team().await;
    here.keystrata("rotate app.yaml --keyring now.pub").ok();
    here.keystrata(SET_FOR_TEAM).fails(0, &format!("readers added: {} (leaver)", subkey(&here, "leaver")));
}

#[tokio::test]
async fn a_write_for_the_same_readers_announces_nothing() {
    let (_server, here) = team().await;
    let unchanged = here.keystrata(&format!("{SET_FOR_TEAM} --same-readers -o json"));
    assert!(unchanged.stderr.is_empty() && unchanged.json().get("notices").is_none());
}

/// Replaces `app.yaml`, for the whole team.
fn replace(here: &Workspace, flags: &str) -> Output {
    here.keystrata(&format!("set app.yaml --value 'a: 1' --keyring team.pub {flags}"))
}

#[tokio::test]
async fn an_added_signature_is_announced() {
    let (_server, here) = team().await;
    replace(&here, "--sign-with second.sec --same-readers").fails(0, "signature added");
}

#[tokio::test]
async fn only_a_trusted_signer_takes_the_place_of_another() {
    let (_server, here) = team().await;
    replace(&here, "--sign-with second.sec").ok();
    replace(&here, "--sign-with leaver.sec --same-readers --trusted-signers second.pub").fails(1, "in place of");
    assert_eq!(replace(&here, "--sign-with leaver.sec --same-readers --trusted-signers team.pub").stderr, "");
}

#[tokio::test]
async fn a_dropped_signature_is_announced() {
    let (_server, here) = team().await;
    replace(&here, "--sign-with leaver.sec").ok();
    replace(&here, "--same-readers").fails(1, "signature removed");
    replace(&here, "--same-readers --secret-keyring none --trusted-signers team.pub").fails(1, "not signed");
    here.keystrata("set app.yaml --path a --value 2 --keyring team.pub --force").fails(0, "signature removed");
}

#[tokio::test]
async fn a_change_to_plain_text_is_announced() {
    let (_server, here) = team().await;
    replace(&here, "--plaintext --same-readers").fails(1, "no longer encrypted");
    replace(&here, "--plaintext").fails(0, "no longer encrypted");
}

#[tokio::test]
async fn a_change_from_plain_text_is_announced() {
    let (_server, here) = team().await;
    replace(&here, "--plaintext").ok();
    replace(&here, "--same-readers").fails(1, "no longer plain text");
    replace(&here, "--same-readers=false").fails(0, "(second)");
}

#[tokio::test]
async fn a_value_in_any_form_has_its_readers_compared() {
    let (server, here) = team().await;
    here.with_gpg(
        "gpg --import second.pub; echo x | gpg -a -e -r second > armored; echo x | PASS=p gpg -c > symmetric",
    );
    let whole = server.client().get("app.yaml").await.unwrap().value;
    server.put("cut", &whole[..whole.len() - 12]).await;
    here.shell("for form in armored symmetric; do keystrata set --plaintext $form $form; done").ok();
    for (key, reader) in
        [("armored", subkey(&here, "second")), ("cut", subkey(&here, "leaver")), ("symmetric", "a passphrase".into())]
    {
        here.keystrata(&format!("set {key} --value x --same-readers")).fails(1, &reader);
    }
    here.keystrata("set cut --value x --same-readers --keyring team.pub").ok();
}

#[tokio::test]
async fn a_value_too_large_to_read_is_not_taken_to_keep_its_readers() {
    let (_server, here) = team().await;
    here.keystrata("set app.yaml --value 'a: 1' --max-bytes 100 --same-readers").fails(1, "cannot be read");
    here.keystrata("set app.yaml --value 'a: 1' --max-bytes 100").fails(0, "may change");
}

/// The team, with `other.yaml` as a second value.
async fn with_two_values() -> (Server, Workspace) {
    let (server, here) = team().await;
    here.store("other.yaml --keyring team.pub", "a: 1");
    (server, here)
}

/// Rotates every value to `second` alone, and returns the backup's file.
fn rotate_to_second(here: &Workspace) -> String {
    let output = here.keystrata("rotate '' --keyring second.pub -o json");
    assert!(
        output.stderr.contains("of app.yaml, other.yaml changes") && output.stderr.contains("rotate --restore"),
        "{output:?}"
    );
    output.json()["notices"][2]["file"].as_str().unwrap().to_owned()
}

#[tokio::test]
async fn a_dry_run_of_a_rotation_offers_no_backup() {
    let (_server, here) = with_two_values().await;
    assert!(!here.keystrata("rotate '' --keyring second.pub --dry-run").stderr.contains("--restore"));
}

#[tokio::test]
async fn a_rotation_that_cannot_write_its_backup_is_refused() {
    let (server, here) = with_two_values().await;
    let before = server.client().get("app.yaml").await.unwrap().value;
    here.keystrata("rotate '' --keyring second.pub --backup-dir team.pub/x").fails(1, "--backup-dir");
    assert_eq!(server.client().get("app.yaml").await.unwrap().value, before);
}

#[tokio::test]
async fn the_backup_of_a_rotation_is_private() {
    let (_server, here) = with_two_values().await;
    let file = rotate_to_second(&here);
    assert_eq!(here.shell(&format!("stat -c %a {file}")).ok(), "600\n");
}

#[tokio::test]
async fn a_backup_is_not_restored_to_another_store() {
    let (_server, here) = with_two_values().await;
    let file = rotate_to_second(&here);
    here.keystrata(&format!("rotate --restore {file} --endpoint elsewhere")).fails(1, "is a backup of");
}

#[tokio::test]
async fn a_rotation_without_history_can_be_undone() {
    let (server, here) = with_two_values().await;
    let before = server.client().get("app.yaml").await.unwrap().value;
    let file = rotate_to_second(&here);
    here.keystrata("get app.yaml").fails(1, "no such secret key");

    here.store("other.yaml --keyring second.pub", "a: 2");
    let restored = here.keystrata(&format!("rotate --restore {file}"));
    assert_eq!(restored.stdout, "restored app.yaml\nfailed   other.yaml\n");
    restored.fails(1, "written after the rotation");
    assert_eq!(server.client().get("app.yaml").await.unwrap().value, before);
    assert_eq!(here.keystrata("get other.yaml --secret-keyring second.sec").ok(), "a: 2\n");
}

#[tokio::test]
async fn a_backup_in_its_first_format_is_restored() {
    let server = Server::start(Kind::Dir).await;
    let here = Workspace::on(&server);
    here.keystrata(&format!("rotate --force --restore {}", fixture("../v2/rotation.json").display())).ok();
    let read = format!("get app.yaml --secret-keyring {}", fixture("curve.sec").display());
    assert!(here.keystrata(&read).ok().contains("password: fixture"));
}
