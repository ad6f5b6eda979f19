//! `apply`, as a team that keeps its configuration in git would use it.

use keystrata_integration_tests::{Kind, Output, Server, Workspace};
use serde_json::json;

const APPLY: &str = "apply config app/ --allow-partial";

async fn checkout() -> (Server, Workspace) {
    let store = Server::start(Kind::Dir).await;
    let here = Workspace::on(&store);
    here.write("config/db.yaml", "password: canary\nport: 1\n");
    here.write("config/log/level", "info\n");
    (store, here)
}

/// A checkout that has been applied.
async fn applied() -> (Server, Workspace) {
    let (store, here) = checkout().await;
    here.keystrata(APPLY).ok();
    (store, here)
}

const CREATED: &str = "create    app/db.yaml\ncreate    app/log/level\n";

#[tokio::test]
async fn several_writes_that_are_not_atomic_need_allow_partial() {
    let (store, here) = checkout().await;
    here.keystrata("apply config app/").fails(1, "--allow-partial");
    assert_eq!(store.client().list("").await.unwrap(), []);
}

#[tokio::test]
async fn a_dry_run_shows_the_plan_without_writing() {
    let (store, here) = checkout().await;
    assert_eq!(here.keystrata(&format!("{APPLY} --dry-run")).ok(), CREATED);
    assert_eq!(store.client().list("").await.unwrap(), []);
}

#[tokio::test]
async fn each_file_becomes_a_key() {
    let (_store, here) = checkout().await;
    assert_eq!(here.keystrata(APPLY).ok(), CREATED);
    assert_eq!(here.keystrata("show --secure-remote app/ db.password --reveal").ok(), "canary\n");
}

#[tokio::test]
async fn only_what_differs_is_written() {
    let (store, here) = applied().await;
    let before = store.client().get("app/db.yaml").await.unwrap();
    here.store("app/gone", "1");
    here.write("config/log/level", "debug\n");
    assert_eq!(
        here.keystrata("apply config app").ok(),
        "unchanged app/db.yaml\nextra     app/gone\nchange    app/log/level\n"
    );
    assert_eq!(store.client().get("app/db.yaml").await.unwrap(), before);
}

#[tokio::test]
async fn prune_deletes_only_the_key_that_has_no_file() {
    let (store, here) = applied().await;
    let before = store.client().get("app/db.yaml").await.unwrap();
    here.store("app/gone", "1");
    let outcomes = [("db.yaml", "unchanged"), ("gone", "delete"), ("log/level", "unchanged")];
    let keys = outcomes.map(|(key, outcome)| json!({ "key": format!("app/{key}"), "outcome": outcome }));
    assert_eq!(here.keystrata("apply config app --prune -o json").json(), json!({ "dry_run": false, "keys": keys }));
    assert_eq!(store.client().get("app/db.yaml").await.unwrap(), before);
}

#[tokio::test]
async fn a_file_takes_the_place_of_a_folder() {
    let (_store, here) = applied().await;
    here.shell("rm -r config/log; echo warn > config/log").ok();
    here.keystrata(&format!("{APPLY} --prune")).ok();
    assert_eq!(here.keystrata("list app/ --keys-only").ok(), "app/db.yaml\napp/log\n");
}

#[tokio::test]
async fn what_is_not_meant_for_the_store_stays_out_of_it() {
    let (store, here) = checkout().await;
    here.shell("cp .secring.gpg config; mkdir config/.git; touch config/.git/HEAD config/db.yaml~ 'config/b\\c'").ok();
    here.store("app/.kept", "1");
    let output = here.keystrata(&format!("{APPLY} --prune"));
    assert!(
        output.stderr.contains(".secring.gpg") && output.stderr.contains("b\\c") && !output.stderr.contains(".git"),
        "{output:?}"
    );
    let stored = store.client().list("").await.unwrap();
    assert_eq!(Vec::from_iter(stored.iter().map(|entry| &entry.key)), ["app/.kept", "app/db.yaml", "app/log/level"]);
}

