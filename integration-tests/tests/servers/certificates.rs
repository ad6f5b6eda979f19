//! Certificates as people really issue them, and what a refused one means.

use keystrata::source::Remote;
use keystrata::store::{Store, Tls};
use keystrata::{Config, ErrorKind, Status};
use keystrata_integration_tests::certificates::{issue, mutual_tls, presenting, with_certificates, with_mutual_tls};
use keystrata_integration_tests::{Kind, Proxy, Server, Workspace, admin, builder, free_port, refused};

crate::for_stores! {
    [
        the_cache_never_stands_in_for_our_refused_certificate,
        an_expired_server_beside_a_dead_one_is_an_outage,
        what_the_vendors_tools_accept_works,
        a_self_signed_server_is_refused_with_the_wrong_root_or_name,
        a_client_certificate_with_anothers_key_is_named,
        a_server_without_an_alternative_name_is_refused,
        an_expired_self_signed_server_is_refused
    ]
    on etcd: Etcd, consul: Consul, nats: Nats
}

async fn load(here: &Workspace, store: Store) -> keystrata::Result<Config> {
    builder().cache_dir(here.path("cache")).add_source(Remote::new(store, "a.yaml")).load().await
}

async fn the_cache_never_stands_in_for_our_refused_certificate(kind: Kind) {
    let here = with_certificates();
    issue(&here, "expired", "ca", -60);
    let server = with_mutual_tls(kind, &here, "server", "ca").await;
    for endpoints in [server.endpoint.clone(), format!("127.0.0.1:{},{}", free_port(), server.endpoint)] {
        let good = kind.at(&endpoints).tls(presenting(&here, "client"));
        admin::put(&good.client().unwrap(), "a.yaml", b"n: 1").await;
        load(&here, good).await.unwrap();
        for tls in [presenting(&here, "expired"), presenting(&here, "impostor"), Tls::new().ca(here.path("ca.pem"))] {
            for _ in 0..40 {
                refused(load(&here, kind.at(&endpoints).tls(tls.clone())).await, ErrorKind::Denied, &["certificate"]);
            }
        }
    }
}

async fn an_expired_server_beside_a_dead_one_is_an_outage(kind: Kind) {
    let here = with_certificates();
    let mut server = with_mutual_tls(kind, &here, "server", "ca").await;
    let tls = presenting(&here, "client");
    let hanging = Proxy::to(&server.endpoint).await;
    hanging.cut();
    let others = [(format!("127.0.0.1:{}", free_port()), "refused"), (hanging.endpoint.clone(), "no answer")];
    let stores = others.map(|(other, cause)| {
        let store = kind.at(&format!("{other},{}", server.endpoint)).timeout(std::time::Duration::from_secs(3));
        (store.tls(tls.clone()), other, cause)
    });
    for (store, ..) in &stores {
        admin::put(&store.client().unwrap(), "a.yaml", b"n: 1").await;
        load(&here, store.clone()).await.unwrap();
    }
    issue(&here, "server", "ca", -60);
    server.restart().await;
    refused(load(&here, server.store().tls(tls)).await, ErrorKind::Denied, &["expired"]);
    for (store, other, cause) in stores {
        let source = load(&here, store).await.unwrap().health().sources.remove(0);
        assert_eq!(source.status, Status::Cached);
        refused(source.last_error.map_or(Ok(()), Err), ErrorKind::Unreachable, &[&other, cause, "expired"]);
    }
}

/// Adds the self-signed `own`, `twin` and `nameless`, and the version 1 certificate `old`, to the usual ones.
fn with_unusual_certificates() -> Workspace {
    let here = with_certificates();
    let script = "own() { name=$1; shift; openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=store.test -keyout $name.key -out $name.pem \"$@\"; }
        own own -addext subjectAltName=IP:127.0.0.1; own twin -addext subjectAltName=IP:127.0.0.1; own nameless
        openssl req -new -newkey rsa:2048 -nodes -subj /CN=old -keyout old.key -out old.csr
        openssl req -x509v1 -in old.csr -CA ca.pem -CAkey ca.key -out old.pem || openssl x509 -req -in old.csr -CA ca.pem -CAkey ca.key -out old.pem
        openssl x509 -in old.pem -noout -text | grep 'Version: 1'";
    here.shell(script).ok();
    here
}

fn trusting(here: &Workspace, server: &Server, root: &str, client: &str) -> Store {
    server.store().tls(presenting(here, client).ca(here.path(&format!("{root}.pem"))))
}

async fn find(store: Store) -> keystrata::Result<Option<keystrata::provider::Entry>> {
    store.client().unwrap().find("a").await
}

async fn what_the_vendors_tools_accept_works(kind: Kind) {
    let here = with_unusual_certificates();
    let own = with_mutual_tls(kind, &here, "own", "ca").await;
    for client in ["client", "old"] {
        assert_eq!(find(trusting(&here, &own, "own", client)).await, Ok(None));
    }
}

async fn a_self_signed_server_is_refused_with_the_wrong_root_or_name(kind: Kind) {
    let here = with_unusual_certificates();
    let own = with_mutual_tls(kind, &here, "own", "ca").await;
    refused(find(trusting(&here, &own, "twin", "client")).await, ErrorKind::Denied, &["certificate"]);
    let misnamed = presenting(&here, "client").ca(here.path("own.pem")).server_name("other.test");
    refused(find(own.store().tls(misnamed)).await, ErrorKind::Denied, &["other.test"]);
}

async fn a_client_certificate_with_anothers_key_is_named(kind: Kind) {
    let here = with_unusual_certificates();
    let own = with_mutual_tls(kind, &here, "own", "ca").await;
    let mismatched = Tls::new().ca(here.path("own.pem")).identity(here.path("client.pem"), here.path("old.key"));
    refused(find(own.store().tls(mismatched)).await, ErrorKind::Usage, &["client.pem"]);
}

async fn a_server_without_an_alternative_name_is_refused(kind: Kind) {
    let here = with_unusual_certificates();
    for (name, root) in [("nameless", "nameless"), ("old", "ca")] {
        let server = Server::start_with(kind, mutual_tls(kind, &here, name, "ca")).await;
        refused(find(trusting(&here, &server, root, "client")).await, ErrorKind::Denied, &["subjectAltName"]);
    }
}

async fn an_expired_self_signed_server_is_refused(kind: Kind) {
    let here = with_unusual_certificates();
    let lapse = "openssl req -new -key own.key -subj /CN=own -addext basicConstraints=CA:TRUE -addext subjectAltName=IP:127.0.0.1 -out own.csr
        openssl ca -batch -notext -selfsign -config authority.cnf -keyfile own.key -in own.csr -startdate 200101000000Z -enddate 210101000000Z -out own.pem";
    here.shell(lapse).ok();
    let lapsed = with_mutual_tls(kind, &here, "own", "ca").await;
    refused(find(trusting(&here, &lapsed, "own", "client")).await, ErrorKind::Denied, &["expired"]);
}
