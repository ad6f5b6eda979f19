//! Certificates as people really issue them, and what a refused one means.

use keystrata::source::Remote;
use keystrata::store::{Store, Tls};
use keystrata::{Config, ErrorKind, Status};
use keystrata_integration_tests::certificates::{issue, mutual_tls, presenting, with_certificates, with_mutual_tls};
use keystrata_integration_tests::{Kind, Proxy, Server, Workspace, admin, builder, free_port, refused};

crate::for_stores! {
    [the_cache_never_stands_in_for_our_refused_certificate, an_expired_server_beside_a_dead_one_is_an_outage, what_the_vendors_tools_accept_works]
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

async fn what_the_vendors_tools_accept_works(kind: Kind) {
    let here = with_certificates();
    let script = "own() { name=$1; shift; openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=store.test -keyout $name.key -out $name.pem \"$@\"; }
        own own -addext subjectAltName=IP:127.0.0.1; own twin -addext subjectAltName=IP:127.0.0.1; own nameless
        openssl req -new -newkey rsa:2048 -nodes -subj /CN=old -keyout old.key -out old.csr
        openssl req -x509v1 -in old.csr -CA ca.pem -CAkey ca.key -out old.pem || openssl x509 -req -in old.csr -CA ca.pem -CAkey ca.key -out old.pem
        openssl x509 -in old.pem -noout -text | grep 'Version: 1'";
    here.shell(script).ok();
    let trusting = |server: &Server, root: &str, client| {
        server.store().tls(presenting(&here, client).ca(here.path(&format!("{root}.pem"))))
    };
    let find = async |store: Store| store.client().unwrap().find("a").await;

    let own = with_mutual_tls(kind, &here, "own", "ca").await;
    for client in ["client", "old"] {
        assert_eq!(find(trusting(&own, "own", client)).await, Ok(None));
    }
    refused(find(trusting(&own, "twin", "client")).await, ErrorKind::Denied, &["certificate"]);
    let misnamed = presenting(&here, "client").ca(here.path("own.pem")).server_name("other.test");
    refused(find(own.store().tls(misnamed)).await, ErrorKind::Denied, &["other.test"]);
    let mismatched = Tls::new().ca(here.path("own.pem")).identity(here.path("client.pem"), here.path("old.key"));
    refused(find(own.store().tls(mismatched)).await, ErrorKind::Usage, &["client.pem"]);

    for (name, root) in [("nameless", "nameless"), ("old", "ca")] {
        let server = Server::start_with(kind, mutual_tls(kind, &here, name, "ca")).await;
        refused(find(trusting(&server, root, "client")).await, ErrorKind::Denied, &["subjectAltName"]);
    }

    let lapse = "openssl req -new -key own.key -subj /CN=own -addext basicConstraints=CA:TRUE -addext subjectAltName=IP:127.0.0.1 -out own.csr
        openssl ca -batch -notext -selfsign -config authority.cnf -keyfile own.key -in own.csr -startdate 200101000000Z -enddate 210101000000Z -out own.pem";
    here.shell(lapse).ok();
    let lapsed = with_mutual_tls(kind, &here, "own", "ca").await;
    refused(find(trusting(&lapsed, "own", "client")).await, ErrorKind::Denied, &["expired"]);
}
