//! Tests that need the containers of `scripts/test compose`.

#![allow(clippy::unwrap_used, reason = "tests")]

use std::process::Command;
use std::time::Duration;

use keystrata::Status;
use keystrata::source::Remote;
use keystrata_integration_tests::{Kind, admin, becomes, builder, eventually, reaches};

fn docker(arguments: &[&str]) {
    assert!(Command::new("docker").args(arguments).status().unwrap().success(), "docker {arguments:?}");
}

/// Clients still reach the member, which looks healthy and hears of no write.
#[tokio::test(flavor = "multi_thread")]
async fn a_member_is_cut_off_while_we_watch_it() {
    let variable = |name| std::env::var(name).expect("this runs under `scripts/test compose`");
    let endpoints = variable("KEYSTRATA_TEST_ETCD");
    let containers = variable("KEYSTRATA_TEST_ETCD_CONTAINERS");
    let endpoints: Vec<&str> = endpoints.split(',').collect();
    let containers: Vec<&str> = containers.lines().collect();
    let network = format!("{}_peers", variable("COMPOSE_PROJECT_NAME"));
    for (round, wants_leader) in [false, true].into_iter().enumerate() {
        let victim = eventually("a member", async || {
            let leads =
                futures_util::future::join_all(endpoints.iter().map(|endpoint| admin::is_etcd_leader(endpoint))).await;
            leads.iter().position(|leads| *leads == wants_leader)
        })
        .await;
        let other = endpoints[(victim + 1) % 3];
        let writer = Kind::Etcd.at(other).client().unwrap();
        let key = format!("partition/{round}.yaml");
        admin::put(&writer, &key, b"n: 1").await;
        let follow = async |endpoints: &str| {
            builder()
                .add_source(Remote::new(Kind::Etcd.at(endpoints), &key).stale_after(Duration::from_secs(12)))
                .load()
                .await
                .unwrap()
        };
        let alone = follow(endpoints[victim]).await;
        let with_failover = follow(&format!("{},{other}", endpoints[victim])).await;
        let _watches = [alone.watch(), with_failover.watch()];
        admin::put(&writer, &key, b"n: 2").await;
        reaches(&alone, "n", 2).await;

        docker(&["network", "disconnect", &network, containers[victim]]);
        admin::put(&writer, &key, b"n: 3").await;
        reaches(&with_failover, "n", 3).await;
        becomes(&alone, Status::Stale).await;
        assert_eq!(alone.get("n"), Ok(2));
        admin::call(endpoints[victim], keystrata_io::http::Method::GET, "/version", None, &serde_json::Value::Null)
            .await
            .unwrap();

        docker(&["network", "connect", "--alias", &format!("peer{}", victim + 1), &network, containers[victim]]);
        reaches(&alone, "n", 3).await;
        becomes(&alone, Status::Fresh).await;
    }
}
