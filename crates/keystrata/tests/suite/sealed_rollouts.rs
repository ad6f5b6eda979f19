//! Roll-outs of a document that is encrypted, signed and cached.

use keystrata::fleet::{Instance, InstanceState};
use keystrata::manage::Documents;
use keystrata::pgp::{Encryptor, Keyring, PgpDecryptor};
use keystrata::provider::Condition;
use keystrata::{Config, ConfigBuilder, ErrorKind, Status, WatchHandle};
use keystrata_test_support::{Workspace, builder, fixture, reaches, refused, remote};
use keystrata_testkit::MemoryProvider;

use crate::fleet::{KEY, client, fleet, stands, start};
use crate::rollouts::{during, quick};

const CANDIDATE: &str = "{port: 81, password: canary}";

fn keyring() -> Keyring {
    Keyring::from_file(fixture("curve.sec")).unwrap()
}

/// The sources of a service that has a cache, asks for signatures and rejects replays.
fn service(here: &Workspace, store: &MemoryProvider) -> ConfigBuilder {
    let decryptor = PgpDecryptor::from_file(fixture("curve.sec")).trusted_signers(fixture("curve.pub"));
    builder().cache_dir(here.path("cache")).add_source(remote(store, KEY).decryptor(decryptor).reject_replays())
}

/// The instance `a` of that service, which runs a signed document with port 80.
struct Sealed {
    config: Config,
    _watch: WatchHandle,
    store: MemoryProvider,
    signed: Documents,
    here: Workspace,
}

impl Sealed {
    async fn start() -> Self {
        let here = Workspace::default();
        let store = MemoryProvider::new();
        let encryptor = Encryptor::new(&keyring()).unwrap().signed_by(&keyring()).unwrap();
        let signed = Documents::encrypted(client(&store)).encryptor(encryptor);
        signed.write(KEY, b"{port: 80, password: first}", Condition::Always).await.unwrap();
        let (config, watch) = start(service(&here, &store).report(Instance::new("a"))).await;
        stands(&fleet(&store, KEY), &[InstanceState::Current]).await;
        Self { config, _watch: watch, store, signed, here }
    }

    /// Calls `look` while the instance runs the candidate, and then makes the roll-out fail.
    async fn try_candidate(&self, look: impl AsyncFnOnce()) {
        let act = async |_| {
            look().await;
            self.config.report_unhealthy();
        };
        refused(during(quick(&self.signed, CANDIDATE), act).await, ErrorKind::Invalid, &["unhealthy"]);
    }

    async fn load_another(&self) -> Config {
        service(&self.here, &self.store).load().await.unwrap()
    }
}

#[tokio::test]
async fn an_unsigned_candidate_is_refused() {
    let sealed = Sealed::start().await;
    let unsigned = Documents::encrypted(client(&sealed.store)).encryptor(Encryptor::new(&keyring()).unwrap());
    refused(quick(&unsigned, CANDIDATE).run(|_| {}).await, ErrorKind::Invalid, &["a (untrusted)"]);
}

#[tokio::test]
async fn a_plain_candidate_for_an_encrypted_document_is_refused() {
    let sealed = Sealed::start().await;
    let plain = Documents::plain(client(&sealed.store)).same_readers();
    refused(quick(&plain, CANDIDATE).run(|_| {}).await, ErrorKind::EncryptionMismatch, &["no longer encrypted"]);
}

#[tokio::test]
async fn a_candidate_is_in_the_clear_neither_in_the_instance_nor_in_the_store() {
    let sealed = Sealed::start().await;
    let look = async || {
        assert_eq!(sealed.config.snapshot().root().to_string(), r#"{"port":"<secret>","password":"<secret>"}"#);
        assert!(sealed.config.value("port").unwrap().unwrap().origin().unwrap().to_string().contains("candidate"));
        let stored = client(&sealed.store).list("").await.unwrap();
        assert!(stored.iter().all(|entry| !String::from_utf8_lossy(&entry.value).contains("canary")));
    };
    sealed.try_candidate(look).await;
}

#[tokio::test]
async fn a_candidate_is_not_cached() {
    let sealed = Sealed::start().await;
    let start_offline = async || {
        sealed.store.go_down();
        let offline = sealed.load_another().await;
        assert_eq!((offline.get("port"), offline.health().sources[0].status), (Ok(80), Status::Cached));
        sealed.store.come_up();
    };
    sealed.try_candidate(start_offline).await;
}

#[tokio::test]
async fn the_stored_document_is_no_replay_after_a_newer_candidate_has_failed() {
    let sealed = Sealed::start().await;
    sealed.try_candidate(async || {}).await;
    reaches(&sealed.config, "port", 80).await;
    assert_eq!(sealed.load_another().await.get("port"), Ok(80));
}

#[tokio::test]
async fn a_signed_candidate_that_failed_once_can_become_the_document() {
    let sealed = Sealed::start().await;
    sealed.try_candidate(async || {}).await;
    reaches(&sealed.config, "port", 80).await;

    quick(&sealed.signed, CANDIDATE).run(|_| {}).await.unwrap();
    stands(&fleet(&sealed.store, KEY), &[InstanceState::Current]).await;
    let reader = sealed.signed.clone().secret_keyring(keyring());
    assert_eq!(&reader.read(KEY).await.unwrap().content[..], CANDIDATE.as_bytes());
}
