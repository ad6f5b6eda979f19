//! A secret appears only where it is asked for.

use keystrata_integration_tests::{Kind, Server, Setup, Workspace};

use keystrata_integration_tests::guards::{guarded_consul, guarded_etcd};
crate::for_stores!([no_log_or_cache_file_holds_a_secret_or_a_credential] on etcd: Etcd, consul: Consul, nats: Nats);

async fn no_log_or_cache_file_holds_a_secret_or_a_credential(kind: Kind) {
    let (mut server, credentials) = match kind {
        Kind::Etcd => (guarded_etcd(&[], "canary-login").await, "app:canary-login"),
        Kind::Consul => (guarded_consul("canary-login").await, "canary-login"),
        _ => (
            Server::start_with(kind, Setup::with(["authorization { user: app, password: canary-login }"])).await,
            "app:canary-login",
        ),
    };
    let mut here = Workspace::default();
    here.point_at(&server);
    here.set("KEYSTRATA_ENDPOINT", &format!("{credentials}@{}", server.endpoint));
    here.set("KEYSTRATA_PASSPHRASE", "canary-passphrase");
    here.keystrata("keygen --user-id test").ok();
    here.set("KEYSTRATA_LOG", "trace");
    here.write("schema.json", "{\"properties\": {\"pass\": {\"type\": \"string\", \"maxLength\": 20}}}");
    let set = |document: &str| here.shell_with_input("keystrata set app/a.yaml - --force", document.as_bytes()).stderr;
    let mut said = set("pass: canary-one");

    let layers = "--secure-remote app/a.yaml --cache-dir cache --schema schema.json --interpolate";
    let watch = here.start(&format!("keystrata watch {layers}"));
    watch.says("generation 1").await;
    for (count, bad) in
        ["pass: [canary", "pass: canary-that-is-much-too-long", "pass: ${canary}"].into_iter().enumerate()
    {
        said += &set(bad);
        watch.says_times("\nrejected:", count + 1).await;
    }
    said += &set("pass: canary-two");
    watch.says("generation 2").await;
    for command in [
        format!("show {layers} --layers"),
        format!("explain pass {layers}"),
        "inspect app/a.yaml".into(),
        "get --help".into(),
    ] {
        let output = here.keystrata(&command);
        said += &output.stderr.clone();
        said += &output.ok();
    }
    server.kill();
    watch.says("\nstale:").await;
    said += &(watch.stdout() + &watch.stderr() + &here.shell("cat cache/*; ls cache").ok());
    assert!(said.contains("TRACE") && said.contains("keystrata-cache 1"));
    assert_eq!(said.lines().find(|line| line.contains("canary")), None);
}
