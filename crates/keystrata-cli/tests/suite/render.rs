//! `render`: checks, reloads, secrets and probes.

use std::io::{Read, Write};

use keystrata_integration_tests::{Kind, Output, Running, Server, Workspace, free_port, until};
use nix::sys::signal::Signal;

use crate::supervision::change;

const BOTH: &str = "render --file a.yaml --template a.j2:out/a.conf --template b.j2:out/b.conf:0644";
const CHECKED: &str = "--check '! grep bad {}' --reload 'test ! -e broken && echo $(cat out/*.conf) >> reloads'";

fn workspace() -> Workspace {
    let here = Workspace::default();
    for (name, text) in [("a.yaml", "{a: 1, b: 1}"), ("a.j2", "a{{ a }}\n"), ("b.j2", "b{{ b }}\n"), ("reloads", "")] {
        here.write(name, text);
    }
    here.shell("mkdir out").ok();
    here
}

fn listing(here: &Workspace) -> String {
    here.shell("cd out; ls -A | xargs -r stat -c '%n %a'").ok()
}

fn render_checked(here: &Workspace, more: &str) -> Output {
    here.keystrata(&format!("{BOTH} {CHECKED} {more}"))
}

#[test]
fn all_files_pass_before_any_is_made() {
    let here = workspace();
    render_checked(&here, "--set b=bad").fails(1, "bbad");
    assert_eq!(listing(&here), "");
}

#[test]
fn all_files_pass_before_any_is_replaced() {
    let here = workspace();
    render_checked(&here, "").ok();
    render_checked(&here, "--set a=2 --set b=bad").fails(1, "b.conf: the check failed");
    assert_eq!((here.read("out/a.conf").as_str(), here.read("reloads").as_str()), ("a1\n", "a1 b1\n"));
    assert_eq!(listing(&here), "a.conf 600\nb.conf 644\n");
}

#[test]
fn there_is_one_reload_until_a_file_changes() {
    let here = workspace();
    render_checked(&here, "").ok();
    render_checked(&here, "--set unused=1").ok();
    assert_eq!(here.read("reloads"), "a1 b1\n");
}

#[test]
fn a_new_mode_is_set_without_a_reload() {
    let here = workspace();
    render_checked(&here, "").ok();
    render_checked(&here, "--mode 640").ok();
    assert_eq!((listing(&here).as_str(), here.read("reloads").as_str()), ("a.conf 640\nb.conf 644\n", "a1 b1\n"));
}

#[test]
fn each_template_may_have_a_check_of_its_own() {
    let here = workspace();
    here.keystrata(&format!("{BOTH} --set a=2 --set b=2 --check '' --check 'grep -q b2 {{}}'")).ok();
    here.keystrata(&format!("{BOTH} --check true --check true --check true")).fails(2, "one for each");
}

#[test]
fn a_failed_reload_is_tried_again() {
    let here = workspace();
    here.keystrata(&format!("{BOTH} --reload 'echo x >> tries; test $(wc -l < tries) = 2'")).ok();
}

#[test]
fn a_reload_that_keeps_failing_is_left_to_the_next_run() {
    let here = workspace();
    here.keystrata(BOTH).ok();
    here.write("broken", "");
    here.keystrata(&format!("{BOTH} {CHECKED} --set a=2")).fails(1, "the reload failed");
    here.shell(&format!("rm broken; for run in 1 2; do keystrata {BOTH} {CHECKED} --set a=2; done")).ok();
    assert_eq!((here.read("reloads").as_str(), listing(&here).as_str()), ("a2 b1\n", "a.conf 600\nb.conf 644\n"));
}

const HANGS: &str = "--check 'sleep 600 & echo $! > pid; echo > started; wait'";

async fn check_ends(here: &Workspace) {
    until("the check to end", || here.shell("grep -s '^State:.[RS]' /proc/$(cat pid)/status").code != 0).await;
}

#[tokio::test]
async fn a_command_has_a_deadline() {
    let here = workspace();
    here.keystrata(&format!("{BOTH} {HANGS} --command-timeout 1s")).fails(1, "--command-timeout");
    check_ends(&here).await;
    assert_eq!(listing(&here), "");
}

#[tokio::test]
async fn a_stop_leaves_nothing_behind() {
    let here = workspace();
    let mut render = here.start(&format!("keystrata {BOTH} {HANGS}"));
    until("the check", || here.path("started").exists()).await;
    render.process.signal(Signal::SIGTERM);
    assert_eq!((render.ends().await, listing(&here).as_str()), (143, ""));
    check_ends(&here).await;
}

