//! Injects each fault once, and runs a short seeded round. `fault-run` does the long one.

use std::time::Duration;

use keystrata::Status;
use keystrata_integration_tests::faults::{Fault, Pace, Rig, Shape};
use keystrata_integration_tests::{Kind, Workspace, becomes, until};

crate::for_stores! {
    [
        each_fault_is_reported_and_survived,
        a_seeded_round_of_faults_is_survived,
        the_loss_of_the_leader_is_survived,
        certificates_may_lapse,
        credentials_may_lapse,
        a_packet_filter_is_survived
    ]
    on etcd: Etcd, consul: Consul, nats: Nats
}

fn assert_clean(rig: &Rig) {
    let history = rig.history.lock().unwrap();
    assert!(history.snapshots > 0 && history.claims > 0 && history.violations.is_empty(), "{:?}", history.violations);
}

fn faults_without_a_filter(shape: Shape) -> Vec<Fault> {
    shape.faults().into_iter().filter(|fault| !fault.filters_packets()).collect()
}

async fn inject_each(shape: Shape) {
    let mut rig = Rig::new(shape, Pace::Quick).await;
    for fault in faults_without_a_filter(shape) {
        let config = rig.watcher().clone();
        let outage = async {
            // A bucket is made again by the very next write, so there is no outage to wait for.
            if fault != Fault::NewBucket {
                becomes(&config, Status::Stale).await;
            }
        };
        rig.inject_and_heal(fault, outage).await;
    }
    assert_clean(&rig);
}

async fn each_fault_is_reported_and_survived(kind: Kind) {
    inject_each(Shape::Single(kind)).await;
}

async fn a_seeded_round_of_faults_is_survived(kind: Kind) {
    let shape = Shape::Single(kind);
    let mut rig = Rig::new(shape, Pace::Quick).await;
    assert_eq!(rig.run_seeded(&faults_without_a_filter(shape), 5, 1, Duration::from_secs(1)).await.len(), 5);
    assert_clean(&rig);
}

async fn certificates_may_lapse(kind: Kind) {
    inject_each(Shape::MutualTls(kind)).await;
}

async fn credentials_may_lapse(kind: Kind) {
    inject_each(Shape::Guarded(kind)).await;
}

/// A packet filter needs a network of its own, and so a process of its own.
async fn a_packet_filter_is_survived(kind: Kind) {
    let release =
        keystrata_integration_tests::etcd_release().map(|release| format!("KEYSTRATA_TEST_ETCD_RELEASE={release}"));
    let line = format!("{} fault-run --packet-filter {}", release.unwrap_or_default(), kind.name());
    assert!(Workspace::default().shell(&line).ok().contains("PacketsDropped"));
}

#[tokio::test(flavor = "multi_thread")]
async fn etcd_behind_its_proxy() {
    inject_each(Shape::GrpcProxy).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn nats_through_a_leaf() {
    inject_each(Shape::Leaf).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn nats_from_a_mirror() {
    inject_each(Shape::Mirror).await;
}

async fn the_loss_of_the_leader_is_survived(kind: Kind) {
    let mut rig = Rig::new(Shape::Cluster(kind), Pace::Quick).await;
    for _ in 0..2 {
        let config = rig.watcher().clone();
        let ahead = config.get::<u64>("a").unwrap() + 10;
        let updates = until("updates without the old leader", || config.get::<u64>("a").unwrap() > ahead);
        rig.inject_and_heal(Fault::LeaderLoss, updates).await;
    }
    assert_clean(&rig);
}

#[tokio::test(flavor = "multi_thread")]
async fn vault_through_each_fault() {
    inject_each(Shape::Single(Kind::Vault)).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn vault_through_a_revoked_token() {
    inject_each(Shape::Guarded(Kind::Vault)).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn vault_through_the_loss_of_its_active_node() {
    the_loss_of_the_leader_is_survived(Kind::Vault).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn vault_behind_a_packet_filter() {
    a_packet_filter_is_survived(Kind::Vault).await;
}
