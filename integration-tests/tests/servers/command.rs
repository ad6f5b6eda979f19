//! The command, following a real store.

use keystrata_integration_tests::{Kind, Server, Workspace};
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
    here.keystrata(&format!("explain db.prot {LAYERS}")).fails(1, "did you mean `port`");
}

#[tokio::test]
async fn watch_prints_masked_changes_and_the_health_of_its_sources() {
    let (mut server, here) = with_layers().await;
    let watch = here.start(&format!("keystrata watch {LAYERS} --output json"));
    watch.says("\"generation\":1").await;
    here.store("/p.json --plaintext --force", "{");
    watch.says("rejected: etcd").await;
    here.store("/p.json --plaintext", "{\"db\": {\"port\": 3}}");
    watch.says("fresh: etcd").await;
    watch.says("\"generation\":2").await;
    let lines: Vec<serde_json::Value> =
        watch.stdout().lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert_eq!(lines[0], json!({ "generation": 1, "config": merged(), "changes": [] }));
    assert_eq!(lines[1]["changes"], json!([{ "path": "db.port", "kind": "changed" }]));
    server.kill();
    watch.says_times("stale: etcd", 2).await;
}

#[tokio::test]
async fn a_program_follows_updates_and_gets_our_signals() {
    let server = Server::start(Kind::Etcd).await;
    let here = Workspace::on(&server);
    here.store("a.yaml", "n: 1");
    here.write(
        "program",
        "trap 'echo hup' HUP; trap 'echo usr1' USR1; trap \"$1\" TERM; echo started $N; while :; do sleep 0.05; done",
    );
    let start = |flags, on_term| {
        here.start(&format!("keystrata exec --secure-remote a.yaml {flags} -- sh program '{on_term}'"))
    };
    let mut programs = [
        start("--on-change restart", "exit 7"),
        start("--on-change restart --kill-timeout 100ms", ""),
        start("--on-change HUP", "exit 7"),
        start("", "exit 7"),
    ];
    for program in &programs {
        program.says("started 1").await;
    }
    here.store("a.yaml", "{n: 9, path: /evil}");
    programs[0].says("rejected").await;
    here.store("a.yaml", "n: 2");
    for (program, words) in programs.iter().zip(["started 2", "started 2", "hup", "started 1"]) {
        program.says(words).await;
        program.process.signal(Signal::SIGUSR1);
        program.says("usr1").await;
    }
    for index in [0, 2, 3] {
        programs[index].process.signal(Signal::SIGTERM);
        assert_eq!(programs[index].ends().await, 7);
    }
    assert_eq!(programs[0].stdout(), "started 1\nstarted 2\nusr1\n");
}
