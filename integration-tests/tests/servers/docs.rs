//! Runs every `sh` block of the README and the docs, a page at a time, against a real etcd.
//! It also checks what ties the pages together.

use std::path::{Path, PathBuf};

use keystrata_integration_tests::{Kind, Server, Workspace, repository};

#[tokio::test]
async fn every_block_of_code_is_run() {
    assert!(run_pages(|name| name != "sops").await >= 5);
}

/// This page has a test of its own, since it needs tools that may be missing.
#[tokio::test]
async fn the_page_on_sops_is_run() {
    assert_eq!(run_pages(|name| name == "sops").await, 1);
}

#[test]
fn every_page_with_rust_is_compiled() {
    let doc_tests = include_str!("../../src/docs.rs");
    for Page { name, text, .. } in pages() {
        // The README's program is an example, and is run as one.
        assert!(
            !text.contains("```rust") || name == "README" || doc_tests.contains(&name),
            "the Rust in {name} is not compiled"
        );
    }
}

#[test]
fn every_link_has_a_target() {
    for Page { path, name, text } in pages() {
        for link in text.split("](").skip(1).map(|link| link.split(')').next().unwrap()) {
            let (file, heading) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() { path.clone() } else { path.parent().unwrap().join(file) };
            assert!(target.exists() && (heading.is_empty() || has_heading(&target, heading)), "{name} links to {link}");
        }
    }
}

#[test]
fn the_readme_lists_every_page() {
    let index = std::fs::read_to_string(repository().join("README.md")).unwrap();
    for Page { name, .. } in pages() {
        assert!(name == "README" || index.contains(&format!("(docs/{name}.md)")), "the README does not list {name}");
    }
}

struct Page {
    path: PathBuf,
    name: String,
    text: String,
}

/// The pages of the docs, and then the README.
fn pages() -> impl Iterator<Item = Page> {
    let docs = repository()
        .join("docs")
        .read_dir()
        .unwrap()
        .map(|entry| entry.unwrap().path())
        .filter(|path| path.extension().is_some_and(|extension| extension == "md"));
    docs.chain([repository().join("README.md")]).map(|path| Page {
        name: path.file_stem().unwrap().to_str().unwrap().to_owned(),
        text: std::fs::read_to_string(&path).unwrap(),
        path,
    })
}

fn has_heading(page: &Path, anchor: &str) -> bool {
    let is_kept = |letter: &char| letter.is_alphanumeric() || matches!(letter, ' ' | '-' | '_');
    let anchor_of =
        |heading: &str| heading.to_lowercase().chars().filter(is_kept).collect::<String>().trim().replace(' ', "-");
    std::fs::read_to_string(page).unwrap().lines().any(|line| line.starts_with('#') && anchor_of(line) == anchor)
}

/// Returns the number of blocks that were run.
async fn run_pages(is_chosen: fn(&str) -> bool) -> usize {
    let mut blocks = 0;
    for Page { name, text, .. } in pages() {
        let script: Vec<&str> = text.split("```sh\n").skip(1).map(|block| block.split("```").next().unwrap()).collect();
        if !script.is_empty() && is_chosen(&name) {
            let server = Server::start(Kind::Etcd).await;
            let mut here = Workspace::default();
            here.set("ETCDCTL_ENDPOINTS", &server.endpoint);
            here.set("SOPS_DISABLE_VERSION_CHECK", "1");
            let output = here.shell(&script.concat());
            assert_eq!(output.code, 0, "{name}: {}", output.stderr);
            blocks += script.len();
        }
    }
    blocks
}
