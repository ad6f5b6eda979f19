//! `exec`.

use keystrata_integration_tests::Workspace;

/// The value of `evil` in `a.yaml`, which a shell would run.
const EVIL: &str = "$(touch hacked) `touch hacked` 'x'\n\"y\"\n";

fn with_values() -> Workspace {
    let here = Workspace::default();
    here.write("a.yaml", "db: {port: 1, max-size: 2}\nlist: [a, 1]\nevil: \"$(touch hacked) `touch hacked` 'x'\\n\\\"y\\\"\"\nnone: null");
    here
}

#[test]
fn values_become_variables_as_plain_text() {
    let here = with_values();
    assert_eq!(
        here.keystrata("exec --file a.yaml -- printenv DB_PORT DB_MAX_SIZE LIST EVIL").ok(),
        format!("1\n2\n[\"a\",1]\n{EVIL}")
    );
    assert!(!here.path("hacked").exists());
}

#[test]
fn a_prefix_goes_before_each_name() {
    let here = with_values();
    assert_eq!(here.keystrata("exec --file a.yaml --prefix APP -- printenv APP_DB_PORT").ok(), "1\n");
}

#[test]
fn a_shell_reads_dotenv_output_as_plain_text() {
    let here = with_values();
    assert_eq!(
        here.shell("keystrata show evil --file a.yaml --output dotenv > a.env; . ./a.env; echo \"$EVIL\"").ok(),
        EVIL
    );
    assert!(!here.path("hacked").exists());
}

#[test]
fn the_program_gets_no_variable_for_the_passphrase_or_a_null() {
    let here = with_values();
    here.shell("KEYSTRATA_PASSPHRASE=x keystrata exec --file a.yaml -- printenv KEYSTRATA_PASSPHRASE NONE")
        .fails(1, "");
}

#[test]
fn the_programs_exit_code_is_passed_on() {
    let here = with_values();
    here.keystrata("exec --file a.yaml -- sh -c 'exit 42'").fails(42, "");
    here.keystrata("exec --file a.yaml --on-change restart -- sh -c 'exit 42'").fails(42, "");
}

#[test]
fn a_missing_program_exits_with_127() {
    let here = with_values();
    here.keystrata("exec --file a.yaml -- no-such-program").fails(127, "no-such-program");
}

#[test]
fn a_protected_name_is_refused_unless_allowed() {
    let here = Workspace::default();
    for (assignment, name) in [("path=/x", "PATH"), ("ld.preload=x", "LD_PRELOAD"), ("node-options=x", "NODE_OPTIONS")]
    {
        here.keystrata(&format!("exec --set {assignment} -- touch ran")).fails(1, &format!("--allow-env {name}"));
    }
    assert!(!here.path("ran").exists());
    assert_eq!(here.keystrata("exec --set editor=x --allow-env EDITOR -- printenv EDITOR").ok(), "x\n");
}

#[test]
fn clashing_names_are_refused() {
    let here = Workspace::default();
    here.keystrata("exec --set a.b=1 --set a_b=2 -- touch ran").fails(1, "both `a.b` and `a_b`");
    assert!(!here.path("ran").exists());
}

/// Runs `check` on the start of an `exec` line with a clean environment, with and without `--on-change`.
fn with_clean_environment(check: impl Fn(&Workspace, &str)) {
    let here = Workspace::default();
    here.write("a.env", "TF_VAR_db_pass=x\nOther=y");
    for follow in ["", "--on-change restart"] {
        check(&here, &format!("OUTER=1 keystrata exec --file a.env {follow} --keep-case --clean-env"));
    }
}

#[test]
fn a_clean_environment_holds_only_the_names_as_written() {
    with_clean_environment(|here, exec| {
        assert_eq!(here.shell(&format!("{exec} -- env | sort")).ok(), "Other=y\nTF_VAR_db_pass=x\n");
    });
}

#[test]
fn a_program_is_looked_up_on_the_path_despite_a_clean_environment() {
    with_clean_environment(|here, exec| {
        here.write("bin/show", "#!/bin/sh\necho $TF_VAR_db_pass");
        assert_eq!(here.shell(&format!("chmod +x bin/show; PATH=$PWD/bin:$PATH {exec} -- show")).ok(), "x\n");
        here.shell(&format!("{exec} -- no-such-program")).fails(127, "no-such-program");
    });
}

#[test]
fn a_protected_name_is_refused_in_lower_case_too() {
    let here = Workspace::default();
    here.keystrata("exec --set http_proxy=x --keep-case -- true").fails(1, "--allow-env HTTP_PROXY");
}

#[test]
fn debounce_needs_on_change() {
    let here = Workspace::default();
    here.write("a.env", "TF_VAR_db_pass=x\nOther=y");
    here.keystrata("exec --file a.env --debounce 1s -- true").fails(2, "--on-change");
}
