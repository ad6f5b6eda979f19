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
}

#[test]
fn an_endpoint_and_a_login_in_the_code_overrule_what_cannot_be_followed() {
    let overruled = Store::new("etcd", "host.test").auth(Auth::password("app", "pw"));
    describe(overruled, &[("ETCDCTL_DISCOVERY_SRV", "example.test"), ("ETCDCTL_AUTH_JWT_TOKEN", "x")]).unwrap();
}

#[test]
fn etcdctl_has_other_names_for_the_old_api() {
    let old = [("ETCDCTL_ENDPOINT", "old.test"), ("ETCDCTL_CA_FILE", "ca.pem")];
    assert_eq!(describe(Store::new("etcd2", ""), &old).unwrap(), "etcd2 https://old.test:2379");
}

#[test]
fn the_new_name_of_etcdctl_wins_over_the_old_one() {
    let both = [("ETCDCTL_ENDPOINT", "old.test"), ("ETCDCTL_ENDPOINTS", "new.test")];
    assert_eq!(describe(Store::new("etcd2", ""), &both).unwrap(), "etcd2 http://new.test:2379");
}

#[test]
fn etcdctl_can_ask_for_tls() {
    let secure = [("ETCDCTL_INSECURE_TRANSPORT", "false")];
    assert_eq!(describe(Store::new("etcd", "host.test"), &secure).unwrap(), "etcd https://host.test:2379");
}

/// A home folder in which the NATS context `prod` has these fields.
fn home_with_context(fields: serde_json::Value) -> Workspace {
    let home = Workspace::default();
    home.write(".config/nats/context/prod.json", fields.to_string());
    home
}

fn hub_context() -> serde_json::Value {
    json!({ "url": "hub.test", "jetstream_domain": "hub", "jetstream_api_prefix": "", "tls_first": true, "nsc": "" })
}

/// Describes `store` when a variable names the context.
fn with_named_context(home: &Workspace, store: Store) -> keystrata::Result<String> {
    describe(store, &[("HOME", &home.path("").display().to_string()), ("NATS_CONTEXT", "prod")])
}

/// Describes a NATS store when the context is only the one that the `nats` command has selected.
fn with_selected_context(home: &Workspace, endpoint: &str) -> keystrata::Result<String> {
    home.write(".config/nats/context.txt", "prod\n");
    describe(Store::new("nats", endpoint), &[("HOME", &home.path("").display().to_string())])
}

#[test]
fn a_named_nats_context_is_taken_whole() {
    let home = home_with_context(hub_context());
    assert_eq!(with_named_context(&home, Store::new("nats", "")).unwrap(), "nats tls://hub.test:4222/viper?domain=hub");
}

#[test]
fn a_parameter_in_the_code_overrules_a_named_nats_context() {
    let home = home_with_context(hub_context());
    let elsewhere = Store::new("nats", "").parameter("api_prefix", "shared.");
    assert_eq!(with_named_context(&home, elsewhere).unwrap(), "nats tls://hub.test:4222/viper?api_prefix=shared");
}

#[test]
fn a_selected_nats_context_for_another_server_is_not_taken() {
    let home = home_with_context(hub_context());
    refused(with_selected_context(&home, ""), ErrorKind::Usage, &["NATS_CONTEXT=prod"]);
    assert_eq!(with_selected_context(&home, "own.test").unwrap(), "nats nats://own.test:4222/viper");
}

#[test]
fn a_selected_nats_context_for_the_local_server_is_taken() {
    let home = home_with_context(json!({ "url": "nats://127.0.0.1:4222", "jetstream_domain": "hub" }));
    assert_eq!(with_selected_context(&home, "").unwrap(), "nats nats://127.0.0.1:4222/viper?domain=hub");
}

#[test]
fn a_nats_context_with_a_field_that_cannot_be_followed_is_refused() {
    for field in ["nsc", "socks_proxy", "windows_cert_store"] {
        let home = home_with_context(json!({ field: "set" }));
        refused(with_named_context(&home, Store::new("nats", "")), ErrorKind::Usage, &[field]);
    }
}
