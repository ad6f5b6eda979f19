//! A secret appears only where it is asked for.

use keystrata::source::{Interpolation, Remote};
use keystrata::store::{Auth, Store};
use keystrata::{Error, ErrorKind, Scope};
use keystrata_test_support::{Workspace, builder, layered, memory, remote, until, variables};
use serde::Deserialize;

#[tokio::test]
async fn no_debug_output_or_error_holds_a_secret() {
    #[derive(Debug, Deserialize)]
    enum Mode {
        Fast,
    }
    let here = Workspace::with_keys();
    let store = memory(&[]);
    store.set("a.yaml", here.encrypt("{pass: canary, list: [canary], pin: 7654321, copy: 'x${pass}'}"));
    let guarded =
        Remote::new(Store::new("consul", "user:canary@127.0.0.1:1").auth(Auth::token("canary")), "k").optional();
    let sources = builder()
        .add_source(remote(&store, "a.yaml").keyring(here.path(".secring.gpg")).interpolate(Interpolation::new()))
        .add_source(guarded);
    let mut said = format!("{sources:?}");
    let config = sources.load().await.unwrap();
    let mut changes = config.subscribe("");
    config.set("pass", "canary-two").unwrap();
    let snapshot = config.snapshot();
    let explained = config.explain("pass").unwrap();
    said += &format!(
        "{config:?} {snapshot:?} {explained} {explained:?} {:?} {:?} {}",
        changes.try_recv().unwrap(),
        config.health(),
        config.dump()
    );
    said += &format!(
        "{} {:?} {:?}",
        snapshot.root(),
        config.live::<String>("pass").unwrap(),
        snapshot.value("pass").unwrap().unwrap().view()
    );
    let errors = [
        config.get::<u8>("pass").err(),
        config.get::<u8>("pin").err(),
        config.get::<Mode>("pass").err(),
        config.get::<Vec<bool>>("list").err(),
        config.get::<char>("copy").err(),
        config.get::<keystrata::types::Regex>("list").err(),
        config.get::<keystrata::types::Url>("pass").err(),
        config.set("other", snapshot.root()).err(),
        Store::new("etcd", "http://user:can/ary@host").client().err(),
        Store::new("nats", "nats://user:canary,more@host").client().err(),
    ];
    said += &format!("{:?}", errors.map(Option::unwrap));
    for (name, broken) in [
        ("b.json", "{\"a\": canary}"),
        ("b.toml", "a = canary"),
        ("b.yaml", "a: *canary"),
        ("b.xml", "<a></canary>"),
        ("b.yaml", "canary: 1\ncanary: 2"),
    ] {
        store.set(name, here.encrypt(broken));
        said += &format!(
            "{:?}",
            builder().add_source(remote(&store, name).keyring(here.path(".secring.gpg"))).load().await.unwrap_err()
        );
    }
    assert!(!said.contains("canary") && !said.contains("7654321") && !said.contains("can/ary"), "{said}");
}

/// All that `work` logs on this thread.
pub(crate) fn logged(work: impl FnOnce()) -> String {
    let here = Workspace::default();
    let log = std::sync::Arc::new(std::fs::File::create(here.path("log")).unwrap());
    // With only one subscriber, another test's thread could decide for good that an event has no reader.
    let _second = tracing::Dispatch::new(tracing::subscriber::NoSubscriber::default());
    let subscriber = tracing_subscriber::fmt().with_max_level(tracing::Level::TRACE).with_writer(log).finish();
    tracing::subscriber::with_default(subscriber, work);
    here.read("log")
}

#[test]
fn reads_and_writes_are_logged_without_values() {
    let here = Workspace::default();
    let log = logged(|| {
        let sources = builder().environment(variables(&[("APP_DB_HOST", "canary")])).add_env("APP");
        let config = sources.load_blocking().unwrap();
        config.write(here.path("a.yaml"), &Scope::Merged).unwrap();
        config.set("a.b", "canary").unwrap();
        config.get::<String>("a.b").unwrap();
    });
    assert!(log.contains("keystrata::write") && log.contains("keystrata::read") && !log.contains("canary"), "{log}");
}

