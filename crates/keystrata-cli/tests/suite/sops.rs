//! What each command does with a document that the real sops has written.

use keystrata_integration_tests::{Kind, Server, Workspace};

/// There is no keyring. `tree/db.yaml` is stored as `app/db.yaml`, and sops's variable names its key.
async fn with_document() -> (Server, Workspace) {
    let server = Server::start(Kind::Dir).await;
    let mut here = Workspace::default();
    here.point_at(&server);
    here.set("SOPS_DISABLE_VERSION_CHECK", "1");
    here.set("SOPS_AGE_KEY_FILE", "age.key");
    here.write("tree/db.yaml", "# about\npassword: canary\nport_unencrypted: 1\n");
    here.shell("age-keygen -o age.key; sops -e -i --age $(age-keygen -y age.key) tree/db.yaml").ok();
    here.keystrata("apply tree app/").ok();
    (server, here)
}

fn is_unchanged(here: &Workspace, key: &str) -> bool {
    here.keystrata(&format!("get {key} --plaintext --raw")).ok() == here.read("tree/db.yaml")
}

/// As [`with_document`], with default keyrings that have no part in the document.
async fn with_keyring() -> (Server, Workspace) {
    let (server, here) = with_document().await;
    here.keystrata("keygen --user-id test").ok();
    (server, here)
}

const LAYERS: [&str; 3] = ["--secure-file tree/db.yaml", "--secure-file tree", "--secure-remote app/db.yaml"];

#[tokio::test]
async fn it_is_read_with_sopss_variables_or_a_keyring() {
    let (_server, here) = with_document().await;
    for layer in LAYERS {
        let exec = format!("keystrata exec {layer}");
        assert_eq!(here.shell(&format!("{exec} -- printenv PASSWORD")).ok(), "canary\n");
        let by_flag = format!("SOPS_AGE_KEY_FILE= {exec} --secret-keyring age.key -- printenv PASSWORD");
        assert_eq!(here.shell(&by_flag).ok(), "canary\n");
    }
}

#[tokio::test]
async fn a_mistyped_keyring_is_an_error_though_sopss_key_would_do() {
    let (_server, here) = with_document().await;
    for layer in LAYERS {
        let exec = format!("keystrata exec {layer}");
        here.shell(&format!("{exec} --secret-keyring mistyped.key -- true")).fails(1, "mistyped.key");
    }
}

#[tokio::test]
async fn it_is_not_read_as_plain_text() {
    let (_server, here) = with_document().await;
    for layer in LAYERS {
        here.keystrata(&format!("exec {} -- true", layer.replace("secure-", ""))).fails(1, "it is a sops document");
    }
}

#[tokio::test]
async fn show_masks_only_what_is_encrypted() {
    let (_server, here) = with_document().await;
    let shown = here.keystrata("show --secure-remote app/ -o json").json();
    assert_eq!(shown, serde_json::json!({ "db": { "password": "<secret>", "port_unencrypted": 1 } }));
}

#[tokio::test]
async fn get_prints_it_decrypted() {
    let (_server, here) = with_document().await;
    assert_eq!(here.keystrata("get app/db.yaml --raw").ok(), "password: canary\nport_unencrypted: 1\n");
}

#[tokio::test]
async fn it_is_not_read_without_a_key() {
    let (_server, here) = with_document().await;
    here.shell("SOPS_AGE_KEY_FILE= keystrata show --secure-file tree").fails(1, "no secret key at hand");
}

#[tokio::test]
async fn a_keyring_for_other_values_does_not_hide_sopss_keys() {
    let (_server, here) = with_keyring().await;
    here.store("app/pin", "1");
    assert_eq!(here.keystrata("exec --secure-remote app/ -- printenv DB_PASSWORD PIN").ok(), "canary\n1\n");
}

#[tokio::test]
async fn it_does_not_pass_where_a_signature_is_required() {
    let (_server, here) = with_keyring().await;
    for command in ["get app/db.yaml", "show --secure-file tree"] {
        here.keystrata(&format!("{command} --trusted-signers .pubring.gpg")).fails(1, "has no signature");
    }
}

