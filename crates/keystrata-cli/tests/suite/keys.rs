//! Keys and stored values, against GnuPG itself.

use std::io::Write;

use keystrata::ErrorKind;
use keystrata::pgp::PgpDecryptor;
use keystrata_integration_tests::{Kind, Server, Workspace, builder, fixture, memory, refused, remote};
use serde_json::{Value as Json, json};

use crate::prompts::locked_pair;

#[tokio::test]
async fn gnupg_uses_our_keys() {
    let server = Server::start(Kind::Dir).await;
    let here = Workspace::on(&server);
    here.store("ours --sign-with .secring.gpg", "from keystrata");
    let script = "gpg --import .secring.gpg; keystrata get --plaintext ours | base64 -d | gpg --status-file status -d | gunzip; grep -q GOODSIG status
        echo ' and back' | gzip | gpg -e -r test | base64 | keystrata set --plaintext theirs -; keystrata get --raw theirs";
    assert_eq!(here.with_gpg(script), "from keystrata and back\n");
}

/// `many.*` hold two keys that GnuPG has made and locked with `open`, and `rsa.sec` holds one of them.
async fn with_keys_of_gnupg() -> (Server, Workspace) {
    let server = Server::start(Kind::Dir).await;
    let here = Workspace::on(&server);
    let script = "PASS=open gpg --quick-gen-key curve future-default default never; PASS=open gpg --quick-gen-key rsa rsa2048 encr never
        gpg --export curve rsa > many.pub; PASS=open gpg --export-secret-keys curve rsa > many.sec; PASS=open gpg -a --export-secret-keys rsa > rsa.sec
        echo a: 1 | gpg -a -e --throw-keyids -r rsa > hidden.yaml.asc";
    here.with_gpg(script);
    (server, here)
}

#[tokio::test]
async fn we_use_the_keys_of_gnupg() {
    let (_server, here) = with_keys_of_gnupg().await;
    here.store("both --keyring many.pub", "x");
    here.keystrata("get both --secret-keyring many.sec").fails(1, "KEYSTRATA_PASSPHRASE");
    here.shell("KEYSTRATA_PASSPHRASE=shut keystrata get both --secret-keyring many.sec").fails(1, "fits no key");
    assert_eq!(here.keystrata("get both --secret-keyring rsa.sec --passphrase-file <(echo open)").ok(), "x\n");
}

#[tokio::test]
async fn a_message_with_a_hidden_recipient_opens() {
    let (_server, here) = with_keys_of_gnupg().await;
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
}

/// A workspace whose secret keyring is locked by the passphrase `open`.
fn with_locked_keyring() -> Workspace {
    let here = Workspace::default();
    here.shell("KEYSTRATA_PASSPHRASE=open keystrata keygen --user-id test").ok();
    here
}

#[test]
fn keygen_makes_the_secret_keyring_private() {
    let here = with_locked_keyring();
    assert_eq!(here.shell("stat -c %a .secring.gpg").ok(), "600\n");
}

#[test]
fn keygen_never_overwrites_the_secret_keyring() {
    let here = with_locked_keyring();
    let before = here.read(".secring.gpg");
    here.keystrata("keygen --user-id again --keyring new.pub").fails(1, "never overwritten");
    assert!(here.read(".secring.gpg") == before && !here.path("new.pub").exists());
}

#[tokio::test]
async fn keygen_locks_the_secret_keyring_with_its_passphrase() {
    let here = with_locked_keyring();
    let store = memory(&[]);
    store.set("k.json", here.compressed_message(|literal| literal.write_all(b"{\"a\": 1}").unwrap()));
    let load = async |decryptor| builder().add_source(remote(&store, "k.json").decryptor(decryptor)).load().await;
    refused(load(PgpDecryptor::from_file(here.path(".secring.gpg"))).await, ErrorKind::Keyring, &["locked"]);
    assert_eq!(
        load(PgpDecryptor::from_file(here.path(".secring.gpg")).passphrase("open")).await.unwrap().get("a"),
        Ok(1)
    );
}

#[tokio::test]
async fn a_missing_keyring_is_named_with_a_remedy() {
    let here = Workspace::with_keys();
    let store = memory(&[]);
    store.set("k.json", here.compressed_message(|literal| literal.write_all(b"{\"a\": 1}").unwrap()));
    let load = async |decryptor| builder().add_source(remote(&store, "k.json").decryptor(decryptor)).load().await;
    refused(load(PgpDecryptor::from_file(here.path("none"))).await, ErrorKind::Keyring, &["none", "generate_keys"]);
}

#[test]
fn a_locked_keyring_asks_for_its_passphrase_on_a_terminal() {
    let here = with_locked_keyring();
    here.write("a.json", here.encrypt("{\"a\": 2}"));
    let prompted = "(until grep -qs Passphrase typescript; do sleep 0.05; done; echo open) | script -qefc 'keystrata show a --reveal --secure-file a.json' typescript";
    assert!(here.shell(prompted).ok().ends_with("2\r\n"));
}

