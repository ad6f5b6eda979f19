//! Finding and following files.

use std::fs;
use std::io::Write;
use std::os::unix::fs::symlink;

use keystrata::source::{File, Remote, Search, SearchArea};
use keystrata::store::Store;
use keystrata::{Config, ErrorKind, Status, WatchHandle};
use keystrata_test_support::{DEADLINE, Workspace, becomes, builder, reaches, refused, soon, tree, until, variables};
use serde_json::json;

fn load(file: File) -> keystrata::Result<Config> {
    builder().add_source(file).load_blocking()
}

/// A workspace whose folder `d` has documents, profiles, a subfolder and files that must not be read.
fn with_folder() -> Workspace {
    let here = Workspace::default();
    let files = [
        ("d/20.toml", "a = 20"),
        ("d/10.yaml", "{a: 10, b: 10, c: 10}"),
        ("d/10.prod.yaml", "b: prod"),
        ("d/10.test.yaml", "b: test"),
        ("d/30/x.json", "{\"c\": 30}"),
        ("d/README", "?"),
        ("d/.hidden.yaml", "["),
        ("d/20.toml~", "["),
    ];
    files.iter().for_each(|(name, text)| drop(here.write(name, text)));
    here
}

#[test]
fn a_folder_merges_its_documents_in_the_order_of_their_names() {
    let here = with_folder();
    assert_eq!(
        tree(&load(File::folder(here.path("d")).profile("prod")).unwrap()),
        json!({ "a": 20, "b": "prod", "c": 10 })
    );
}

#[test]
fn a_recursive_folder_reads_its_subfolders() {
    let here = with_folder();
    assert_eq!(load(File::folder_recursive(here.path("d"))).unwrap().get("c"), Ok(30));
}

#[test]
fn a_file_is_overlaid_by_those_of_its_profiles_that_exist() {
    let here = with_folder();
    let overlaid = load(File::new(here.path("d/10.yaml")).profile("none").profile("test")).unwrap();
    assert_eq!(overlaid.files_used(), [here.path("d/10.yaml"), here.path("d/10.test.yaml")]);
}

#[test]
fn only_an_optional_file_may_be_missing() {
    let here = Workspace::default();
    assert_eq!(tree(&load(File::new(here.path("none.yaml")).optional()).unwrap()), json!({}));
    refused(load(File::new(here.path("none.yaml"))), ErrorKind::NotFound, &["none.yaml", "optional"]);
}

#[test]
fn an_optional_file_that_exists_must_parse() {
    let here = with_folder();
    refused(load(File::new(here.path("d/.hidden.yaml")).optional()), ErrorKind::Parse, &[".hidden.yaml:"]);
}

const XDG_FILE: &str = "home/.config/keystrata-test/keystrata-test.YML";

fn search() -> Search {
    Search::new("keystrata-test").path("~/own").path("$UNSET/x").path("${HOME}/second").without(SearchArea::Working)
}

/// Loads `file` with the workspace's folder `home` as the home folder.
fn load_at_home(here: &Workspace, file: File) -> keystrata::Result<Config> {
    let home = here.path("home").display().to_string();
    builder().environment(variables(&[("HOME", &home)])).add_source(file).load_blocking()
}

#[test]
fn a_search_that_finds_nothing_reports_what_it_tried() {
    let tried = [
        "home/own/keystrata-test.*",
        "$UNSET/x (a variable is not set)",
        "home/second/",
        "home/.config/keystrata-test/",
        "/etc/xdg/keystrata-test/",
        "/etc/keystrata-test/",
    ];
    refused(load_at_home(&Workspace::default(), File::search(search())), ErrorKind::NotFound, &tried);
}

#[test]
fn a_search_reports_the_file_that_it_used() {
    let here = Workspace::default();
    let xdg = here.write(XDG_FILE, "a: 1");
    assert_eq!(load_at_home(&here, File::search(search())).unwrap().files_used(), [xdg]);
}

#[test]
fn a_search_can_leave_an_area_out() {
    let here = Workspace::default();
    here.write(XDG_FILE, "a: 1");
    refused(load_at_home(&here, File::search(search().without(SearchArea::Xdg))), ErrorKind::NotFound, &[]);
}

#[test]
fn two_files_in_the_first_place_are_ambiguous_unless_a_format_is_given() {
    let here = Workspace::default();
    here.write(XDG_FILE, "a: 1");
    let toml = here.write("home/own/keystrata-test.toml", "a = 2");
    here.write("home/own/keystrata-test.json", "{}");
    refused(load_at_home(&here, File::search(search())), ErrorKind::Ambiguous, &[".toml", ".json"]);
    assert_eq!(load_at_home(&here, File::search(search()).format("toml")).unwrap().files_used(), [toml]);
}

#[test]
fn a_finder_of_ones_own_may_name_files_that_do_not_exist() {
    let here = Workspace::default();
    let file = here.write(XDG_FILE, "a: 1");
    assert_eq!(load(File::found_by(move || Ok(vec!["/no/such.yaml".into(), file.clone()]))).unwrap().get("a"), Ok(1));
}

