//! Keys of age and SSH wherever a keyring goes, against the real age.

use keystrata_integration_tests::{Kind, Server, Workspace};

/// The default keyrings are OpenPGP's. `ours.*` are from `keygen --age`.
async fn with_keys() -> (Server, Workspace) {
    let server = Server::start(Kind::Dir).await;
    let here = Workspace::on(&server);
    here.keystrata("keygen --age --user-id ours --keyring ours.pub --secret-keyring ours.sec").ok();
    here.shell("age-keygen -o theirs.sec; age-keygen -y theirs.sec > theirs.pub").ok();
    (server, here)
}

/// `app.yaml` is encrypted to `team.pub`, which holds a key of each kind.
async fn with_each_kind_of_key() -> (Server, Workspace) {
    let (server, here) = with_keys().await;
    here.shell("for kind in ed25519 rsa; do ssh-keygen -q -t $kind -N '' -f $kind; mv $kind $kind.sec; done").ok();
    here.shell("cat ours.pub theirs.pub ed25519.pub rsa.pub > team.pub; echo 'pin: canary' > plain.yaml").ok();
    here.keystrata("set app.yaml plain.yaml --keyring team.pub").ok();
    (server, here)
}

#[tokio::test]
async fn each_kind_of_key_works_both_ways() {
    let (_server, here) = with_each_kind_of_key().await;
    here.shell("age -R team.pub plain.yaml > a.yaml.age; age -a -R team.pub plain.yaml > b.yaml.age").ok();
    for name in ["ours", "theirs", "ed25519", "rsa"] {
        let by_age = here.shell(&format!("keystrata get app.yaml --plaintext --raw | age -d -i {name}.sec"));
        assert_eq!(by_age.ok(), "pin: canary\n");
        for layer in ["--secure-remote app.yaml", "--secure-file a.yaml.age", "--secure-file b.yaml.age"] {
            let flags = format!("{layer} --secret-keyring {name}.sec");
            assert_eq!(here.keystrata(&format!("exec {flags} -- printenv PIN")).ok(), "canary\n");
            assert!(here.keystrata(&format!("show {flags}")).ok().contains("<secret>"));
        }
    }
}

#[tokio::test]
async fn inspect_counts_a_recipient_of_each_kind() {
    let (_server, here) = with_each_kind_of_key().await;
    let inspected = here.keystrata("inspect app.yaml --keyring team.pub -o json").json();
    assert_eq!((inspected["recipients"].as_array().unwrap().len(), &inspected["encrypted"]), (4, &true.into()));
}

#[tokio::test]
async fn an_encrypted_value_is_not_read_as_plain_text() {
    let (_server, here) = with_keys().await;
    here.shell("echo 'pin: canary' | age -R ours.pub > a.yaml.age").ok();
    here.store("app.yaml --keyring ours.pub", "pin: canary\n");
    here.keystrata("show --file a.yaml.age").fails(1, "looks encrypted");
    here.keystrata("show --remote app.yaml").fails(1, "looks encrypted");
}

#[tokio::test]
async fn a_plain_folder_passes_over_an_encrypted_file() {
    let (_server, here) = with_keys().await;
    here.shell("echo 'pin: canary' | age -R ours.pub > a.yaml.age").ok();
    // It is passed over as any file is that the folder has no format for.
    here.shell("mkdir conf.d; cp a.yaml.age conf.d; echo 'a: 1' > conf.d/b.yaml; keystrata show --file conf.d").ok();
}

#[tokio::test]
async fn a_locked_key_opens_with_its_passphrase_alone() {
    let (_server, here) = with_keys().await;
    here.shell("KEYSTRATA_PASSPHRASE=one keystrata keygen --age --keyring a.pub --secret-keyring a.sec").ok();
    here.shell("ssh-keygen -q -t ed25519 -N other -f b; mv b b.sec; cat a.pub b.pub theirs.pub > team.pub").ok();
    here.shell("KEYSTRATA_KEYRING=$(cat team.pub) keystrata set pin --value canary").ok();
    for (name, passphrase) in [("a", "one"), ("b", "other")] {
        let get = |passphrase| {
            here.shell(&format!("KEYSTRATA_PASSPHRASE={passphrase} keystrata get pin --secret-keyring {name}.sec"))
        };
        assert_eq!(get(passphrase).ok(), "canary\n");
        get("wrong").fails(1, "passphrase fits no key");
    }
}

#[tokio::test]
async fn a_key_may_be_given_without_a_file() {
    let (_server, here) = with_keys().await;
    here.shell("KEYSTRATA_KEYRING=$(cat ours.pub theirs.pub) keystrata set pin --value canary").ok();
    for line in [
        "KEYSTRATA_SECRET_KEYRING=$(tail -1 theirs.sec) keystrata get pin",
        "keystrata get pin --secret-keyring <(cat .secring.gpg theirs.sec)",
        "keystrata set own --value canary --keyring $(cat theirs.pub); keystrata get own --secret-keyring theirs.sec",
    ] {
        assert_eq!(here.shell(line).ok(), "canary\n");
    }
}

#[tokio::test]
async fn a_secret_key_on_the_command_line_is_refused_unquoted() {
    let (_server, here) = with_keys().await;
    here.store("pin --keyring theirs.pub", "canary");
    let said = here.shell("keystrata get pin --secret-keyring $(tail -1 theirs.sec)").fails(1, "a key's own text");
    assert!(!said.contains("AGE-SECRET-KEY-1"));
}

