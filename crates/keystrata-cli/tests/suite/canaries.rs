//! A secret that is given in the wrong place on the command line appears in no output.

use keystrata_integration_tests::{Kind, Server, Workspace};

/// What each command needs besides the flag that is tried.
const COMMANDS: [&str; 20] = [
    "init",
    "keygen --user-id u",
    "keys list",
    "keys revoke nobody",
    "set a.yaml a.yaml",
    "get a.yaml",
    "list a.yaml",
    "delete a.yaml --path absent",
    "inspect a.yaml",
    "show --secure-remote a.yaml",
    "explain a --secure-remote a.yaml",
    "validate --secure-remote a.yaml",
    "watch --secure-remote absent",
    "render --secure-remote a.yaml --template a.yaml:out --dry-run",
    "edit a.yaml",
    "diff a.yaml a.yaml",
    "history a.yaml",
    "rollback a.yaml",
    "rotate a.yaml",
    "copy a.yaml b.yaml",
];

/// These take any word for a name, which an error must give. A key's text is refused there too.
const NAMES: [&str; 18] = [
    "--endpoint",
    "--to-endpoint",
    "--bucket",
    "--path",
    "--remote",
    "--secure-remote",
    "--search",
    "--search-path",
    "--profile",
    "--optional-file",
    "--user-id",
    "--context",
    "--cache-dir",
    "--backup-dir",
    "--delimiter",
    "--env-prefix",
    "--user",
    "--tls-server-name",
];

fn flags_with_values(here: &Workspace, command: &str) -> Vec<String> {
    let name: Vec<&str> = command.split(' ').take(1 + usize::from(command.starts_with("keys "))).collect();
    let help = here.keystrata(&format!("{} --help", name.join(" "))).ok();
    let flag = |line: &str| {
        let (flag, rest) = line.trim_start().trim_start_matches("-o, ").split_once(' ')?;
        if flag.starts_with("--") && rest.starts_with('<') { Some(flag.to_owned()) } else { None }
    };
    help.lines().filter_map(flag).collect()
}

#[tokio::test]
async fn no_output_has_a_secret_from_a_wrong_place() {
    let server = Server::start(Kind::Dir).await;
    let mut here = Workspace::on(&server);
    here.set("EDITOR", "true");
    here.set("KEYSTRATA_LOG", "trace");
    here.write("a.yaml", "a: 1");
    here.store("a.yaml", "a: 1");
    here.write("key", "-----BEGIN PGP PRIVATE KEY BLOCK-----\n\nxYYEcanary\n-----END PGP PRIVATE KEY BLOCK-----\n");
    let mut lines = Vec::new();
    let mut seen = std::collections::BTreeSet::new();
    for command in COMMANDS.into_iter().chain(["exec --secure-remote a.yaml"]) {
        let end = if command.starts_with("exec") { "-- true" } else { "" };
        let mut places = vec!["x Zq9/canary+w".to_owned(), "$(cat key)".to_owned(), "--password=Zq9canary".to_owned()];
        for flag in flags_with_values(&here, command) {
            // The flags that all commands share are tried in full with those that use the most of them.
            if !seen.insert(flag.clone())
                && !["set", "show"].iter().any(|name| command.starts_with(name))
                && !flag.contains("ring")
            {
                continue;
            }
            if flag == "--value" {
                continue;
            }
            places.push(format!("{flag}=\"$(cat key)\""));
            let makes_it = command.starts_with("keygen") && flag.ends_with("keyring");
            if !NAMES.contains(&&*flag) && !makes_it {
                places.push(format!("{flag} Zq9/canary+w"));
            }
        }
        lines.extend(places.iter().map(|place| format!("keystrata {command} {place} {end}")));
    }
    let others = [
        "Zq9canary",
        "list/canary==",
        "get a --param Zq9canary==",
        "set a.yaml --path a postgres://u:canary@db.example.com",
        "diff a.yaml Zq9canary.v2",
        "set a.yaml Zq9canary",
        "set a.yaml --path a Zq9canary",
        "get \"$(cat key)\"",
        "diff a.yaml Zq9canary",
        "keys revoke Zq9canary",
    ];
    lines.extend(others.map(|line| format!("keystrata {line}")));
    for kind in ["etcd", "consul", "nats", "firestore", "vault"] {
        for flag in
            ["--token-file", "--creds", "--nkey", "--user u --password-file", "--tls-cert a.yaml --tls-key", "--tls-ca"]
        {
            lines.push(format!(
                "keystrata get a/b --backend {kind} --endpoint {} {flag} Zq9canary",
                if kind == "firestore" { "p --param emulator=127.0.0.1:1" } else { "127.0.0.1:1" }
            ));
        }
    }
    for name in ["KEYRING", "SECRET_KEYRING", "TRUSTED_SIGNERS", "SIGN_WITH", "SAME_READERS", "BACKEND", "CONTEXT"] {
        lines.extend(
            ["Zq9canary", "\"$(cat key)\""]
                .map(|text| format!("KEYSTRATA_{name}={text} keystrata set a.yaml --path a --value 2")),
        );
    }
    assert!(lines.len() > 300, "{}", lines.len());
    let said = |line: &&String| {
        let output =
            here.shell(&format!("trap 'cat .keystrata.toml 2>/dev/null; rm -f .keystrata.toml' EXIT; set +e; {line}"));
        (output.stdout + &output.stderr).contains("canary")
    };
    assert_eq!(lines.iter().filter(said).collect::<Vec<_>>(), [""; 0]);
}

#[test]
fn the_commands_own_wording_is_never_taken_for_a_secret() {
    let here = Workspace::with_keys();
    let said = |password: &str| {
        here.write("a.yaml", here.encrypt(format!("{{path: x, pass: {password}}}")));
        here.keystrata("exec --secure-file a.yaml -- true").fails(1, "--allow-env")
    };
    let plain = said("unrelated");
    for word in plain.split(|letter: char| !letter.is_alphabetic()).filter(|word| word.len() > 3) {
        assert_eq!(said(word), plain);
    }
}