#[test]
fn an_encrypted_file_is_read_in_each_form() {
    let here = Workspace::with_keys();
    here.write("app.yaml", here.encrypt("pass: hunter2"));
    here.shell("base64 -d app.yaml > app.yaml.gpg").ok();
    for name in ["app.yaml", "app.yaml.gpg"] {
        let config = load(File::new(here.path(name)).keyring(here.path(".secring.gpg"))).unwrap();
        assert_eq!(
            (tree(&config), config.get::<String>("pass").unwrap().as_str()),
            (json!({ "pass": "<secret>" }), "hunter2")
        );
    }
}

#[test]
fn an_encrypted_file_is_refused_without_a_keyring() {
    let here = Workspace::with_keys();
    let file = here.write("app.yaml", here.encrypt("pass: hunter2"));
    refused(builder().add_file(file).load_blocking(), ErrorKind::EncryptionMismatch, &["app.yaml", "looks encrypted"]);
}

#[tokio::test]
async fn each_way_of_saving_gives_one_event() {
    let here = Workspace::default();
    let file = here.write("etc/app.yaml", "n: 0");
    let config = builder().add_file(&file).load().await.unwrap();
    let mut changes = config.subscribe("");
    let _watch = config.watch();
    let saves = [
        "echo 'n: 1' > app.yaml",
        "echo 'n: 2' > new && mv new app.yaml",
        "mv app.yaml app.yaml~ && echo 'n: 3' > app.yaml && rm app.yaml~",
        "rm app.yaml && echo 'n: 4' > app.yaml",
        "cd .. && rm -r etc && mkdir etc && echo 'n: 5' > etc/app.yaml",
        "echo 'n: 6' > ../target.yaml && ln -sf ../target.yaml app.yaml",
        "echo 'n: 7' > ../target.yaml",
    ];
    for (index, save) in saves.iter().enumerate() {
        here.shell(&format!("cd etc && {save}")).ok();
        let change = soon(changes.recv()).await.unwrap();
        assert_eq!((change.new.get("n"), change.new.generation()), (Ok(index + 1), index as u64 + 2), "{save}");
    }
}

/// Watches `etc/app.yaml`, a link to a file that has been saved once since the load.
async fn watch_a_link(here: &Workspace) -> (Config, WatchHandle) {
    fs::create_dir(here.path("etc")).unwrap();
    symlink(here.write("target.yaml", "n: 6"), here.path("etc/app.yaml")).unwrap();
    let config = builder().add_file(here.path("etc/app.yaml")).load().await.unwrap();
    let watch = config.watch();
    here.write("target.yaml", "n: 7");
    reaches(&config, "n", 7).await;
    (config, watch)
}

#[tokio::test]
async fn a_file_that_is_emptied_is_rejected() {
    let here = Workspace::default();
    let (config, _watch) = watch_a_link(&here).await;
    fs::write(here.path("etc/app.yaml"), "").unwrap();
    assert!(becomes(&config, Status::Rejected).await.unwrap().to_string().contains("empty"));
    assert_eq!(config.get("n"), Ok(7));
}

#[tokio::test]
async fn a_file_that_is_removed_keeps_its_last_values() {
    let here = Workspace::default();
    let (config, _watch) = watch_a_link(&here).await;
    fs::remove_file(here.path("etc/app.yaml")).unwrap();
    let last_failure = || config.health().sources[0].last_error.as_ref().map(|error| error.kind());
    until("the removal", || last_failure() == Some(ErrorKind::NotFound)).await;
    assert_eq!(config.get("n"), Ok(7));
}

#[tokio::test]
async fn a_half_written_file_is_not_read() {
    let here = Workspace::default();
    let config = builder()
        .add_file(here.write("app.yaml", "{a: 0, b: 0}"))
        .add_file(here.write("clock.yaml", "tick: 0"))
        .load()
        .await
        .unwrap();
    let mut changes = config.subscribe("a");
    let _watch = config.watch();
    here.write("app.yaml", "{a: 1, b: 1}");
    soon(changes.recv()).await.unwrap();

    let mut writer = fs::File::create(here.path("app.yaml")).unwrap();
    writer.write_all(b"a: 2\n").unwrap();
    // Other saves go all the way through meanwhile, so this one had every chance to be read.
    for tick in 1..=4 {
        here.write("clock.yaml", format!("tick: {tick}"));
        reaches(&config, "tick", tick).await;
    }
    assert_eq!(config.get("a"), Ok(1));
    writer.write_all(b"b: 2\n").unwrap();
    drop(writer);
    assert_eq!(soon(changes.recv()).await.unwrap().new.get("b"), Ok(2));
}

