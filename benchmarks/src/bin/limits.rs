//! How long a refusal takes, and how much memory, at the default limits. Each case is a process.

#![allow(clippy::unwrap_used, reason = "a benchmark that cannot run must fail")]

use std::time::Instant;

use keystrata::pgp::{Encryptor, KeyAlgorithm, Keyring, generate_keys};
use keystrata::source::{File, Interpolation};
use keystrata::{Config, ErrorKind};
use keystrata_integration_tests::{Usage, Workspace};

const BYTES: usize = 31 << 20;

fn filled(start: &str, item: impl Fn(usize) -> String, end: &str) -> Vec<u8> {
    let mut text = start.to_owned();
    let mut index = 0;
    while text.len() < BYTES {
        text += &item(index);
        index += 1;
    }
    (text + end).into_bytes()
}

fn refuse(file: &str) {
    let source = File::new(file).interpolate(Interpolation::new());
    let source = if file.ends_with(".gpg") { source.keyring("secret") } else { source };
    let started = Instant::now();
    let error = Config::builder().add_source(source).load_blocking().unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Limit, "{error}");
    let seconds = started.elapsed().as_secs_f64();
    let mebibytes = Usage::now().peak_memory / 1024;
    println!(
        "  {} refuse {file:<22} {seconds:>5.2} s {mebibytes:>4} MiB",
        if seconds < 2.0 && mebibytes < 256 { "met   " } else { "MISSED" }
    );
}

fn main() {
    if let Some(file) = std::env::args().nth(1) {
        return refuse(&file);
    }
    let here = Workspace::default();
    let keys = generate_keys("bench", KeyAlgorithm::Curve25519, None).unwrap();
    here.write("secret", &keys.secret[..]);
    let chain = |first: &str, next: fn(usize) -> String| {
        (first.to_owned() + &(1..40).map(next).collect::<String>()).into_bytes()
    };
    let cases: [(&str, &dyn Fn() -> Vec<u8>); 19] = [
        ("large.json", &|| vec![b' '; 300 << 20]),
        ("gzip.json.gpg", &|| {
            Encryptor::new(&Keyring::from_bytes("bench", &keys.public).unwrap())
                .unwrap()
                .encrypt("", &vec![b' '; 1 << 30])
                .unwrap()
        }),
        ("aliases.yaml", &|| chain("k0: &k0 [x]\n", |n| format!("k{n}: &k{n} [*k{0}, *k{0}, *k{0}]\n", n - 1))),
        ("references.yaml", &|| chain("k0: [x]\n", |n| format!("k{n}: ['${{k{0}}}', '${{k{0}}}']\n", n - 1))),
        ("substitutions.conf", &|| chain("k0 = [x]\n", |n| format!("k{n} = [${{k{0}}}, ${{k{0}}}]\n", n - 1))),
        ("deep.json", &|| filled("", |_| "[".into(), "")),
        ("deep.yaml", &|| filled("", |_| "[".into(), "")),
        ("wide.json", &|| filled("{", |n| format!("\"{n}\":{{\"a\":1}},"), "\"z\":1}")),
        ("wide.json5", &|| filled("{a:[", |_| "{},".into(), "]}")),
        ("flow.yaml", &|| filled("{a: [", |_| "1,".into(), "]}")),
        ("block.yaml", &|| filled("", |n| format!("k{n}:\n a: 1\n"), "")),
        ("wide.toml", &|| filled("", |n| format!("[k{n}]\na=1\n"), "")),
        ("wide.hcl", &|| filled("", |n| format!("k{n} {{ a=1 }}\n"), "")),
        ("wide.ini", &|| filled("", |n| format!("k{n}=1\n"), "")),
        ("wide.env", &|| filled("", |n| format!("k{n}=1\n"), "")),
        ("wide.properties", &|| filled("", |n| format!("k{n}=1\n"), "")),
        ("wide.xml", &|| filled("<r>", |_| "<a b=\"1\"/>".into(), "</r>")),
        ("wide.plist", &|| filled("<plist><dict><key>a</key><array>", |_| "<dict/>".into(), "</array></dict></plist>")),
        ("wide.conf", &|| filled("", |n| format!("k{n}.a=1\n"), "")),
    ];
    for (name, make) in cases {
        let file = here.write(name, make());
        print!("{}", here.shell(&format!("bench-limits {name}")).ok());
        std::fs::remove_file(file).unwrap();
    }
}
