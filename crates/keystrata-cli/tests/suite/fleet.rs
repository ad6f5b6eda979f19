//! `--report`, `status` and `rollout`, with real processes for instances.

use keystrata_integration_tests::{Kind, Output, Running, Server, Workspace, eventually, until};
use nix::sys::signal::Signal;
use serde_json::{Value as Json, json};

const ROLLOUT: &str = "rollout app.yaml new.yaml --patience 50s";

/// `watcher`, `runner` and `writer` follow an encrypted `app.yaml` with `watch`, `exec` and `render`.
async fn fleet() -> (Server, Workspace, [Running; 3]) {
    let server = Server::start(Kind::Dir).await;
    let here = Workspace::on(&server);
    here.store("app.yaml", "{port: 80, password: canary}");
    here.write("new.yaml", "{port: 81, password: canary}");
    here.write("schema.json", r#"{"properties": {"port": {"maximum": 999}}}"#);
    here.write("in.j2", "port {{ port }}\n");
    let instances = [
        "watch --schema schema.json --report watcher --label zone=a",
        "exec --on-change restart --report runner --unhealthy-file sick -- sh -c 'echo $PORT >> started; exec sleep 600'",
        "render --watch --report writer --template in.j2:out.conf --check '! grep 13 {}' --reload '! grep 14 out.conf'",
    ];
    let instances =
        instances.map(|line| here.start(&format!("keystrata {}", line.replacen(' ', " --secure-remote app.yaml ", 1))));
    stands(&here, ["current"; 3]).await;
    until("the program", || here.path("started").exists()).await;
    (server, here, instances)
}

/// Waits until the instances are in these states, in the order `runner`, `watcher`, `writer`.
async fn stands<const N: usize>(here: &Workspace, states: [&str; N]) -> Json {
    let look = async || {
        let status = here.keystrata("status app.yaml -o json").json();
        let found = status["instances"].as_array().unwrap().iter().map(|one| &one["state"]);
        if found.eq(&states.map(Json::from)) { Some(status) } else { None }
    };
    eventually(&states.join(", "), look).await
}

#[tokio::test]
async fn status_tells_what_each_command_has_made_of_a_write() {
    let (_server, mut here, _instances) = fleet().await;
    here.set("KEYSTRATA_SECRET_KEYRING", "none.sec");
    here.store("app.yaml", "port: 1013");
    here.keystrata("status app.yaml --wait 50s").fails(1, "rejected by");
    let status = stands(&here, ["current", "rejected", "rejected"]).await;
    assert_eq!(status["instances"][1]["fault"], json!({ "kind": "invalid", "path": "port" }));
    assert_eq!(
        (&status["instances"][1]["labels"], &status["instances"][2]["fault"]["path"]),
        (&json!({ "zone": "a" }), &json!("out.conf"))
    );
    assert_eq!(status["instances"][2]["revision"], status["instances"][1]["revision"]);

    here.store("app.yaml", "port: 82");
    assert!(here.keystrata("status app.yaml --wait 50s").ok().contains("3 current"));
    assert_eq!(here.read("out.conf"), "port 82\n");
}

#[tokio::test]
async fn a_watching_status_follows_the_fleet() {
    let (_server, mut here, _instances) = fleet().await;
    here.set("KEYSTRATA_SECRET_KEYRING", "none.sec");
    let watching = here.start("keystrata status /app.yaml --watch");
    watching.says("3 instances: 3 current").await;
    here.store("app.yaml", "port: 1013");
    watching.says("1 current, 2 rejected").await;
}

#[tokio::test]
async fn a_watching_status_clears_a_terminal() {
    let (_server, mut here, _instances) = fleet().await;
    here.set("KEYSTRATA_SECRET_KEYRING", "none.sec");
    let mut on_terminal = here.start_on_terminal("keystrata status app.yaml --watch");
    here.store("app.yaml", "port: 1013");
    on_terminal.answer("1 current, 2 rejected", "\x03").await;
    assert!(on_terminal.stdout().contains("\x1b[2J"));
}

#[tokio::test]
async fn status_gives_up_on_an_instance_that_stays_behind() {
    let (_server, here, instances) = fleet().await;
    instances[0].process.signal(Signal::SIGSTOP);
    here.store("app.yaml", "port: 83");
    here.keystrata("status app.yaml --wait 1s").fails(1, "not every instance is current");
    instances[0].process.signal(Signal::SIGCONT);
}

#[tokio::test]
async fn instances_that_end_leave_the_status() {
    let (_server, here, mut instances) = fleet().await;
    for instance in &mut instances {
        instance.process.signal(Signal::SIGTERM);
        instance.ends().await;
    }
    here.keystrata("status app.yaml --wait 50s").fails(1, "no instance reports");
}

#[tokio::test]
async fn reporting_needs_a_command_that_follows_a_store() {
    let server = Server::start(Kind::Dir).await;
    let here = Workspace::on(&server);
    here.write("new.yaml", "port: 81");
    here.write("in.j2", "port {{ port }}\n");
    here.keystrata("exec --remote app.yaml --report a -- true").fails(2, "--on-change");
    here.keystrata("render --remote app.yaml --template in.j2:x --report a").fails(2, "--watch");
    here.keystrata("watch --file new.yaml --report a").fails(2, "no store to report to");
}

fn roll_out(here: &Workspace, port: u16, flags: &str) -> Output {
    here.shell(&format!("echo 'port: {port}' | keystrata rollout app.yaml - --patience 50s {flags}"))
}

#[track_caller]
fn assert_untouched(here: &Workspace) {
    assert_eq!([here.read("started"), here.read("out.conf")], ["80\n", "port 80\n"]);
}

#[tokio::test]
async fn a_refused_candidate_changes_no_program_or_file() {
    let (_server, here, instances) = fleet().await;
    roll_out(&here, 1000, "").fails(1, "refused by: watcher (invalid at `port`)");
    roll_out(&here, 13, "--dry-run").fails(1, "refused by: writer (invalid at `out.conf`)");
    instances[2].says("the candidate of a roll-out is refused").await;
    assert_untouched(&here);
}

#[tokio::test]
async fn an_accepted_dry_run_changes_no_program_or_file() {
    let (_server, here, _instances) = fleet().await;
    roll_out(&here, 81, "--dry-run").fails(0, "accepted by 3 instances");
    assert_untouched(&here);
}

#[tokio::test]
async fn same_readers_guards_a_roll_out() {
    let (_server, here, _instances) = fleet().await;
    roll_out(&here, 81, "--plaintext --same-readers").fails(1, "no longer encrypted");
    assert_untouched(&here);
}

#[tokio::test]
async fn a_slip_in_the_flags_starts_no_roll_out() {
    let (_server, here, _instances) = fleet().await;
    roll_out(&here, 81, "--label zone=a --label zone=b").fails(2, "more than one value");
    roll_out(&here, 81, "--steps 0").fails(2, "at least one");
    assert_untouched(&here);
}

#[tokio::test]
async fn a_good_candidate_restarts_the_program_once() {
    let (server, here, _instances) = fleet().await;
    let check = r#"--check 'echo $KEYSTRATA_STEP $KEYSTRATA_INSTANCES >> checked'"#;
    let done = here.keystrata(&format!("{ROLLOUT} --bake 0s --steps 1,100% {check} -o json")).json();
    assert_eq!(
        (&done["accepted"], &done["revision"]),
        (&json!(3), &json!(server.client().get("app.yaml").await.unwrap().revision.0))
    );
    assert!(here.read("checked").starts_with("1 ") && here.read("checked").ends_with("\n2 runner watcher writer\n"));
    here.keystrata("status app.yaml --wait 50s").ok();
    until("the restart", || here.read("started") != "80\n").await;
    assert_eq!([here.read("started"), here.read("out.conf")], ["80\n81\n", "port 81\n"]);
    here.shell(&format!("! grep -r canary {}", server.endpoint)).ok();
}

#[tokio::test]
async fn a_failed_reload_takes_the_fleet_back() {
    let (_server, here, _instances) = fleet().await;
    roll_out(&here, 14, "--steps 100%").fails(1, "has failed on: writer");
    stands(&here, ["current"; 3]).await;
    assert_eq!(here.read("out.conf"), "port 80\n");
}

/// Starts a roll-out, and waits until every instance has the candidate.
async fn baking(here: &Workspace) -> Running {
    let command = here.start(&format!("keystrata {ROLLOUT} --steps 100% --bake 10m --deadline 4s"));
    command.says("baking for 600s").await;
    assert_eq!(here.read("out.conf"), "port 81\n");
    command
}

/// Checks how `command` ends, and that the fleet returns to the stored document.
async fn goes_back(here: &Workspace, mut command: Running, code: i32, words: &str) {
    assert_eq!(command.ends().await, code);
    command.says(words).await;
    stands(here, ["current"; 3]).await;
    assert_eq!(here.read("out.conf"), "port 80\n");
}

#[tokio::test]
async fn a_roll_out_under_way_blocks_a_second_one() {
    let (_server, here, _instances) = fleet().await;
    let _command = baking(&here).await;
    here.keystrata(ROLLOUT).fails(1, "`keystrata rollout --abort`");
}

#[tokio::test]
async fn status_tells_of_a_roll_out_under_way() {
    let (_server, here, _instances) = fleet().await;
    let _command = baking(&here).await;
    assert!(here.keystrata("status app.yaml").ok().contains("3 on a candidate; a roll-out is under way"));
}

#[tokio::test]
async fn an_interrupt_takes_the_fleet_back() {
    let (_server, here, _instances) = fleet().await;
    let command = baking(&here).await;
    command.process.signal(Signal::SIGINT);
    goes_back(&here, command, 1, "interrupted").await;
}

#[tokio::test]
async fn an_abort_takes_the_fleet_back() {
    let (_server, here, _instances) = fleet().await;
    let command = baking(&here).await;
    here.keystrata("rollout app.yaml --abort").ok();
    goes_back(&here, command, 1, "aborted").await;
}

#[tokio::test]
async fn an_unhealthy_file_takes_the_fleet_back() {
    let (_server, here, _instances) = fleet().await;
    let command = baking(&here).await;
    here.write("sick", "");
    goes_back(&here, command, 1, "turned unhealthy: runner").await;
}

#[tokio::test]
async fn the_fleet_goes_back_when_the_command_is_killed() {
    let (_server, here, _instances) = fleet().await;
    let command = baking(&here).await;
    command.process.signal(Signal::SIGKILL);
    goes_back(&here, command, 137, "").await;
    // What the killed command left in the store does not block the next roll-out.
    here.keystrata(&format!("{ROLLOUT} --bake 0s --check false")).fails(1, "the check failed");
}

#[tokio::test]
async fn a_failed_check_is_quoted_without_old_or_new_secrets() {
    let (_server, here, _instances) = fleet().await;
    here.write("new.yaml", "{port: 81, password: finch}");
    let check = "--check 'echo too slow for canary and finch; false'";
    let said = here.keystrata(&format!("{ROLLOUT} --bake 0s {check}")).fails(1, "the check failed");
    assert!(
        said.contains("  too slow for <secret> and <secret>")
            && said.contains("no instance has the candidate any more"),
        "{said}"
    );
    here.keystrata("rollout app.yaml --abort").fails(1, "no roll-out");
}

#[tokio::test]
async fn a_failed_check_is_quoted_without_an_encoded_secret() {
    let (_server, here, _instances) = fleet().await;
    here.write("new.yaml", "{port: 81, password: finch}");
    let check = "--check 'echo refused $(printf me:finch | base64) twice; false'";
    here.keystrata(&format!("{ROLLOUT} --bake 0s {check}")).fails(1, "refused <secret>= twice");
}

#[tokio::test]
async fn a_program_is_not_current_before_it_has_restarted() {
    let server = Server::start(Kind::Dir).await;
    let here = Workspace::on(&server);
    here.store("app.yaml", "port: 80");
    here.write("app.sh", "trap 'touch ending' TERM; echo $PORT > running; until [ -e go ]; do sleep 0.1; done; rm go");
    let flags = "--secure-remote app.yaml --on-change restart --kill-timeout 10m --report runner";
    let _runner = here.start(&format!("keystrata exec {flags} -- sh app.sh"));
    until("the program", || here.path("running").exists()).await;
    stands(&here, ["current"]).await;
    here.store("app.yaml", "port: 81");
    until("the order to end", || here.path("ending").exists()).await;
    here.keystrata("status app.yaml --wait 2s").fails(1, "not every instance is current");
    here.write("go", "");
    stands(&here, ["current"]).await;
    until("the new program", || here.read("running") == "81\n").await;
}

fn start_writer(here: &Workspace) -> Running {
    let flags = "--template in.j2:out --check '! grep 13 {}' --reload 'cp out loaded'";
    here.start(&format!("keystrata render --watch --secure-remote app.yaml --report writer {flags}"))
}

/// One instance, which has rendered port 80 and cannot render what has been stored since.
async fn rejecting_writer() -> (Server, Workspace, Running) {
    let server = Server::start(Kind::Dir).await;
    let here = Workspace::on(&server);
    here.store("app.yaml", "port: 80");
    here.write("new.yaml", "port: 81");
    here.write("in.j2", "{{ port }}");
    let writer = start_writer(&here);
    stands(&here, ["current"]).await;
    here.store("app.yaml", "port: 13");
    stands(&here, ["rejected"]).await;
    (server, here, writer)
}

#[tokio::test]
async fn a_failed_candidate_gives_way_to_what_was_last_rendered() {
    let (_server, here, _writer) = rejecting_writer().await;
    here.keystrata(&format!("{ROLLOUT} --bake 0s --check '! grep 81 loaded'")).fails(1, "the check failed");
    let status = stands(&here, ["rejected"]).await;
    assert_eq!((&*here.read("loaded"), &status["instances"][0]["keeps_candidate"]), ("80", &json!(false)));
}

#[tokio::test]
async fn an_instance_that_ends_leaves_no_candidate_in_its_files() {
    let (_server, here, mut writer) = rejecting_writer().await;
    let mut command = here.start(&format!("keystrata {ROLLOUT} --bake 10m"));
    command.says("baking").await;
    writer.process.signal(Signal::SIGTERM);
    assert_eq!((writer.ends().await, command.ends().await, &*here.read("loaded")), (0, 1, "80"));
}

#[tokio::test]
async fn an_instance_with_nothing_to_go_back_to_says_that_it_keeps_the_candidate() {
    let (_server, here, mut first) = rejecting_writer().await;
    first.process.signal(Signal::SIGTERM);
    first.ends().await;
    // The second has never rendered what is stored.
    let _second = start_writer(&here);
    stands(&here, ["rejected"]).await;
    here.keystrata(&format!("{ROLLOUT} --bake 0s --check false")).fails(1, "yet to say that they are back: writer");
    assert_eq!(stands(&here, ["rejected"]).await["instances"][0]["keeps_candidate"], true);
}