#[test]
fn an_old_name_is_warned_of_once() {
    let log = logged(|| {
        let config = layered(&["old: 1"]).alias("old", "new").load_blocking().unwrap();
        config.set("a.b", 1).unwrap();
    });
    assert_eq!(log.matches("`old` in 0.yaml line 1 is deprecated; use `new`").count(), 1);
}

#[test]
fn a_variable_that_is_written_as_one_key_is_warned_of() {
    let here = Workspace::default();
    let log = logged(|| {
        let sources = builder().environment(variables(&[("APP_DB_HOST", "db"), ("APP_LOG__MAX_AGE", "1")]));
        sources.add_env("APP").load_blocking().unwrap().write(here.path("a.yaml"), &Scope::Merged).unwrap();
    });
    assert!(log.contains("APP_DB_HOST is written as the one key `db_host`") && !log.contains("MAX_AGE"), "{log}");
}

#[test]
fn an_unquoted_password_is_not_quoted_as_a_tag() {
    for document in ["password: !canary", "password: !canary horse"] {
        let error = layered(&[document]).load_blocking().unwrap_err().to_string();
        assert!(error.contains("quote the value") && !error.contains("canary"), "{error}");
    }
}

#[test]
fn no_parser_quotes_a_password_that_breaks_its_syntax() {
    let documents = [
        ("json", "{\"password\": PASSWORD}"),
        ("json5", "{password: PASSWORD}"),
        ("yaml", "password: PASSWORD\nnext: 1"),
        ("toml", "password = PASSWORD\nnext = 1"),
        ("hcl", "password = PASSWORD\nnext = 1"),
        ("hocon", "password = PASSWORD\nnext = 1"),
        ("ini", "password = PASSWORD\nnext = 1"),
        ("env", "PASS=PASSWORD\nNEXT=1"),
        ("properties", "password=PASSWORD\nnext=1"),
        ("xml", "<a><password>PASSWORD</password></a>"),
        ("xml", "<a password=PASSWORD/>"),
        ("plist", "<plist><dict><key>password</key><string>PASSWORD</string></dict></plist>"),
    ];
    let signs = ["", "\\u", "!!", "</", "<!", "&#", "<<"].map(String::from).into_iter();
    let signs: Vec<String> = signs.chain("!\"#$%&'()*+,:;<=>?@[\\]`{|} \n".chars().map(String::from)).collect();
    let mut quoted = std::collections::BTreeMap::new();
    for (format, document) in documents {
        for (before, after) in signs.iter().flat_map(|before| signs.iter().map(move |after| (before, after))) {
            for password in [format!("{before}canary{after}"), format!("\"x{before}canary{after}\"")] {
                let text = document.replace("PASSWORD", &password);
                let source = keystrata::source::Document::new(&format!("a.{format}"), text);
                let said = builder().add_source(source).load_blocking().err().map(|error| format!("{error} {error:?}"));
                if let Some(said) = said.filter(|said| said.contains("canary")) {
                    quoted
                        .entry((format, said.chars().filter(|c| c.is_alphabetic()).take(32).collect::<String>()))
                        .or_insert((password, said));
                }
            }
        }
    }
    assert!(quoted.is_empty(), "{quoted:#?}");
}

#[test]
fn a_secret_under_a_misspelled_key_is_masked() {
    let config =
        layered(&["a: {apiKey: canary}", "a: {api-key: canary}"]).mark_secret("a.api_key").load_blocking().unwrap();
    assert!(!config.dump().contains("canary"), "{}", config.dump());
}

#[test]
fn the_original_of_a_secret_is_masked_wherever_the_reference_stands() {
    let document = "{v: canary, w: {pass: canary, user: u}, within: {deep: ['${v}']}, above: '${w}'}";
    let source = keystrata::source::Document::new("a.yaml", document).interpolate(Interpolation::new());
    let config = builder().add_source(source).mark_secret("within").mark_secret("above.pass").load_blocking().unwrap();
    let shown = config.dump() + &config.snapshot().root().to_string();
    assert!(!shown.contains("canary") && shown.contains("w.user = \"u\""), "{shown}");
}

