//! Writing the files once.

use std::os::unix::fs::PermissionsExt;

use keystrata::ErrorKind;
use keystrata::source::File;
use keystrata_agent::{Agent, Event, Events};
use keystrata_test_support::{Workspace, builder, layered, refused};

use crate::{Log, output, writing};

#[tokio::test]
async fn a_file_is_written_for_its_owner_alone() {
    let here = Workspace::default();
    let config = layered(&["port: 80"]).load().await.unwrap();
    let mut agent = Agent::start(writing(&here, "listen {{ port }}"), Events::default()).await.unwrap();

    agent.render(&config).await.unwrap();
    assert_eq!(output(&here), "listen 80");
    assert_eq!(here.path("out").metadata().unwrap().permissions().mode() & 0o777, 0o600);
}

#[tokio::test]
async fn a_file_that_is_rendered_twice_is_told_of_once() {
    let here = Workspace::default();
    let log = Log::default();
    let config = layered(&["port: 80"]).load().await.unwrap();
    let mut agent = Agent::start(writing(&here, "listen {{ port }}"), log.events()).await.unwrap();

    agent.render(&config).await.unwrap();
    agent.render(&config).await.unwrap();
    assert_eq!(output(&here), "listen 80");
    assert_eq!(log.count(|event| matches!(event, Event::Wrote(file) if file.ends_with("out"))), 1);
}

#[tokio::test]
async fn a_failed_check_leaves_the_file_and_masks_what_it_printed() {
    let here = Workspace::default();
    here.write("out", "old");
    let config = layered(&["password: canary-1"]).mark_secret("password").load().await.unwrap();
    let mut options = writing(&here, "password={{ password }}");
    options.checks.push("cat {}; false".into());
    let mut agent = Agent::start(options, Events::default()).await.unwrap();

    let error = refused(agent.render(&config).await, ErrorKind::Invalid, &["password=<secret>"]);
    assert!(!format!("{error:?}").contains("canary"));
    assert_eq!(output(&here), "old");
}

#[tokio::test]
async fn what_a_reload_prints_is_an_event() {
    let here = Workspace::default();
    let log = Log::default();
    let mut options = writing(&here, "{{ port }}");
    options.reload = Some("echo reloaded".into());
    let config = layered(&["port: 80"]).load().await.unwrap();

    Agent::start(options, log.events()).await.unwrap().render(&config).await.unwrap();
    assert_eq!(log.count(|event| matches!(event, Event::Reloaded { stdout, .. } if stdout == "reloaded\n")), 1);
}

#[tokio::test]
async fn a_preview_masks_secrets_and_writes_nothing() {
    let here = Workspace::default();
    let config = layered(&["password: canary-1"]).mark_secret("password").load().await.unwrap();
    let agent = Agent::start(writing(&here, "password={{ password }}\n"), Events::default()).await.unwrap();

    assert!(agent.preview(&config).unwrap().ends_with("+password=<secret>\n"));
    assert!(!here.path("out").exists());
}

#[tokio::test]
async fn an_output_that_is_a_source_is_refused() {
    let here = Workspace::default();
    let source = File::new(here.write("out", "port: 80")).format("yaml");
    let config = builder().add_source(source).load().await.unwrap();
    let mut agent = Agent::start(writing(&here, "{{ port }}"), Events::default()).await.unwrap();

    refused(agent.render(&config).await, ErrorKind::Usage, &["it is a source"]);
    assert_eq!(output(&here), "port: 80");
}

#[tokio::test]
async fn a_mode_that_was_written_in_decimal_is_refused() {
    let here = Workspace::default();
    let mut options = writing(&here, "{{ password }}");
    options.mode = 644;
    refused(Agent::start(options, Events::default()).await, ErrorKind::Usage, &["644", "octal"]);
}
