//! Who is believed to have written a value.

use keystrata_integration_tests::{Kind, Server, Workspace};
use serde_json::json;

/// A store whose `good.yaml` is signed by `ops`, a key that GnuPG has made.
async fn with_signed_value() -> (Server, Workspace) {
    let server = Server::start(Kind::Dir).await;
    let here = Workspace::on(&server);
    here.with_gpg("gpg --quick-gen-key ops future-default default never; gpg -a --export > ops.pub; gpg -a --export-secret-keys > ops.sec",
    );
    here.store("good.yaml --sign-with ops.sec", "a: 1");
    (server, here)
}

#[tokio::test]
async fn only_a_trusted_signature_for_this_key_passes() {
    let (_server, here) = with_signed_value().await;
    here.keygen("other");
    here.store("unsigned.yaml", "a: 1");
    here.store("foreign.yaml --sign-with other.sec", "a: 1");
    here.keystrata("copy good.yaml moved.yaml").ok();
    here.with_gpg("gpg --import .pubring.gpg; echo a: 1 | gpg -s -e -r test | base64 | keystrata set --plaintext --force unbound.yaml -",
    );
    assert_eq!(here.keystrata("get /good.yaml --trusted-signers ops.pub").ok(), "a: 1\n");
    for (key, words) in [
        ("unsigned", "not signed"),
        ("foreign", "not in ops.pub"),
        ("moved", "signed for `good.yaml`"),
        ("unbound", "not bound"),
    ] {
        here.keystrata(&format!("get {key}.yaml --trusted-signers ops.pub")).fails(1, words);
        here.keystrata(&format!("show --secure-remote {key}.yaml --trusted-signers ops.pub")).fails(1, words);
    }
    here.store("tree/plain --plaintext", "x");
    here.keystrata("show --secure-remote tree/ --allow-plaintext --trusted-signers ops.pub").fails(1, "not encrypted");
}

#[tokio::test]
async fn inspect_names_the_recipient_and_the_signer() {
    let (_server, here) = with_signed_value().await;
    let inspected = here.keystrata("inspect good.yaml --trusted-signers ops.pub --output json").json();
    assert_eq!(
        [&inspected["recipients"][0]["user"], &inspected["signers"][0]["user"], &inspected["trusted"]],
        [&json!("test"), &json!("ops"), &json!(true)]
    );
}

#[tokio::test]
async fn inspect_does_not_know_the_signer_without_a_secret_key() {
    let (_server, here) = with_signed_value().await;
    assert!(here.keystrata("inspect good.yaml --secret-keyring none").ok().contains("signer: unknown"));
}

#[tokio::test]
async fn a_folder_keeps_no_history() {
    let (_server, here) = with_signed_value().await;
    here.keystrata("history good.yaml").fails(1, "keeps no history");
}

#[tokio::test]
async fn a_revocation_after_another_key_in_the_keyring_counts() {
    let (_server, here) = with_signed_value().await;
    here.with_gpg("gpg --import .pubring.gpg");
    let revocation = "sed -n 's/^:-----/-----/; /^-----BEGIN/,$p' gpg/openpgp-revocs.d/*.rev | gpg --dearmor";
    here.with_gpg(&format!("(gpg --export ops; gpg --export test; {revocation}) > joined.gpg"));
    here.keystrata("get good.yaml --trusted-signers joined.gpg").fails(1, "revoked key");
}

#[tokio::test]
async fn a_running_watch_hears_of_a_revocation() {
    let (_server, here) = with_signed_value().await;
    let watch = here.start("keystrata watch --secure-remote good.yaml --trusted-signers ops.pub");
    watch.says("generation 1").await;
    here.with_gpg("sed 's/^:-----/-----/' gpg/openpgp-revocs.d/*.rev | gpg --import; gpg -a --export ops > ops.pub");
    watch.says("revoked key").await;
}
