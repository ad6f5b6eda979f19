//! A change of who can read a value, or of who signed it, is announced before it happens.

use keystrata_integration_tests::{Kind, Server, Workspace, fixture};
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

#[tokio::test]
async fn every_write_names_the_readers_that_it_locks_out() {
    let (server, mut here) = team().await;
    here.set("KEYSTRATA_LOG", "off");
    here.set("EDITOR", "sed -i s/1/2/");
    here.store("own.yaml", "a: 1");
    let before = server.client().get("app.yaml").await.unwrap().value;
    for command in [
        "set app.yaml --value 'a: 1'",
        "set app.yaml --value 'a: 1' --secret-keyring none",
        "set app.yaml --path db.port --value 2",
        "delete app.yaml --path db.port",
        "edit app.yaml",
        "rotate app.yaml",
        "rotate app.yaml --dry-run",
        "copy own.yaml app.yaml --overwrite",
    ] {
        server.put("app.yaml", &before).await;
        here.keystrata(&format!("{command} --same-readers")).fails(1, &subkey(&here, "second"));
        here.shell(&format!("KEYSTRATA_SAME_READERS=true keystrata {command}")).fails(1, "nothing was written");
        assert_eq!(server.client().get("app.yaml").await.unwrap().value, before, "{command}");

        let output = here.keystrata(&format!("{command} -o json"));
        assert!(["second", "leaver"].iter().all(|name| output.stderr.contains(&subkey(&here, name))), "{output:?}");
        let notice = output.json()["notices"][0].clone();
        assert_eq!((notice["removed"].as_array().unwrap().len(), &notice["added"]), (2, &json!([])), "{command}");
        assert_eq!(server.client().get("app.yaml").await.unwrap().value == before, command.ends_with("--dry-run"));
    }
}

#[tokio::test]
async fn a_stale_keyring_plain_text_and_a_dropped_signature_are_announced() {
    let (_server, here) = team().await;
    here.keystrata("rotate app.yaml --keyring now.pub").ok();
    let stale = "set app.yaml --path db.password --value new --keyring team.pub";
    here.keystrata(stale).fails(0, &format!("readers added: {} (leaver)", subkey(&here, "leaver")));
    let unchanged = here.keystrata(&format!("{stale} --same-readers -o json"));
    assert!(unchanged.stderr.is_empty() && unchanged.json().get("notices").is_none());

    let set = |flags: &str| here.keystrata(&format!("set app.yaml --value 'a: 1' --keyring team.pub {flags}"));
    set("--sign-with second.sec --same-readers").fails(0, "signature added");
    set("--sign-with leaver.sec --same-readers --trusted-signers second.pub").fails(1, "in place of");
    assert_eq!(set("--sign-with leaver.sec --same-readers --trusted-signers team.pub").stderr, "");
    set("--same-readers").fails(1, "signature removed");
    set("--same-readers --secret-keyring none --trusted-signers team.pub").fails(1, "not signed");
    here.keystrata("set app.yaml --path a --value 2 --keyring team.pub --force").fails(0, "signature removed");
    set("--plaintext --same-readers").fails(1, "no longer encrypted");
    set("--plaintext").fails(0, "no longer encrypted");
    set("--same-readers").fails(1, "no longer plain text");
    set("--same-readers=false").fails(0, "(second)");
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
    here.keystrata("set app.yaml --value 'a: 1' --max-bytes 100 --same-readers").fails(1, "cannot be read");
    here.keystrata("set app.yaml --value 'a: 1' --max-bytes 100").fails(0, "may change");
}

#[tokio::test]
async fn a_rotation_without_history_can_be_undone() {
    let (server, here) = team().await;
    here.store("other.yaml --keyring team.pub", "a: 1");
    let before = server.client().get("app.yaml").await.unwrap().value;
    assert!(!here.keystrata("rotate '' --keyring second.pub --dry-run").stderr.contains("--restore"));
    here.keystrata("rotate '' --keyring second.pub --backup-dir team.pub/x").fails(1, "--backup-dir");
    let output = here.keystrata("rotate '' --keyring second.pub -o json");
    assert!(
        output.stderr.contains("of app.yaml, other.yaml changes") && output.stderr.contains("rotate --restore"),
        "{output:?}"
    );
    let file = output.json()["notices"][2]["file"].as_str().unwrap().to_owned();
    assert_eq!(here.shell(&format!("stat -c %a {file}")).ok(), "600\n");
    here.keystrata("get app.yaml").fails(1, "no such secret key");

    here.store("other.yaml --keyring second.pub", "a: 2");
    here.keystrata(&format!("rotate --restore {file} --endpoint elsewhere")).fails(1, "is a backup of");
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
