//! `exec --on-change`: signals, descendants and terminals.

use keystrata_integration_tests::{Running, Workspace, eventually, until};
use nix::sys::signal::{Signal, kill, killpg};
use nix::unistd::Pid;

const FOLLOW: &str = "keystrata exec --file a.yaml --on-change restart";
const IDLE: &str = "while :; do sleep 1 & wait $!; done";

fn workspace() -> Workspace {
    let here = Workspace::default();
    here.write("a.yaml", "n: 1");
    // The first argument is its name, and the second what it does at SIGTERM.
    here.write("server", format!("trap \"$2\" TERM; echo $$ > $1.$N; echo $1 has $N; {IDLE}"));
    here
}

pub(crate) fn change(here: &Workspace, text: &str) {
    std::fs::rename(here.write("next", text), here.path("a.yaml")).unwrap();
}

fn pid_in(here: &Workspace, file: &str) -> Pid {
    Pid::from_raw(here.read(file).trim().parse().unwrap())
}

/// A zombie whose parent has been killed may wait long to be reaped.
fn runs(pid: Pid) -> bool {
    std::fs::read_to_string(format!("/proc/{pid}/stat")).is_ok_and(|status| !status.contains(") Z "))
}

/// With no terminal, even if the tests have one.
fn start(here: &Workspace, line: &str) -> Running {
    here.start(&format!("setsid --wait sh -c 'echo $$ > own; exec \"$@\"' - env --default-signal=INT,QUIT setpriv --pdeathsig KILL {line}"))
}

const FAMILY: [&str; 3] = ["polite", "stubborn", "daemon"];

async fn start_family(here: &Workspace, wrappers_trap: &str) -> Running {
    let script =
        "sh server stubborn '' & (setsid sh server daemon exit &); sh server polite 'echo polite is told; exit'";
    here.write("wrapper", format!("{wrappers_trap}\n{script}\necho the wrapper goes on"));
    let exec = start(here, &format!("{FOLLOW} --kill-timeout 3s -- sh wrapper"));
    for name in FAMILY {
        exec.says(&format!("{name} has 1")).await;
    }
    exec
}

/// A wrapper dies of SIGTERM, or catches it without passing it on.
const WRAPPERS_TRAPS: [&str; 2] = ["", "trap 'exit 143' TERM"];

#[tokio::test]
async fn a_restart_ends_every_descendant() {
    for trap in WRAPPERS_TRAPS {
        let here = workspace();
        let exec = start_family(&here, trap).await;
        change(&here, "n: 2");
        for name in FAMILY {
            exec.says(&format!("{name} has 2")).await;
            assert!(!runs(pid_in(&here, &format!("{name}.1"))), "{name} runs beside its successor");
        }
        assert_eq!(exec.stdout().matches("polite is told").count(), 1);
    }
}

#[tokio::test]
async fn a_stop_ends_every_descendant() {
    for trap in WRAPPERS_TRAPS {
        let here = workspace();
        let mut exec = start_family(&here, trap).await;
        kill(pid_in(&here, "own"), Signal::SIGTERM).unwrap();
        assert_eq!(exec.ends().await, 143);
        assert!(!FAMILY.iter().any(|name| runs(pid_in(&here, &format!("{name}.1")))));
        assert_eq!(exec.stdout().matches("polite is told").count(), 1);
    }
}

#[tokio::test]
async fn nothing_outlives_a_killed_keystrata() {
    for send in [kill as fn(Pid, Signal) -> _, killpg] {
        let here = workspace();
        let _exec = start_family(&here, "").await;
        send(pid_in(&here, "own"), Signal::SIGKILL).unwrap();
        until("all to end", || !FAMILY.iter().any(|name| runs(pid_in(&here, &format!("{name}.1"))))).await;
    }
}

