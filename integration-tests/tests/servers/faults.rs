//! Each fault once, and a short seeded round. `fault-run` does the long one.

use std::time::Duration;

use keystrata::Status;
use keystrata::source::Remote;
use keystrata_integration_tests::faults::{Fault, History, Rig};
use keystrata_integration_tests::{Kind, becomes};

crate::for_stores!([each_fault_is_reported_and_survived, the_loss_of_the_leader_is_survived] on etcd: Etcd, consul: Consul, nats: Nats);

fn quick(source: Remote) -> Remote {
    source.stale_after(Duration::from_secs(3)).max_backoff(Duration::from_millis(200))
}

fn assert_clean(rig: &Rig) {
    let history = rig.history.lock().unwrap();
    assert!(history.snapshots > 0 && history.violations.is_empty(), "{history:?}");
}

async fn each_fault_is_reported_and_survived(kind: Kind) {
    let mut rig = Rig::single(kind, quick).await;
    let faults = Fault::for_server(kind);
    for &fault in &faults {
        let config = rig.watcher().clone();
        // A bucket is made again by the very next write, so there is no outage to wait for.
        rig.suffer(fault, async { _ = (fault == Fault::NewBucket) || becomes(&config, Status::Stale).await.is_some() })
            .await;
    }
    assert_eq!(rig.run_seeded(&faults, 5, 1, Duration::from_secs(1)).await.len(), 5);
    assert_clean(&rig);
}

async fn the_loss_of_the_leader_is_survived(kind: Kind) {
    let mut rig = Rig::cluster(kind, quick).await;
    for _ in 0..2 {
        let config = rig.watcher().clone();
        let ahead = config.get::<u64>("a").unwrap() + 10;
        rig.suffer(
            Fault::LeaderLoss,
            keystrata_integration_tests::until("updates without the old leader", || {
                config.get::<u64>("a").unwrap() > ahead
            }),
        )
        .await;
    }
    assert_clean(&rig);
}

#[test]
fn the_checker_finds_a_torn_or_invented_snapshot() {
    let mut history = History::default();
    [1, 2].into_iter().for_each(|number| history.will_write(number));
    ["{a: 1, b: 1}", "{a: 1, b: 2}", "{a: 3, b: 3}", "a: 1"]
        .iter()
        .for_each(|text| history.saw(&keystrata_integration_tests::yaml(&[text]).snapshot()));
    assert_eq!(history.violations.len(), 3);
}
