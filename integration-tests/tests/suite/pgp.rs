//! The stored form, against Go's crypt and GnuPG themselves.

use std::io::Write;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use keystrata::pgp::{Encryptor, KeyAlgorithm, Keyring, PgpDecryptor, generate_keys};
use keystrata::{ErrorKind, Limits};
use keystrata_integration_tests::{Kind, Server, Workspace, builder};
use sequoia_openpgp::parse::Parse;
use sequoia_openpgp::serialize::stream::{self, Compressor, LiteralWriter, Message};

use crate::{memory, refused, remote};

/// Runs a script with `gpg` set to a home of its own, and stops its agent afterwards.
pub(crate) fn with_gpg(here: &Workspace, script: &str) -> String {
    let start = "export GNUPGHOME=$PWD/gpg; mkdir -p -m 700 gpg; trap 'gpgconf --kill all' EXIT";
    let gpg = "gpg() { command gpg --batch --quiet --trust-model always --pinentry-mode loopback --passphrase \"${PASS:-}\" \"$@\"; }";
    here.shell(&format!("{start}; {gpg}; {script}")).ok()
}

/// A message to the default keyring that uses OpenPGP's own compression.
pub(crate) fn compressed_message(here: &Workspace, write: impl FnOnce(&mut Message<'_>)) -> String {
    let (cert, policy) = (
        sequoia_openpgp::Cert::from_file(here.path(".pubring.gpg")).unwrap(),
        sequoia_openpgp::policy::StandardPolicy::new(),
    );
    let mut bytes = Vec::new();
    let encrypted = stream::Encryptor::for_recipients(
        Message::new(&mut bytes),
        cert.keys().with_policy(&policy, None).for_storage_encryption(),
    )
    .build()
    .unwrap();
    let mut literal = LiteralWriter::new(Compressor::new(encrypted).build().unwrap()).build().unwrap();
    write(&mut literal);
    literal.finalize().unwrap();
    STANDARD.encode(bytes)
}

#[tokio::test]
async fn values_pass_both_ways_with_go_crypt() {
    let (consul, etcd) = (Server::start(Kind::Consul).await, Server::start(Kind::Etcd2).await);
    let mut here = Workspace::default();
    here.keystrata("keygen --rsa --user-id ours --keyring ours.pub --secret-keyring ours.sec").ok();
    here.keygen("signer");
    with_gpg(
        &here,
        "gpg --quick-gen-key theirs rsa2048 encr,sign never; gpg -a --export > theirs.pub; gpg -a --export-secret-keys > theirs.sec",
    );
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
    // How Go writes a number depends on the ciphertext, so one message proves little.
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

    here.keystrata("get /go --backend etcd --plaintext").fails(1, "etcd2");
    here.keystrata("copy / --to-backend etcd").ok();
    assert_eq!(here.keystrata("get /go --backend etcd --secret-keyring theirs.sec").ok(), here.read("document") + "\n");
}

#[tokio::test]
async fn gnupg_uses_our_keys_and_we_use_its() {
    let server = Server::start(Kind::Dir).await;
    let here = Workspace::on(&server);
    here.store("ours --sign-with .secring.gpg", "from keystrata");
    let script = "gpg --import .secring.gpg; keystrata get --plaintext ours | base64 -d | gpg --status-file status -d | gunzip; grep -q GOODSIG status
        echo ' and back' | gzip | gpg -e -r test | base64 | keystrata set --plaintext theirs -; keystrata get --raw theirs";
    assert_eq!(with_gpg(&here, script), "from keystrata and back\n");

    let script = "PASS=open gpg --quick-gen-key curve future-default default never; PASS=open gpg --quick-gen-key rsa rsa2048 encr never
        gpg --export curve rsa > many.pub; PASS=open gpg --export-secret-keys curve rsa > many.sec; PASS=open gpg -a --export-secret-keys rsa > rsa.sec
        echo a: 1 | gpg -a -e --throw-keyids -r rsa > hidden.yaml.asc";
    with_gpg(&here, script);
    here.store("both --keyring many.pub", "x");
    here.keystrata("get both --secret-keyring many.sec").fails(1, "KEYSTRATA_PASSPHRASE");
    here.shell("KEYSTRATA_PASSPHRASE=shut keystrata get both --secret-keyring many.sec").fails(1, "fits no key");
    assert_eq!(here.keystrata("get both --secret-keyring rsa.sec --passphrase-file <(echo open)").ok(), "x\n");
    let hidden = keystrata::source::File::new(here.path("hidden.yaml.asc"))
        .decryptor(PgpDecryptor::from_file(here.path("many.sec")).passphrase("open"));
    assert_eq!(builder().add_source(hidden).load().await.unwrap().get("a"), Ok(1));
}

#[tokio::test]
async fn unusable_keys_and_forms_are_refused_with_a_remedy() {
    let server = Server::start(Kind::Dir).await;
    let here = Workspace::on(&server);
    let script = "gpg --faked-system-time 20200101T000000 --quick-gen-key old future-default default 1d; gpg --quick-gen-key revoked future-default default never
        fingerprint() { gpg --with-colons -k $1 | grep -m1 ^fpr | cut -d: -f10; }
        gpg --quick-gen-key elg rsa2048 sign never; gpg -a --export elg > signs.pub; gpg --quick-add-key $(fingerprint elg) elg1024 encr
        for name in old revoked elg; do gpg -a --export $name > $name.pub; done; gpg --export-secret-keys elg > elg.sec
        sed 's/^:-----/-----/' gpg/openpgp-revocs.d/$(fingerprint revoked).rev >> revoked.pub
        echo x | gpg -e -r elg | base64 | keystrata set --plaintext elg -
        gpg --import .pubring.gpg; echo x | gpg --rfc2440 --cipher-algo AES -e -r test | base64 | keystrata set --plaintext unprotected -";
    with_gpg(&here, script);
    for (keyring, words) in
        [("old", "has expired"), ("revoked", "is revoked"), ("elg", "ElGamal"), ("signs", "no usable encryption key")]
    {
        here.shell(&format!(
            "cat .pubring.gpg {keyring}.pub > mixed.pub; keystrata set k --value x --keyring mixed.pub"
        ))
        .fails(1, words);
    }
    here.keystrata("get k").fails(1, "no such key");
    here.keystrata("get elg --secret-keyring elg.sec").fails(1, "ElGamal");
    here.keystrata("get unprotected").fails(1, "no integrity protection");
    here.keystrata("get elg --secret-keyring .pubring.gpg").fails(1, "only public keys");

    // GnuPG 2.2 cannot write its OCB packet, so a real message is given that packet's tag.
    let mut message = STANDARD.decode(here.encrypt("x")).unwrap();
    let data = 2 + usize::from(message[1]);
    message[data] = 0xc0 | 20;
    server.put("ocb", STANDARD.encode(message)).await;
    here.keystrata("get ocb").fails(1, "setpref");
}

#[test]
fn no_altered_or_cut_off_message_opens() {
    let keys = generate_keys("test", KeyAlgorithm::Curve25519, None).unwrap();
    let ours = Keyring::from_bytes("ours", &keys.secret).unwrap();
    let go = (
        Keyring::from_file(crate::fixtures::path("crypt.sec")).unwrap(),
        std::fs::read(crate::fixtures::path("crypt.value")).unwrap(),
    );
    for (keyring, stored) in
        [(ours.clone(), Encryptor::new(&ours).unwrap().signed_by(&ours).unwrap().encrypt("k", b"canary").unwrap()), go]
    {
        let open = |message: &[u8]| keyring.decrypt(STANDARD.encode(message).as_bytes(), &Limits::default());
        let message = STANDARD.decode(&stored).unwrap();
        open(&message).unwrap();
        // From inside the encrypted data to its end; a session key packet has bits that mean nothing.
        let data = if message[1] < 192 { 2 + usize::from(message[1]) } else { 3 + 192 + usize::from(message[2]) };
        for at in data + 1..message.len() {
            let mut altered = message.clone();
            altered[at] ^= 1 << (at % 8);
            refused(open(&altered), ErrorKind::Tampered, &[]);
        }
        (1..message.len()).for_each(|length| drop(refused(open(&message[..length]), ErrorKind::Tampered, &[])));
        refused(open(&[&message[..], &message[data..]].concat()), ErrorKind::Tampered, &[]);
    }
}

#[tokio::test]
async fn keygen_locks_guards_and_never_overwrites() {
    let here = Workspace::default();
    here.shell("KEYSTRATA_PASSPHRASE=open keystrata keygen --user-id test").ok();
    assert_eq!(here.shell("stat -c %a .secring.gpg").ok(), "600\n");
    let before = here.read(".secring.gpg");
    here.keystrata("keygen --user-id again --keyring new.pub").fails(1, "never overwritten");
    assert!(here.read(".secring.gpg") == before && !here.path("new.pub").exists());

    let store = memory(&[]);
    store.set("k.json", compressed_message(&here, |literal| literal.write_all(b"{\"a\": 1}").unwrap()));
    let load = async |decryptor| builder().add_source(remote(&store, "k.json").decryptor(decryptor)).load().await;
    refused(load(PgpDecryptor::from_file(here.path(".secring.gpg"))).await, ErrorKind::Keyring, &["locked"]);
    refused(load(PgpDecryptor::from_file(here.path("none"))).await, ErrorKind::Keyring, &["none", "generate_keys"]);
    assert_eq!(
        load(PgpDecryptor::from_file(here.path(".secring.gpg")).passphrase("open")).await.unwrap().get("a"),
        Ok(1)
    );

    here.write("a.json", here.encrypt("{\"a\": 2}"));
    let prompted = "(until grep -qs Passphrase typescript; do sleep 0.05; done; echo open) | script -qefc 'keystrata show a --reveal --secure-file a.json' typescript";
    assert!(here.shell(prompted).ok().ends_with("2\r\n"));
}
