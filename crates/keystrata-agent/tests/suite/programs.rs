//! What is checked before a program runs.

use keystrata::ErrorKind;
use keystrata_agent::{Agent, Events, Options, Program, Reaction};
use keystrata_test_support::{layered, refused};

#[tokio::test]
async fn a_main_that_cannot_run_the_helpers_is_refused() {
    let program = Program::new("true", [""; 0]);
    let config = program.guard(layered(&["port: 80"])).load().await.unwrap();
    let agent = Agent::start(Options::default(), Events::default()).await.unwrap();
    let outcome = agent.supervise(&config, &program, Reaction::RESTART).await;
    refused(outcome, ErrorKind::Usage, &["run_helper_if_asked"]);
}

#[tokio::test]
async fn the_guard_rejects_an_update_that_the_program_could_not_be_given() {
    let config = Program::new("true", [""; 0]).guard(layered(&["port: 80"])).load().await.unwrap();
    refused(config.set("ld.preload", "evil.so"), ErrorKind::Invalid, &["LD_PRELOAD"]);
    assert_eq!(config.keys(), ["port"]);
}

#[test]
fn an_unknown_reaction_is_refused_with_the_choices() {
    refused("reboot".parse::<Reaction>(), ErrorKind::Usage, &["restart", "HUP"]);
}

#[tokio::test]
async fn a_program_without_its_guard_is_refused() {
    let config = layered(&["port: 80"]).load().await.unwrap();
    let agent = Agent::start(Options::default(), Events::default()).await.unwrap();
    let outcome = agent.supervise(&config, &Program::new("true", [""; 0]), Reaction::RESTART).await;
    refused(outcome, ErrorKind::Usage, &["Program::guard"]);
}