#[tokio::test]
async fn a_slip_in_the_folder_writes_nothing() {
    let (store, here) = applied().await;
    let before = store.client().list("").await.unwrap();
    for (slip, code, words) in [
        ("ln -s ../.secring.gpg config/slip", 1, "outside"),
        ("ln -s nowhere config/slip", 1, "link"),
        ("echo 'a: [canary' > config/slip.yaml", 1, "app/slip.yaml"),
        ("echo 'a: <secret>' > config/slip.yaml", 1, "in place of a secret"),
        ("echo 'a: canary' > config/slip.yaml; echo '{}' > config/slip.json", 1, "both set"),
    ] {
        let said = here.shell(&format!("{slip}; keystrata {APPLY} --prune")).fails(code, words);
        assert!(!said.contains("canary"), "{said}");
        here.shell("rm config/slip*").ok();
    }
    assert_eq!(store.client().list("").await.unwrap(), before);
}

#[tokio::test]
async fn a_slip_in_the_arguments_prunes_nothing() {
    let (store, here) = applied().await;
    let before = store.client().list("").await.unwrap();
    here.shell("mkdir empty; keystrata apply empty app/ --prune --allow-partial").fails(2, "--force");
    here.keystrata("apply config '' --prune --allow-partial").fails(2, "prefix is empty");
    here.keystrata("apply app/ config --prune --allow-partial").fails(1, "no such folder");
    assert_eq!(store.client().list("").await.unwrap(), before);
}

/// `schema.json` requires an `owner`, for which the checkout has no file.
async fn with_schema() -> (Server, Workspace) {
    let (store, here) = checkout().await;
    let db = json!({ "properties": { "port": { "type": "integer" }, "password": { "minLength": 3 } } });
    here.write("schema.json", json!({ "required": ["db", "log", "owner"], "properties": { "db": db } }).to_string());
    (store, here)
}

fn apply_checked(here: &Workspace, flags: &str) -> Output {
    here.keystrata(&format!("{APPLY} --schema schema.json {flags}"))
}

/// An applied checkout that satisfies `schema.json`, with the help of a stored `owner`.
async fn conforming() -> (Server, Workspace) {
    let (store, here) = with_schema().await;
    here.store("app/owner", "team");
    here.write("config/db/port", "2\n");
    apply_checked(&here, "").ok();
    (store, here)
}

#[tokio::test]
async fn the_schema_counts_a_stored_key_that_stays() {
    let (_store, here) = with_schema().await;
    apply_checked(&here, "").fails(1, "owner");
    here.store("app/owner", "team");
    here.write("config/db/port", "2\n");
    apply_checked(&here, "").ok();
}

#[tokio::test]
async fn the_schema_does_not_count_a_key_that_would_be_pruned() {
    let (store, here) = conforming().await;
    let before = store.client().list("").await.unwrap();
    apply_checked(&here, "--prune").fails(1, "owner");
    assert_eq!(store.client().list("").await.unwrap(), before);
}

#[tokio::test]
async fn force_does_not_get_past_the_schema() {
    let (store, here) = conforming().await;
    let before = store.client().list("").await.unwrap();
    here.write("config/db/port", "canary\n");
    assert!(!apply_checked(&here, "--force").fails(1, "db.port").contains("canary"));
    assert_eq!(store.client().list("").await.unwrap(), before);
}

#[tokio::test]
async fn a_tree_that_cannot_be_read_for_the_schema_is_not_written() {
    let (store, here) = conforming().await;
    let before = store.client().list("").await.unwrap();
    here.write("config/db/port", "3\n");
    here.keygen("other");
    apply_checked(&here, "--secret-keyring other.sec").fails(1, "app/owner");
    apply_checked(&here, "--secret-keyring none.sec").fails(1, "none.sec");
    assert_eq!(store.client().list("").await.unwrap(), before);
}

/// A checkout that has been applied with the signature of `signer`. The key `other` has no part in it.
async fn signed() -> (Server, Workspace) {
    let (store, here) = checkout().await;
    ["other", "signer"].iter().for_each(|name| here.keygen(name));
    here.keystrata(&format!("{APPLY} --sign-with signer.sec")).ok();
    (store, here)
}

/// Applies the checkout, and counts the keys that have `outcome`.
fn count(here: &Workspace, flags: &str, outcome: &str) -> usize {
    here.keystrata(&format!("{APPLY} {flags}")).ok().matches(outcome).count()
}