#[tokio::test]
async fn sopss_keys_do_not_hide_that_another_value_lacks_its_keyring() {
    let (_server, here) = with_keyring().await;
    here.store("app/pin", "1");
    here.shell("rm .secring.gpg; keystrata get app/pin").fails(1, "cannot read the keyring");
}

#[tokio::test]
async fn no_command_changes_one_from_within() {
    let (_server, mut here) = with_document().await;
    here.set("EDITOR", "sed -i s/1/2/");
    for setup in ["true", "keystrata keygen --user-id test"] {
        here.shell(setup).ok();
        for command in ["edit app/db.yaml", "set app/db.yaml --path a --value 1", "delete app/db.yaml --path password"]
        {
            for flags in ["", "--plaintext", "--force"] {
                here.keystrata(&format!("{command} {flags}")).fails(1, "`sops edit`");
            }
        }
    }
    assert!(is_unchanged(&here, "app/db.yaml"));
}

#[tokio::test]
async fn rotate_leaves_it_to_sops() {
    let (_server, here) = with_keyring().await;
    let rotation = here.keystrata("rotate app/");
    assert!(rotation.stdout.starts_with("sops ") && rotation.stderr.contains("sops updatekeys"), "{rotation:?}");
    assert!(is_unchanged(&here, "app/db.yaml"));
}

#[tokio::test]
async fn same_readers_names_the_recipient_that_a_write_would_lock_out() {
    let (_server, here) = with_keyring().await;
    let recipient = here.shell("age-keygen -y age.key").ok();
    for flags in ["", "--plaintext"] {
        here.keystrata(&format!("set app/db.yaml --value 'a: 1' --same-readers {flags}")).fails(1, recipient.trim());
    }
    assert!(is_unchanged(&here, "app/db.yaml"));
}

#[tokio::test]
async fn inspect_names_its_recipient() {
    let (_server, here) = with_keyring().await;
    let recipient = here.shell("age-keygen -y age.key").ok();
    assert!(here.keystrata("inspect app/db.yaml").ok().contains(&format!("({})\nsigner: none", recipient.trim())));
}

#[tokio::test]
async fn each_write_of_a_whole_document_carries_it_unchanged() {
    let (_server, here) = with_keyring().await;
    here.write("tree/pin", "1");
    assert_eq!(here.keystrata("apply tree app/").ok(), "unchanged app/db.yaml\ncreate    app/pin\n");
    here.keystrata("copy app/ other/").ok();
    here.keystrata("set third.yaml tree/db.yaml --plaintext").ok();
    assert!(["app/db.yaml", "other/db.yaml", "third.yaml"].iter().all(|key| is_unchanged(&here, key)));
}

/// As [`with_keyring`], with an ordinary value applied beside the document.
async fn with_mixed_tree() -> (Server, Workspace) {
    let (server, here) = with_keyring().await;
    here.write("tree/pin", "1");
    here.keystrata("apply tree app/").ok();
    (server, here)
}

#[tokio::test]
async fn apply_cannot_sign_it() {
    let (_server, here) = with_mixed_tree().await;
    here.keystrata("apply tree app/ --sign-with .secring.gpg").fails(1, "cannot be signed");
}

