//! The stored form, against Go's crypt and GnuPG themselves.

use keystrata::Limits;
use keystrata::pgp::Keyring;
use keystrata_integration_tests::{Kind, Server, Workspace};

/// A workspace with RSA keys from `keystrata keygen` (`ours`) and from GnuPG (`theirs`), and a `signer`.
fn with_keyrings() -> Workspace {
    let here = Workspace::default();
    here.keystrata("keygen --rsa --user-id ours --keyring ours.pub --secret-keyring ours.sec").ok();
    here.keygen("signer");
    here.with_gpg("gpg --quick-gen-key theirs rsa2048 encr,sign never; gpg -a --export > theirs.pub; gpg -a --export-secret-keys > theirs.sec",
    );
    here
}

#[tokio::test]
async fn values_pass_both_ways_with_go_crypt() {
    let consul = Server::start(Kind::Consul).await;
    let etcd = Server::start(Kind::Etcd2).await;
    let mut here = with_keyrings();
    let mut random = fastrand::Rng::with_seed(1);
    for (server, flags) in [
        (&consul, format!("-backend consul -endpoint {}", consul.endpoint)),
        (&etcd, format!("-backend etcd -endpoint http://{}", etcd.endpoint)),
    ] {
        here.point_at(server);
        for (keys, length) in [("ours", 0), ("ours", 700), ("ours", 90_000), ("theirs", 30)] {
            let document: String =
                std::iter::repeat_with(|| random.alphanumeric()).take(length).chain("\r\né".chars()).collect();
            here.write("document", &document);
            here.shell(&format!("crypt-xordataexchange set {flags} -keyring {keys}.pub /go document")).ok();
            assert_eq!(here.keystrata(&format!("get -secret-keyring={keys}.sec /go")).ok(), format!("{document}\n"));
            for signing in ["", "--sign-with signer.sec", "--sign-with ours.sec"] {
                here.keystrata(&format!("set -keyring {keys}.pub /rust document {signing}")).ok();
                assert_eq!(
                    here.shell(&format!("crypt-xordataexchange get {flags} -secret-keyring {keys}.sec /rust")).ok(),
                    format!("{document}\n")
                );
            }
        }
    }
}

/// How Go writes a number depends on the ciphertext, so one message proves little.
#[tokio::test]
async fn each_of_many_messages_from_go_crypt_opens() {
    let consul = Server::start(Kind::Consul).await;
    let here = with_keyrings();
    let go = format!(
        "for n in $(seq 150); do crypt-xordataexchange set -backend consul -endpoint {} -keyring theirs.pub many/$n ours.pub; done",
        consul.endpoint
    );
    here.shell(&go).ok();
    let keyring = Keyring::from_file(here.path("theirs.sec")).unwrap();
    let opened = consul
        .client()
        .list("many/")
        .await
        .unwrap()
        .into_iter()
        .map(|entry| keyring.decrypt(&entry.value, &Limits::default()).unwrap());
    assert_eq!(opened.filter(|opened| opened.document().starts_with(b"-----BEGIN")).count(), 150);
}

#[tokio::test]
async fn values_from_go_crypt_are_copied_to_etcds_v3_keyspace() {
    let etcd = Server::start(Kind::Etcd2).await;
    let mut here = with_keyrings();
    here.point_at(&etcd);
    here.write("document", "text\r\né");
    let flags = format!("-backend etcd -endpoint http://{}", etcd.endpoint);
    here.shell(&format!("crypt-xordataexchange set {flags} -keyring theirs.pub /go document")).ok();
    here.keystrata("set -keyring theirs.pub /rust document --sign-with ours.sec").ok();

    here.keystrata("get /go --backend etcd --plaintext").fails(1, "etcd2");
    here.keystrata("copy / --to-backend etcd").ok();
    assert_eq!(here.keystrata("get /go --backend etcd --secret-keyring theirs.sec").ok(), here.read("document") + "\n");
}
