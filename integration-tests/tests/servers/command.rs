//! The command, following a real store.

use keystrata_integration_tests::{Kind, Running, Server, Workspace};
use nix::sys::signal::Signal;
use serde_json::json;

const LAYERS: &str = "--secure-remote /s.yaml --remote /p.json --file f.toml --env-prefix APP --set db.name=set";

/// What the [`LAYERS`] merge into, with the secret masked.
fn merged() -> serde_json::Value {
    json!({ "db": { "pass": "<secret>", "port": 2, "host": "file", "user": "env", "name": "set" } })
}

async fn with_layers() -> (Server, Workspace) {
    let server = Server::start(Kind::Etcd).await;
    let mut here = Workspace::on(&server);
    here.store("/s.yaml", "db: {pass: canary, port: 1}");
    here.store("/p.json --plaintext", "{\"db\": {\"port\": 2, \"host\": \"h\"}}");
    here.write("f.toml", "db.host = 'file'");
    here.set("APP_DB_USER", "env");
    (server, here)
}

#[tokio::test]
async fn show_masks_until_asked() {
    let (_server, here) = with_layers().await;
    assert_eq!(here.keystrata(&format!("show {LAYERS} --output json")).json(), merged());
    assert_eq!(
        ["", "--reveal"].map(|flag| here.keystrata(&format!("show db.pass {LAYERS} {flag}")).ok()),
        ["<secret>\n", "canary\n"]
    );
}

#[tokio::test]
async fn explain_names_each_layer_and_masks_a_secret() {
    let (server, here) = with_layers().await;
    let place = format!("etcd http://{}", server.endpoint);
    assert_eq!(
        here.keystrata(&format!("explain db.port {LAYERS}")).ok(),
        format!(
            "db.port = 2\n  wins   2 from {place} /p.json revision 3 line 1 (remote)\n  hidden <secret> from {place} /s.yaml revision 2 line 1 (remote)\n"
        )
    );
}

#[tokio::test]
async fn explain_suggests_the_key_that_a_misspelt_one_meant() {
    let (_server, here) = with_layers().await;
    here.keystrata(&format!("explain db.prot {LAYERS}")).fails(1, "did you mean `port`");
}

/// Starts `keystrata watch` on the [`LAYERS`], and waits for its first line.
async fn watching(here: &Workspace) -> Running {
    let watch = here.start(&format!("keystrata watch {LAYERS} --output json"));
    watch.says("\"generation\":1").await;
    watch
}

#[tokio::test]
async fn watch_prints_masked_changes() {
    let (_server, here) = with_layers().await;
    let watch = watching(&here).await;
    here.store("/p.json --plaintext", "{\"db\": {\"port\": 3}}");
    watch.says("\"generation\":2").await;
    let lines: Vec<serde_json::Value> =
        watch.stdout().lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert_eq!(lines[0], json!({ "generation": 1, "config": merged(), "changes": [] }));
    assert_eq!(lines[1]["changes"], json!([{ "path": "db.port", "kind": "changed" }]));
}

#[tokio::test]
async fn watch_reports_a_rejected_update_until_the_next_is_applied() {
    let (_server, here) = with_layers().await;
    let watch = watching(&here).await;
    here.store("/p.json --plaintext --force", "{");
    watch.says("rejected: etcd").await;
    here.store("/p.json --plaintext", "{\"db\": {\"port\": 3}}");
    watch.says("fresh: etcd").await;
    watch.says("\"generation\":2").await;
    // The reports of health stay out of the lines of JSON.
    assert_eq!(watch.stdout().lines().count(), 2);
}

#[tokio::test]
async fn watch_reports_each_source_that_goes_stale() {
    let (mut server, here) = with_layers().await;
    let watch = watching(&here).await;
    server.kill();
    watch.says_times("stale: etcd", 2).await;
}

/// Starts `keystrata exec` with `flags` on `a.yaml`. Its program runs `on_term` when it is asked to end.
async fn with_a_program(flags: &str, on_term: &str) -> (Server, Workspace, Running) {
    let server = Server::start(Kind::Etcd).await;
    let here = Workspace::on(&server);
    here.store("a.yaml", "n: 1");
    here.write(
        "program",
        "trap 'echo hup' HUP; trap 'echo usr1' USR1; trap \"$1\" TERM; echo started $N; while :; do sleep 0.05; done",
    );
    let program = here.start(&format!("keystrata exec --secure-remote a.yaml {flags} -- sh program '{on_term}'"));
    program.says("started 1").await;
    (server, here, program)
}

async fn still_gets_our_signals(program: &Running) {
    program.process.signal(Signal::SIGUSR1);
    program.says("usr1").await;
}

async fn terminate(program: &mut Running) -> i32 {
    program.process.signal(Signal::SIGTERM);
    program.ends().await
}

#[tokio::test]
async fn an_update_may_restart_the_program() {
    let (_server, here, mut program) = with_a_program("--on-change restart", "exit 7").await;
    here.store("a.yaml", "n: 2");
    program.says("started 2").await;
    still_gets_our_signals(&program).await;
    assert_eq!(terminate(&mut program).await, 7);
    assert_eq!(program.stdout(), "started 1\nstarted 2\nusr1\n");
}

#[tokio::test]
async fn a_rejected_update_does_not_restart_the_program() {
    let (_server, here, program) = with_a_program("--on-change restart", "exit 7").await;
    here.store("a.yaml", "{n: 9, path: /evil}");
    program.says("rejected").await;
    here.store("a.yaml", "n: 2");
    program.says("started 2").await;
    assert_eq!(program.stdout(), "started 1\nstarted 2\n");
}

#[tokio::test]
async fn a_restart_kills_a_program_that_will_not_end() {
    let (_server, here, program) = with_a_program("--on-change restart --kill-timeout 100ms", "").await;
    here.store("a.yaml", "n: 2");
    program.says("started 2").await;
    still_gets_our_signals(&program).await;
}

#[tokio::test]
async fn an_update_may_signal_the_program() {
    let (_server, here, mut program) = with_a_program("--on-change HUP", "exit 7").await;
    here.store("a.yaml", "n: 2");
    program.says("hup").await;
    still_gets_our_signals(&program).await;
    assert_eq!(terminate(&mut program).await, 7);
}

#[tokio::test]
async fn a_program_that_follows_no_update_gets_our_signals() {
    let (_server, here, mut program) = with_a_program("", "exit 7").await;
    here.store("a.yaml", "n: 2");
    still_gets_our_signals(&program).await;
    assert_eq!(terminate(&mut program).await, 7);
}
