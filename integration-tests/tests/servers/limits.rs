//! Input past a limit is refused by that limit's name.

use keystrata::source::Remote;
use keystrata::{ErrorKind, Limits, Status};
use keystrata_integration_tests::{Kind, Server, becomes, builder, reaches, refused};

crate::for_stores!([an_oversized_update_is_rejected_and_the_next_is_applied] on etcd: Etcd, consul: Consul, nats: Nats, dir: Dir);

async fn an_oversized_update_is_rejected_and_the_next_is_applied(kind: Kind) {
    let server = Server::start(kind).await;
    server.put("a.yaml", "n: 1").await;
    let config = builder()
        .limits(Limits::default().with_max_bytes(1000))
        .add_source(Remote::new(server.store(), "a.yaml"))
        .load()
        .await
        .unwrap();
    let _watch = config.watch();
    server.put("a.yaml", format!("n: 2 #{}", "x".repeat(2000))).await;
    assert_eq!((becomes(&config, Status::Rejected).await.unwrap().kind(), config.get("n")), (ErrorKind::Limit, Ok(1)));
    server.put("a.yaml", "n: 3").await;
    reaches(&config, "n", 3).await;
}

async fn a_value_past_the_servers_own_limit_is_refused(kind: Kind) {
    let server = Server::start(kind).await;
    server.put("a.yaml", "n: 1").await;
    let outcome = server.client().put("big", vec![b'x'; 1_800_000], keystrata::provider::Condition::Always).await;
    refused(outcome, ErrorKind::Limit, &["big"]);
}

mod writes {
    use super::a_value_past_the_servers_own_limit_is_refused;

    crate::for_stores!([a_value_past_the_servers_own_limit_is_refused] on etcd: Etcd, consul: Consul, nats: Nats);
}