#[tokio::test]
async fn a_wrong_keyring_is_told_what_it_lacks() {
    let (_server, here) = with_keys().await;
    here.store("pin --keyring ours.pub", "canary");
    here.keystrata("get pin --secret-keyring theirs.sec").fails(1, "has no such secret key");
    here.keystrata("get pin").fails(1, "has no key of age");
    here.keystrata("get pin --secret-keyring ours.pub").fails(1, "holds only public keys");
}

#[tokio::test]
async fn a_value_that_is_cut_off_is_named_as_such() {
    let (server, here) = with_keys().await;
    here.shell("echo canary | age -R ours.pub | head -c -1 > cut").ok();
    server.put("pin", &std::fs::read(here.path("cut")).unwrap()).await;
    here.keystrata("get pin --secret-keyring ours.sec").fails(1, "altered or is cut off");
}

#[tokio::test]
async fn a_damaged_key_is_named_by_its_line() {
    let (_server, here) = with_keys().await;
    here.shell(
        "(cat theirs.pub; tail -1 ours.pub | cut -c1-50) > bad.pub; keystrata set new --value 1 --keyring bad.pub",
    )
    .fails(1, "line 2 is a damaged key");
}

#[tokio::test]
async fn a_value_for_age_cannot_be_signed() {
    let (_server, here) = with_keys().await;
    here.keystrata("set new --value 1 --keyring ours.pub --sign-with .secring.gpg").fails(1, "cannot be signed");
}

#[tokio::test]
async fn a_key_of_age_among_openpgp_keys_is_named_as_left_out() {
    let (_server, here) = with_keys().await;
    here.shell("keystrata set new --value 1 --keyring <(cat .pubring.gpg ours.pub)").fails(0, "(ours) is left out");
}

/// `app.yaml` is encrypted to `team.pub`, which holds `ours` and `theirs`.
async fn with_two_readers() -> (Server, Workspace) {
    let (server, here) = with_keys().await;
    here.shell("cat ours.pub theirs.pub > team.pub").ok();
    here.store("app.yaml --keyring team.pub", "a: 1");
    (server, here)
}

#[tokio::test]
async fn same_readers_refuses_a_change_of_readers() {
    let (_server, here) = with_two_readers().await;
    let set = "set app.yaml --path a --value 2 --secret-keyring ours.sec --same-readers --keyring";
    here.keystrata(&format!("{set} theirs.pub")).fails(1, "(ours)");
    here.keystrata(&format!("{set} .pubring.gpg")).fails(1, "nothing was written");
    assert_eq!(here.keystrata(&format!("{set} team.pub")).stderr, "");
}

#[tokio::test]
async fn a_revoked_reader_is_locked_out_by_a_rotation() {
    let (_server, here) = with_two_readers().await;
    here.keystrata("keys revoke $(cat theirs.pub) --keyring team.pub").fails(0, "keystrata rotate");
    assert_eq!(here.read("team.pub"), here.read("ours.pub"));
    here.keystrata("rotate app.yaml --keyring team.pub --secret-keyring ours.sec").fails(0, "readers removed");
    here.keystrata("get app.yaml --secret-keyring theirs.sec").fails(1, "no such secret key");
}

#[tokio::test]
async fn rotate_moves_a_tree_to_age_and_back_and_drops_no_signature_unasked() {
    let (_server, here) = with_keys().await;
    here.store("app/pin", "1");
    here.store("app/signed --sign-with .secring.gpg", "2");
    here.store("app/name --plaintext", "3");
    here.shell("cat ours.sec >> .secring.gpg").ok();
    let outcomes = |flags| {
        here.keystrata(&format!("rotate app/ {flags}"))
            .stdout
            .split_whitespace()
            .step_by(2)
            .collect::<Vec<_>>()
            .join(" ")
    };
    assert_eq!(outcomes("--keyring ours.pub"), "plain rotated failed");
    here.keystrata("rotate app/ --keyring ours.pub --force").fails(0, "signature removed");
    assert_eq!(outcomes("--keyring ours.pub"), "plain current current");
    assert_eq!(here.shell("keystrata get app/signed --plaintext --raw | age -d -i ours.sec").ok(), "2");
    assert_eq!(outcomes(""), "plain rotated rotated");
    here.keystrata("get app/pin --secret-keyring ours.sec").fails(1, "no OpenPGP key");
    assert_eq!(here.keystrata("get app/pin").ok(), "1\n");
}

/// The default keyrings are age's. `tree` is applied to `app/`, and age itself has encrypted its `b.yaml`.
async fn with_age_alone() -> (Server, Workspace) {
    let (server, here) = with_keys().await;
    here.shell("mv ours.pub .pubring.gpg; mv ours.sec .secring.gpg; mkdir tree; echo 'a: 1' > tree/a.yaml").ok();
    here.shell("echo 'b: 1' | age -a -R .pubring.gpg > tree/b.yaml; keystrata apply tree app/ --allow-partial").ok();
    (server, here)
}

#[tokio::test]
async fn apply_works_with_age_alone() {
    let (_server, here) = with_age_alone().await;
    assert_eq!(here.keystrata("get app/b.yaml --plaintext --raw").ok(), here.read("tree/b.yaml"));
    here.keystrata("apply tree app/").fails(0, "nothing to write");
}

#[tokio::test]
async fn edit_works_with_age_alone() {
    let (_server, mut here) = with_age_alone().await;
    here.set("EDITOR", "sed -i s/1/2/");
    here.keystrata("edit app/a.yaml").ok();
    assert_eq!(here.keystrata("exec --secure-remote app/ -- printenv A_A B_B").ok(), "2\n1\n");
}
