//! Runs every `sh` block of the README and the docs, a page at a time, against a real etcd.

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

fn has_heading(page: &std::path::Path, anchor: &str) -> bool {
    let is_kept = |letter: &char| letter.is_alphanumeric() || matches!(letter, ' ' | '-' | '_');
    let anchor_of =
        |heading: &str| heading.to_lowercase().chars().filter(is_kept).collect::<String>().trim().replace(' ', "-");
    std::fs::read_to_string(page).unwrap().lines().any(|line| line.starts_with('#') && anchor_of(line) == anchor)
}

/// Returns the number of blocks that were run.
async fn run_pages(is_chosen: fn(&str) -> bool) -> usize {
    let pages = repository()
        .join("docs")
        .read_dir()
        .unwrap()
        .map(|entry| entry.unwrap().path())
        .filter(|path| path.extension().is_some_and(|extension| extension == "md"));
    let doc_tests = include_str!("../../src/docs.rs");
    let mut blocks = 0;
    let index = std::fs::read_to_string(repository().join("README.md")).unwrap();
    for page in pages.chain([repository().join("README.md")]) {
        let text = std::fs::read_to_string(&page).unwrap();
        let name = page.file_stem().unwrap().to_str().unwrap().to_owned();
        // The README's program is an example, and is run as one.
        assert!(
            !text.contains("```rust") || name == "README" || doc_tests.contains(&name),
            "the Rust in {name} is not compiled"
        );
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
        for link in text.split("](").skip(1).map(|link| link.split(')').next().unwrap()) {
            let (file, heading) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() { page.clone() } else { page.parent().unwrap().join(file) };
            assert!(target.exists() && (heading.is_empty() || has_heading(&target, heading)), "{name} links to {link}");
        }
        assert!(name == "README" || index.contains(&format!("(docs/{name}.md)")), "the README does not list {name}");
    }
    blocks
}