#[tokio::test]
async fn the_program_does_not_outlive_its_killed_parent() {
    let here = workspace();
    let exec = start(&here, &format!("{FOLLOW} -- sh -c 'echo $PPID > keeper; exec sh server alone \"\"'"));
    exec.says("alone has 1").await;
    kill(pid_in(&here, "keeper"), Signal::SIGKILL).unwrap();
    until("the program to end", || !runs(pid_in(&here, "alone.1"))).await;
}

#[tokio::test]
async fn a_program_that_passes_sigterm_on_is_left_to_do_so() {
    let here = workspace();
    // Both the child's draining and the wrapper's own cleaning up outlast the shell's turn.
    let child = "sh server child 'echo told; sleep 1.5; exit' &";
    here.write("wrapper", format!("{child} trap \"kill $!; sleep 1.5 && wait && exit 5\" TERM; echo set; wait"));
    let mut exec = start(&here, &format!("{FOLLOW} -- sh wrapper"));
    exec.says("child has 1").await;
    exec.says("set").await;
    kill(pid_in(&here, "own"), Signal::SIGTERM).unwrap();
    assert_eq!((exec.ends().await, exec.stdout().matches("told").count()), (5, 1));
}

/// It numbers each interrupt. The second signal comes after any echo of the first, and so shows that there was none.
fn with_counter() -> Workspace {
    let here = workspace();
    let traps = "trap 'n=$((n+1)); echo int $n.' INT; trap 'echo total $n.' USR1";
    here.write("counter", format!("{traps}; echo $(cut -d' ' -f4 /proc/$PPID/stat) > own; echo counting; {IDLE}"));
    here
}

#[tokio::test]
async fn each_interrupt_from_the_terminal_arrives_once() {
    let here = with_counter();
    let mut on_terminal = here.start_on_terminal(&format!("exec {FOLLOW} -- sh counter"));
    on_terminal.says("counting").await;
    for count in 1..=10 {
        on_terminal.answer("counting", "\x03").await;
        on_terminal.says(&format!("int {count}.")).await;
        kill(pid_in(&here, "own"), Signal::SIGUSR1).unwrap();
        on_terminal.says(&format!("total {count}.")).await;
    }
}

#[tokio::test]
async fn each_interrupt_to_the_process_group_arrives_once() {
    let here = with_counter();
    let apart = start(&here, &format!("{FOLLOW} -- sh counter"));
    apart.says("counting").await;
    for count in 1..=10 {
        killpg(pid_in(&here, "own"), Signal::SIGINT).unwrap();
        apart.says(&format!("int {count}.")).await;
        killpg(pid_in(&here, "own"), Signal::SIGUSR1).unwrap();
        apart.says(&format!("total {count}.")).await;
    }
    assert_eq!(apart.stdout().matches("total").count(), 10);
}

#[tokio::test]
async fn an_interactive_program_keeps_its_terminal_over_a_restart() {
    let here = workspace();
    let mut terminal = here.start_on_terminal("PS1='outer> ' bash --norc -i");
    // An interactive shell takes the terminal for a group of its own, and ignores SIGTERM.
    terminal.answer("outer> ", &format!("PS1='inner$N> ' {FOLLOW} --kill-timeout 200ms -- bash --norc -i\n")).await;
    terminal.says("inner1> ").await;
    change(&here, "n: 2");
    terminal.answer("inner2> ", "echo $((6 * 7)); exit\n").await;
    terminal.says("42").await;
    terminal.says_times("outer> ", 2).await;
}

#[tokio::test]
async fn a_program_keeps_its_terminal_over_a_pause() {
    let here = workspace();
    here.write("asker", "echo asking $N; read answer; echo got $answer");
    let mut terminal = here.start_on_terminal("PS1='outer> ' bash --norc -i");
    terminal.answer("outer> ", &format!("{FOLLOW} -- sh asker\n")).await;
    terminal.answer("asking 1", "\x1a").await;
    terminal.answer("Stopped", "fg\nyes\n").await;
    terminal.says("got yes").await;
}

