//! The ways in which a roll-out ends early, and how the fleet goes back from each.

use std::time::Duration;

use keystrata::fleet::InstanceState;
use keystrata::manage::Step;
use keystrata::{Error, ErrorKind};
use keystrata_test_support::{DEADLINE, refused, until};
use tokio::sync::Notify;

use crate::fleet::{KEY, fleet, stands};
use crate::rollouts::{Crowd, during, quick};

#[tokio::test]
async fn an_instance_that_turns_unhealthy_takes_the_fleet_back() {
    let crowd = Crowd::of(5).await;
    let rollout = || quick(&crowd.documents, "port: 81");
    let unhealthy = during(rollout(), async |chosen| crowd.config(&chosen[0]).report_unhealthy()).await;
    refused(unhealthy, ErrorKind::Invalid, &["turned unhealthy"]);
    crowd.went_back(1).await;

    // That instance is unhealthy still, which does not end the next roll-out before its check.
    let failing = rollout().check(|_| async { Err(Error::new(ErrorKind::Invalid, "checked")) });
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

#[tokio::test]
async fn an_abort_takes_the_fleet_back() {
    let crowd = Crowd::of(5).await;
    let rollout = || quick(&crowd.documents, "port: 81");
    let abort = async |_| {
        refused(rollout().run(|_| {}).await, ErrorKind::Conflict, &["another roll-out"]);
        assert!(fleet(&crowd.store, KEY).status().await.unwrap().rolling_out);
        fleet(&crowd.store, KEY).abort_rollout().await.unwrap();
    };
    refused(during(rollout(), abort).await, ErrorKind::Conflict, &["aborted"]);
    crowd.went_back(1).await;
    refused(fleet(&crowd.store, KEY).abort_rollout().await, ErrorKind::NotFound, &[]);
    crowd.has_no_rollout().await;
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

#[tokio::test]
async fn a_plain_write_that_is_refused_leaves_nobody_on_the_candidate() {
    let crowd = Crowd::of(3).await;
    let outcome = during(quick(&crowd.documents, "port: 81"), async |_| crowd.store.set(KEY, "port: 0")).await;
    refused(outcome, ErrorKind::Conflict, &["another writer"]);
    stands(&fleet(&crowd.store, KEY), &[InstanceState::Rejected; 3]).await;
    assert_eq!(crowd.with(80).len(), 3);

    // A roll-out can mend that, and if it fails, the last good document returns.
    let failing = quick(&crowd.documents, "port: 81").check(|_| async { Err(Error::new(ErrorKind::Invalid, "no")) });
    refused(failing.run(|_| {}).await, ErrorKind::Invalid, &["no"]);
    stands(&fleet(&crowd.store, KEY), &[InstanceState::Rejected; 3]).await;
    assert_eq!(crowd.with(80).len(), 3);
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