#[tokio::test]
async fn what_cannot_be_used_is_named_for_what_it_is() {
    let server = Server::start(Kind::Dir).await;
    let here = Workspace::on(&server);
    let script = "fingerprint() { gpg --with-colons -k $1 | grep -m1 ^fpr | cut -d: -f10; }
        gpg --quick-gen-key pool brainpoolP256r1 sign never; gpg --quick-add-key $(fingerprint pool) brainpoolP256r1 encr
        gpg --export pool > pool.pub; gpg --export-secret-keys pool > pool.sec; echo x | gpg -e -r pool | keystrata set --plaintext pool -
        gpg --quick-gen-key stub future-default default never; gpg --export-secret-subkeys stub > stub.sec
        gpg --import .pubring.gpg; echo x | gpg -s -u pool -e -r test | keystrata set --plaintext by-pool -
        echo a: 1 | PASS=p gpg -c > symmetric.yaml.gpg";
    here.with_gpg(script);
    let ed448 = format!("set k --value x --keyring {}", fixture("../peers/ed448.pub").display());
    for (arguments, cause) in [
        ("set k --value x --keyring pool.pub", "Brainpool"),
        ("set k --value x --sign-with pool.sec", "Brainpool"),
        ("get pool --secret-keyring pool.sec", "Brainpool"),
        ("get by-pool --trusted-signers pool.pub", "Brainpool"),
        (&ed448, "Ed448"),
        ("set k --value x --keyring gpg/pubring.kbx", "keybox"),
        ("set k --value x --sign-with stub.sec", "placeholder"),
        ("show --secure-file symmetric.yaml.gpg", "`gpg -c`"),
    ] {
        here.keystrata(arguments).fails(1, cause);
    }
}

/// The keys `a` and `b`, each armored as `.pub` and binary as `.bin`.
async fn with_both_forms() -> (Server, Workspace) {
    let server = Server::start(Kind::Dir).await;
    let here = Workspace::on(&server);
    ["a", "b"].iter().for_each(|name| here.keygen(name));
    here.with_gpg("gpg --dearmor < a.pub > a.bin; gpg --dearmor < b.pub > b.bin");
    (server, here)
}

#[tokio::test]
async fn every_part_of_a_joined_keyring_is_used() {
    let (_server, here) = with_both_forms().await;
    let users = |script: &str| {
        let listed = here.shell(&format!("({script}) > mixed; keystrata keys list mixed -o json")).json();
        listed.as_array().unwrap().iter().map(|holder| holder["user"].as_str().unwrap()).collect::<String>()
    };
    for script in [
        "cat a.pub; echo; cat b.bin",
        "cat a.bin b.pub",
        "cat a.bin; echo; echo '# Łódź'; cat b.bin",
        "printf '\\xef\\xbb\\xbf'; sed 's/$/\\r/' a.pub; printf '# caf\\xe9\\n'; cat b.pub",
        "printf %s \"$(cat a.pub)\"; cat b.pub a.bin",
    ] {
        assert_eq!(users(script), "ab", "{script}");
    }
}

#[tokio::test]
async fn a_damaged_part_of_a_keyring_is_named() {
    let (_server, here) = with_both_forms().await;
    here.shell("(cat a.pub; tail -n +2 b.pub) > mixed; keystrata keys list mixed").fails(0, "is left out");
    here.shell("(cat a.pub; head -c 100 b.bin) > mixed; keystrata keys list mixed").fails(1, "not an OpenPGP keyring");
}

/// The keyrings are `p` and `s`, so none is found by default. They have encrypted and signed `a.yaml` through pipes.
async fn without_default_keyrings() -> (Server, Workspace) {
    let server = Server::start(Kind::Dir).await;
    let here = Workspace::on(&server);
    here.shell("mv .pubring.gpg p; mv .secring.gpg s; keystrata set a.yaml --value 'a: 1' --keyring <(cat p) --sign-with <(cat s)").ok();
    (server, here)
}

#[tokio::test]
async fn a_keyring_comes_through_a_variable_that_the_program_does_not_get() {
    let (_server, here) = without_default_keyrings().await;
    let variables = "KEYSTRATA_KEYRING=$(cat p) KEYSTRATA_SECRET_KEYRING=$(cat s) KEYSTRATA_SIGN_WITH=$(cat s) KEYSTRATA_TRUSTED_SIGNERS=$(cat p)";
    here.shell(&format!("{variables} keystrata set a.yaml --path a --value 2")).ok();
    let environment =
        here.shell(&format!("{variables} keystrata exec --secure-remote a.yaml --env-prefix KEYSTRATA -- env")).ok();
    assert!(environment.contains("A=2\n") && !environment.contains("PRIVATE"), "{environment}");
}

#[tokio::test]
async fn a_keyring_comes_through_standard_input() {
    let (_server, here) = without_default_keyrings().await;
    assert_eq!(here.shell("cat s | keystrata get a.yaml --secret-keyring -").ok(), "a: 1\n");
}