#[test]
fn a_server_that_the_reload_starts_is_not_waited_for() {
    let here = workspace();
    here.keystrata(&format!("{BOTH} --reload 'sleep 600 & echo $! > pid'; kill $(cat pid)")).ok();
}

#[test]
fn slips_in_the_paths_lose_nothing() {
    let here = workspace();
    let render = |flags: &str| here.keystrata(&format!("render --file a.yaml {flags}"));
    render("").fails(2, "--template");
    render("--template a.j2").fails(2, "IN:OUT");
    render("--template a.j2:./a.j2").fails(2, "written over");
    render("--template a.j2:x --template b.j2:out/../x").fails(2, "two templates");
    render("--template a.j2:out").fails(2, "not an ordinary file");
    render("--template a.j2:absent/x").fails(1, "make the folder");
    render("--template a.j2:x --watch --ready-file a.yaml").fails(1, "a file of its own");
    here.write("tiny.yaml", "a: 1");
    render("--template a.j2:x --watch --ready-file tiny.yaml").fails(1, "a file of its own");
    render("--template a.j2:a.yaml").fails(2, "it is a source");
    render("--template a.j2:x --watch --ready-file x").fails(2, "the ready file");
    assert_eq!(listing(&here), "");
}

#[test]
fn what_a_killed_run_left_is_cleared() {
    let here = workspace();
    here.shell("touch -d yesterday out/..keystrata-new-x-killed").ok();
    here.keystrata("render --file a.yaml --template a.j2:out/x").ok();
    assert_eq!(listing(&here), "x 600\n");
}

#[test]
fn a_link_to_a_path_that_needs_quotes_is_written_through() {
    let here = workspace();
    let render = |flags: &str| here.keystrata(&format!("render --file a.yaml {flags}"));
    here.shell("mkdir \"it's here\"; ln -s \"it's here/real\" link").ok();
    for check in ["{}", "\"{}\""] {
        render(&format!("--template a.j2:link --set a={} --check 'grep -q a {check}'", check.len())).ok();
    }
    assert_eq!(here.shell("test -L link; cat \"it's here/real\"").ok(), "a4\n");
}

fn render_secret(here: &Workspace, more: &str) -> Output {
    here.keystrata(&format!("render --secure-remote s.yaml --template t:out {more}"))
}

/// `out` holds an old secret in several forms, and the store holds a new one.
async fn with_changed_secret() -> (Server, Workspace) {
    let server = Server::start(Kind::Dir).await;
    let here = Workspace::on(&server);
    here.write("t", "port {{ port }};\npassword {{ pass }};\nauth {{ pass | b64encode }} {{ pass | upper }}\n");
    here.store("s.yaml", "pass: '!old canary'");
    render_secret(&here, "--set port=80").ok();
    here.store("s.yaml", "pass: 'new#sparrow'");
    (server, here)
}

#[tokio::test]
async fn a_dry_run_masks_old_and_new_secrets_in_any_form() {
    let (_server, here) = with_changed_secret().await;
    let difference = render_secret(&here, "--set port=81 --dry-run").ok();
    let lines =
        "-port 80;\n-password <secret>;\n-auth <secret>\n+port 81;\n+password <secret>;\n+auth <secret>= <secret>\n";
    assert!(difference.ends_with(lines), "{difference}");
}

#[tokio::test]
async fn a_dry_run_writes_and_runs_nothing() {
    let (_server, here) = with_changed_secret().await;
    let before = here.read("out");
    render_secret(&here, "--set port=81 --dry-run --check 'touch ran' --reload 'touch ran'").ok();
    assert!(here.read("out") == before && !here.path("ran").exists());
}

#[tokio::test]
async fn a_dry_run_reveals_secrets_when_asked() {
    let (_server, here) = with_changed_secret().await;
    assert!(render_secret(&here, "--set port=81 --dry-run --reveal").ok().contains("+password new#sparrow;"));
}

#[tokio::test]
async fn a_dry_run_masks_a_secret_that_is_overridden() {
    let (_server, here) = with_changed_secret().await;
    render_secret(&here, "--set port=81").ok();
    assert!(!render_secret(&here, "--set port=81 --set pass=plain --dry-run").ok().contains("sparrow"));
}

#[tokio::test]
async fn what_a_check_or_reload_prints_has_no_secret() {
    let (_server, here) = with_changed_secret().await;
    for flags in
        ["--check 'echo unknown directive; cat {}; cut -c14-18 {}; cat out; false'", "--reload 'cat out; cat out >&2'"]
    {
        let output = render_secret(&here, &format!("--set port=81 {flags}"));
        let said = output.stdout + &output.stderr;
        assert!(
            said.contains("port 81") && !["canary", "sparr", "SPARR", "bmV3"].iter().any(|part| said.contains(part)),
            "{said}"
        );
    }
}

