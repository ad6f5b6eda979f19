//! Merges a document in etcd, a secret in Vault or OpenBao and a sops file, and follows all three.
//!
//! Usage: `secrets ETCD_ENDPOINT VAULT_SECRET SOPS_FILE`. Vault's address and token, and the file's
//! key, come from the variables that `bao` and `sops` use.

use std::time::Duration;

use keystrata::sops::SopsKeys;
use keystrata::source::{File, Remote};
use keystrata::store::Store;
use keystrata::types::Secret;
use keystrata::{Config, Live};
use serde::Deserialize;

#[derive(Deserialize)]
struct Settings {
    port: u16,
    db_password: Secret,
    api_token: Secret,
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let [etcd, secret, file] = &arguments[..] else {
        return Err("usage: secrets ETCD_ENDPOINT VAULT_SECRET SOPS_FILE".into());
    };
    let config = Config::builder()
        .add_remote_provider("etcd", etcd, "/config/app.yaml")
        .add_source(Remote::new(Store::new("vault", ""), secret).poll(Duration::from_secs(1)))
        .add_source(File::new(file).decryptor(SopsKeys::from_env()))
        .load()
        .await?;
    let settings: Live<Settings> = config.live("")?;
    let mut changes = config.subscribe("");
    let _watch = config.watch();
    loop {
        let now = settings.load();
        let [password, token] = [&now.db_password, &now.api_token].map(|secret| secret.expose().len());
        println!("port {}, a password of {password} characters, a token of {token}", now.port);
        drop(now);
        if changes.recv().await.is_none() {
            return Ok(());
        }
    }
}
