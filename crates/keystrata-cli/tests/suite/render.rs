//! `render`: checks, reloads, secrets and probes.

use std::io::{Read, Write};

use keystrata_integration_tests::{Kind, Server, Workspace, free_port, until};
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

#[test]
fn all_files_pass_before_any_is_replaced_and_there_is_one_reload() {
    let here = workspace();
    let render = |more: &str| here.keystrata(&format!("{BOTH} {CHECKED} {more}"));
    render("--set b=bad").fails(1, "bbad");
    assert_eq!(listing(&here), "");
    render("").ok();
    render("--set unused=1").ok();
    render("--set a=2 --set b=bad").fails(1, "b.conf: the check failed");
    assert_eq!((here.read("out/a.conf").as_str(), here.read("reloads").as_str()), ("a1\n", "a1 b1\n"));
    assert_eq!(listing(&here), "a.conf 600\nb.conf 644\n");
    render("--mode 640").ok();
    assert_eq!((listing(&here).as_str(), here.read("reloads").as_str()), ("a.conf 640\nb.conf 644\n", "a1 b1\n"));
}

#[test]
fn each_template_may_have_a_check_of_its_own() {
    let here = workspace();
    here.keystrata(&format!("{BOTH} --set a=2 --set b=2 --check '' --check 'grep -q b2 {{}}'")).ok();
    here.keystrata(&format!("{BOTH} --check true --check true --check true")).fails(2, "one for each");
}

#[test]
fn a_failed_reload_is_tried_again_also_by_the_next_run() {
    let here = workspace();
    here.keystrata(&format!("{BOTH} --reload 'echo x >> tries; test $(wc -l < tries) = 2'")).ok();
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
    here.shell("touch -d yesterday out/..keystrata-new-x-killed").ok();
    render("--template a.j2:out/x").ok();
    assert_eq!(listing(&here), "x 600\n");
    here.shell("mkdir \"it's here\"; ln -s \"it's here/real\" link").ok();
    for check in ["{}", "\"{}\""] {
        render(&format!("--template a.j2:link --set a={} --check 'grep -q a {check}'", check.len())).ok();
    }
    assert_eq!(here.shell("test -L link; cat \"it's here/real\"").ok(), "a4\n");
}

#[tokio::test]
async fn no_output_has_a_secret_old_or_new_in_any_form() {
    let server = Server::start(Kind::Dir).await;
    let here = Workspace::on(&server);
    here.write("t", "port {{ port }};\npassword {{ pass }};\nauth {{ pass | b64encode }} {{ pass | upper }}\n");
    let render = |more: &str| here.keystrata(&format!("render --secure-remote s.yaml --template t:out {more}"));
    here.store("s.yaml", "pass: '!old canary'");
    render("--set port=80").ok();
    let before = here.read("out");
    here.store("s.yaml", "pass: 'new#sparrow'");

    let difference = render("--set port=81 --dry-run --check 'touch ran' --reload 'touch ran'").ok();
    let lines =
        "-port 80;\n-password <secret>;\n-auth <secret>\n+port 81;\n+password <secret>;\n+auth <secret>= <secret>\n";
    assert!(difference.ends_with(lines), "{difference}");
    assert!(here.read("out") == before && !here.path("ran").exists());
    assert!(render("--set port=81 --dry-run --reveal").ok().contains("+password new#sparrow;"));

    for flags in
        ["--check 'echo unknown directive; cat {}; cut -c14-18 {}; cat out; false'", "--reload 'cat out; cat out >&2'"]
    {
        let output = render(&format!("--set port=81 {flags}"));
        let said = output.stdout + &output.stderr;
        assert!(
            said.contains("port 81") && !["canary", "sparr", "SPARR", "bmV3"].iter().any(|part| said.contains(part)),
            "{said}"
        );
    }
    assert!(!render("--set port=81 --set pass=plain --dry-run").ok().contains("sparrow"));
    for template in [
        "{{ pass | int }}",
        "{{ {'a': 1}[pass] }}",
        "{{ {'a': 1}[pass | upper].b }}",
        "{{ lookup(pass ~ '[') }}",
        "{{ pass + 1 }}",
        "{{ [1] | map(pass) | list }}",
    ] {
        here.write("t", template);
        let said = render("").fails(1, "t:1:");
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

#[tokio::test]
async fn a_watch_is_ready_only_while_the_newest_configuration_is_in_use() {
    let here = workspace();
    let port = free_port();
    let mut watch =
        here.start(&format!("keystrata {BOTH} {CHECKED} --watch --ready-file ready --health 127.0.0.1:{port}"));
    let becomes = async |is_ready: bool, words: &str| {
        let status = if is_ready { " 200 " } else { " 503 " };
        let agrees = |answer: String| answer.contains(status) && answer.contains(words);
        until(words, || agrees(probe(port, "/ready")) && here.path("ready").exists() == is_ready).await;
    };
    becomes(true, "fresh").await;
    for (text, words) in
        [("{a: 2, b: bad}", "the check failed"), ("{a: 2}", "a value is missing"), ("a: [", "\"status\":\"rejected\"")]
    {
        change(&here, text);
        becomes(false, words).await;
        assert!(here.read("out/a.conf") == "a1\n" && probe(port, "/live").contains(" 200 "));
    }
    watch.says("rejected: ").await;
    here.write("broken", "");
    change(&here, "{a: 2, b: 2}");
    becomes(false, "the reload failed").await;
    here.shell("rm broken").ok();
    becomes(true, "fresh").await;

    here.shell("echo 'A{{ a }}' > next; mv next a.j2").ok();
    until("the new template", || here.read("reloads").contains("A2")).await;
    here.shell("chmod 666 out/a.conf").ok();
    until("its mode", || listing(&here).contains("a.conf 600")).await;
    here.shell("rm out/b.conf").ok();
    until("the file to be back", || here.read("reloads").lines().count() == 4).await;
    assert_eq!(here.read("reloads"), "a1 b1\na2 b2\nA2 b2\nA2 b2\n");
    watch.process.signal(Signal::SIGTERM);
    assert!(watch.ends().await == 0 && !here.path("ready").exists());
}