#[tokio::test]
async fn a_first_process_reaps_orphans_and_stops_when_told() {
    let here = workspace();
    // The check's orphan is not the program's, so it falls to the first process.
    here.write("t", "{{ n }}");
    let orphan = "(sh -c 'echo $$ >> orphans' &)";
    let wait = "until [ $(wc -l < orphans) = 2 ]; do sleep 0.05; done; for p in $(cat orphans); do while [ -e /proc/$p ]; do sleep 0.05; done; done";
    here.write("orphan", orphan);
    here.write("program", format!("touch orphans; {orphan}; {wait}; trap 'exit 9' TERM; kill 1; {IDLE}"));
    let container = "unshare --map-root-user --pid --kill-child --mount-proc";
    let mut exec = here.start(&format!("{container} {FOLLOW} --template t:out --check 'sh orphan' -- sh program"));
    assert_eq!(exec.ends().await, 9, "{}", exec.stderr());
}

#[tokio::test]
async fn a_burst_is_one_restart() {
    let here = workspace();
    let exec = start(&here, &format!("{FOLLOW} --debounce 5s --splay 100ms -- sh server s exit"));
    let witness = here.start("keystrata watch --file a.yaml");
    exec.says("s has 1").await;
    witness.says("generation 1").await;
    for number in 2..=11 {
        change(&here, &format!("n: {number}"));
        witness.says(&format!("-> {number}\n")).await;
    }
    exec.says("s has 11").await;
    assert_eq!(exec.stdout(), "s has 1\ns has 11\n");
}

#[tokio::test]
async fn only_a_usable_change_of_its_variables_restarts_the_program() {
    // The file shows that the change was taken up. Null gives no variable, nor does the type matter.
    let here = workspace();
    let exec = start(&here, &format!("{FOLLOW} --ready-file ready -- sh server s exit"));
    exec.says("s has 1").await;
    change(&here, "n: [");
    until("the rejection", || !here.path("ready").exists()).await;
    change(&here, "{n: '1', none: null}");
    until("readiness", || here.path("ready").exists()).await;
    let large = |count, size| (0..count).map(|n| format!("k{n}: {}\n", "x".repeat(size))).collect::<String>();
    change(&here, &large(1, 200_000));
    exec.says("K0 is past the 128 KiB").await;
    change(&here, &large(70, 100_000));
    exec.says("that a program can be given").await;
    change(&here, "n: 2");
    exec.says("s has 2").await;
    assert_eq!(exec.stdout(), "s has 1\ns has 2\n");
}

const RENDERED: &str = "--file a.yaml --template t:out --check '! grep -q bad {}'";

fn with_template() -> Workspace {
    let here = workspace();
    here.write("t", "{{ n }}");
    here
}

#[test]
fn a_file_is_rendered_before_the_program_starts() {
    let here = with_template();
    assert_eq!(here.keystrata(&format!("exec {RENDERED} -- cat out")).ok(), "1");
}

#[test]
fn a_failed_check_starts_no_program() {
    let here = with_template();
    here.keystrata(&format!("exec {RENDERED} --set n=bad -- touch ran")).fails(1, "the check failed");
    assert!(!here.path("ran").exists());
}

#[tokio::test]
async fn a_signal_tells_of_a_file_that_has_changed_and_passed() {
    let here = with_template();
    here.write("program", format!("trap 'echo now $(cat out)' HUP; echo first $(cat out); {IDLE}"));
    let exec = start(&here, &format!("keystrata exec {RENDERED} --on-change HUP --ready-file ready -- sh program"));
    exec.says("first 1").await;
    change(&here, "n: bad");
    exec.says("rejected").await;
    until("the rejection", || !here.path("ready").exists()).await;
    change(&here, "{n: 1, unused: 1}");
    until("readiness", || here.path("ready").exists()).await;
    change(&here, "n: 2");
    let said = eventually("the signal", async || Some(exec.stdout()).filter(|said| said.contains("now 2"))).await;
    assert_eq!(said, "first 1\nnow 2\n");
}