#[tokio::test]
async fn an_error_in_a_template_has_no_secret() {
    let (_server, here) = with_changed_secret().await;
    for template in [
        "{{ pass | int }}",
        "{{ {'a': 1}[pass] }}",
        "{{ {'a': 1}[pass | upper].b }}",
        "{{ lookup(pass ~ '[') }}",
        "{{ pass + 1 }}",
        "{{ [1] | map(pass) | list }}",
    ] {
        here.write("t", template);
        let said = render_secret(&here, "").fails(1, "t:1:");
        assert!(!said.to_lowercase().contains("sparrow"), "{said}");
    }
}

fn probe(port: u16, path: &str) -> String {
    let mut answer = String::new();
    if let Ok(mut stream) = std::net::TcpStream::connect(("127.0.0.1", port)) {
        write!(stream, "GET {path} HTTP/1.0\r\n\r\n").unwrap();
        stream.read_to_string(&mut answer).unwrap();
    }
    answer
}

/// Waits until the probe and the ready file agree with `is_ready`, and the probe says `words`.
async fn becomes(here: &Workspace, port: u16, is_ready: bool, words: &str) {
    let status = if is_ready { " 200 " } else { " 503 " };
    let agrees = |answer: String| answer.contains(status) && answer.contains(words);
    until(words, || agrees(probe(port, "/ready")) && here.path("ready").exists() == is_ready).await;
}

/// A watch that is ready, and the port of its probes.
async fn watching() -> (Workspace, Running, u16) {
    let here = workspace();
    let port = free_port();
    let watch = here.start(&format!("keystrata {BOTH} {CHECKED} --watch --ready-file ready --health 127.0.0.1:{port}"));
    becomes(&here, port, true, "fresh").await;
    (here, watch, port)
}

#[tokio::test]
async fn a_watch_is_not_ready_while_the_newest_configuration_is_rejected() {
    let (here, watch, port) = watching().await;
    for (text, words) in
        [("{a: 2, b: bad}", "the check failed"), ("{a: 2}", "a value is missing"), ("a: [", "\"status\":\"rejected\"")]
    {
        change(&here, text);
        becomes(&here, port, false, words).await;
        assert!(here.read("out/a.conf") == "a1\n" && probe(port, "/live").contains(" 200 "));
    }
    watch.says("rejected: ").await;
    change(&here, "{a: 2, b: 2}");
    becomes(&here, port, true, "fresh").await;
}

#[tokio::test]
async fn a_watch_is_not_ready_until_its_reload_succeeds() {
    let (here, _watch, port) = watching().await;
    here.write("broken", "");
    change(&here, "{a: 2, b: 2}");
    becomes(&here, port, false, "the reload failed").await;
    here.shell("rm broken").ok();
    becomes(&here, port, true, "fresh").await;
    assert_eq!(here.read("reloads"), "a1 b1\na2 b2\n");
}

#[tokio::test]
async fn a_watch_follows_its_templates() {
    let (here, _watch, _port) = watching().await;
    here.shell("echo 'A{{ a }}' > next; mv next a.j2").ok();
    until("the new template", || here.read("reloads").contains("A1")).await;
    assert_eq!(here.read("reloads"), "a1 b1\nA1 b1\n");
}

#[tokio::test]
async fn a_watch_puts_a_mode_back_without_a_reload() {
    let (here, mut watch, _port) = watching().await;
    here.shell("chmod 666 out/a.conf").ok();
    until("its mode", || listing(&here).contains("a.conf 600")).await;
    // Once the watch has ended, no reload can be yet to come.
    watch.process.signal(Signal::SIGTERM);
    watch.ends().await;
    assert_eq!(here.read("reloads"), "a1 b1\n");
}

#[tokio::test]
async fn a_watch_puts_a_removed_file_back() {
    let (here, _watch, _port) = watching().await;
    here.shell("rm out/b.conf").ok();
    until("the file to be back", || here.read("reloads").lines().count() == 2).await;
    assert_eq!(here.read("reloads"), "a1 b1\na1 b1\n");
}

#[tokio::test]
async fn a_watch_that_is_stopped_removes_its_ready_file() {
    let (here, mut watch, _port) = watching().await;
    watch.process.signal(Signal::SIGTERM);
    assert!(watch.ends().await == 0 && !here.path("ready").exists());
}