/// What a validator's `message` comes to when `pass` is this `secret`.
fn reported(secret: &str, message: fn(&str) -> String) -> String {
    let sources = layered(&[&format!("{{pass: {secret}, on: true}}")]).mark_secret("pass").mark_secret("on");
    let check = sources.validate_as("pass", move |pass: &String, report| report.add("", message(pass)));
    check.load_blocking().unwrap_err().problems()[0].message.clone()
}

const OWN_WORDS: &str = "expected a password of at least 12 letters, if it is true";
const WITHHELD: &str = "the reason is withheld, since it may quote a secret";

#[test]
fn a_secret_that_is_a_word_of_a_message_is_not_given_away() {
    for secret in ["password", "pass", "a", "12", "at least"] {
        assert_eq!(reported(secret, |_| OWN_WORDS.to_owned()), WITHHELD, "{secret}");
        assert_eq!(reported(secret, |pass| format!("the password {pass} is short")), WITHHELD, "{secret}");
    }
}

#[test]
fn a_quoted_word_that_is_the_secret_of_another_key_is_not_given_away() {
    let sources = layered(&["{pass: debug, level: loud}"]).mark_secret("pass");
    let check = sources.validate(|_, report| report.add("level", "expected 'debug' or 'info'"));
    assert_eq!(check.load_blocking().unwrap_err().problems()[0].message, WITHHELD);
}

#[test]
fn a_message_without_the_secret_is_shown_whole() {
    assert_eq!(reported("other", |_| OWN_WORDS.to_owned()), OWN_WORDS);
}

#[test]
fn a_secret_that_is_no_plain_word_is_masked_in_its_message() {
    assert_eq!(reported("hunter2", |pass| format!("the password {pass} is short")), "the password <secret> is short");
}

#[test]
fn a_plain_word_is_masked_where_a_url_has_its_password() {
    assert_eq!(reported("other", |pass| format!("db://me:{pass}@host is down")), "db://me:<secret>@host is down");
}

#[test]
fn a_validator_sees_only_the_secret_that_was_written() {
    let seen = std::sync::Arc::new(std::sync::Mutex::new(Vec::new()));
    let calls = seen.clone();
    let weak = layered(&["pass: weak"]).mark_secret("pass").validate_as("pass", move |pass: &String, report| {
        calls.lock().unwrap().push(pass.clone());
        report.add("", "it is too weak");
    });
    assert!(weak.load_blocking().unwrap_err().problems()[0].message.contains("withheld"));
    assert_eq!(*seen.lock().unwrap(), ["weak"]);
}

#[test]
fn the_password_within_a_secret_url_is_masked_by_itself() {
    let message = reported("'db://me:Xk29fj3@host/db'", |_| "cannot reach db://me:Xk29fj3@host:5432".to_owned());
    assert_eq!(message, "cannot reach db://me:<secret>@host:5432");
}

#[test]
fn a_secret_number_is_masked_in_decimal_too() {
    assert_eq!(reported("'0x1F2E3D'", |_| "2043453 is no prime".to_owned()), "<secret> is no prime");
}

const PASSWORD: &str = "Xk29 f?j3>~@é/pQ7";

/// What a validator's message about another key comes to, where `pass` is this `secret`.
fn reported_elsewhere(secret: &str, message: &str) -> String {
    let message = message.to_owned();
    let sources = builder().set_default("pass", secret).set_default("host", "db").mark_secret("pass");
    let check = sources.validate(move |_, report| report.add("host", message.clone()));
    check.load_blocking().unwrap_err().problems()[0].message.clone()
}

