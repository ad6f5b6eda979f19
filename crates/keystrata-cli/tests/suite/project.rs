//! `.keystrata.toml` and `init`.

use keystrata_integration_tests::{Workspace, fixture};
use serde_json::json;

fn project(flags: &str) -> Workspace {
    let here = Workspace::default();
    ["ops", "billing"].iter().for_each(|name| here.keygen(name));
    here.shell("mkdir store other deep").ok();
    here.keystrata(&format!("init --backend dir --endpoint store --keyring ops.pub --secret-keyring ops.sec {flags}"))
        .ok();
    here
}

/// A project with a signer, a layer, and a schema that requires `port`.
fn full_project() -> Workspace {
    let here = project("--trusted-signers ops.pub --sign-with ops.sec --secure-remote app.yaml --schema schema.json");
    here.write("schema.json", r#"{"required": ["port"]}"#);
    here
}

#[test]
fn everyday_commands_need_no_flags_in_any_folder() {
    let here = full_project();
    let script = "cd deep; echo 'port: 1' | keystrata set app.yaml -; keystrata set app.yaml --path port --value 2
        EDITOR='sed -i s/2/3/' keystrata edit app.yaml; keystrata set leaf --value x; keystrata set open --plaintext --value y
        keystrata get --raw app.yaml; keystrata exec -- printenv PORT; keystrata show port --set port=4";
    assert_eq!(here.shell(script).ok(), "port: 3\n3\n4\n");
}

#[test]
fn the_projects_schema_guards_set() {
    let here = full_project();
    here.store("app.yaml", "port: 1");
    here.keystrata("set app.yaml --value 'a: 1'").fails(1, "`port`");
}

#[test]
fn an_untrusted_signer_does_not_replace_a_trusted_one() {
    let here = full_project();
    here.store("leaf", "x");
    here.keystrata("set leaf --value x --sign-with billing.sec").fails(1, "in place of");
}

#[test]
fn a_new_value_from_an_untrusted_signer_is_warned_of_as_unreadable() {
    let here = full_project();
    here.keystrata("set new --value x --sign-with billing.sec").fails(0, "not among the trusted signers");
    here.keystrata("get new").fails(1, "who is not in");
}

#[test]
fn the_guard_on_readers_is_on() {
    let here = project("");
    here.store("app/a", "x");
    here.keystrata("set app/a --value y --keyring billing.pub").fails(1, "`keystrata rotate`");
}

/// Three values for `ops` alone, and a later rule that adds `billing` to the readers of one.
fn with_new_readers() -> Workspace {
    let here = project("");
    ["app/a", "app/billing/b", "app/billings"].iter().for_each(|key| here.store(key, "x"));
    here.write(
        ".keystrata.toml",
        here.read(".keystrata.toml") + "[readers]\n'/app/billing' = ['ops.pub', 'billing.pub']\n",
    );
    here
}

/// As [`with_new_readers`], after the rotation that follows the rule.
fn rotated() -> Workspace {
    let here = with_new_readers();
    here.keystrata("rotate app/").ok();
    here
}

#[test]
fn rotate_is_how_readers_change() {
    let here = with_new_readers();
    here.keystrata("set app/billing/b --value y").fails(1, "(billing)");
    here.keystrata("rotate app/ --same-readers").fails(1, "nothing was written");
    assert_eq!(here.keystrata("rotate app/").ok(), "current  app/a\nrotated  app/billing/b\ncurrent  app/billings\n");
    assert_eq!(here.keystrata("set app/billing/b --value y").stderr, "");
    assert_eq!(here.keystrata("list app/ --secret-keyring billing.sec").stdout, "app/billing/b: y\n");
}

#[test]
fn a_write_that_departs_from_the_readers_of_its_prefix_is_warned_of() {
    let here = rotated();
    for unusual in [
        "copy app/a app/billing/c",
        "set app/billing/d --value x --keyring ops.pub",
        "set app/billing/e --value x --plaintext",
    ] {
        here.keystrata(unusual).fails(0, "the readers that its prefix");
    }
}

#[test]
fn init_warns_that_it_hides_the_project_above() {
    let here = with_new_readers();
    here.shell("cd deep; keystrata init").fails(0, "applies any more");
}

#[test]
fn revoking_names_another_keyring_that_still_has_the_key() {
    let here = with_new_readers();
    here.shell("cat billing.pub >> ops.pub; keystrata keys revoke billing").fails(0, "billing.pub still has this key");
}

#[test]
fn a_flag_turns_the_guard_on_readers_off() {
    let here = rotated();
    here.keystrata("set app/billing/b --value z --keyring ops.pub --same-readers=false").fails(0, "readers removed");
}

#[test]
fn a_second_init_needs_a_context_of_its_own() {
    let here = project("");
    here.keystrata("init --backend dir --endpoint other").fails(1, "--context");
}

/// The contexts `default` and `staging`, each with a store and keys of its own, and its name as the value of `k`.
fn with_two_contexts() -> Workspace {
    let here = project("");
    here.keystrata(
        "init --context staging --backend dir --endpoint other --keyring billing.pub --secret-keyring billing.sec",
    )
    .ok();
    here.shell("keystrata set k --value default; keystrata set k --value staging --context staging").ok();
    here
}

#[test]
fn a_variable_chooses_the_context() {
    let here = with_two_contexts();
    assert_eq!(here.shell("keystrata get k; KEYSTRATA_CONTEXT=staging keystrata get k").ok(), "default\nstaging\n");
}

#[test]
fn flags_beat_the_project_file() {
    let here = with_two_contexts();
    assert_eq!(here.keystrata("get k --endpoint other --secret-keyring billing.sec").ok(), "staging\n");
}

#[test]
fn variables_beat_the_project_file() {
    let here = with_two_contexts();
    here.shell("KEYSTRATA_ENDPOINT=other KEYSTRATA_SECRET_KEYRING=billing.sec keystrata get k")
        .fails(0, "KEYSTRATA_ENDPOINT names another store");
}

#[test]
fn each_command_tells_when_a_variable_names_another_store() {
    let here = with_two_contexts();
    let notices = |endpoint: &str| {
        let writes = "keystrata set k.json --value {} && keystrata set k.json --path a --value 1";
        here.shell(&format!("export KEYSTRATA_ENDPOINT={endpoint}; ({writes}) 2>&1"))
            .ok()
            .matches("another store")
            .count()
    };
    assert_eq!([notices("./store/"), notices("third")], [0, 2]);
}

#[test]
fn an_unknown_context_is_told_the_known_ones() {
    let here = with_two_contexts();
    here.keystrata("get k --context prod").fails(2, "default, staging");
}

#[test]
fn no_project_leaves_the_file_unread() {
    let here = with_two_contexts();
    here.keystrata("get k --no-project --backend dir --endpoint store").fails(1, ".secring.gpg");
}

#[test]
fn a_stores_own_variable_beats_the_project_file() {
    let here = project("");
    here.keystrata("init --context served --backend consul --endpoint 127.0.0.1:1").ok();
    here.shell("CONSUL_HTTP_ADDR=127.0.0.1:2 keystrata get k --plaintext --context served")
        .fails(1, "consul http://127.0.0.1:2");
}

#[test]
fn init_writes_down_no_secret() {
    let here = Workspace::default();
    assert!(
        !here.keystrata("init --endpoint http://app:canary@127.0.0.1:1").fails(1, "holds no secret").contains("canary")
    );
    assert!(!here.path(".keystrata.toml").exists());
}

#[test]
fn init_writes_down_no_unknown_store() {
    let here = Workspace::default();
    here.keystrata("init --backend ectd").fails(2, "no such provider");
    assert!(!here.path(".keystrata.toml").exists());
}

#[test]
fn a_file_with_a_secret_or_an_unknown_key_is_refused() {
    let here = Workspace::default();
    for (text, words) in [
        ("same_reader = true", "did you mean `same_readers`"),
        ("[contexts.a]\npassword = 'canary'", "`password`"),
        ("[contexts.a]\nsecret_keyring = '-----BEGIN PGP canary'", "holds no secret"),
        ("[readers]\n'/app/*' = 'a.pub'", "a plain prefix"),
        ("context = canary", ".keystrata.toml:1"),
    ] {
        here.write(".keystrata.toml", text);
        assert!(!here.keystrata("keys list").fails(1, words).contains("canary"), "{text}");
    }
}

#[test]
fn a_file_that_others_control_is_not_obeyed() {
    let here = project("");
    let is_obeyed = || {
        let output = here.keystrata("keys list -o json");
        assert_eq!(output.code != 0, output.stderr.contains("is not obeyed"), "{output:?}");
        output.code == 0
    };
    assert!(is_obeyed());
    here.shell("chmod o+w .keystrata.toml").ok();
    assert!(!is_obeyed());
    // Only root can give a file away, and anyone else can link to one of root's.
    here.shell(
        "chmod o-w .keystrata.toml; chown 12345 .keystrata.toml 2>/dev/null || ln -sf /etc/passwd .keystrata.toml",
    )
    .ok();
    assert!(!is_obeyed());
}

#[test]
fn a_project_file_in_its_first_form_is_read() {
    let here = Workspace::default();
    here.shell(&format!(
        "cp -r {}/. .; cp {} .keystrata.toml",
        fixture("").display(),
        fixture("../v2/project.toml").display()
    ))
    .ok();
    assert_eq!(here.keystrata("show --reveal -o json").json(), json!({ "db": { "password": "fixture" } }));
}

#[test]
fn the_address_of_a_vault_agent_beats_the_project_file() {
    let mut here = Workspace::default();
    let in_file = format!("127.0.0.1:{}", keystrata_integration_tests::free_port());
    let of_agent = format!("127.0.0.1:{}", keystrata_integration_tests::free_port());
    here.write(
        ".keystrata.toml",
        format!("context = 'default'\n[contexts.default]\nbackend = 'vault'\nendpoint = 'http://{in_file}'\n"),
    );
    here.set("VAULT_TOKEN", "unused");
    here.set("VAULT_AGENT_ADDR", &format!("http://{of_agent}"));
    // Nothing listens at either, so the error tells which was asked.
    here.keystrata("get secret/app --plaintext").fails(1, &format!("error: vault http://{of_agent}"));
}
