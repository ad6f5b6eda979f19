//! What a release has stored must open in every later one. These files never change.

use keystrata::age::AgeDecryptor;
use keystrata::pgp::PgpDecryptor;
use keystrata::provider::{Listing, Query, RemoteProvider, async_trait};
use keystrata::source::{File, Remote};
use keystrata::store::Store;
use keystrata::{Error, ErrorKind, Status};
use keystrata_test_support::{builder, fixture};

#[tokio::test]
async fn stored_values_open() {
    let open = |name| PgpDecryptor::from_file(fixture(name));
    let cases = [
        ("store/curve.yaml", open("curve.sec")),
        ("store/rsa.yaml", open("rsa.sec").passphrase("fixture")),
        ("store/signed.yaml", open("curve.sec").trusted_signers(fixture("rsa.pub"))),
        ("crypt.value", open("crypt.sec")),
    ];
    for (key, decryptor) in cases {
        let source =
            Remote::new(Store::new("dir", fixture("").to_str().unwrap()), key).format("yaml").decryptor(decryptor);
        assert_eq!(
            builder().add_source(source).load().await.unwrap().get::<String>("db.password").unwrap(),
            "fixture",
            "{key}"
        );
    }
}

#[test]
fn stored_public_keyrings_can_be_encrypted_to() {
    for public in ["curve.pub", "rsa.pub"] {
        assert_eq!(
            keystrata::pgp::Encryptor::new(&keystrata::pgp::Keyring::from_file(fixture(public)).unwrap())
                .unwrap()
                .recipients()
                .len(),
            1
        );
    }
}

#[tokio::test]
async fn the_offline_cache_opens() {
    /// Stands where the store stood when the cache was written.
    struct Gone;
    #[async_trait]
    impl RemoteProvider for Gone {
        fn describe(&self) -> String {
            "dir .".into()
        }
        fn facts(&self, _: &str) -> keystrata::provider::Facts {
            let mut facts = keystrata::provider::Facts::default();
            facts.is_relative = true;
            facts
        }
        async fn fetch(&self, _: &Query) -> keystrata::Result<Listing> {
            Err(Error::new(ErrorKind::Unreachable, "gone"))
        }
    }
    let source = Remote::new(Store::from_provider(Gone), "store/curve.yaml").keyring(fixture("curve.sec"));
    let config = builder().cache_dir(fixture("cache")).add_source(source).load().await.unwrap();
    assert_eq!(
        (config.get::<String>("db.password").unwrap().as_str(), config.health().sources[0].status),
        ("fixture", Status::Cached)
    );
}

fn age_file(name: &str) -> std::path::PathBuf {
    fixture("../v2/age").join(name)
}

#[tokio::test]
async fn a_value_of_age_opens_with_each_secret_keyring() {
    let decryptors = [
        AgeDecryptor::from_file(age_file("ops.sec")),
        AgeDecryptor::from_file(age_file("locked.sec")).passphrase("fixture"),
    ];
    for decryptor in decryptors {
        let config = builder().add_source(File::new(age_file("app.yaml")).decryptor(decryptor)).load().await.unwrap();
        assert_eq!(config.get::<String>("db.password").unwrap(), "fixture");
    }
}

#[test]
fn a_public_keyring_of_age_names_the_readers_of_a_value() {
    let stored = std::fs::read(age_file("app.yaml")).unwrap();
    let team = keystrata::pgp::Keyring::from_file(age_file("team.pub")).unwrap();
    let names = keystrata::pgp::readers(&stored).unwrap().into_iter().map(|reader| team.identify(reader).user.unwrap());
    assert!(names.eq(["ops", "locked"]));
}