#[tokio::test]
async fn apply_checks_it_against_the_schema() {
    let (_server, here) = with_mixed_tree().await;
    let schema =
        |kind| format!(r#"{{"properties": {{"db": {{"properties": {{"password": {{"type": "{kind}"}}}}}}}}}}"#);
    here.write("good.json", schema("string"));
    here.write("bad.json", schema("array"));
    here.keystrata("apply tree app/ --schema good.json").ok();
    assert!(!here.keystrata("apply tree app/ --schema bad.json").fails(1, "db.password").contains("canary"));
    here.shell("SOPS_AGE_KEY_FILE= keystrata apply tree app/ --schema good.json").fails(1, "no secret key opens");
}

#[tokio::test]
async fn diff_names_a_changed_path_without_its_value() {
    let (_server, here) = with_keyring().await;
    here.shell("sops set tree/db.yaml '[\"password\"]' '\"other\"'").ok();
    let difference = here.keystrata("diff app/db.yaml tree/db.yaml").ok();
    assert!(difference.lines().count() == 1 && difference.contains("password") && !difference.contains("other"));
}

#[tokio::test]
async fn apply_compares_its_readers() {
    let (_server, here) = with_mixed_tree().await;
    here.shell("sops set tree/db.yaml '[\"password\"]' '\"other\"'").ok();
    here.shell("SOPS_AGE_KEY_FILE= keystrata apply tree app/ --same-readers").ok();
    here.shell("age-keygen -o new.key; sops rotate -i --add-age $(age-keygen -y new.key) tree/db.yaml").ok();
    here.keystrata("apply tree app/ --same-readers").fails(1, "readers added");
}

#[tokio::test]
async fn apply_refuses_one_that_has_been_altered() {
    let (_server, here) = with_mixed_tree().await;
    here.shell("sed -i 's/unencrypted: 1/unencrypted: 2/' tree/db.yaml; keystrata apply tree app/")
        .fails(1, "MAC does not hold");
}

/// `twice.yaml` is the document, which `set` has encrypted again and signed.
async fn encrypted_twice() -> (Server, Workspace) {
    let (server, here) = with_keyring().await;
    here.keystrata("set twice.yaml tree/db.yaml --sign-with .secring.gpg").fails(0, "`--plaintext` stores it as it is");
    (server, here)
}

#[tokio::test]
async fn one_that_set_has_encrypted_again_is_still_read() {
    let (_server, here) = encrypted_twice().await;
    assert_eq!(here.keystrata("get twice.yaml --raw").ok(), here.read("tree/db.yaml"));
    let exec = "exec --secure-remote twice.yaml --trusted-signers .pubring.gpg -- printenv PASSWORD";
    assert_eq!(here.keystrata(exec).ok(), "canary\n");
}

#[tokio::test]
async fn one_that_set_has_encrypted_again_is_not_changed_from_within() {
    let (_server, here) = encrypted_twice().await;
    here.keystrata("set twice.yaml --path a --value 1").fails(1, "`sops edit`");
}

/// As [`with_document`], with the first lines of the document as `cut/db.yaml`.
async fn with_cut_document() -> (Server, Workspace) {
    let (server, here) = with_document().await;
    here.shell("mkdir cut; head -3 tree/db.yaml > cut/db.yaml").ok();
    (server, here)
}

#[tokio::test]
async fn a_missing_keyring_does_not_hide_what_is_wrong() {
    let (_server, here) = with_cut_document().await;
    here.keygen("signer");
    here.shell("echo 'a: 1' > plain.yaml; age -e -i age.key plain.yaml > a.yaml.age").ok();
    here.keystrata("show --secure-file cut/db.yaml").fails(1, "cut off");
    here.keystrata("show --secure-file plain.yaml").fails(1, "not encrypted");
    here.keystrata("show --secure-file a.yaml.age").fails(1, "open only sops documents");
    for command in ["get app/db.yaml", "show --secure-file tree"] {
        here.keystrata(&format!("{command} --trusted-signers signer.pub")).fails(1, "has no signature");
    }
}

#[tokio::test]
async fn apply_refuses_one_that_is_cut_off() {
    let (_server, here) = with_cut_document().await;
    here.keystrata("apply cut app/ --keyring age.key --dry-run").fails(1, "cut off");
}

#[tokio::test]
async fn set_warns_that_one_that_is_cut_off_is_still_encrypted() {
    let (_server, here) = with_cut_document().await;
    here.keystrata("set cut.yaml cut/db.yaml --plaintext").fails(0, "still encrypted");
}

#[tokio::test]
async fn apply_warns_when_it_has_no_key_to_check_the_mac() {
    let (_server, here) = with_document().await;
    here.shell("SOPS_AGE_KEY_FILE=typo.key keystrata apply tree other/").fails(0, "MAC is not known to hold");
}

#[tokio::test]
async fn it_is_read_from_standard_input() {
    let (_server, here) = with_document().await;
    assert_eq!(here.keystrata("exec --secure-file - -- printenv PASSWORD < tree/db.yaml").ok(), "canary\n");
}

#[tokio::test]
async fn init_wants_a_recipient_in_a_file() {
    let (_server, here) = with_document().await;
    here.keystrata("init --keyring $(age-keygen -y age.key)").fails(2, "in a file");
}
