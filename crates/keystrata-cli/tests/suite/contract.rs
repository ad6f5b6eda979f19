//! The command line's contract.

use keystrata_integration_tests::{Kind, Output, SAMPLES, Server, Workspace};
use serde_json::json;

const SCHEMA: &str = r#"{"type": "object", "required": ["port"], "additionalProperties": false,
    "properties": {"port": {"type": "integer", "maximum": 65535}, "pass": {"type": "string", "pattern": "^x"}}}"#;

async fn with_store() -> (Server, Workspace) {
    let server = Server::start(Kind::Dir).await;
    let here = Workspace::on(&server);
    (server, here)
}

#[tokio::test]
async fn set_refuses_what_does_not_parse_unless_forced() {
    let (server, here) = with_store().await;
    here.write("bad", "a: [");
    here.keystrata("set a.yaml bad").fails(1, "--force");
    here.keystrata("set a.json --value ''").fails(1, "empty");
    assert_eq!(server.client().list("").await.unwrap(), []);
    here.keystrata("set a.yaml bad --force").ok();
}

#[tokio::test]
async fn crypts_spellings_of_flags_are_taken() {
    let (_server, here) = with_store().await;
    here.write("bad", "a: [");
    here.keystrata("set -plaintext=true -backend=dir -endpoint other k bad").ok();
    assert_eq!(
        (here.read("other/k").as_str(), here.keystrata("-endpoint=other get -plaintext k").ok().as_str()),
        ("a: [", "a: [\n")
    );
}

#[tokio::test]
async fn a_slip_in_the_usage_exits_with_2() {
    let (_server, here) = with_store().await;
    here.keystrata("set").fails(2, "Usage");
    here.keystrata("get k --backend nope").fails(2, "no such provider");
    here.keystrata("show").fails(2, "--file");
}

/// A store whose `a.yaml` satisfies `schema.json`.
async fn with_schema() -> (Server, Workspace) {
    let (server, here) = with_store().await;
    here.write("schema.json", SCHEMA);
    here.store("a.yaml --schema schema.json", "port: 1");
    (server, here)
}

const CHECKED: &str = "--secure-remote a.yaml --env-prefix APP --schema schema.json";

#[tokio::test]
async fn a_schema_guards_set() {
    let (server, here) = with_schema().await;
    let stored = server.client().get("a.yaml").await.unwrap();
    let report = here
        .keystrata("set a.yaml --schema schema.json --force --value '{port: 70000, pass: canary, prot: 1}'")
        .fails(1, "3 problems");
    assert!(
        report.contains("`port`")
            && report.contains("did you mean `port`")
            && !report.contains("canary")
            && !report.contains("70000"),
        "{report}"
    );
    assert_eq!(server.client().get("a.yaml").await.unwrap(), stored);
}

#[tokio::test]
async fn validate_passes_a_variable_that_fits_the_schema() {
    let (_server, here) = with_schema().await;
    here.shell(&format!("APP_PORT=80 keystrata validate {CHECKED}")).ok();
}

#[tokio::test]
async fn a_schema_guards_show() {
    let (_server, here) = with_schema().await;
    here.shell(&format!("APP_PORT=eighty keystrata show {CHECKED}")).fails(1, "variable APP_PORT");
}

#[tokio::test]
async fn validate_reports_its_problems_as_json() {
    let (_server, here) = with_schema().await;
    here.store("a.yaml", "port: '2'");
    assert!(
        here.keystrata(&format!("validate {CHECKED} --output json"))
            .stdout
            .starts_with("{\"valid\":false,\"problems\":[{\"key\":\"port\"")
    );
}

#[tokio::test]
async fn a_schema_guards_watch() {
    let (_server, here) = with_schema().await;
    let watch = here.start(&format!("keystrata watch {CHECKED} --reveal"));
    watch.says("port: 1").await;
    here.store("a.yaml", "port: '2'");
    watch.says("rejected").await;
    here.store("a.yaml", "port: 3");
    watch.says("~ port: 1 -> 3").await;
}

#[tokio::test]
async fn a_schemas_reference_is_never_fetched() {
    let (_server, here) = with_schema().await;
    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    here.write("schema.json", format!("{{\"$ref\": \"http://{}/s.json\"}}", listener.local_addr().unwrap()));
    here.keystrata(&format!("validate {CHECKED}")).fails(1, "never fetched");
    assert!(listener.set_nonblocking(true).is_ok() && listener.accept().is_err());
}

