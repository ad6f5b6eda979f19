//! A source past a limit is refused by that limit's name.

use std::io::Write;

use keystrata::{ErrorKind, Limits};
use keystrata_test_support::{Workspace, builder, memory, refused, remote};

#[test]
fn an_endless_file_is_cut_off() {
    refused(
        builder().add_source(keystrata::source::File::new("/dev/zero").format("json")).load_blocking(),
        ErrorKind::Limit,
        &["/dev/zero", "33554432"],
    );
}

#[tokio::test]
async fn gzip_and_openpgp_compression_are_bounded() {
    let here = Workspace::with_keys();
    let spaces = vec![b' '; 3 << 20];
    let store = memory(&[]);
    store.set("gzip.json", here.encrypt(&spaces));
    store.set("openpgp.json", here.compressed_message(|literal| literal.write_all(&spaces).unwrap()));
    (0..4).for_each(|leaf| store.set(&format!("tree/{leaf}"), here.encrypt(&spaces[..400 << 10])));
    for path in ["gzip.json", "openpgp.json", "tree/"] {
        let source = remote(&store, path).keyring(here.path(".secring.gpg"));
        refused(
            builder().limits(Limits::default().with_max_bytes(1 << 20)).add_source(source).load().await,
            ErrorKind::Limit,
            &[path, "max_bytes"],
        );
    }
}
