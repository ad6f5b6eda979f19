//! The ways in which a roll-out ends early, and how the fleet goes back from each.

use std::time::Duration;

use keystrata::fleet::InstanceState;
use keystrata::manage::{RolledOut, Step};
use keystrata::{Error, ErrorKind, Result};
use keystrata_test_support::{DEADLINE, refused, until};
use tokio::sync::Notify;

use crate::fleet::{KEY, fleet, stands};
use crate::rollouts::{Crowd, during, quick};

/// Runs a roll-out in which the first instance turns unhealthy, and stays so.
async fn turn_unhealthy(crowd: &Crowd) -> Result<RolledOut> {
    during(quick(&crowd.documents, "port: 81"), async |chosen| crowd.config(&chosen[0]).report_unhealthy()).await
}

#[tokio::test]
async fn an_instance_that_turns_unhealthy_takes_the_fleet_back() {
    let crowd = Crowd::of(5).await;
    refused(turn_unhealthy(&crowd).await, ErrorKind::Invalid, &["turned unhealthy"]);
    crowd.went_back(1).await;
    crowd.has_no_rollout().await;
}

#[tokio::test]
async fn an_instance_that_was_unhealthy_before_does_not_end_a_rollout() {
    let crowd = Crowd::of(5).await;
    turn_unhealthy(&crowd).await.unwrap_err();
    crowd.went_back(1).await;

    let failing =
        quick(&crowd.documents, "port: 81").check(|_| async { Err(Error::new(ErrorKind::Invalid, "checked")) });
    refused(failing.run(|_| {}).await, ErrorKind::Invalid, &["checked"]);
    until("going back", || crowd.with(80).len() == 5).await;
    crowd.has_no_rollout().await;
}

#[tokio::test]
async fn a_failed_check_takes_the_fleet_back() {
    let crowd = Crowd::of(5).await;
    let failing =
        quick(&crowd.documents, "port: 81").check(|_| async { Err(Error::new(ErrorKind::Invalid, "too slow")) });
    refused(failing.run(|_| {}).await, ErrorKind::Invalid, &["too slow"]);
    crowd.went_back(1).await;
    crowd.has_no_rollout().await;
}

#[tokio::test]
async fn an_interruption_takes_the_fleet_back() {
    let crowd = Crowd::of(5).await;
    let stop = Notify::new();
    let rollout = quick(&crowd.documents, "port: 81").stop_at(stop.notified());
    refused(during(rollout, async |_| stop.notify_one()).await, ErrorKind::Io, &["interrupted"]);
    crowd.went_back(1).await;
    crowd.has_no_rollout().await;
}

/// Runs a roll-out until its first step has the candidate, then `act` beside it, and then aborts it.
async fn abort_after(crowd: &Crowd, act: impl AsyncFnOnce()) {
    let abort = async |_| {
        act().await;
        fleet(&crowd.store, KEY).abort_rollout().await.unwrap();
    };
    refused(during(quick(&crowd.documents, "port: 81"), abort).await, ErrorKind::Conflict, &["aborted"]);
}

#[tokio::test]
async fn an_abort_takes_the_fleet_back() {
    let crowd = Crowd::of(5).await;
    abort_after(&crowd, async || {}).await;
    crowd.went_back(1).await;
    crowd.has_no_rollout().await;
}

#[tokio::test]
async fn a_second_abort_finds_no_rollout() {
    let crowd = Crowd::of(5).await;
    abort_after(&crowd, async || {}).await;
    refused(fleet(&crowd.store, KEY).abort_rollout().await, ErrorKind::NotFound, &[]);
    crowd.has_no_rollout().await;
}

#[tokio::test]
async fn a_second_rollout_is_refused_while_the_first_goes_on() {
    let crowd = Crowd::of(5).await;
    let try_another = async || {
        refused(quick(&crowd.documents, "port: 81").run(|_| {}).await, ErrorKind::Conflict, &["another roll-out"]);
        assert!(fleet(&crowd.store, KEY).status().await.unwrap().rolling_out);
    };
    abort_after(&crowd, try_another).await;
    crowd.went_back(1).await;
}