/// The commands that `--help` lists.
fn commands(here: &Workspace) -> Vec<String> {
    let help = here.keystrata("--help").ok();
    let commands: Vec<String> = help
        .split("Commands:\n")
        .nth(1)
        .unwrap()
        .lines()
        .map_while(|line| line.split_whitespace().next())
        .filter(|name| *name != "help")
        .map(str::to_owned)
        .collect();
    assert_eq!(commands.len(), 25);
    commands
}

#[test]
fn the_help_of_each_command_has_an_example() {
    let here = Workspace::default();
    for command in commands(&here) {
        assert!(
            here.keystrata(&format!("{command} --help")).ok().contains(&format!("\n  keystrata {command} ")),
            "{command} has no example"
        );
    }
}

#[test]
fn the_completions_have_each_command() {
    let here = Workspace::default();
    let script = here.keystrata("completions bash").ok();
    for command in commands(&here) {
        assert!(script.contains(&command), "{command}");
    }
}

#[test]
fn the_completions_have_the_values_of_flags() {
    let here = Workspace::default();
    let script = here.keystrata("completions bash").ok();
    assert!(script.contains("restart HUP") && script.contains(" toml "));
}

#[test]
fn the_manual_has_each_command() {
    let here = Workspace::default();
    let manual = here.keystrata("man").ok();
    for command in commands(&here) {
        assert!(manual.contains(&command), "{command}");
    }
}

#[test]
fn the_manual_has_the_flags_that_short_help_leaves_out() {
    let here = Workspace::default();
    let manual = here.keystrata("man").ok();
    let page = here.shell("keystrata man --dir pages && cat pages/keystrata-watch.1").ok();
    assert!(manual.contains("presenting this client certificate") && manual.contains("KEYSTRATA_ENDPOINT"));
    assert!(page.contains("presenting this client certificate") && page.contains("stale after this long"));
}

/// Runs a command without encryption on the store in the folder `store`.
fn plain(here: &Workspace, arguments: &str) -> Output {
    here.keystrata(&format!("--backend dir --endpoint store --plaintext {arguments}"))
}

/// A workspace whose `app/db.yaml` is an empty map.
fn with_empty_document() -> Workspace {
    let here = Workspace::default();
    plain(&here, "set app/db.yaml --value {}").ok();
    here
}

#[test]
fn a_newcomers_slips_are_told_the_way() {
    let here = with_empty_document();
    for (slip, code, way) in [
        ("exec --remote app/ printenv canary", 2, "put `--` before the program"),
        ("set app/db.yaml password=canary", 1, "`--path P --value TEXT`"),
        ("set app/db.yaml --value {} --create", 1, "leave out --create"),
        ("show --remote app", 1, "for a tree ends in `/`"),
        ("set app/db.yaml --path password canary", 1, "`--path P --value TEXT`"),
        ("set app/db.yaml password canary", 2, "`--path P --value TEXT`"),
        ("set app/db.yaml --path password=canary", 2, "or `--value TEXT`"),
        ("get app/db.yaml --path password", 2, "use `show P`"),
        ("exec app/db.yaml -- true", 2, "`--remote KEY`"),
        ("exec --remote app/db.yaml -- PASSWORD=canary true", 127, "through `env`"),
        ("exec --remote app/db.yaml --on-change restart -- 'echo canary'", 127, "each argument by itself"),
        ("delete app/db.yaml canary", 2, "give `--path P`"),
    ] {
        assert!(!plain(&here, slip).fails(code, way).contains("canary"), "{slip}");
    }
}

#[test]
fn an_unknown_backend_is_not_quoted() {
    let here = Workspace::default();
    here.keystrata("get k --backend canary").fails(2, "<the value of --backend>: there is no such provider");
}

#[test]
fn a_path_that_makes_a_key_unasked_is_warned_of() {
    let here = with_empty_document();
    plain(&here, "set app/bd.yaml --path pool --value 8").fails(0, "there was no app/bd.yaml");
    for meant in ["app/db.yaml", "app/new.yaml --create"] {
        assert_eq!(plain(&here, &format!("set {meant} --path pool --value 8")).fails(0, ""), "");
    }
}

#[test]
fn one_value_in_place_of_a_document_is_told_of_path() {
    let here = with_empty_document();
    plain(&here, "set app/db.yaml --path pool --value 8").ok();
    plain(&here, "set app/db.yaml --value 16").fails(0, "to change one value, use `set --path`");
}

#[test]
fn colour_is_for_terminals() {
    let mut here = Workspace::default();
    here.set("TERM", "xterm");
    assert!(!here.keystrata("show --file none").fails(1, "error:").contains('\x1b'));
    assert!(here.shell("script -qc 'keystrata show --file none' /dev/null").stdout.contains("\x1b[31m"));
}

