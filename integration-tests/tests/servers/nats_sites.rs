//! NATS across leaf nodes, domains, accounts and mirrors.

use std::time::Duration;

use keystrata::provider::Condition;
use keystrata::source::{FirstOf, Remote};
use keystrata::store::{Auth, Store, StoreClient};
use keystrata::{Config, ErrorKind, Status, WatchHandle};
use keystrata_integration_tests::certificates::{presenting, with_certificates};
use keystrata_integration_tests::leaves::{Sites, accept_leaves, create_stream, leaf_of};
use keystrata_integration_tests::{
    Kind, Role, Server, Setup, Workspace, admin, becomes, builder, eventually, reaches, refused, tree, until,
};
use keystrata_testkit::Conformance;
use serde_json::json;

use crate::traps::{follow_in, stays_fresh};

async fn conforms(store: Store) {
    Conformance::new(store.client().unwrap().provider(), "conformance").without_records().run().await.unwrap();
}

async fn has_bucket(server: &Server) -> bool {
    admin::jetstream(server).await.get_stream("KV_viper").await.is_ok()
}

/// A bucket without history, and a client that reaches it through a leaf.
async fn through_a_relay() -> (Sites, StoreClient) {
    let sites = Sites::relayed().await;
    create_stream(&sites.hub, "viper", json!({ "max_msgs_per_subject": 1 })).await;
    let client = sites.leaf.store().timeout(Duration::from_secs(20)).client().unwrap();
    (sites, client)
}