#[tokio::test]
async fn a_piped_keyring_serves_a_whole_watch() {
    let (_server, here) = without_default_keyrings().await;
    let piped = "--secret-keyring <(cat s) --trusted-signers <(cat p)";
    let watch = here.start(&format!("keystrata watch --secure-remote a.yaml --secure-remote a.yaml --reveal {piped}"));
    watch.says("a: 1").await;
    here.store("a.yaml --keyring p --sign-with s", "a: 3");
    watch.says("-> 3").await;
}

#[tokio::test]
async fn a_keyring_from_a_named_pipe_serves_a_reload() {
    let (server, here) = without_default_keyrings().await;
    here.shell("mkfifo fifo").ok();
    let _writer = here.start("cp s fifo");
    let store = memory(&[]);
    store.set("a.yaml", server.client().get("a.yaml").await.unwrap().value);
    let config = builder().add_source(remote(&store, "a.yaml").keyring(here.path("fifo"))).load().await.unwrap();
    assert_eq!((config.reload().await, config.get("a")), (Ok(()), Ok(1)));
}

#[tokio::test]
async fn keys_with_different_passphrases_both_unlock() {
    let server = Server::start(Kind::Dir).await;
    let here = Workspace::on(&server);
    locked_pair(&here);
    for passphrases in ["<(echo pass one) --passphrase-file <(echo pass two)", "<(printf 'pass two\\npass one\\n')"] {
        let flags = format!("--secret-keyring both.sec --passphrase-file {passphrases}");
        assert_eq!(here.keystrata(&format!("list v/ {flags}")).ok(), "v/one: one\nv/two: two\n");
        assert_eq!(here.keystrata(&format!("show two --secure-remote v/ --reveal {flags}")).ok(), "two\n");
    }
}

/// The keyring `signers` holds `stolen`, `left` and `kept`. Each has signed a value of its own name.
async fn with_signers() -> (Server, Workspace) {
    let server = Server::start(Kind::Dir).await;
    let here = Workspace::on(&server);
    for name in ["stolen", "left", "kept"] {
        here.keygen(name);
        here.store(&format!("{name}.yaml --sign-with {name}.sec"), "a: 1");
    }
    here.with_gpg("(echo '# signers'; cat stolen.pub; gpg --dearmor < left.pub; cat kept.pub) > signers");
    (server, here)
}

/// Takes a key from the trusted signers, and returns the outcome.
fn revoke(here: &Workspace, flags: &str) -> Json {
    here.keystrata(&format!("keys revoke {flags} --trusted-signers signers -o json")).json()["outcome"].clone()
}

const STOLEN: &str = "stolen --secret-keyring stolen.sec";

#[tokio::test]
async fn revoking_an_unknown_key_names_the_known_ones() {
    let (_server, here) = with_signers().await;
    here.keystrata("keys revoke nobody --trusted-signers signers").fails(1, "(kept)");
}

#[tokio::test]
async fn a_signer_whose_secret_key_is_at_hand_is_revoked_for_good() {
    let (_server, here) = with_signers().await;
    assert_eq!(revoke(&here, STOLEN), json!("revoked"));
    assert!(!here.read("signers").contains("PRIVATE"));
    here.shell("cat stolen.pub >> signers; keystrata get stolen.yaml --trusted-signers signers")
        .fails(1, "revoked key");
    assert!(here.keystrata("keys list signers").ok().contains("(stolen): revoked"));
    assert!(here.with_gpg("gpg --import signers; gpg --with-colons -k stolen").contains("pub:r:"));
}

#[tokio::test]
async fn a_signer_whose_secret_key_is_not_at_hand_is_removed() {
    let (_server, here) = with_signers().await;
    assert_eq!(revoke(&here, "left"), json!("removed"));
    here.keystrata("get left.yaml --trusted-signers signers").fails(1, "not in signers");
}

#[tokio::test]
async fn a_running_watch_hears_of_a_revoked_signer() {
    let (_server, here) = with_signers().await;
    let watch = here.start("keystrata watch --secure-remote stolen.yaml --trusted-signers signers");
    watch.says("generation 1").await;
    revoke(&here, STOLEN);
    watch.says("revoked key").await;
}

#[tokio::test]
async fn revoking_leaves_the_rest_of_the_keyring() {
    let (_server, here) = with_signers().await;
    revoke(&here, STOLEN);
    revoke(&here, "left");
    assert!(here.read("signers").starts_with("# signers\n") && here.read("signers").ends_with(&here.read("kept.pub")));
    here.keystrata("get kept.yaml --trusted-signers signers").ok();
}

#[test]
fn the_list_of_keys_tells_of_an_unlocked_secret_key() {
    let here = Workspace::with_keys();
    assert!(here.keystrata("keys list").ok().contains("(test): valid, secret key unlocked"));
}

#[test]
fn a_key_that_is_revoked_in_a_secret_keyring_keeps_its_secret_part() {
    let here = Workspace::with_keys();
    here.keygen("kept");
    assert!(
        here.shell("keystrata keys revoke kept --keyring kept.sec; keystrata keys list kept.sec")
            .ok()
            .contains("revoked, secret key")
    );
}
