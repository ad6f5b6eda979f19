//! Three key holders run random commands with right, stale and wrong keyrings. Who can read a value
//! is found by trying each key on it, and what it holds by a model.

use std::collections::{BTreeMap, BTreeSet};

use keystrata::Limits;
use keystrata::format::Formats;
use keystrata::pgp::{Encryptor, Keyring};
use keystrata::provider::Bytes;
use keystrata_integration_tests::{Kind, Output, Server, Workspace};
use serde_json::{Value as Json, json};

crate::for_stores!([no_change_of_readers_is_unannounced_and_no_value_is_lost] on dir: Dir, etcd: Etcd);

const KEY_OWNERS: [&str; 4] = ["a", "b", "c", "stranger"];
const KEYRINGS: [&[&str]; 6] = [&["a", "b", "c"], &["a", "b"], &["a"], &["b"], &["c", "a"], &["stranger"]];
const KEYS: [&str; 2] = ["t/x.yaml", "t/y.yaml"];

/// A stored value as the holders find it.
#[derive(Clone, Debug, PartialEq)]
struct StoredValue {
    stored: Bytes,
    /// The holders who can decrypt the value. Plain text has none.
    readers: BTreeSet<&'static str>,
    is_signed: bool,
    document: Json,
}

struct Team {
    server: Server,
    here: Workspace,
    keys: BTreeMap<&'static str, Keyring>,
    /// Each document that each key has held.
    past: BTreeMap<&'static str, Vec<Json>>,
}

impl Team {
    async fn inspect(&self, key: &str) -> StoredValue {
        let stored = self.server.client().get(key).await.unwrap().value;
        let opened: BTreeMap<_, _> = self
            .keys
            .iter()
            .filter_map(|(name, keys)| Some((*name, keys.decrypt(&stored, &Limits::default()).ok()?)))
            .collect();
        let text = opened.values().next().map_or(&stored[..], |opened| opened.document());
        let document = serde_json::to_value(Formats::default().parse("yaml", text).unwrap()).unwrap();
        let is_signed =
            opened.values().any(|opened| self.keys.values().any(|signer| opened.verify(key, signer).is_ok()));
        StoredValue { readers: opened.into_keys().collect(), is_signed, document, stored: stored.clone() }
    }

    fn assert_announced(&self, key: &str, actor: &str, before: &StoredValue, after: &StoredValue, output: &Output) {
        // A rollback that signs anew also tells of the earlier revision's readers, under another name.
        let report: Json = serde_json::from_str(&output.stdout).unwrap();
        let notice = report["notices"].as_array().into_iter().flatten().find(|notice| notice["key"] == key);
        for (field, these, those) in [("added", after, before), ("removed", before, after)] {
            let id_of = |name| Encryptor::new(&self.keys[name]).unwrap().recipients()[0].id.clone();
            let changed: BTreeSet<String> = these.readers.difference(&those.readers).map(id_of).collect();
            let named = notice.and_then(|notice| notice[field].as_array()).into_iter().flatten();
            assert_eq!(BTreeSet::from_iter(named.map(|key| key["id"].as_str().unwrap().into())), changed, "{output:?}");
            let told = output.stderr.split_once(&format!("readers {field}: ")).unwrap_or_default().1;
            assert!(changed.iter().all(|id| told.contains(id)), "{output:?}");
        }
        let sees_it_go =
            before.is_signed && !after.is_signed && before.readers.contains(actor) && after.readers.contains(actor);
        assert!(!sees_it_go || output.stderr.contains("signature removed"), "{output:?}");
    }

