//! sops documents as sources, written by the real sops.

use keystrata::decrypt::{Decryptor, Plaintext};
use keystrata::format::{Format, ParseContext};
use keystrata::pgp::PgpDecryptor;
use keystrata::sops::SopsKeys;
use keystrata::source::{Document, Env, File, Remote, Source};
use keystrata::store::Store;
use keystrata::{Config, ErrorKind, Limits, Result, Status, Value};
use keystrata_test_support::{Workspace, becomes, builder, fixture, refused, until, variables};

const SAMPLES: [(&str, &str); 4] = [
    ("app.yaml", "password: canary\nport_unencrypted: 1\nuser: ops\n"),
    ("app.json", r#"{"password": "canary", "port_unencrypted": 1, "user": "ops"}"#),
    ("app.env", "password=canary\nport_unencrypted=1\nuser=ops\n"),
    ("app.ini", "password=canary\nport_unencrypted=1\nuser=ops\n"),
];

/// Three keys of age, of which `two.key` has the first two.
pub(crate) fn with_keys() -> Workspace {
    let mut here = Workspace::default();
    here.set("SOPS_DISABLE_VERSION_CHECK", "1");
    let each = "age-keygen -o $name.key; printf %s $(age-keygen -y $name.key) > $name.pub";
    here.shell(&format!("for name in first second third; do {each}; done; cat first.key second.key > two.key")).ok();
    here
}

/// Encrypts `text` to the first key, and returns what is stored.
fn encrypt(here: &Workspace, name: &str, text: &str, flags: &str) -> String {
    let stored = here.shell_with_input(
        &format!("sops -e --age $(cat first.pub) {flags} --filename-override {name} /dev/stdin"),
        text.as_bytes(),
    );
    here.write("new", stored.ok());
    std::fs::rename(here.path("new"), here.write(name, "")).unwrap();
    here.read(name)
}

async fn load(source: impl Into<Source>) -> Result<Config> {
    builder().add_source(source).load().await
}

async fn open(here: &Workspace, name: &str, stored: impl Into<Vec<u8>>) -> Result<Config> {
    load(Document::new(name, stored).keyring(here.path("first.key"))).await
}

/// `stored` as it is, with CRLF, with a byte order mark, and in UTF-16.
fn forms(stored: &str) -> [Vec<u8>; 4] {
    let utf16 = "\u{feff}".encode_utf16().chain(stored.encode_utf16()).flat_map(u16::to_le_bytes).collect();
    [stored.into(), stored.replace('\n', "\r\n").into(), format!("\u{feff}{stored}").into(), utf16]
}

/// Opens `stored` in each of its forms. The first has no extension, so that its content must tell the format.
async fn open_forms(here: &Workspace, name: &str, stored: &str) -> Vec<Config> {
    let mut configs = Vec::new();
    for (form, bytes) in forms(stored).into_iter().enumerate() {
        configs.push(open(here, if form == 0 { "no-extension" } else { name }, bytes).await.unwrap());
    }
    configs
}

#[tokio::test]
async fn a_document_is_refused_without_a_keyring() {
    let here = with_keys();
    for (name, text) in SAMPLES {
        for bytes in forms(&encrypt(&here, name, text, "")) {
            refused(load(Document::new(name, bytes)).await, ErrorKind::EncryptionMismatch, &[name, "sops"]);
        }
    }
}

#[tokio::test]
async fn only_what_was_encrypted_is_masked() {
    let here = with_keys();
    for (name, text) in SAMPLES {
        let stored = encrypt(&here, name, text, "");
        for (form, config) in open_forms(&here, name, &stored).await.iter().enumerate() {
            let shown = config.snapshot().root().to_string().replace("\"1\"", "1");
            assert_eq!(shown, r#"{"password":"<secret>","port_unencrypted":1,"user":"<secret>"}"#, "{name} {form}");
            assert_eq!(config.get::<String>("password").unwrap(), "canary");
        }
    }
}

#[tokio::test]
async fn a_value_has_its_line_in_the_stored_file() {
    let here = with_keys();
    for (name, text) in SAMPLES {
        let stored = encrypt(&here, name, text, "");
        let line = stored.lines().position(|line| line.contains("user")).unwrap() + 1;
        for config in open_forms(&here, name, &stored).await {
            assert_eq!(config.value("user").unwrap().unwrap().line(), line, "{name}");
        }
    }
}

#[tokio::test]
async fn no_change_to_a_value_its_key_or_their_order_passes() {
    let here = with_keys();
    for (name, text) in SAMPLES {
        let stored = encrypt(&here, name, text, "");
        let line = |word| format!("{}\n", stored.lines().find(|line| line.contains(word)).unwrap());
        let [password, port, user] = ["password", "port_", "user"].map(line);
        let changes = [
            stored.replacen("data:", "data:AAAA", 1),
            stored.replace("password", "passwort"),
            stored.replace(&port, &port.replace('1', "2")),
            stored.replace(&password, ""),
            stored.replace(&password, "").replace(&user, &format!("{user}{password}")),
            stored.replace(&port, &format!("{port}{}", port.replace("port", "more"))),
            stored.replacen("type:str", "type:comment", 1),
            stored.replacen("type:str", "type:int", 1),
            stored.replace("lastmodified", "was"),
            stored.replace("YWdlLWVuY3J5cHRpb24ub3JnL3YxCi0+", "YWdlLWVuY3J5cHRpb24ub3JnL3YxCi0A"),
            stored[..stored.find("sops").unwrap()].to_owned(),
        ];
        // Flat formats have no types.
        let has_types = name.ends_with("yaml") || name.ends_with("json");
        for (number, changed) in changes.into_iter().enumerate().filter(|(number, _)| has_types || *number != 7) {
            assert_ne!(changed, stored, "{name} {number}");
            let error = open(&here, name, changed).await.err().unwrap_or_else(|| panic!("{name} {number} passed"));
            assert_eq!(error.kind(), ErrorKind::Tampered, "{name} {number}: {error}");
            assert!(error.to_string().contains(name) && !format!("{error:?}").contains("canary"), "{error:?}");
        }
    }
}

/// A workspace in which sops has encrypted `app.yaml`, with that file's text.
fn with_document() -> (Workspace, String) {
    let here = with_keys();
    let stored = encrypt(&here, "app.yaml", "password: canary", "");
    (here, stored)
}

#[tokio::test]
async fn a_wrong_key_is_refused_with_the_recipients() {
    let (here, _) = with_document();
    let with = |keyring: &str| load(File::new(here.path("app.yaml")).keyring(here.path(keyring)));
    refused(with("second.key").await, ErrorKind::WrongKey, &["app.yaml", &here.read("first.pub"), "sops updatekeys"]);
    refused(with("first.pub").await, ErrorKind::WrongKey, &["no secret key"]);
}

#[tokio::test]
async fn a_key_service_is_named_as_unsupported() {
    let (here, stored) = with_document();
    let (values, rest) = stored.split_once("    age:\n").unwrap();
    let rest = &rest[rest.find("    lastmodified").unwrap()..];
    let of_kms = format!("{values}    kms:\n    - {{arn: 'arn:aws:kms:eu-west-1:1:key/k', enc: AQID}}\n{rest}");
    refused(
        open(&here, "a.yaml", of_kms).await,
        ErrorKind::Unsupported,
        &["AWS KMS arn:aws:kms:eu-west-1", "--add-age"],
    );
}

#[tokio::test]
async fn too_many_keys_are_past_the_limits() {
    let (here, stored) = with_document();
    let crowded = stored
        .replace("    age:\n", &format!("    age:\n{}", format!("        - enc: {}\n", "x".repeat(999)).repeat(300)));
    refused(open(&here, "a.yaml", crowded).await, ErrorKind::Limit, &["256 KiB of keys"]);
}

#[tokio::test]
async fn too_many_values_are_past_the_limits() {
    let (here, _) = with_document();
    let small = builder().limits(Limits::default().with_max_values(5));
    refused(
        small.add_source(File::new(here.path("app.yaml")).keyring(here.path("first.key"))).load().await,
        ErrorKind::Limit,
        &[],
    );
}

#[tokio::test]
async fn trusted_signers_find_no_signature() {
    let (here, _) = with_document();
    let signers = PgpDecryptor::from_file(here.path("first.key")).trusted_signers(fixture("rsa.pub"));
    refused(load(File::new(here.path("app.yaml")).decryptor(signers)).await, ErrorKind::Untrusted, &["no signature"]);
}

#[tokio::test]
async fn too_few_groups_are_counted() {
    let (here, _) = with_document();
    let with = |keyring: &str| load(File::new(here.path("app.yaml")).keyring(here.path(keyring)));
    let first = here.read("first.pub");
    let second = here.read("second.pub");
    here.write(".sops.yaml", format!("creation_rules: [{{key_groups: [{{age: [{first}]}}, {{age: [{second}]}}]}}]"));
    here.shell("echo 'password: canary' > app.yaml; sops -e -i app.yaml").ok();
    refused(with("first.key").await, ErrorKind::WrongKey, &["2 of its 2 groups, and 1 opened", &second]);
    assert_eq!(with("two.key").await.unwrap().get::<String>("password").unwrap(), "canary");
}

/// Commands that give gpg a public key, and leave its fingerprint in `$id`.
fn import_key() -> String {
    format!(
        "gpg --import {}; id=$(gpg -k --with-colons | awk -F: '/^fpr/ {{print $10; exit}}')",
        fixture("curve.pub").display()
    )
}

#[tokio::test]
async fn keys_of_openpgp_and_ssh_open_it_alone_and_in_groups() {
    let here = with_keys();
    here.shell("ssh-keygen -q -t ed25519 -N '' -f ssh; echo 'password: canary' | tee pgp.yaml ssh.yaml > both.yaml")
        .ok();
    here.with_gpg(&format!(
        "{}
         sops -e -i --pgp $id pgp.yaml; sops -e -i --age \"$(cat ssh.pub)\" ssh.yaml
         echo \"creation_rules: [{{key_groups: [{{age: [$(cat first.pub)]}}, {{pgp: [$id]}}]}}]\" > .sops.yaml
         sops -e -i both.yaml; cat {} first.key > both.key",
        import_key(),
        fixture("curve.sec").display(),
    ));
    for (name, keyring) in
        [("pgp.yaml", fixture("curve.sec")), ("ssh.yaml", here.path("ssh")), ("both.yaml", here.path("both.key"))]
    {
        let config = load(File::new(here.path(name)).keyring(keyring)).await.unwrap();
        assert_eq!(config.get::<String>("password").unwrap(), "canary", "{name}");
    }
}

#[tokio::test]
async fn a_document_for_openpgp_says_how_to_export_its_key() {
    let here = with_keys();
    here.write("pgp.yaml", "password: canary\n");
    here.with_gpg(&format!("{}; sops -e -i --pgp $id pgp.yaml", import_key()));
    refused(
        load(File::new(here.path("pgp.yaml")).keyring(here.path("first.key"))).await,
        ErrorKind::WrongKey,
        &["gpg --export"],
    );
}

#[test]
fn a_key_that_starts_as_gzip_does_is_still_a_key() {
    let here = Workspace::default();
    let key = [&[0x1f, 0x8b, 8][..], &[7; 29]].concat();
    here.write("key", &key);
    let sealed =
        here.with_gpg(&format!("gpg --armor --encrypt --recipient-file {} < key", fixture("curve.pub").display()));
    let opened =
        PgpDecryptor::from_file(fixture("curve.sec")).decrypt_data_key("k", sealed.as_bytes(), &Limits::default());
    assert_eq!(opened.unwrap()[..], key);
}

/// A YAML file that sops has encrypted, with a merge key, comments in a list, and a second document.
fn elaborate_yaml(here: &Workspace) -> File {
    let text = "base: &base {user: ops, port: 1}\ndb:\n  <<: *base\n  port: 2\nhosts:\n# first\n- a\n# second\n- b\n\
                ---\nspring.config.activate.on-profile: prod\ndb: {port: 3}\n";
    encrypt(here, "app.yaml", text, "");
    File::new(here.path("app.yaml")).keyring(here.path("first.key"))
}

#[tokio::test]
async fn merge_keys_are_read_after_the_mac() {
    let here = with_keys();
    let config = load(elaborate_yaml(&here)).await.unwrap();
    assert_eq!(config.value("db").unwrap().unwrap().revealed().to_string(), r#"{"port":2,"user":"ops"}"#);
}

#[tokio::test]
async fn comments_in_a_list_are_no_items() {
    let here = with_keys();
    let config = load(elaborate_yaml(&here)).await.unwrap();
    assert_eq!(config.get::<Vec<String>>("hosts").unwrap(), ["a", "b"]);
}

#[tokio::test]
async fn a_profile_chooses_among_documents_after_the_mac() {
    let here = with_keys();
    let prod = load(elaborate_yaml(&here).profile("prod")).await.unwrap();
    assert_eq!((prod.get::<u8>("db.port").unwrap(), prod.get::<String>("db.user").unwrap().as_str()), (3, "ops"));
}

#[tokio::test]
async fn a_quoted_dotenv_value_is_secret_if_one_of_its_lines_is() {
    let here = with_keys();
    // sops takes each line of a quoted value for a variable, and here encrypts only the second.
    let stored = encrypt(&here, "app.env", "A_unencrypted=\"x\npin=canary\"\nB_unencrypted=1\n", "");
    let config = open(&here, "app.env", stored.replace("\npin", "\n# not covered\n\npin")).await.unwrap();
    assert_eq!(config.snapshot().root().to_string(), r#"{"A_unencrypted":"<secret>","B_unencrypted":"1"}"#);
    assert_eq!(config.get::<String>("A_unencrypted").unwrap(), "x\npin=canary");
}

#[tokio::test]
async fn ini_sections_and_lists_are_read_after_the_mac() {
    let here = with_keys();
    let stored = encrypt(&here, "app.ini", "[remote \"origin\"]\nurl = x\n[a.b]\nlist[] = 1\n", "");
    let config = open(&here, "app.ini", stored).await.unwrap();
    assert_eq!(
        config.snapshot().root().revealed().to_string(),
        r#"{"remote":{"origin":{"url":"x"}},"a":{"b":{"list":["1"]}}}"#
    );
}

#[tokio::test]
async fn a_whole_file_has_the_format_of_its_name() {
    let here = with_keys();
    let stored = encrypt(&here, "app.toml", "password = 'canary'", "");
    for name in ["app.toml", "app.toml.enc", "app.toml.sops", "app.sops.toml"] {
        let config = open(&here, name, stored.clone()).await.unwrap();
        assert_eq!(config.snapshot().root().to_string(), r#"{"password":"<secret>"}"#);
        refused(load(Document::new(name, stored.clone())).await, ErrorKind::EncryptionMismatch, &["sops"]);
    }
}

#[tokio::test]
async fn a_whole_file_that_is_named_as_json_is_the_value_of_data() {
    let here = with_keys();
    let stored = encrypt(&here, "app.toml", "password = 'canary'", "");
    let config = open(&here, "app.json", stored).await.unwrap();
    assert_eq!(config.get::<String>("data").unwrap(), "password = 'canary'");
}

#[tokio::test]
async fn a_whole_file_whose_name_has_no_format_is_refused() {
    let here = with_keys();
    let stored = encrypt(&here, "app.toml", "password = 'canary'", "");
    refused(open(&here, "app", stored).await, ErrorKind::Parse, &["format is not known"]);
}

#[tokio::test]
async fn a_whole_file_of_json_opens_under_a_further_extension() {
    let here = with_keys();
    let config = open(&here, "app.json.enc", encrypt(&here, "app.bin", r#"{"a": 1}"#, "")).await.unwrap();
    assert_eq!(config.get("a"), Ok(1));
}

#[tokio::test]
async fn a_whole_file_that_does_not_parse_is_not_quoted() {
    let here = with_keys();
    let broken = encrypt(&here, "app.toml", "password = canary", "");
    assert!(!format!("{:?}", refused(open(&here, "app.toml", broken).await, ErrorKind::Parse, &[])).contains("canary"));
}

/// A workspace with a tree in `store`, of one plain leaf and two that sops has encrypted.
fn with_mixed_tree() -> Workspace {
    let here = with_keys();
    here.write("store/app/name", "billing");
    encrypt(&here, "store/app/db.yaml", "password: canary", "");
    encrypt(&here, "store/app/token", "canary\n", "");
    here
}

fn mixed_tree(here: &Workspace) -> Remote {
    Remote::new(Store::new("dir", here.path("store").to_str().unwrap()), "app/")
}

#[tokio::test]
async fn a_tree_that_holds_one_is_refused_without_a_keyring() {
    let here = with_mixed_tree();
    refused(load(mixed_tree(&here)).await, ErrorKind::EncryptionMismatch, &["app/db.yaml", "sops"]);
    refused(load(mixed_tree(&here).leaves_as_text()).await, ErrorKind::EncryptionMismatch, &["sops"]);
}

#[tokio::test]
async fn a_tree_mixes_them_with_plain_leaves_only_by_choice() {
    let here = with_mixed_tree();
    let secure = || mixed_tree(&here).keyring(here.path("first.key"));
    refused(load(secure()).await, ErrorKind::EncryptionMismatch, &["app/name"]);
    let shown = load(secure().allow_plaintext()).await.unwrap().snapshot().root().to_string();
    assert_eq!(shown, r#"{"db":{"password":"<secret>"},"name":"billing","token":"<secret>"}"#);
}

#[tokio::test]
async fn a_tree_is_cached_as_it_is_stored() {
    let here = with_mixed_tree();
    let source = || mixed_tree(&here).keyring(here.path("first.key")).allow_plaintext();
    let cached = || builder().cache_dir(here.path("cache")).add_source(source());
    cached().load().await.unwrap();
    here.shell("! grep -r canary cache; rm -r store").ok();
    assert_eq!(cached().load().await.unwrap().get::<String>("token").unwrap(), "canary");
}

#[tokio::test]
async fn an_encrypted_dotenv_file_beside_the_environment_is_refused() {
    let here = with_keys();
    encrypt(&here, "app.env", "APP_PIN=canary", "");
    refused(
        load(Env::prefixed("APP").dotenv(here.path("app.env"))).await,
        ErrorKind::EncryptionMismatch,
        &["app.env", "sops"],
    );
}

#[tokio::test]
async fn an_encrypted_include_is_refused() {
    let here = with_keys();
    encrypt(&here, "part.json", r#"{"pin": "canary"}"#, "");
    refused(
        load(File::new(here.write("a.conf", "include \"part.json\""))).await,
        ErrorKind::EncryptionMismatch,
        &["sops"],
    );
}

#[tokio::test]
async fn a_document_that_only_holds_one_is_plain() {
    let stored = encrypt(&with_keys(), "part.json", r#"{"pin": "canary"}"#, "");
    let within =
        serde_json::json!({ "file": serde_json::from_str::<serde_json::Value>(&stored).unwrap(), "text": stored });
    load(Document::new("a.json", within.to_string())).await.unwrap();
}

#[tokio::test]
async fn a_document_that_only_has_a_key_of_that_name_is_plain() {
    load(Document::new("a.yaml", "sops: {mac: none, version: 3}")).await.unwrap();
}

#[tokio::test]
async fn a_programs_own_decryptor_or_format_still_gets_the_whole_document() {
    struct Own;
    impl Decryptor for Own {
        fn decrypt(&self, _: &str, stored: &[u8], _: &Limits) -> Result<Plaintext> {
            Ok(format!("size: {}", stored.len()).into_bytes().into())
        }
    }
    impl Format for Own {
        fn name(&self) -> &str {
            "own"
        }
        fn extensions(&self) -> &[&str] {
            &["yaml"]
        }
        fn parse(&self, bytes: &[u8], _: &ParseContext<'_>) -> Result<Value> {
            Ok(keystrata::Map::from_iter([("size", Value::from(bytes.len() as u64))]).into())
        }
    }
    let stored = encrypt(&with_keys(), "app.yaml", "password: canary", "");
    let document = || Document::new("app.yaml", stored.clone());
    for own in [builder().add_source(document().decryptor(Own)), builder().register_format(Own).add_source(document())]
    {
        assert_eq!(own.load().await.unwrap().get::<usize>("size").unwrap(), stored.len());
    }
}

/// Loads the file `name` with the keys that sops would find by these variables.
async fn with_variables(here: &Workspace, name: &str, pairs: &[(&str, &str)]) -> Result<Config> {
    load(File::new(here.path(name)).decryptor(SopsKeys::from_environment(variables(pairs)))).await
}

#[tokio::test]
async fn each_place_where_sops_looks_for_a_key_is_tried() {
    let (here, _) = with_document();
    here.shell("ssh-keygen -q -t ed25519 -N '' -f ssh; mkdir -p a/.config/sops/age b/.ssh").ok();
    here.shell("(echo AGE-PLUGIN-YUBIKEY-1QQ; cat first.key) > a/.config/sops/age/keys.txt; cp ssh b/.ssh/id_ed25519")
        .ok();
    here.shell("SOPS_AGE_KEY_FILE=first.key sops rotate -i --add-age \"$(cat ssh.pub)\" app.yaml").ok();
    let path = |name| here.path(name).display().to_string();
    let places = [
        ("SOPS_AGE_KEY", here.read("first.key")),
        ("SOPS_AGE_KEY_FILE", path("first.key")),
        ("SOPS_AGE_KEY_CMD", format!("/bin/cat '{}'", path("two.key"))),
        ("SOPS_AGE_SSH_PRIVATE_KEY_FILE", path("ssh")),
        ("SOPS_AGE_SSH_PRIVATE_KEY_CMD", format!("/bin/cat {}", path("ssh"))),
        ("XDG_CONFIG_HOME", path("a/.config")),
        ("HOME", path("a")),
        ("HOME", path("b")),
    ];
    for (name, value) in &places {
        let config = with_variables(&here, "app.yaml", &[("SOPS_AGE_KEY_FILE", "/missing.key"), (name, value)]).await;
        assert_eq!(config.unwrap().get::<String>("password").unwrap(), "canary", "{name}");
    }
}

#[tokio::test]
async fn ssh_keys_that_cannot_be_used_are_passed_over() {
    let (here, _) = with_document();
    here.shell("mkdir -p c/.ssh; echo junk > c/.ssh/id_rsa; ssh-keygen -q -t ed25519 -N locked -f c/.ssh/id_ed25519")
        .ok();
    refused(
        with_variables(&here, "app.yaml", &[("HOME", here.path("c").to_str().unwrap())]).await,
        ErrorKind::WrongKey,
        &["age1"],
    );
}

#[tokio::test]
async fn a_missing_key_file_is_named_if_there_is_no_other_key() {
    let (here, _) = with_document();
    refused(
        with_variables(&here, "app.yaml", &[("SOPS_AGE_KEY_FILE", "/missing.key")]).await,
        ErrorKind::Keyring,
        &["/missing.key"],
    );
}

#[tokio::test]
async fn a_variable_that_gives_no_key_is_named_without_its_value() {
    let (here, _) = with_document();
    for (name, value) in [
        ("SOPS_AGE_KEY", "canary"),
        ("SOPS_AGE_KEY_CMD", "/bin/false canary"),
        ("SOPS_AGE_KEY_CMD", "/bin/echo canary"),
    ] {
        let error = refused(with_variables(&here, "app.yaml", &[(name, value)]).await, ErrorKind::Keyring, &[name]);
        assert!(!format!("{error:?}").contains("canary"));
    }
}

/// Loads `app.yaml` with `own.key`, which starts as a copy of the first key.
async fn with_own_key(here: &Workspace) -> Config {
    std::fs::copy(here.path("first.key"), here.path("own.key")).unwrap();
    let keys = SopsKeys::from_environment(variables(&[("SOPS_AGE_KEY_FILE", here.path("own.key").to_str().unwrap())]));
    load(File::new(here.path("app.yaml")).decryptor(keys)).await.unwrap()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_watch_keeps_the_last_good_document() {
    let here = with_keys();
    let stored = encrypt(&here, "app.yaml", "pin: 1", "");
    let config = with_own_key(&here).await;
    let _watch = config.watch();
    here.write("app.yaml", format!("more_unencrypted: 1\n{stored}"));
    becomes(&config, Status::Rejected).await;
    assert!(config.value("more_unencrypted").unwrap().is_none());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_watch_follows_a_new_key() {
    let here = with_keys();
    encrypt(&here, "app.yaml", "pin: 1", "");
    let config = with_own_key(&here).await;
    let _watch = config.watch();
    here.shell("echo 'pin: 2' > new.yaml; sops -e -i --age $(cat second.pub) new.yaml; mv new.yaml app.yaml").ok();
    until("the wrong key", || config.health().to_string().contains("no secret key")).await;
    assert_eq!(config.get::<u8>("pin").unwrap(), 1);
    here.shell("cp two.key own.key").ok();
    until("the new key", || config.get::<u8>("pin") == Ok(2)).await;
}