#[tokio::test]
async fn signing_rewrites_what_is_unsigned() {
    let (_store, here) = checkout().await;
    here.keygen("signer");
    assert_eq!(count(&here, "", "create "), 2);
    assert_eq!(count(&here, "--sign-with signer.sec", "change "), 2);
    here.keystrata("show --secure-remote app/ --trusted-signers signer.pub").ok();
}

#[tokio::test]
async fn a_signed_value_that_does_not_differ_is_left_alone() {
    let (_store, here) = signed().await;
    for flags in ["", "--sign-with signer.sec", "--sign-with other.sec"] {
        assert_eq!(count(&here, flags, "unchanged "), 2);
    }
}

#[tokio::test]
async fn a_value_whose_signer_is_not_trusted_counts_as_changed() {
    let (_store, here) = signed().await;
    assert_eq!(count(&here, "--sign-with other.sec --trusted-signers other.pub --dry-run", "change "), 2);
}

#[tokio::test]
async fn same_readers_refuses_a_change_of_readers() {
    let (_store, here) = signed().await;
    for flags in ["--keyring other.pub", "--plaintext", "--keyring other.pub --dry-run"] {
        here.keystrata(&format!("{APPLY} --same-readers {flags}")).fails(1, "nothing was written");
    }
}

#[tokio::test]
async fn a_value_that_cannot_be_read_counts_as_changed() {
    let (_store, here) = signed().await;
    let blind = here.keystrata(&format!("{APPLY} --secret-keyring other.sec --dry-run"));
    assert!(blind.stderr.contains("count as changed"), "{blind:?}");
}

#[tokio::test]
async fn the_report_names_an_added_reader() {
    let (_store, here) = signed().await;
    let report = here.keystrata(&format!("{APPLY} --keyring other.pub -o json")).json();
    assert_eq!(report["notices"][1]["added"][0]["user"], "other");
}

#[tokio::test]
async fn a_person_is_asked_before_a_key_is_pruned() {
    let (store, here) = checkout().await;
    here.store("app/gone", "1");
    for (answer, keys) in [("n", 1), ("y", 2)] {
        let mut running = here.start_on_terminal(&format!("keystrata {APPLY} --prune"));
        running.answer("Go on? [y/N]", &format!("{answer}\n")).await;
        assert_eq!(running.ends().await == 0, answer == "y");
        assert_eq!(store.client().list("").await.unwrap().len(), keys);
    }
}

#[tokio::test]
async fn a_clash_with_a_key_that_cannot_be_read_is_refused() {
    let (_store, here) = signed().await;
    here.shell("mv config/db.yaml config/db.yml").ok();
    here.keystrata(&format!("{APPLY} --secret-keyring other.sec")).fails(1, "both set");
}

#[tokio::test]
async fn same_readers_refuses_an_unsigned_key_in_a_signed_tree() {
    let (_store, here) = signed().await;
    here.shell("mv config/db.yaml config/db.yml").ok();
    here.keystrata(&format!("{APPLY} --prune --trusted-signers signer.pub --same-readers")).fails(1, "not signed");
}

#[tokio::test]
async fn a_key_that_stays_is_named_if_readers_would_reject_it() {
    let (_store, here) = signed().await;
    here.keystrata("set app/plain --plaintext --value 1").ok();
    here.store("app/unsigned", "1");
    let said = here.keystrata(&format!("{APPLY} --trusted-signers signer.pub")).stderr;
    assert!(said.contains("app/plain stays") && said.contains("app/unsigned stays"), "{said}");
}

#[tokio::test]
async fn the_projects_schema_is_for_the_layer_and_not_for_its_parts() {
    let (_store, here) = checkout().await;
    here.write("schema.json", r#"{"required": ["db", "log"]}"#);
    here.write(
        ".keystrata.toml",
        "context = 'a'\n[contexts.a]\nbackend = 'dir'\nschema = 'schema.json'\nsecure_remote = ['app/']",
    );
    here.keystrata(APPLY).ok();
    here.keystrata("apply config/log app/log").ok();
    here.keystrata("set app/db.yaml config/db.yaml").ok();
    here.keystrata("apply config/log app --prune --allow-partial").fails(1, "db");
}