#[test]
fn a_closed_pipe_is_quiet() {
    let here = Workspace::default();
    here.write("big.json", json!({ "a": vec!["x".repeat(100); 5000] }).to_string());
    let output = here.shell("keystrata show --file big.json | head -n 1");
    assert_eq!((output.code, output.stdout.as_str(), output.stderr.as_str()), (0, "a:\n", ""));
}

#[test]
fn no_source_reaches_the_commands_own_credentials() {
    let mut here = Workspace::default();
    here.set("KEYSTRATA_PASSPHRASE", "canary");
    here.set("REGION", "north");
    here.write("a.yaml", "a: ${KEYSTRATA_PASSPHRASE:-unset} ${REGION:-unset}");
    assert_eq!(here.keystrata("show a --file a.yaml --interpolate").ok(), "unset north\n");
    assert_eq!(here.keystrata("show a --file a.yaml --interpolate-without-env").ok(), "unset unset\n");
}

#[test]
fn joined_files_read_cleanly() {
    let here = Workspace::default();
    here.write("joined.ini", "\u{feff}a=1\n\u{feff}b=2\n");
    assert_eq!(here.keystrata("show b --file joined.ini").ok(), "2\n");
}

#[test]
fn a_mistyped_env_file_is_an_error() {
    let here = Workspace::default();
    here.keystrata("show --env-prefix APP --env-file typo.env").fails(1, "typo.env");
}

#[tokio::test]
async fn a_remedy_names_the_commands_flag_and_never_the_librarys_function() {
    let server = Server::start(Kind::Dir).await;
    let here = Workspace::on(&server);
    here.write("bare", "a: 1");
    here.write("refers.yaml", "{a: '${file://x}'}");
    here.write("asks.yaml", "{a: '${https://x.invalid}'}");
    here.store("plain.yaml --plaintext", "a: 1");
    here.store("broken.yaml --force", "a: [");
    here.store("unsigned.yaml", "a: 1");
    let cases = [
        ("show --file bare", "`--format yaml`"),
        ("show --file absent.yaml", "`--optional-file` in place of `--file`"),
        ("show --file refers.yaml --interpolate", "`--interpolate-files`"),
        ("show --file asks.yaml --interpolate", "`--interpolate-urls`"),
        ("show --secure-remote broken.yaml", "`keystrata edit`"),
        ("get absent", "`keystrata set`"),
        ("get plain.yaml", "`keystrata set`, or read it as plain text with `--plaintext`"),
        ("show --remote unsigned.yaml", "`--secure-remote`"),
        ("show --file refers.yaml --max-bytes 3", "`--max-bytes`"),
        ("show generate_keys --set a=1", "`generate_keys`: no value"),
        ("get plain.yaml --secret-keyring none", "`keystrata keygen`, or use --plaintext"),
        ("get unsigned.yaml --trusted-signers .pubring.gpg", "`keystrata set` and `--sign-with`"),
        ("set again.yaml --value \"$(keystrata get unsigned.yaml --plaintext)\"", "`keystrata copy`"),
    ];
    for (arguments, remedy) in cases {
        assert!(!here.keystrata(arguments).fails(1, remedy).contains("::"), "{arguments}");
    }
    assert!(here.keystrata("validate --file bare --output json").stdout.contains("`--format yaml`"));
    here.keygen("new");
    here.keystrata("rotate unsigned.yaml --keyring new.pub --sign-with new.sec").fails(0, "`--trusted-signers`");
}

#[test]
fn it_prints_its_version() -> std::io::Result<()> {
    let output = std::process::Command::new(env!("CARGO_BIN_EXE_keystrata")).arg("--version").output()?;
    assert_eq!(String::from_utf8_lossy(&output.stdout), format!("keystrata {}\n", env!("CARGO_PKG_VERSION")));
    Ok(())
}

#[test]
fn show_reads_and_writes_each_format() {
    let here = Workspace::default();
    for (extension, text) in SAMPLES {
        here.write(&format!("a.{extension}"), text);
        let converted = format!(
            "keystrata show db --file a.{extension} --output {extension} | keystrata show port --file - --format {extension}"
        );
        assert_eq!(here.shell(&converted).ok(), "5432\n", "{extension}");
    }
}

#[tokio::test]
async fn a_signal_reloads_what_no_watch_would_see() {
    let here = Workspace::default();
    here.write("app.yaml", "token: ${file://token}");
    here.write("token", "first");
    let watch = here.start("keystrata watch --file app.yaml --interpolate-files --reveal --output json");
    watch.says("first").await;
    here.write("token", "second");
    watch.process.signal(nix::sys::signal::Signal::SIGHUP);
    watch.says("second").await;
}