#[test]
fn an_encoded_secret_is_masked() {
    // Python made these of the password: base64 by itself and after user names, base32, hexadecimal, percent-encoding,
    // one encoding within another, and base64 of its start.
    let forms = [
        "WGsyOSBmP2ozPn5Aw6kvcFE3",
        "WGsyOSBmP2ozPn5Aw6kvcFE3",
        "bWU6WGsyOSBmP2ozPn5Aw6kvcFE3",
        "YXBwOlhrMjkgZj9qMz5+QMOpL3BRNw==",
        "dXNlcjpYazI5IGY/ajM+fkDDqS9wUTcK",
        "LBVTEOJAMY7WUMZ6PZAMHKJPOBITO===",
        "586b323920663f6a333e7e40c3a92f705137",
        "586B323920663F6A333E7E40C3A92F705137",
        "58:6b:32:39:20:66:3f:6a:33:3e:7e:40:c3:a9:2f:70:51:37",
        "Xk29%20f%3Fj3%3E~%40%C3%A9/pQ7",
        "Xk29%20f%3Fj3%3E~%40%C3%A9%2FpQ7",
        "Xk29+f%3Fj3%3E~%40%C3%A9%2FpQ7",
        "WGsyOSBmP2ozPn5Aw6kvcFE3",
        "V0dzeU9TQm1QMm96UG41QXc2a3ZjRkUz",
        "WGsyOSBmP2oz",
    ];
    for form in forms {
        let message = reported_elsewhere(PASSWORD, &format!("the server refused {form} twice"));
        assert_eq!(message.replace('=', ""), "the server refused <secret> twice", "{form}");
    }
}

#[test]
fn base64_that_touches_other_text_is_masked_with_it() {
    for before in ["", "a", "/a", "v1/", "key-"] {
        let message = reported_elsewhere(PASSWORD, &format!("no {before}WGsyOSBmP2ozPn5Aw6kvcFE3/login here"));
        assert_eq!(message, "no <secret> here", "{before}");
    }
}

#[test]
fn a_secret_that_is_listed_as_bytes_is_masked() {
    let bytes = PASSWORD.as_bytes();
    for list in [format!("{bytes:?}"), format!("{bytes:#?}"), format!("{bytes:x?}"), format!("{bytes:#04X?}")] {
        assert_eq!(reported_elsewhere(PASSWORD, &format!("bad key {list}")), "bad key [<secret>]", "{list}");
    }
}

#[test]
fn an_escaped_secret_is_masked() {
    let secret = "a'b\"c\u{1}é9";
    let forms = [
        format!("{secret:?}"),
        serde_json::to_string(secret).unwrap(),
        format!("\"{}\"", secret.escape_default()),
        format!("\"{}\"", secret.as_bytes().escape_ascii()),
    ];
    for form in forms {
        assert_eq!(reported_elsewhere(secret, &format!("bad key {form}")), "bad key \"<secret>\"", "{form}");
    }
}

#[test]
fn a_secret_in_another_case_is_masked() {
    for form in [PASSWORD.to_lowercase(), PASSWORD.to_uppercase()] {
        assert_eq!(reported_elsewhere(PASSWORD, &format!("bad key {form}")), "bad key <secret>");
    }
}

#[test]
fn a_shortened_secret_is_masked() {
    let token = "tok_4f9Qm2Zr8Lw1Vb6Ne3Hs";
    for part in [&token[..8], &token[7..19], &token[18..]] {
        assert_eq!(reported_elsewhere(token, &format!("bad token ...{part}...")), "bad token ...<secret>...", "{part}");
    }
}

#[test]
fn a_word_of_a_message_that_a_secret_begins_with_is_not_given_away() {
    assert_eq!(reported_elsewhere("Password123", "the server said InvalidPassword"), WITHHELD);
}

#[test]
fn a_secret_that_is_stored_encoded_is_masked_when_decoded() {
    let cases = [
        ("bWU6WGsyOWZqMw==", "bad login me:Xk29fj3", "bad login <secret>"),
        ("db://me:p%40ss%2F1@host", "bad password p@ss/1", "bad password <secret>"),
        ("//4BAgMEBQY=", "bad key [255, 254, 1, 2, 3, 4, 5, 6]", "bad key [<secret>]"),
        ("//4BAgMEBQY=", "bad key fffe010203040506", "bad key <secret>"),
    ];
    for (secret, message, masked) in cases {
        assert_eq!(reported_elsewhere(secret, message), masked, "{secret}");
    }
}

