//! Which keys a folder can have.

#![allow(clippy::unwrap_used, reason = "tests")]

use keystrata::ErrorKind;
use keystrata::provider::Condition;
use keystrata::store::{Store, StoreClient};
use keystrata_test_support::{Workspace, refused};

fn client(here: &Workspace) -> StoreClient {
    Store::new("dir", here.path("store").to_str().unwrap()).client().unwrap()
}

#[tokio::test]
async fn no_key_escapes_the_folder() {
    let here = Workspace::default();
    here.write("outside/secret", "canary");
    here.shell("mkdir store && ln -s ../outside store/folder && ln -s ../outside/secret store/link").ok();
    let client = client(&here);
    for (key, kind) in [
        ("../outside/secret", ErrorKind::Usage),
        ("a/../../x", ErrorKind::Usage),
        ("//etc/passwd", ErrorKind::Usage),
        ("link", ErrorKind::Denied),
        ("folder/secret", ErrorKind::Denied),
    ] {
        refused(client.get(key).await, kind, &[]);
        refused(client.put(key, "x", Condition::Always).await, kind, &[]);
        refused(client.delete(key, None).await, kind, &[]);
    }
    refused(client.put("folder/new", "x", Condition::Always).await, ErrorKind::Denied, &["outside"]);
    assert_eq!(here.shell("ls outside; cat outside/secret").ok(), "secret\ncanary");
}

#[tokio::test]
async fn a_stored_key_that_is_not_text_fails_a_list() {
    let here = Workspace::default();
    here.write("store/app/a", "1");
    let name = <std::ffi::OsStr as std::os::unix::ffi::OsStrExt>::from_bytes(b"app/\xff");
    std::fs::write(here.path("store").join(name), "").unwrap();
    refused(client(&here).list("app").await, ErrorKind::Store, &["not UTF-8"]);
}

#[tokio::test]
async fn a_checkout_is_a_store() {
    let here = Workspace::default();
    for name in ["app/a", ".git/objects/binary", "app/.git", ".hidden"] {
        here.write(&format!("store/{name}"), "1");
    }
    let keys: Vec<String> = client(&here).list("").await.unwrap().into_iter().map(|entry| entry.key).collect();
    assert_eq!(keys, [".hidden", "app/a"]);
}
