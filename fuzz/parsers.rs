//! Feeds arbitrary bytes to the parser that `FUZZ_TARGET` names. Any panic is a finding.

#![no_main]

use std::collections::HashMap;
use std::sync::{LazyLock, Mutex};
use std::time::Duration;

use keystrata::age::AgeKeyring;
use keystrata::decrypt::{Decryptor, Plaintext};
use keystrata::format::{Formats, ParseContext};
use keystrata::pgp::Keyring;
use keystrata::source::{Document, Interpolation, Remote};
use keystrata::store::Store;
use keystrata::{Config, Environment, KeyPath, Limits};
use keystrata_sops::Sealed;
use libfuzzer_sys::fuzz_target;

static TARGET: LazyLock<String> = LazyLock::new(|| std::env::var("FUZZ_TARGET").expect("FUZZ_TARGET names a parser"));

fn limits() -> Limits {
    Limits::default().with_max_values(20_000).with_max_bytes(1 << 20)
}

/// Whatever parses must be editable and writable without a panic, and what is written must parse.
fn format(name: &str, bytes: &[u8]) {
    let formats = Formats::default();
    let context = ParseContext::new(limits());
    let format = formats.named(name).unwrap();
    let Ok(tree) = format.parse(bytes, &context).and_then(|tree| tree.check_limits(&limits().with_max_depth(50)).map(|_| tree)) else { return };
    if let Ok(written) = formats.write(name, &tree) {
        if let Err(error) = format.parse(&written, &ParseContext::default()) {
            panic!("what was written does not parse: {error}\n{}", String::from_utf8_lossy(&written));
        }
    }
    let Ok(document) = keystrata_formats::Editable::new(name, bytes) else { return };
    let Some(writer) = format.writer() else { return };
    assert!(name == "xml" || document.with_text(document.text()) == bytes, "no edit, and yet a change");
    let values = ["\"x\"", "\"a\\nb\"", "[1, {\"k\": 2}]", "{\"k\": \"é\"}"].map(|json| formats.parse("json", json.as_bytes()).unwrap());
    let leaves = tree.leaves();
    for (path, _) in leaves.first().into_iter().chain(leaves.last()) {
        for path in [path.prefix(1), path.clone(), path.child("0"), path.child("1"), path.prefix(1).child("new")] {
            for value in [None, Some(&values[bytes.len() % values.len()])] {
                if let Ok(Some(edited)) = writer.edit(document.text(), &path, value) {
                    document.with_text(&edited);
                }
            }
        }
    }
}

fn openpgp(bytes: &[u8]) {
    static KEYRING: LazyLock<Keyring> = LazyLock::new(|| Keyring::from_bytes("fixture", include_bytes!("../integration-tests/fixtures/v1/curve.sec")).unwrap());
    keystrata::pgp::recipients(bytes).ok();
    if let Ok(opened) = KEYRING.decrypt(bytes, &limits()) {
        assert_eq!(&opened.document()[..], b"db:\n  password: fixture\n", "an altered message opened");
    }
}

const AGE_KEY: &[u8] = include_bytes!("../integration-tests/fixtures/v2/age/ops.sec");

/// Reads the input as a keyring, and then as a stored value.
fn age(bytes: &[u8]) {
    static KEYRING: LazyLock<AgeKeyring> = LazyLock::new(|| AgeKeyring::from_bytes("fixture", AGE_KEY).unwrap());
    AgeKeyring::from_bytes("input", bytes).ok();
    keystrata::pgp::readers(bytes);
    if let Ok(document) = KEYRING.decrypt(bytes, &limits()) {
        assert_eq!(&document[..], b"db:\n  password: fixture\n", "an altered file opened");
    }
}

/// Remembers the keys of the seeds, since age would otherwise take most of the time.
struct KnownKeys(Mutex<HashMap<Vec<u8>, Plaintext>>);

impl Decryptor for KnownKeys {
    fn decrypt(&self, _: &str, sealed: &[u8], limits: &Limits) -> keystrata::Result<Plaintext> {
        static KEYRING: LazyLock<AgeKeyring> = LazyLock::new(|| AgeKeyring::from_bytes("fixture", AGE_KEY).unwrap());
        let mut known = self.0.lock().unwrap();
        let key = known.get(sealed).cloned().map_or_else(|| KEYRING.decrypt(sealed, limits), Ok)?;
        known.insert(sealed.to_vec(), key.clone());
        Ok(key)
    }
}

/// Some seeds have a MAC over their encrypted values only, so that changed documents open too.
fn sops(bytes: &[u8]) {
    static KEYS: LazyLock<KnownKeys> = LazyLock::new(|| KnownKeys(Mutex::default()));
    let Ok(opened) = Sealed::read(bytes, &limits()).and_then(|sealed| sealed.open(&*KEYS, None)) else { return };
    opened.text(&limits()).ok();
    if let Ok(Some(tree)) = opened.tree(&ParseContext::new(limits())) {
        let is_leaked = tree.to_string().contains("fuzz-canary") && !String::from_utf8_lossy(bytes).contains("canary");
        assert!(!is_leaked, "a decrypted value is not secret");
    }
}

/// Takes a key path, a variable's name, a `${…}` and a duration or size, each from one line of the input.
fn text(bytes: &[u8]) {
    let Ok(input) = std::str::from_utf8(bytes) else { return };
    let [path, variable, template, other] = std::array::from_fn(|line| input.lines().nth(line).unwrap_or_default());
    if let Ok(parsed) = path.parse::<KeyPath>() {
        assert_eq!(parsed.to_string().parse(), Ok(parsed));
    }
    let document = serde_json::json!({ "a": { "b_c": [{ "d": 1 }], "e.f": other }, "t": template, "A_B": {} }).to_string();
    let loaded = Config::builder()
        .limits(limits())
        .environment(Environment::from_iter([(format!("APP_{variable}"), other), ("APP_X_Y".into(), "1")]))
        .add_source(Document::new("a.json", document).interpolate(Interpolation::new()))
        .add_env("APP")
        .load_blocking();
    // Panics in a source are caught and reported as errors.
    let Ok(config) = loaded.inspect_err(|error| assert!(!error.message().contains("panicked"))) else { return };
    config.get::<serde_json::Value>(path).ok();
    config.get::<Duration>(path).ok();
    config.get::<Vec<keystrata::types::ByteSize>>(path).ok();
    config.explain(path).ok();
    config.set(path, other).ok();
}

/// The checksum is made right, so that the input reaches the parser behind it.
fn cache(bytes: &[u8]) {
    static FOLDER: LazyLock<tempfile::TempDir> = LazyLock::new(|| tempfile::TempDir::new().unwrap());
    let source = "dir /keystrata-none t/";
    let file = FOLDER.path().join(format!("dir--keystrata-none-t--{:08x}.cache", crc32fast::hash(source.as_bytes())));
    std::fs::write(file, [format!("keystrata-cache 1 {:08x}\n", crc32fast::hash(bytes)).as_bytes(), bytes].concat()).unwrap();
    let remote = Remote::new(Store::new("dir", "/keystrata-none"), "t/");
    let outcome = Config::builder().limits(limits()).cache_dir(FOLDER.path()).add_source(remote).load_blocking();
    assert!(outcome.is_ok() || outcome.is_err_and(|error| error.kind() == keystrata::ErrorKind::Unreachable));
}

fuzz_target!(|bytes: &[u8]| match TARGET.as_str() {
    "openpgp" => openpgp(bytes),
    "age" => age(bytes),
    "sops" => sops(bytes),
    "text" => text(bytes),
    "cache" => cache(bytes),
    name => format(name, bytes),
});
