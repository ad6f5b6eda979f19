//! Servers that ask who is calling.

use base64::Engine;
use keystrata_io::http::Method;
use nkeys::KeyPair;
use serde_json::{Value as Json, json};

use crate::{Kind, Server, Setup, admin, eventually};

/// An etcd on which `app` may use the keys beneath `app/`.
pub async fn guarded_etcd(extra: &[&str], password: &str) -> Server {
    let server = Server::start_with(Kind::Etcd, Setup::with([&["--bcrypt-cost=4"], extra].concat())).await;
    let user = format!("user add app:{password}");
    for command in [
        "user add root:root",
        "user grant-role root root",
        &user,
        "role add app",
        "role grant-permission app --prefix readwrite app/",
        "user grant-role app app",
        "auth enable",
    ] {
        admin::etcdctl(&server, command);
    }
    server
}

/// A Consul that denies by default, and whose master token is `master`.
pub async fn guarded_consul(master: &str) -> Server {
    let acl = format!(
        "primary_datacenter = \"dc1\" acl {{ enabled = true default_policy = \"deny\" tokens {{ master = {master:?} }} }}"
    );
    let server = Server::start_with(Kind::Consul, Setup::with([acl])).await;
    eventually("ACLs", async || {
        admin::call(&server.endpoint, Method::GET, "/v1/acl/policies", Some(master), &Json::Null).await.ok()
    })
    .await;
    server
}

/// Makes a token with these `rules` on a [`guarded_consul`] whose master token is `master`.
pub async fn consul_token(server: &Server, rules: &str) -> Json {
    let create = async |path, body| {
        let reply = admin::call(&server.endpoint, Method::PUT, path, Some("master"), &body).await.unwrap();
        serde_json::from_str::<Json>(&reply).unwrap()
    };
    let name = format!("policy-{}", fastrand::u64(..));
    create("/v1/acl/policy", json!({ "Name": name, "Rules": rules })).await;
    create("/v1/acl/token", json!({ "Policies": [{ "Name": name }] })).await
}

/// Who issues credentials for a [`guarded_nats`].
#[derive(Debug)]
pub struct Operator {
    account: KeyPair,
    /// The key of the account's one user.
    pub user: KeyPair,
}

fn nats_jwt(issuer: &KeyPair, subject: &KeyPair, expires: u64, nats: Json) -> String {
    let encode = |bytes: &[u8]| base64::engine::general_purpose::URL_SAFE_NO_PAD.encode(bytes);
    let claims =
        json!({ "iss": issuer.public_key(), "sub": subject.public_key(), "iat": 1, "exp": expires, "nats": nats });
    let signed =
        format!("{}.{}", encode(br#"{"typ":"JWT","alg":"ed25519-nkey"}"#), encode(claims.to_string().as_bytes()));
    format!("{signed}.{}", encode(&issuer.sign(signed.as_bytes()).unwrap()))
}

/// A NATS server that takes only users with a JWT.
pub async fn guarded_nats() -> (Server, Operator) {
    let operator = KeyPair::new_operator();
    let system = KeyPair::new_account();
    let account = KeyPair::new_account();
    let limits = |storage: i64| {
        let limits = json!({
            "subs": -1, "data": -1, "payload": -1, "conn": -1, "streams": -1, "consumer": -1,
            "mem_storage": storage, "disk_storage": storage,
        });
        json!({ "type": "account", "version": 2, "limits": limits })
    };
    let preloaded = [(&system, 0), (&account, -1)]
        .map(|(key, storage)| format!("{}: {}", key.public_key(), nats_jwt(&operator, key, 0, limits(storage))));
    let setup = [
        format!("operator: {}", nats_jwt(&operator, &operator, 0, json!({ "type": "operator", "version": 2 }))),
        format!("system_account: {}\nresolver: MEMORY", system.public_key()),
        format!("resolver_preload: {{ {} }}", preloaded.join(", ")),
    ];
    (Server::start_with(Kind::Nats, Setup::with(setup)).await, Operator { account, user: KeyPair::new_user() })
}

impl Operator {
    /// The user's JWT. `expires` is in seconds since 1970, or 0 for never.
    pub fn user_jwt(&self, expires: u64) -> String {
        let claims = json!({ "type": "user", "version": 2, "subs": -1, "data": -1, "payload": -1 });
        nats_jwt(&self.account, &self.user, expires, claims)
    }

    /// The user's JWT and seed, as a creds file.
    pub fn credentials(&self, expires: u64) -> String {
        let block = |name, text| format!("-----BEGIN {name}-----\n{text}\n------END {name}------\n\n");
        block("NATS USER JWT", self.user_jwt(expires)) + &block("USER NKEY SEED", self.user.seed().unwrap())
    }
}
