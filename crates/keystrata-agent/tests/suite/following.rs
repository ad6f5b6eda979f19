//! Keeping the files current, and telling probes of it.

use keystrata::fleet::{Fleet, Instance};
use keystrata::manage::Documents;
use keystrata::store::Store;
use keystrata::{Config, ErrorKind, Status};
use keystrata_agent::{Agent, Event, Options};
use keystrata_test_support::{Workspace, builder, eventually, layered, memory, refused, remote, soon, until};

use crate::{Log, output, writing};

/// Follows `config` on a task of its own until `work` is done.
async fn following(options: Options, log: &Log, config: &Config, work: impl Future<Output = ()>) {
    let agent = Agent::start(options, log.events()).await.unwrap();
    let (stop, stopped) = tokio::sync::oneshot::channel();
    let config = config.clone();
    let task = tokio::spawn(async move { agent.follow(&config, async { stopped.await.unwrap() }).await });
    work.await;
    stop.send(()).unwrap();
    soon(task).await.unwrap().unwrap();
}

#[tokio::test]
async fn a_change_in_the_store_reaches_the_file() {
    let here = Workspace::default();
    let store = memory(&[("app.yaml", "port: 80")]);
    let config = builder().add_source(remote(&store, "app.yaml")).load().await.unwrap();
    following(writing(&here, "{{ port }}"), &Log::default(), &config, async {
        until("the first file", || output(&here) == "80").await;
        store.set("app.yaml", "port: 81");
        until("the change", || output(&here) != "80").await;
    })
    .await;
    assert_eq!(output(&here), "81");
}

#[tokio::test]
async fn a_change_that_is_made_while_the_first_file_is_checked_is_not_missed() {
    let here = Workspace::default();
    let config = layered(&["port: 80"]).load().await.unwrap();
    let mut options = writing(&here, "{{ port }}");
    let folder = here.path("");
    options.checks.push(format!("cd {}; touch checking; until [ -e go ]; do sleep 0.01; done", folder.display()));
    following(options, &Log::default(), &config, async {
        until("the check", || here.path("checking").exists()).await;
        config.set("port", 81).unwrap();
        here.write("go", "");
        until("the change", || output(&here) == "81").await;
    })
    .await;
    assert_eq!(output(&here), "81");
}

#[tokio::test]
async fn a_rejected_change_is_an_event_and_takes_the_ready_file_away() {
    let here = Workspace::default();
    let log = Log::default();
    let config = layered(&["port: 80"]).load().await.unwrap();
    let mut options = writing(&here, "{{ port }}");
    options.checks.push("grep -q 80 {}".into());
    options.ready_file = Some(here.path("ready"));
    following(options, &log, &config, async {
        until("readiness", || here.path("ready").exists()).await;
        config.set("port", 99).unwrap();
        until("the rejection", || !here.path("ready").exists()).await;
        assert_eq!(output(&here), "80");
        config.set("port", 8080).unwrap();
        until("the recovery", || here.path("ready").exists()).await;
    })
    .await;
    assert_eq!(log.count(|event| matches!(event, Event::Rejected(_))), 1);
    assert_eq!(log.count(|event| matches!(event, Event::RenderingRecovered)), 1);
    assert!(!here.path("ready").exists());
}

#[tokio::test]
async fn an_outage_of_the_store_is_an_event() {
    let here = Workspace::default();
    let log = Log::default();
    let store = memory(&[("app.yaml", "port: 80")]);
    let config = builder().add_source(remote(&store, "app.yaml")).load().await.unwrap();
    let is_stale = |event: &Event| matches!(event, Event::SourceChanged(source) if source.status == Status::Stale);
    following(writing(&here, "{{ port }}"), &log, &config, async {
        until("the first file", || output(&here) == "80").await;
        store.go_down();
        until("the event", || log.count(is_stale) > 0).await;
    })
    .await;
    assert_eq!(log.count(is_stale), 1);
}

#[tokio::test]
async fn a_candidate_that_fails_the_check_is_an_event_and_stops_its_rollout() {
    let here = Workspace::default();
    let log = Log::default();
    let store = memory(&[("app.yaml", "port: 80")]);
    let config = builder().add_source(remote(&store, "app.yaml")).report(Instance::new("a")).load().await.unwrap();
    let client = Store::from_provider(store).client().unwrap();
    let fleet = Fleet::new(client.clone(), "app.yaml").unwrap();
    let mut options = writing(&here, "{{ port }}");
    options.checks.push("grep -q 80 {}".into());
    following(options, &log, &config, async {
        eventually("the instance", async || fleet.status().await.ok().filter(|status| status.is_current())).await;
        let documents = Documents::plain(client);
        refused(documents.rollout("app.yaml", b"port: 99").run(|_| {}).await, ErrorKind::Invalid, &["refused by: a"]);
    })
    .await;
    assert_eq!(log.count(|event| matches!(event, Event::CandidateRefused(_))), 1);
    assert_eq!(output(&here), "80");
}