#[tokio::test]
async fn a_handler_that_fails_takes_the_fleet_back() {
    let crowd = Crowd::of(5).await;
    let handlers = crowd
        .instances
        .iter()
        .map(|(config, _)| config.on_change("port", |change| assert_eq!(change.new.get("port"), Ok(80))));
    let _handlers: Vec<_> = handlers.collect();
    refused(quick(&crowd.documents, "port: 81").run(|_| {}).await, ErrorKind::Invalid, &["has failed on", "at `port`"]);
    crowd.went_back(1).await;
    crowd.has_no_rollout().await;
}

#[tokio::test]
async fn an_instance_that_ends_on_the_candidate_takes_the_fleet_back() {
    let crowd = Crowd::of(5).await;
    let rollout = quick(&crowd.documents, "port: 81");
    let vanishing = during(rollout, async |chosen| crowd.config(&chosen[0]).stop_reporting().await).await;
    refused(vanishing, ErrorKind::Unreachable, &["ended or restarted"]);
    crowd.went_back(1).await;
    crowd.has_no_rollout().await;
}

#[tokio::test]
async fn a_plain_write_wins() {
    let crowd = Crowd::of(3).await;
    let outcome = during(quick(&crowd.documents, "port: 81"), async |_| crowd.store.set(KEY, "port: 82")).await;
    refused(outcome, ErrorKind::Conflict, &["another writer"]);
    until("the write", || crowd.with(82).len() == 3).await;
}

/// Three instances that have all refused a plain write, which came during a roll-out.
async fn after_a_refused_write() -> Crowd {
    let crowd = Crowd::of(3).await;
    let outcome = during(quick(&crowd.documents, "port: 81"), async |_| crowd.store.set(KEY, "port: 0")).await;
    refused(outcome, ErrorKind::Conflict, &["another writer"]);
    stands(&fleet(&crowd.store, KEY), &[InstanceState::Rejected; 3]).await;
    crowd
}

#[tokio::test]
async fn a_plain_write_that_is_refused_leaves_nobody_on_the_candidate() {
    assert_eq!(after_a_refused_write().await.with(80).len(), 3);
}

#[tokio::test]
async fn a_rollout_that_fails_after_a_refused_write_brings_back_the_last_good_document() {
    let crowd = after_a_refused_write().await;
    let failing = quick(&crowd.documents, "port: 81").check(|_| async { Err(Error::new(ErrorKind::Invalid, "no")) });
    refused(failing.run(|_| {}).await, ErrorKind::Invalid, &["no"]);
    stands(&fleet(&crowd.store, KEY), &[InstanceState::Rejected; 3]).await;
    assert_eq!(crowd.with(80).len(), 3);
}

#[tokio::test]
async fn a_rollout_mends_a_refused_write() {
    let crowd = after_a_refused_write().await;
    quick(&crowd.documents, "port: 81").run(|_| {}).await.unwrap();
    crowd.is_current().await;
}

#[tokio::test]
async fn without_its_command_the_fleet_goes_back_and_nobody_takes_what_is_left() {
    let mut crowd = Crowd::of(2).await;
    let all = quick(&crowd.documents, "port: 81")
        .steps([Step::Percent(100.0)])
        .deadline(Duration::from_secs(3))
        .bake(DEADLINE);
    tokio::select! {
        outcome = all.run(|_| {}) => panic!("{outcome:?}"),
        () = until("the candidate", || crowd.with(81).len() == 2) => {}
    }
    crowd.add().await;
    crowd.went_back(2).await;
    crowd.is_current().await;
    quick(&crowd.documents, "port: 82").run(|_| {}).await.unwrap();
    crowd.has_no_rollout().await;
    assert!(!crowd.seen.lock().unwrap().contains(&(2, 81)));
}

#[tokio::test]
async fn a_fleet_that_is_cut_off_from_the_store_goes_back_by_itself() {
    let crowd = Crowd::of(3).await;
    let cut_off =
        during(quick(&crowd.documents, "port: 81").deadline(Duration::from_secs(3)), async |_| crowd.store.go_down());
    refused(cut_off.await, ErrorKind::Unreachable, &["gone back by itself"]);
    until("going back", || crowd.with(80).len() == 3).await;
}