#[test]
fn a_short_secret_is_masked_when_it_is_the_subject_and_encoded() {
    assert_eq!(reported("'x7?'", |_| "eDc/ is too short".to_owned()), "<secret> is too short");
}

#[test]
fn codes_and_addresses_that_hold_no_secret_are_shown() {
    let message = "connection to postgres at db.internal:5432: BadCertificate [1, 2] sha256:9f86d081 dXNlcjE= 50%25";
    for secret in [PASSWORD, "postgres://me:Xk29fj3@db.internal/app", "connection12"] {
        assert_eq!(reported_elsewhere(secret, message), message, "{secret}");
    }
}

#[tokio::test]
async fn a_resource_that_quotes_its_encoded_login_has_it_masked() {
    let config = builder().set_default("pass", PASSWORD).mark_secret("pass").load().await.unwrap();
    let connect = |_| async { Err::<(), _>("401 for Authorization: Basic bWU6WGsyOSBmP2ozPn5Aw6kvcFE3") };
    let error = config.live::<String>("pass").unwrap().resource(connect).await.unwrap_err();
    assert!(error.to_string().ends_with("401 for Authorization: Basic <secret>"), "{error}");
}

#[test]
fn a_secret_is_masked_however_its_signs_are_escaped() {
    let cases = [
        (r#"aB3"xY7\kQ"#, r#"aB3\\\"xY7\\\\kQ"#),
        ("aB3&xY7<kQ2", r"aB3\u0026xY7\u003ckQ2"),
        ("aB3'xY7kQ", "aB3''xY7kQ"),
        ("aB3&xY7'kQ2<mN", "aB3&amp;xY7&#39;kQ2&lt;mN"),
        ("Tr0ub4dor&3 x/'@z", r"Tr0ub4dor&3 x/'\''@z"),
        ("4111111111111111", "4111 1111 1111 1111"),
        ("hunter2", "h', 'u', 'n', 't', 'e', 'r', '2"),
    ];
    for (secret, form) in cases {
        assert_eq!(reported_elsewhere(secret, &format!("near '{form}' here")), "near '<secret>' here", "{form}");
    }
}

#[test]
fn a_shortened_password_with_signs_is_masked() {
    for (secret, part) in [("aB3!xY7#kQ2$mN8%pL", "aB3!xY7#kQ2$mN8%"), ("пароль-Größe9!", "röße9!")] {
        assert_eq!(reported_elsewhere(secret, &format!("bad password {part}...")), "bad password <secret>...");
    }
}

#[test]
fn a_message_with_most_of_a_passphrase_is_withheld() {
    for secret in ["qzkxwpvmtrhgbnsdlfjc", "correct-horse-battery-staple"] {
        assert_eq!(reported_elsewhere(secret, &format!("bad password {}...", &secret[..16])), WITHHELD);
    }
}

#[test]
fn a_password_within_a_longer_secret_is_masked_by_itself() {
    let secrets = [
        "host=db user=app password=Zq8xK2mP dbname=x",
        "Server=db;User Id=app;Password=Zq8xK2mP;Encrypt=true",
        r#"{"user":"app","password":"Zq8xK2mP","x":1}"#,
        "https://api.example.com/v1?key=Zq8xK2mP&v=2",
        "https://me:other1@api.example.com/v1?key=Zq8xK2mP&v=2",
    ];
    for secret in secrets {
        assert_eq!(reported_elsewhere(secret, "it refused Zq8xK2mP twice"), "it refused <secret> twice", "{secret}");
    }
}

#[test]
fn base64_of_a_secret_in_utf16_is_masked() {
    assert_eq!(reported_elsewhere("hunter2", "bad aAB1AG4AdABlAHIAMgA= sent"), "bad <secret>= sent");
}

#[test]
fn a_hex_dump_of_a_secret_is_masked() {
    for dump in ["68 75 6e 74 65 72 32", "6875 6e74 6572 32", "68-75-6E-74-65-72-32"] {
        assert_eq!(reported_elsewhere("hunter2", &format!("bad {dump} sent")), "bad <secret> sent", "{dump}");
    }
}

#[test]
fn the_server_of_a_secret_url_may_be_named() {
    let message = "postgres16 at db1.internal:5432 is down";
    assert_eq!(reported_elsewhere("postgres://app:Yy7tR3eW@db1.internal:5432/orders", message), message);
}

/// What `add_error` makes of an error that a validator has built with this `message`, where `pass` is this `secret`.
fn reported_as_error(secret: &str, message: &'static str) -> String {
    let sources = builder().set_default("pass", secret).mark_secret("pass");
    let error = Error::new(ErrorKind::Invalid, message).at_key("pass");
    let check = sources.validate(move |_, report| report.add_error(&error));
    check.load_blocking().unwrap_err().problems()[0].message.clone()
}

#[test]
fn an_error_that_a_validator_has_built_is_masked() {
    assert_eq!(reported_as_error("hunter2", "bad token hunter2"), "bad token <secret>");
    assert_eq!(reported_as_error("canary", "invalid type: string \"canary\""), "invalid type: string \"<secret>\"");
}

#[test]
fn a_secret_that_a_validator_makes_a_path_of_is_masked() {
    let sources = layered(&["pass: hunter2"]).mark_secret("pass").add_env("APP");
    let check = sources.validate(|_, report| report.within("hunter2").add("owner", "it is unknown"));
    let error = check.load_blocking().unwrap_err();
    let said = format!("{error} {error:?}");
    assert!(said.contains("<secret>") && !said.to_lowercase().contains("hunter2"), "{said}");
}

#[test]
fn a_key_that_a_secret_names_is_shown_if_the_configuration_has_it() {
    let sources = layered(&["{active: eu1x, eu1x: {port: 0}}"]).mark_secret("active");
    let check = sources.validate(|_, report| report.add("eu1x.port", "expected a port"));
    assert_eq!(check.load_blocking().unwrap_err().problems()[0].key, "eu1x.port");
}

#[test]
fn an_error_keeps_its_own_words() {
    assert_eq!(reported_as_error("number", "expected a number"), "expected a number");
}

#[test]
fn a_validator_that_quotes_the_replaced_secret_has_it_masked() {
    let sources = layered(&["pass: old7Token"]).mark_secret("pass").validate_as("pass", |pass: &String, report| {
        if pass != "old7Token" {
            report.add("", format!("cannot swap old7Token for {pass}"));
        }
    });
    let error = sources.load_blocking().unwrap().set("pass", "new8Key").unwrap_err();
    assert_eq!(error.problems()[0].message, "cannot swap <secret> for <secret>");
}

#[tokio::test]
async fn a_build_that_quotes_the_secret_in_use_has_it_masked_after_several_changes() {
    let config = layered(&["pass: old7Token"]).mark_secret("pass").load().await.unwrap();
    let connect = |pass: std::sync::Arc<String>| async move {
        if *pass == "old7Token" { Ok(()) } else { Err(format!("cannot swap old7Token for {pass} of {}", pass.len())) }
    };
    let _pool = config.live::<String>("pass").unwrap().resource(connect).await.unwrap();
    for pass in ["new8Key", "other9Key"] {
        config.set("pass", pass).unwrap();
        let failure = format!("cannot swap <secret> for <secret> of {}", pass.len());
        until("the masked failure", || config.health().to_string().ends_with(&failure)).await;
    }
}

proptest::proptest! {
    #![proptest_config(crate::model::seeded())]

    #[test]
    fn no_end_of_a_secret_is_shown_whatever_stands_around_it(
        signs in "[ -~é€\\n]{0,12}",
        before in "[ -~é€\\n]{0,12}",
        after in "[ -~é€\\n]{0,12}",
    ) {
        let secret = format!("tok{signs}q7Zx9Kw2");
        let message = reported_elsewhere(&secret, &format!("{before}{signs}q7Zx9Kw2{after}"));
        proptest::prop_assert!(!message.contains("q7Z") && !message.contains("Kw2"), "{}", message);
    }
}
