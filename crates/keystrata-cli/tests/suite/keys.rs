//! Keys and stored values, against GnuPG itself.

use std::io::Write;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use keystrata::ErrorKind;
use keystrata::pgp::PgpDecryptor;
use keystrata_integration_tests::{Kind, Server, Workspace, builder, memory, refused, remote};

#[tokio::test]
async fn gnupg_uses_our_keys_and_we_use_its() {
    let server = Server::start(Kind::Dir).await;
    let here = Workspace::on(&server);
    here.store("ours --sign-with .secring.gpg", "from keystrata");
    let script = "gpg --import .secring.gpg; keystrata get --plaintext ours | base64 -d | gpg --status-file status -d | gunzip; grep -q GOODSIG status
        echo ' and back' | gzip | gpg -e -r test | base64 | keystrata set --plaintext theirs -; keystrata get --raw theirs";
    assert_eq!(here.with_gpg(script), "from keystrata and back\n");

    let script = "PASS=open gpg --quick-gen-key curve future-default default never; PASS=open gpg --quick-gen-key rsa rsa2048 encr never
        gpg --export curve rsa > many.pub; PASS=open gpg --export-secret-keys curve rsa > many.sec; PASS=open gpg -a --export-secret-keys rsa > rsa.sec
        echo a: 1 | gpg -a -e --throw-keyids -r rsa > hidden.yaml.asc";
    here.with_gpg(script);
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
    here.with_gpg(script);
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

#[tokio::test]
async fn keygen_locks_guards_and_never_overwrites() {
    let here = Workspace::default();
    here.shell("KEYSTRATA_PASSPHRASE=open keystrata keygen --user-id test").ok();
    assert_eq!(here.shell("stat -c %a .secring.gpg").ok(), "600\n");
    let before = here.read(".secring.gpg");
    here.keystrata("keygen --user-id again --keyring new.pub").fails(1, "never overwritten");
    assert!(here.read(".secring.gpg") == before && !here.path("new.pub").exists());

    let store = memory(&[]);
    store.set("k.json", here.compressed_message(|literal| literal.write_all(b"{\"a\": 1}").unwrap()));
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