#[tokio::test]
async fn a_writer_that_never_finishes_leaves_nothing_silently_stale() {
    let here = Workspace::default();
    let file = here.write("store/app/busy.yaml", "a: 1\n");
    let store = Store::new("dir", here.path("store").to_str().unwrap());
    let local = builder().add_file(&file).load().await.unwrap();
    let stored = builder().add_source(Remote::new(store, "app/")).load().await.unwrap();
    let _watches = (local.watch(), stored.watch());
    here.write("store/app/busy.yaml", "a: 2\n");
    tokio::join!(reaches(&local, "a", 2), reaches(&stored, "busy.a", 2));

    let mut writer = fs::File::options().append(true).open(file).unwrap();
    writer.write_all(b"b: 3\n").unwrap();
    here.write("store/app/port", "4");
    let keep_writing = async {
        let mut ticks = tokio::time::interval(std::time::Duration::from_secs(1));
        loop {
            ticks.tick().await;
            writer.write_all(b"#\n").unwrap();
        }
    };
    tokio::select! {
        () = keep_writing => {}
        _ = async { tokio::join!(becomes(&local, Status::Stale), reaches(&stored, "port", 4)) } => {}
    }
    drop(writer);
    reaches(&local, "b", 3).await;
    becomes(&local, Status::Fresh).await;
}

#[tokio::test]
async fn a_kubernetes_swap_is_one_whole_change_for_files_and_the_dir_store() {
    let here = Workspace::default();
    let publish = |version: u64| {
        ["a", "b"].iter().for_each(|name| {
            drop(here.write(&format!("mount/..v{version}/{name}.yaml"), format!("{name}: {version}")))
        });
        symlink(format!("..v{version}"), here.path("mount/..data_tmp")).unwrap();
        fs::rename(here.path("mount/..data_tmp"), here.path("mount/..data")).unwrap();
        fs::remove_dir_all(here.path(&format!("mount/..v{}", version - 1))).ok();
    };
    publish(1);
    ["a.yaml", "b.yaml"]
        .iter()
        .for_each(|name| symlink(format!("..data/{name}"), here.path("mount").join(name)).unwrap());
    let as_files = builder().add_source(File::folder(here.path("mount")));
    let as_store = builder().add_source(Remote::new(Store::new("dir", here.path("mount").to_str().unwrap()), ""));
    let mut followers = Vec::new();
    for (builder, paths) in [(as_files, ["a", "b"]), (as_store, ["a.a", "b.b"])] {
        let config = builder.load().await.unwrap();
        followers.push((config.subscribe(""), paths, config.watch()));
    }
    for version in 2..=5 {
        publish(version);
        for (changes, paths, _) in &mut followers {
            let new = soon(changes.recv()).await.unwrap().new;
            assert_eq!((paths.map(|path| new.get(path)), new.generation()), ([Ok(version), Ok(version)], version));
        }
    }
}

#[tokio::test]
async fn files_that_appear_or_go_are_followed() {
    let here = Workspace::default();
    here.write("conf.d/1.yaml", "a: 1");
    let config = builder()
        .add_source(File::folder(here.path("conf.d")))
        .add_source(File::new(here.path("not/yet/app.yaml")).optional())
        .add_file(here.write("main.conf", "include \"part.conf\""))
        .load()
        .await
        .unwrap();
    let _watch = config.watch();
    for (name, key) in [("conf.d/2.yaml", "b"), ("not/yet/app.yaml", "c"), ("part.conf", "d")] {
        here.write(name, format!("{key}: 2"));
        reaches(&config, key, 2).await;
        fs::remove_file(here.path(name)).unwrap();
        until("it to fall away", || !config.is_set(key)).await;
    }
}

#[test]
fn a_program_with_no_runtime_can_watch() {
    let here = Workspace::default();
    let config = builder().add_file(here.write("app.toml", "n = 1")).load_blocking().unwrap();
    let (values, seen) = std::sync::mpsc::channel();
    let _held = (config.on_change("n", move |change| values.send(change.new.get::<u8>("n")).unwrap()), config.watch());
    here.write("app.toml", "n = 2");
    assert_eq!(seen.recv_timeout(DEADLINE), Ok(Ok(2)));
}

#[test]
fn an_error_keeps_its_cause() {
    fn is_unwind_safe(_: &(impl std::panic::UnwindSafe + std::panic::RefUnwindSafe)) {}
    let here = Workspace::default();
    here.write("folder.yaml/x", "");
    let fail = || builder().add_file(here.path("folder.yaml")).load_blocking().unwrap_err();
    let error = fail();
    let cause = std::error::Error::source(&error).unwrap().downcast_ref::<std::io::Error>().unwrap();
    assert_eq!((cause.kind(), &error), (std::io::ErrorKind::IsADirectory, &fail()));
    is_unwind_safe(&error);
}

#[test]
fn an_error_drops_a_cause_that_could_quote_a_value() {
    let here = Workspace::default();
    let error = builder().add_file(here.write("broken.toml", "pass = canary")).load_blocking().unwrap_err();
    assert!(std::error::Error::source(&error).is_none());
}
