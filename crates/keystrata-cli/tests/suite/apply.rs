//! `apply`, as a team that keeps its configuration in git would use it.

use keystrata_integration_tests::{Kind, Server, Workspace};
use serde_json::json;

const APPLY: &str = "apply config app/ --allow-partial";

async fn checkout() -> (Server, Workspace) {
    let store = Server::start(Kind::Dir).await;
    let here = Workspace::on(&store);
    here.write("config/db.yaml", "password: canary\nport: 1\n");
    here.write("config/log/level", "info\n");
    (store, here)
}

#[tokio::test]
async fn the_plan_is_shown_and_only_what_differs_is_written() {
    let (store, here) = checkout().await;
    here.keystrata("apply config app/").fails(1, "--allow-partial");
    let created = "create    app/db.yaml\ncreate    app/log/level\n";
    assert_eq!(here.keystrata(&format!("{APPLY} --dry-run")).ok(), created);
    assert_eq!(store.client().list("").await.unwrap(), []);
    assert_eq!(here.keystrata(APPLY).ok(), created);
    assert_eq!(here.keystrata("show --secure-remote app/ db.password --reveal").ok(), "canary\n");

    let before = store.client().get("app/db.yaml").await.unwrap();
    here.store("app/gone", "1");
    here.write("config/log/level", "debug\n");
    assert_eq!(
        here.keystrata("apply config app").ok(),
        "unchanged app/db.yaml\nextra     app/gone\nchange    app/log/level\n"
    );
    let outcomes = [("db.yaml", "unchanged"), ("gone", "delete"), ("log/level", "unchanged")];
    let keys = outcomes.map(|(key, outcome)| json!({ "key": format!("app/{key}"), "outcome": outcome }));
    assert_eq!(here.keystrata("apply config app --prune -o json").json(), json!({ "dry_run": false, "keys": keys }));
    assert_eq!(store.client().get("app/db.yaml").await.unwrap(), before);

    // A folder and a file change places.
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
    let before = store.client().list("").await.unwrap();
    assert_eq!(Vec::from_iter(before.iter().map(|entry| &entry.key)), ["app/.kept", "app/db.yaml", "app/log/level"]);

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
    here.shell("mkdir empty; keystrata apply empty app/ --prune --allow-partial").fails(2, "--force");
    here.keystrata("apply config '' --prune --allow-partial").fails(2, "prefix is empty");
    here.keystrata("apply app/ config --prune --allow-partial").fails(1, "no such folder");
    assert_eq!(store.client().list("").await.unwrap(), before);
}

#[tokio::test]
async fn the_schema_is_for_the_tree_as_it_will_be() {
    let (store, here) = checkout().await;
    let db = json!({ "properties": { "port": { "type": "integer" }, "password": { "minLength": 3 } } });
    here.write("schema.json", json!({ "required": ["db", "log", "owner"], "properties": { "db": db } }).to_string());
    let apply = |flags: &str| here.keystrata(&format!("{APPLY} --schema schema.json {flags}"));
    apply("").fails(1, "owner");
    here.store("app/owner", "team");
    here.write("config/db/port", "2\n");
    apply("").ok();
    let before = store.client().list("").await.unwrap();
    apply("--prune").fails(1, "owner");
    here.write("config/db/port", "canary\n");
    assert!(!apply("--force").fails(1, "db.port").contains("canary"));
    here.write("config/db/port", "3\n");
    here.keygen("other");
    apply("--secret-keyring other.sec").fails(1, "app/owner");
    apply("--secret-keyring none.sec").fails(1, "none.sec");
    assert_eq!(store.client().list("").await.unwrap(), before);
}

#[tokio::test]
async fn readers_and_signatures_are_treated_as_set_treats_them() {
    let (_store, here) = checkout().await;
    ["other", "signer"].iter().for_each(|name| here.keygen(name));
    let count = |flags: &str, outcome: &str| here.keystrata(&format!("{APPLY} {flags}")).ok().matches(outcome).count();
    assert_eq!(count("", "create "), 2);
    assert_eq!(count("--sign-with signer.sec", "change "), 2);
    here.keystrata("show --secure-remote app/ --trusted-signers signer.pub").ok();
    for flags in ["", "--sign-with signer.sec", "--sign-with other.sec"] {
        assert_eq!(count(flags, "unchanged "), 2);
    }
    assert_eq!(count("--sign-with other.sec --trusted-signers other.pub --dry-run", "change "), 2);

    for flags in ["--keyring other.pub", "--plaintext", "--keyring other.pub --dry-run"] {
        here.keystrata(&format!("{APPLY} --same-readers {flags}")).fails(1, "nothing was written");
    }
    let blind = here.keystrata(&format!("{APPLY} --secret-keyring other.sec --dry-run"));
    assert!(blind.stderr.contains("count as changed"), "{blind:?}");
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
async fn what_readers_would_reject_is_not_left_unsaid() {
    let (_store, here) = checkout().await;
    ["other", "signer"].iter().for_each(|name| here.keygen(name));
    here.keystrata(&format!("{APPLY} --sign-with signer.sec")).ok();
    here.shell("mv config/db.yaml config/db.yml").ok();
    here.keystrata(&format!("{APPLY} --secret-keyring other.sec")).fails(1, "both set");
    here.keystrata(&format!("{APPLY} --prune --trusted-signers signer.pub --same-readers")).fails(1, "not signed");

    here.keystrata("set app/plain --plaintext --value 1").ok();
    here.store("app/unsigned", "1");
    here.shell("mv config/db.yml config/db.yaml").ok();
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
