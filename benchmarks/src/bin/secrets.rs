//! Encrypted values, from a store in memory.
//!
//! `bench-secrets write DIR` leaves an RSA keyring and a value there, for Go's crypt to be timed on.
//! `bench-secrets DIR CRYPT_MICROSECONDS` measures with the same key.

#![allow(clippy::unwrap_used, reason = "a benchmark that cannot run must fail")]

use std::path::{Path, PathBuf};

use keystrata::decrypt::{Decryptor, Plaintext};
use keystrata::pgp::{Encryptor, KeyAlgorithm, Keyring, PgpDecryptor, generate_keys};
use keystrata::source::Remote;
use keystrata::store::Store;
use keystrata::{Config, Limits};
use keystrata_benchmarks::{compare, time, time_once, verdict};
use keystrata_testkit::MemoryProvider;

fn document(number: usize) -> String {
    format!("{{\"rate\": {number}, \"db\": {{\"host\": \"db.internal\", \"port\": 5432}}}}")
}

/// Returns the secret keyring's file, which has the public keys too.
fn write_keys(algorithm: KeyAlgorithm, file: PathBuf) -> PathBuf {
    std::fs::write(&file, &generate_keys("bench", algorithm, None).unwrap().secret[..]).unwrap();
    file
}

fn encryptor(keyring: &Path) -> Encryptor {
    Encryptor::new(&Keyring::from_file(keyring).unwrap()).unwrap()
}

/// Measures the time from a put to the subscriber, over puts that follow each other as Go's decodings do.
fn update(name: &str, keyring: &Path) -> f64 {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let encryptor = encryptor(keyring);
    let store = MemoryProvider::new();
    let values: Vec<_> =
        (0..3).map(|number| encryptor.encrypt("app.json", document(number).as_bytes()).unwrap()).collect();
    let mut values = values.iter().cycle().cloned();
    store.set("app.json", values.next().unwrap());
    let source = Remote::new(Store::from_provider(store.clone()), "app.json").keyring(keyring);
    let config = runtime.block_on(Config::builder().add_source(source).load()).unwrap();
    let mut changes = config.subscribe("rate");
    let _watch = runtime.block_on(async { config.watch() });
    let mut update = || {
        store.set("app.json", values.next().unwrap());
        runtime.block_on(changes.recv()).unwrap()
    };
    compare("encrypted update", [(&format!("keystrata, {name}"), &mut || time(20, &mut update))])[0]
}

/// A program's own decryptor is called on one thread.
struct OnOneThread(PgpDecryptor);

impl Decryptor for OnOneThread {
    fn decrypt(&self, key: &str, stored: &[u8], limits: &Limits) -> keystrata::Result<Plaintext> {
        self.0.decrypt(key, stored, limits)
    }
}

fn many_leaves(keyring: &Path) {
    let encryptor = encryptor(keyring);
    let store = MemoryProvider::new();
    for number in 0..500 {
        let key = format!("app/key{number}");
        store.set(&key, encryptor.encrypt(&key, number.to_string().as_bytes()).unwrap());
    }
    let tree = || Remote::new(Store::from_provider(store.clone()), "app/");
    let load =
        |source| assert_eq!(Config::builder().add_source(source).load_blocking().unwrap().get("key499"), Ok(499));
    let [every, one] = compare(
        "load 500 RSA leaves",
        [
            ("keystrata, on every core", &mut || time_once(|| load(tree().keyring(keyring)))),
            ("keystrata, on one", &mut || {
                time_once(|| load(tree().decryptor(OnOneThread(PgpDecryptor::from_file(keyring)))))
            }),
        ],
    );
    verdict("of one core", every / one, 1.0 / 1.7);
}

fn main() {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    match arguments.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["write", folder] => {
            let keyring = write_keys(KeyAlgorithm::Rsa, Path::new(folder).join("secret"));
            let value = encryptor(&keyring).encrypt("app.json", document(0).as_bytes()).unwrap();
            std::fs::write(Path::new(folder).join("value"), value).unwrap();
        }
        [folder, crypt] => {
            let folder = Path::new(folder);
            let crypt = crypt.parse::<f64>().unwrap() * 1000.0;
            verdict("of Go's crypt, at its quickest", update("Rsa", &folder.join("secret")) / crypt, 1.0);
            update("Curve25519", &write_keys(KeyAlgorithm::Curve25519, folder.join("curve")));
            many_leaves(&folder.join("secret"));
        }
        _ => panic!("usage: bench-secrets write DIR | DIR CRYPT_MICROSECONDS"),
    }
}