    async fn step(&mut self, rng: &mut fastrand::Rng, number: u32) -> bool {
        let actor = KEY_OWNERS[rng.usize(..3)];
        let turn = rng.usize(..2);
        let key = KEYS[turn];
        let other = KEYS[1 - turn];
        let before = self.inspect(key).await;
        let neighbour = self.inspect(other).await;
        let mut with_number = before.document.clone();
        with_number["n"] = number.into();
        let (command, wanted) = match rng.usize(..7) {
            0 => (format!("set {key} --value 'k{number}: 1'"), vec![json!({ format!("k{number}"): 1 })]),
            1 => (format!("set {key} --path n --value {number}"), vec![with_number]),
            2 | 3 => (format!("edit {key}"), vec![with_number]),
            4 => (format!("rotate {key}"), vec![before.document.clone()]),
            5 => (format!("copy {other} {key} --overwrite"), vec![neighbour.document.clone()]),
            _ => (format!("rollback {key}"), self.past[key].clone()),
        };
        let right = KEYRINGS.iter().position(|names| BTreeSet::from_iter(names.iter().copied()) == before.readers);
        let keyring = if let Some(right) = right
            && rng.bool()
        {
            right
        } else {
            rng.usize(..KEYRINGS.len() + 2) % KEYRINGS.len()
        };
        let is_guarded = rng.u8(..4) == 0;
        let takes_force = command.starts_with("edit") || command.contains("--path");
        let mut flags = vec![format!("--keyring {keyring}.ring --secret-keyring {actor}.sec -o json")];
        if is_guarded {
            flags.push("--same-readers".to_owned());
        }
        match rng.usize(..6) {
            _ if command.starts_with("copy") => {}
            1 | 2 if takes_force => flags.push("--force".to_owned()),
            3 | 4 => flags.push(format!("--sign-with {actor}.sec")),
            5 => flags.push("--plaintext".to_owned()),
            _ => {}
        }
        self.here
            .write("editor", format!("(grep -v '^.\\?n.\\?:' \"$1\"; echo 'n: {number}') > edited; cp edited \"$1\""));
        let line =
            format!("rm -f edited keystrata-draft-*; EDITOR='sh editor' keystrata {command} {}", flags.join(" "));
        let output = self.here.shell(&line);
        let after = self.inspect(key).await;

        assert_eq!(self.inspect(other).await, neighbour, "{line}");
        if output.code != 0 {
            assert_eq!(after, before, "{line}: {output:?}");
            if self.here.path("edited").exists() {
                let flag = if before.readers.is_empty() { "--file" } else { "--secure-file" };
                let draft = self.here.keystrata(&format!(
                    "show n {flag} keystrata-draft-* --format yaml --reveal --secret-keyring {actor}.sec"
                ));
                assert_eq!(draft.ok(), format!("{number}\n"), "{line}");
            }
            return false;
        }
        assert!(wanted.contains(&after.document), "{line}: {} is not one of {wanted:?}", after.document);
        assert!(!is_guarded || before.readers == after.readers, "{line}");
        self.assert_announced(key, actor, &before, &after, &output);
        if command.starts_with("rotate") && after.stored != before.stored {
            self.assert_recoverable(key, &before.stored, &output).await;
        }
        self.past.get_mut(key).unwrap().push(after.document);
        before.readers != after.readers
    }

    async fn assert_recoverable(&self, key: &str, old: &Bytes, rotation: &Output) {
        let notices = serde_json::from_str::<Json>(&rotation.stdout).unwrap()["notices"].clone();
        match notices.as_array().unwrap().iter().find_map(|notice| notice["file"].as_str()) {
            Some(backup) => assert!(self.here.read(backup).contains(std::str::from_utf8(old).unwrap())),
            None => assert_eq!(self.server.client().history(key, 2).await.unwrap()[1].value, old),
        }
    }
}

/// `TEAM_SEED` and `TEAM_STEPS` choose another run.
async fn no_change_of_readers_is_unannounced_and_no_value_is_lost(kind: Kind) {
    let setting = |name, usual: u32| std::env::var(name).map_or(usual, |text| text.parse().unwrap());
    let server = Server::start(kind).await;
    let mut here = Workspace::default();
    here.point_at(&server);
    here.set("KEYSTRATA_LOG", "off");
    KEY_OWNERS.iter().for_each(|name| here.keygen(name));
    for (index, names) in KEYRINGS.iter().enumerate() {
        here.write(
            &format!("{index}.ring"),
            names.iter().map(|name| here.read(format!("{name}.pub"))).collect::<String>(),
        );
    }
    KEYS.iter().for_each(|key| here.store(&format!("{key} --keyring 0.ring"), "start: 1\n"));
    let keys = KEY_OWNERS.map(|name| (name, Keyring::from_file(here.path(&format!("{name}.sec"))).unwrap())).into();
    let mut team = Team { server, here, keys, past: KEYS.map(|key| (key, vec![json!({ "start": 1 })])).into() };
    let mut rng = fastrand::Rng::with_seed(setting("TEAM_SEED", 1).into());
    let steps = setting("TEAM_STEPS", 200);
    let mut changes = 0;
    for number in 0..steps {
        changes += u32::from(team.step(&mut rng, number).await);
    }
    assert!(changes > steps / 20, "only {changes} commands changed the readers");
}
