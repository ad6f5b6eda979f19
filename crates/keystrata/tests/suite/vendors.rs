//! The vendors' settings that choose a store or an identity are followed, or refused by name.

use keystrata::ErrorKind;
use keystrata::store::{Auth, Store};
use keystrata_test_support::{Workspace, refused, variables};
use serde_json::json;

/// No connection is made until a client is used.
fn describe(store: Store, pairs: &[(&str, &str)]) -> keystrata::Result<String> {
    Ok(store.environment(variables(pairs)).client()?.to_string())
}

#[test]
fn what_cannot_be_followed_is_named() {
    for (provider, endpoint, name) in [
        ("etcd", "", "ETCDCTL_DISCOVERY_SRV"),
        ("etcd2", "", "ETCDCTL_DISCOVERY_SRV"),
        ("etcd", "host.test", "ETCDCTL_AUTH_JWT_TOKEN"),
        ("nats", "host.test", "NATS_SOCKS_PROXY"),
        ("firestore", "project", "GOOGLE_CLOUD_UNIVERSE_DOMAIN"),
    ] {
        refused(describe(Store::new(provider, endpoint), &[(name, "example.test")]), ErrorKind::Usage, &[name]);
    }
    let overruled = Store::new("etcd", "host.test").auth(Auth::password("app", "pw"));
    describe(overruled, &[("ETCDCTL_DISCOVERY_SRV", "example.test"), ("ETCDCTL_AUTH_JWT_TOKEN", "x")]).unwrap();
}

#[test]
fn etcdctl_has_other_names_for_the_old_api() {
    let old = [("ETCDCTL_ENDPOINT", "old.test"), ("ETCDCTL_CA_FILE", "ca.pem")];
    assert_eq!(describe(Store::new("etcd2", ""), &old).unwrap(), "etcd2 https://old.test:2379");
    let both = [old[0], ("ETCDCTL_ENDPOINTS", "new.test")];
    assert_eq!(describe(Store::new("etcd2", ""), &both).unwrap(), "etcd2 http://new.test:2379");
    let secure = [("ETCDCTL_INSECURE_TRANSPORT", "false")];
    assert_eq!(describe(Store::new("etcd", "host.test"), &secure).unwrap(), "etcd https://host.test:2379");
}

#[test]
fn a_nats_context_is_taken_whole_or_not_at_all() {
    let here = Workspace::default();
    let home = here.path("").display().to_string();
    let save = |fields: serde_json::Value| here.write(".config/nats/context/prod.json", fields.to_string());
    let named = [("HOME", &*home), ("NATS_CONTEXT", "prod")];
    let selected = [("HOME", &*home)];
    let nats = |endpoint| Store::new("nats", endpoint);

    save(
        json!({ "url": "hub.test", "jetstream_domain": "hub", "jetstream_api_prefix": "", "tls_first": true, "nsc": "" }),
    );
    assert_eq!(describe(nats(""), &named).unwrap(), "nats tls://hub.test:4222/viper?domain=hub");
    let elsewhere = nats("").parameter("api_prefix", "shared.");
    assert_eq!(describe(elsewhere, &named).unwrap(), "nats tls://hub.test:4222/viper?api_prefix=shared");

    here.write(".config/nats/context.txt", "prod\n");
    refused(describe(nats(""), &selected), ErrorKind::Usage, &["NATS_CONTEXT=prod"]);
    assert_eq!(describe(nats("own.test"), &selected).unwrap(), "nats nats://own.test:4222/viper");
    save(json!({ "url": "nats://127.0.0.1:4222", "jetstream_domain": "hub" }));
    assert_eq!(describe(nats(""), &selected).unwrap(), "nats nats://127.0.0.1:4222/viper?domain=hub");

    for field in ["nsc", "socks_proxy", "windows_cert_store"] {
        save(json!({ field: "set" }));
        refused(describe(nats(""), &named), ErrorKind::Usage, &[field]);
    }
}