#[tokio::test(flavor = "multi_thread")]
async fn nats_through_a_leaf_keeps_its_link_with_a_large_value() {
    let (Sites { hub, uplink, leaf: _leaf }, client) = through_a_relay().await;
    for size in [800_000, 1_048_000] {
        hub.put("big", vec![b'x'; size]).await;
        let entry = client.get("big").await.unwrap();
        assert_eq!(entry.value.len(), size);
        client.put("big", "small", Condition::Revision(entry.revision)).await.unwrap();
    }
    assert_eq!(uplink.connections(), 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn nats_through_a_leaf_keeps_its_link_with_a_large_tree() {
    let (Sites { hub, uplink, leaf: _leaf }, client) = through_a_relay().await;
    hub.put("big", "small").await;
    admin::fill_bucket(&hub, "a-rather-long-name-for-a-tree.with-long-keys-in-it-", 20_000).await;
    let source = Remote::new(client, "a-rather-long-name-for-a-tree.").stale_after(Duration::from_secs(18));
    let config = builder().add_source(source).load().await.unwrap();
    let _watch = config.watch();
    stays_fresh(&config, 2).await;
    // Each replaced value is a removal, after which the keys are counted.
    hub.put("big", vec![b'x'; 800_000]).await;
    stays_fresh(&config, 3).await;
    let stream = admin::jetstream(&hub).await.get_stream("KV_viper").await.unwrap();
    stream.purge().filter("$KV.viper.a-rather-long-name-for-a-tree.with-long-keys-in-it-7").await.unwrap();
    until("the purge", || !config.is_set("with-long-keys-in-it-7")).await;
    assert_eq!((config.keys().len(), uplink.connections()), (19_999, 1));
}

#[tokio::test(flavor = "multi_thread")]
async fn nats_conforms_through_a_leaf_to_a_replicated_bucket() {
    let mut address = String::new();
    let members = Server::cluster_with(Kind::Nats, |member| {
        member.setup.role = Role::Domain("hub");
        address = accept_leaves(member);
    })
    .await;
    create_stream(&members[0], "viper", json!({ "num_replicas": 3, "allow_atomic": true })).await;
    let leaf = leaf_of(&address, Role::Relay, "").await;
    conforms(leaf.store().parameter("domain", "hub")).await;
}

/// Two domains, and a workspace on the leaf whose `context.json` names the hub's domain.
async fn on_a_leaf() -> (Sites, Workspace) {
    let sites = Sites::in_domains().await;
    let here = Workspace::on(&sites.leaf);
    here.write("context.json", json!({ "url": sites.leaf.endpoint, "jetstream_domain": "hub" }).to_string());
    (sites, here)
}

#[tokio::test(flavor = "multi_thread")]
async fn nats_names_a_domain_that_is_not_there() {
    let (_sites, here) = on_a_leaf().await;
    here.keystrata("set a --plaintext --value 1 --param domain=nowhere").fails(1, "nowhere");
}

#[tokio::test(flavor = "multi_thread")]
async fn nats_says_in_which_domain_it_makes_a_bucket() {
    let (sites, here) = on_a_leaf().await;
    let first = here.shell("NATS_CONTEXT=context.json keystrata set a --plaintext --value 1");
    assert!(first.code == 0 && first.stderr.contains("bucket `viper`") && first.stderr.contains("`hub`"), "{first:?}");
    assert!(has_bucket(&sites.hub).await && !has_bucket(&sites.leaf).await);
}

#[tokio::test(flavor = "multi_thread")]
async fn nats_reaches_a_domain_by_its_name_or_its_prefix() {
    let (sites, here) = on_a_leaf().await;
    for flag in ["domain=hub", "'api_prefix=$JS.hub.API'"] {
        sites.hub.put("a", "1").await;
        assert_eq!(here.keystrata(&format!("set a --plaintext --value 2 --param {flag}")).stderr, "");
        assert_eq!(here.keystrata(&format!("get a --plaintext --param {flag}")).ok(), "2\n");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn nats_refuses_a_domain_together_with_a_prefix() {
    let (_sites, here) = on_a_leaf().await;
    here.keystrata("get a --plaintext --param domain=hub --param api_prefix=x").fails(2, "api_prefix");
}

#[tokio::test(flavor = "multi_thread")]
async fn nats_refuses_a_domain_with_a_dot() {
    let (_sites, here) = on_a_leaf().await;
    here.keystrata("get a --plaintext --param domain=a.b").fails(2, "domain");
}

#[tokio::test(flavor = "multi_thread")]
async fn nats_prefers_the_domain_of_a_parameter_to_that_of_a_context() {
    let (sites, mut here) = on_a_leaf().await;
    sites.hub.put("a", "2").await;
    here.set("NATS_CONTEXT", "context.json");
    assert!(here.keystrata("set a --plaintext --value 3 --param domain=leaf").stderr.contains("`leaf`"));
    assert_eq!(sites.hub.client().get("a").await.unwrap().value, "2");
}

#[tokio::test(flavor = "multi_thread")]
async fn nats_conforms_in_another_domain_beside_a_bucket_of_the_same_name() {
    let sites = Sites::in_domains().await;
    sites.hub.put("a", "2").await;
    sites.leaf.put("a", "3").await;
    conforms(sites.leaf.store().parameter("domain", "hub")).await;
}

/// A server on which `owner` exports its buckets, and the store of the `guest` that imports them.
async fn with_a_guest_account() -> (Server, Store) {
    let accounts = r#"accounts {
        owner { jetstream: enabled, users: [{ user: owner, password: pw }], exports: [
            { service: "$JS.API.>", response_type: stream }, { service: "$KV.>" }, { service: "$JS.FC.>" }, { stream: "guest.>" }
        ] }
        guest { users: [{ user: guest, password: pw, permissions: { subscribe: "guest.>" } }], imports: [
            { service: { account: owner, subject: "$JS.API.>" }, to: "shared.>" },
            { service: { account: owner, subject: "$KV.>" }, to: "shared.$KV.>" },
            { service: { account: owner, subject: "$JS.FC.>" } },
            { stream: { account: owner, subject: "guest.>" } }
        ] }
    }"#;
    let server = Server::start_with(Kind::Nats, Setup::with([accounts])).await;
    let guest = server.store().auth(Auth::password("guest", "pw")).parameter("api_prefix", "shared");
    (server, guest)
}

#[tokio::test(flavor = "multi_thread")]
async fn nats_suggests_a_prefix_for_an_inbox_that_is_denied() {
    let (_server, guest) = with_a_guest_account().await;
    refused(guest.client().unwrap().find("a").await, ErrorKind::Denied, &["_INBOX", "inbox_prefix"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn nats_reaches_another_account_through_its_prefixes() {
    let (server, guest) = with_a_guest_account().await;
    conforms(guest.parameter("inbox_prefix", "guest")).await;
    let owner = server.store().auth(Auth::password("owner", "pw"));
    assert!(!owner.client().unwrap().list("").await.unwrap().is_empty());
}

/// A server that begins with the TLS handshake. It holds `a`, which was written with the parameter `tls_first`.
async fn with_the_handshake_first() -> (Server, Workspace) {
    let here = with_certificates();
    let [cert, key] = ["server.pem", "server.key"].map(|file| here.path(file).display().to_string());
    let tls = format!("tls {{ handshake_first: true, cert_file: {cert:?}, key_file: {key:?} }}");
    let mut server = Server::stopped(Kind::Nats, Setup::with([tls]));
    server.spawn();
    let store = server.store().tls(presenting(&here, "client")).parameter("tls_first", "true");
    admin::put(&store.client().unwrap(), "a", b"1").await;
    (server, here)
}

#[tokio::test(flavor = "multi_thread")]
async fn nats_may_begin_with_the_tls_handshake() {
    let (server, mut here) = with_the_handshake_first().await;
    let context = json!({ "url": server.endpoint, "ca": here.path("ca.pem"), "tls_first": true });
    here.write("context.json", context.to_string());
    here.set("NATS_CONTEXT", "context.json");
    assert_eq!(here.keystrata("get a --plaintext --backend nats").ok(), "1\n");
}

#[tokio::test(flavor = "multi_thread")]
async fn nats_suggests_tls_first_when_the_server_waits_for_a_handshake() {
    let (server, here) = with_the_handshake_first().await;
    let store = server.store().tls(presenting(&here, "client"));
    refused(store.client().unwrap().find("a").await, ErrorKind::Unreachable, &["tls_first"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_nats_mirror_is_read_in_place_and_written_at_its_origin() {
    let sites = Sites::in_domains().await;
    sites.hub.put("t.a", "1").await;
    for name in ["viper", "copy"] {
        sites.mirror_as(name).await;
        let store = sites.leaf.store().parameter("bucket", name);
        let client = store.client().unwrap();
        let (config, _watch) = follow_in(store, "t.").await;
        reaches(&config, "a", 1).await;
        let first = client.put("t.b", name, Condition::Absent).await.unwrap();
        refused(client.put("t.b", "", Condition::Absent).await, ErrorKind::Conflict, &[]);
        assert_eq!(sites.hub.client().get("t.b").await.unwrap().revision, first);
        reaches(&config, "b", name).await;
        assert_eq!(client.get("t.b").await.unwrap().value, name);
        assert_eq!(client.history("t.b", 1).await.unwrap()[0].revision, first);
        client.delete("t.b", None).await.unwrap();
        until("the delete", || tree(&config) == json!({ "a": "1" })).await;
    }
}

/// A mirror that holds `n: 1`, and has been cut off from an origin that now holds `n: 2`.
struct CutOffMirror {
    sites: Sites,
    source: Remote,
    /// One of these watches, and the other polls. Both have noticed the cut.
    followers: Vec<(WatchHandle, Config)>,
}

impl CutOffMirror {
    async fn start() -> Self {
        let sites = Sites::in_domains().await;
        sites.hub.put("a.yaml", "n: 1").await;
        sites.mirror_as("viper").await;
        let source = Remote::new(sites.leaf.store(), "a.yaml").optional().stale_after(Duration::from_secs(3));
        let mut followers = Vec::new();
        for source in [source.clone(), source.clone().poll(Duration::from_millis(100))] {
            let config = builder().add_source(source).load().await.unwrap();
            followers.push((config.watch(), config.clone()));
            reaches(&config, "n", 1).await;
            becomes(&config, Status::Fresh).await;
        }
        sites.uplink.cut();
        sites.hub.put("a.yaml", "n: 2").await;
        for (_, config) in &followers {
            until("the cause", || {
                let source = config.health().sources.remove(0);
                source.status == Status::Stale
                    && source.last_error.is_some_and(|error| error.message().contains("mirror"))
            })
            .await;
        }
        Self { sites, source, followers }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_nats_mirror_is_stale_until_its_link_is_healed() {
    let mirror = CutOffMirror::start().await;
    for (_, config) in &mirror.followers {
        refused(config.reload().await, ErrorKind::Unreachable, &["mirror"]);
    }
    mirror.sites.uplink.heal();
    for (_, config) in &mirror.followers {
        reaches(config, "n", 2).await;
        becomes(config, Status::Fresh).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_nats_mirror_that_is_cut_off_is_served_but_stale() {
    let mirror = CutOffMirror::start().await;
    let late = builder().add_source(mirror.source.clone()).load().await.unwrap();
    assert_eq!((late.get("n"), late.health().sources[0].status), (Ok(1), Status::Stale));
    let read = Workspace::on(&mirror.sites.leaf).keystrata("get a.yaml --plaintext");
    assert!(read.stdout == "n: 1\n" && read.stderr.contains("mirror"), "{read:?}");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_nats_mirror_that_is_cut_off_takes_no_write() {
    let mirror = CutOffMirror::start().await;
    let here = Workspace::on(&mirror.sites.leaf);
    assert_eq!(here.keystrata("set b --plaintext --value 1 --timeout 2s").code, 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_nats_mirror_that_is_cut_off_yields_to_a_current_endpoint_or_source() {
    let CutOffMirror { sites, source, .. } = CutOffMirror::start().await;
    let both = Kind::Nats.at(&format!("{},{}", sites.leaf.endpoint, sites.hub.endpoint));
    let group = FirstOf::new([source, Remote::new(sites.hub.store(), "a.yaml")]);
    for builder in [builder().add_source(Remote::new(both, "a.yaml")), builder().add_source(group)] {
        let config = builder.load().await.unwrap();
        assert_eq!((config.get("n"), config.health().is_fresh()), (Ok(2), true));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_nats_mirror_whose_origin_starts_over_is_stale() {
    let sites = Sites::in_domains().await;
    for number in 1..=5 {
        sites.hub.put("a.yaml", format!("n: {number}")).await;
    }
    sites.mirror_as("viper").await;
    let (config, _watch) = follow_in(sites.leaf.store(), "a.yaml").await;
    reaches(&config, "n", 5).await;
    admin::jetstream(&sites.hub).await.delete_key_value("viper").await.unwrap();
    sites.hub.put("a.yaml", "n: 6").await;
    until("the cause", || {
        let source = config.health().sources.remove(0);
        source.status == Status::Stale && source.last_error.is_some_and(|error| error.message().contains("made again"))
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_nats_bucket_that_draws_on_others_is_stale_without_them() {
    let sites = Sites::in_domains().await;
    sites.hub.put("a.yaml", "n: 1").await;
    let transform = json!([{ "src": "$KV.viper.>", "dest": "$KV.all.>" }]);
    let source = json!({ "name": "KV_viper", "external": { "api": "$JS.hub.API" }, "subject_transforms": transform });
    create_stream(&sites.leaf, "all", json!({ "sources": [source] })).await;
    let (config, _watch) = follow_in(sites.leaf.store().parameter("bucket", "all"), "a.yaml").await;
    reaches(&config, "n", 1).await;
    becomes(&config, Status::Fresh).await;
    sites.uplink.cut();
    becomes(&config, Status::Stale).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn nats_shows_the_value_beneath_one_that_has_expired() {
    let server = Server::start(Kind::Nats).await;
    create_stream(&server, "viper", json!({ "allow_msg_ttl": true })).await;
    let context = admin::jetstream(&server).await;
    server.put("t.old", "lasting").await;
    let (config, _watch) = follow_in(server.store(), "t.").await;
    for key in ["old", "new"] {
        let headers = async_nats::HeaderMap::from_iter([("Nats-TTL".parse().unwrap(), "3s".parse().unwrap())]);
        context.publish_with_headers(format!("$KV.viper.t.{key}"), headers, "brief".into()).await.unwrap();
        reaches(&config, key, "brief").await;
        until("its expiry", || tree(&config) == json!({ "old": "lasting" })).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn nats_shows_the_value_beneath_one_that_was_erased() {
    let server = Server::start(Kind::Nats).await;
    create_stream(&server, "open", json!({ "deny_delete": false })).await;
    let context = admin::jetstream(&server).await;
    let open = server.store().parameter("bucket", "open");
    let client = open.client().unwrap();
    let (config, _watch) = follow_in(open, "t.").await;
    client.put("t.a", "1", Condition::Always).await.unwrap();
    let second = client.put("t.a", "2", Condition::Always).await.unwrap();
    reaches(&config, "a", 2).await;
    context.get_stream("KV_open").await.unwrap().delete_message(second.0).await.unwrap();
    reaches(&config, "a", 1).await;
}

async fn mirror_is_fresh(sites: &Sites) -> bool {
    let source = Remote::new(sites.leaf.store(), "a.yaml").optional();
    builder().add_source(source).load().await.unwrap().health().is_fresh()
}

async fn mirror_becomes_fresh(sites: &Sites) {
    eventually("the mirror", async || if mirror_is_fresh(sites).await { Some(()) } else { None }).await;
}

/// By this mirror's own account, it has heard from its origin within the last second.
async fn with_a_fresh_mirror() -> Sites {
    let sites = Sites::in_domains().await;
    sites.hub.put("a.yaml", "n: 1").await;
    sites.mirror_as("viper").await;
    mirror_becomes_fresh(&sites).await;
    sites
}

#[tokio::test(flavor = "multi_thread")]
async fn a_nats_mirror_is_not_vouched_for_while_its_link_is_jammed() {
    let sites = with_a_fresh_mirror().await;
    sites.hub.signal(nix::sys::signal::Signal::SIGSTOP);
    assert!(!mirror_is_fresh(&sites).await);
    sites.hub.signal(nix::sys::signal::Signal::SIGCONT);
    mirror_becomes_fresh(&sites).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_nats_mirror_whose_link_has_just_dropped_is_not_vouched_for() {
    let mut sites = with_a_fresh_mirror().await;
    sites.hub.kill();
    assert!(!mirror_is_fresh(&sites).await);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_nats_leader_without_its_followers_is_not_believed() {
    let members = Server::cluster(Kind::Nats).await;
    create_stream(&members[0], "viper", json!({ "num_replicas": 3 })).await;
    members[0].put("a", "1").await;
    let leader = admin::leader(&members).await;
    let client = members[leader].client();
    client.get("a").await.unwrap();
    (1..3).for_each(|offset| members[(leader + offset) % 3].signal(nix::sys::signal::Signal::SIGSTOP));
    let error = eventually("an error", async || client.get("a").await.err()).await;
    assert!(error.message().contains("majority"), "{error}");
}
