//! `exec`.

use keystrata_integration_tests::Workspace;

#[test]
fn values_become_variables_and_stay_text() {
    let here = Workspace::default();
    here.write("a.yaml", "db: {port: 1, max-size: 2}\nlist: [a, 1]\nevil: \"$(touch hacked) `touch hacked` 'x'\\n\\\"y\\\"\"\nnone: null");
    let evil = "$(touch hacked) `touch hacked` 'x'\n\"y\"\n";
    assert_eq!(
        here.keystrata("exec --file a.yaml -- printenv DB_PORT DB_MAX_SIZE LIST EVIL").ok(),
        format!("1\n2\n[\"a\",1]\n{evil}")
    );
    assert_eq!(here.keystrata("exec --file a.yaml --prefix APP -- printenv APP_DB_PORT").ok(), "1\n");
    assert_eq!(
        here.shell("keystrata show evil --file a.yaml --output dotenv > a.env; . ./a.env; echo \"$EVIL\"").ok(),
        evil
    );
    assert!(!here.path("hacked").exists());
    here.shell("KEYSTRATA_PASSPHRASE=x keystrata exec --file a.yaml -- printenv KEYSTRATA_PASSPHRASE NONE")
        .fails(1, "");
    here.keystrata("exec --file a.yaml -- sh -c 'exit 42'").fails(42, "");
    here.keystrata("exec --file a.yaml --on-change restart -- sh -c 'exit 42'").fails(42, "");
    here.keystrata("exec --file a.yaml -- no-such-program").fails(127, "no-such-program");
}

#[test]
fn protected_and_clashing_names_are_refused() {
    let here = Workspace::default();
    for (assignment, name) in [("path=/x", "PATH"), ("ld.preload=x", "LD_PRELOAD"), ("node-options=x", "NODE_OPTIONS")]
    {
        here.keystrata(&format!("exec --set {assignment} -- touch ran")).fails(1, &format!("--allow-env {name}"));
    }
    here.keystrata("exec --set a.b=1 --set a_b=2 -- touch ran").fails(1, "both `a.b` and `a_b`");
    assert!(!here.path("ran").exists());
    assert_eq!(here.keystrata("exec --set editor=x --allow-env EDITOR -- printenv EDITOR").ok(), "x\n");
}
