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

#[test]
fn names_keep_their_case_and_the_environment_can_be_clean() {
    let here = Workspace::default();
    here.write("a.env", "TF_VAR_db_pass=x\nOther=y");
    here.write("bin/show", "#!/bin/sh\necho $TF_VAR_db_pass");
    for follow in ["", "--on-change restart"] {
        let exec = format!("OUTER=1 keystrata exec --file a.env {follow} --keep-case --clean-env");
        assert_eq!(here.shell(&format!("{exec} -- env | sort")).ok(), "Other=y\nTF_VAR_db_pass=x\n");
        assert_eq!(here.shell(&format!("chmod +x bin/show; PATH=$PWD/bin:$PATH {exec} -- show")).ok(), "x\n");
        here.shell(&format!("{exec} -- no-such-program")).fails(127, "no-such-program");
    }
    here.keystrata("exec --set http_proxy=x --keep-case -- true").fails(1, "--allow-env HTTP_PROXY");
    here.keystrata("exec --file a.env --debounce 1s -- true").fails(2, "--on-change");
}
