//! The servers and links of one shape, and how each fault is done to them and undone.

use std::time::{Duration, Instant, SystemTime};

use keystrata::store::{Auth, Store};
use keystrata_io::http::Method;
use nix::sys::signal::Signal;
use serde_json::{Value as Json, json};

use super::filter::PacketFilter;
use super::{Fault, Shape};
use crate::certificates::{LASTING, issue, mutual_tls, presenting, with_certificates};
use crate::guards::{Operator, consul_token, guarded_consul, guarded_etcd, guarded_nats};
use crate::leaves::{Sites, create_stream};
use crate::{Kind, Proxy, Role, Server, Setup, Workspace, admin, bao, until};

pub(super) struct Deployment {
    shape: Shape,
    members: Vec<Server>,
    /// The leaf node or proxy, and its link to the store.
    front: Option<(Server, Proxy)>,
    /// What the watchers connect through.
    links: Vec<Proxy>,
    files: Workspace,
    operator: Option<Operator>,
    /// The watchers' OpenBao token, or the accessor of their Consul token.
    token: String,
    filter: Option<PacketFilter>,
    victim: usize,
}

impl Deployment {
    pub(super) async fn new(shape: Shape) -> Self {
        let kind = shape.kind();
        let durable = Setup { is_durable: true, ..Setup::default() };
        let files = if matches!(shape, Shape::MutualTls(_)) { with_certificates() } else { Workspace::default() };
        let mut front = None;
        let mut operator = None;
        let members = match shape {
            Shape::Single(_) => vec![Server::start_with(kind, durable).await],
            Shape::Cluster(_) => Server::cluster(kind).await,
            Shape::MutualTls(_) => {
                issue(&files, "watcher", "ca", LASTING);
                let setup = Setup { is_durable: true, ..mutual_tls(kind, &files, "server", "ca") };
                vec![Server::start_with(kind, setup).await]
            }
            Shape::Guarded(Kind::Etcd) => vec![guarded_etcd(&["--auth-token-ttl=1"], "pw").await],
            Shape::Guarded(Kind::Consul) => vec![guarded_consul("master").await],
            Shape::Guarded(Kind::Vault) => vec![Server::start(kind).await],
            Shape::Guarded(_) => {
                let (server, issuer) = guarded_nats().await;
                files.write("writer.creds", issuer.credentials(0));
                operator = Some(issuer);
                vec![server]
            }
            Shape::GrpcProxy => {
                let server = Server::start(kind).await;
                let uplink = Proxy::to(&server.endpoint).await;
                let setup = Setup { role: Role::ProxyFor(uplink.endpoint.clone()), ..Setup::default() };
                front = Some((Server::start_with(kind, setup).await, uplink));
                vec![server]
            }
            Shape::Leaf | Shape::Mirror => {
                let sites = if shape == Shape::Leaf { Sites::relayed().await } else { Sites::in_domains().await };
                if shape == Shape::Mirror {
                    create_stream(&sites.hub, "viper", json!({ "allow_atomic": true })).await;
                    sites.mirror_as("viper").await;
                }
                front = Some((sites.leaf, sites.uplink));
                vec![sites.hub]
            }
        };
        if shape == Shape::Cluster(Kind::Nats) {
            create_stream(&members[0], "viper", json!({ "num_replicas": 3, "allow_atomic": true })).await;
        }
        let mut links = Vec::new();
        for server in front.as_ref().map_or(&members[..], |(front, _)| std::slice::from_ref(front)) {
            links.push(Proxy::to(&server.endpoint).await);
        }
        let mut deployment =
            Self { shape, members, front, links, files, operator, token: String::new(), filter: None, victim: 0 };
        if matches!(shape, Shape::Guarded(_)) {
            deployment.grant().await;
        }
        deployment
    }

    /// The store for the writer, which goes straight to the members with credentials that never fail.
    pub(super) fn for_writer(&self) -> Store {
        let endpoints: Vec<&str> = self.members.iter().map(|member| member.endpoint.as_str()).collect();
        let store = self.shape.kind().at(&endpoints.join(","));
        match self.shape {
            Shape::MutualTls(_) => store.tls(presenting(&self.files, "client").dangerously_skip_verification()),
            Shape::Guarded(Kind::Etcd) => store.auth(Auth::password("root", "root")),
            Shape::Guarded(Kind::Consul) => store.auth(Auth::token("master")),
            Shape::Guarded(Kind::Nats) => store.auth(Auth::CredentialsFile(self.files.path("writer.creds"))),
            _ => store,
        }
    }

    pub(super) fn for_watchers(&self) -> Store {
        let endpoints: Vec<&str> = self.links.iter().map(|link| link.endpoint.as_str()).collect();
        let store = self.shape.kind().at(&endpoints.join(","));
        match self.shape {
            Shape::MutualTls(_) => store.tls(presenting(&self.files, "watcher")),
            Shape::Guarded(Kind::Etcd) => store.auth(Auth::password("app", "pw")),
            Shape::Guarded(Kind::Consul | Kind::Vault) => store.auth(Auth::TokenFile(self.files.path("watcher"))),
            Shape::Guarded(_) => store.auth(Auth::CredentialsFile(self.files.path("watcher"))),
            _ => store,
        }
    }

    /// Keeps the data as it is now, for [`Fault::Restore`].
    pub(super) async fn back_up(&mut self) {
        if self.shape.faults().contains(&Fault::Restore) {
            self.members[0].back_up(&self.files.path("backup"));
            self.members[0].restart().await;
        }
    }

    pub(super) async fn inject(&mut self, fault: Fault) {
        self.victim = if fault == Fault::LeaderLoss { admin::leader(&self.members).await } else { 0 };
        let server = &mut self.members[self.victim];
        let front = self.front.as_mut();
        match fault {
            Fault::Crash | Fault::LeaderLoss => server.kill(),
            Fault::Wipe => server.restore(None),
            Fault::Restore => server.restore(Some(&self.files.path("backup"))),
            Fault::Freeze => server.signal(Signal::SIGSTOP),
            Fault::Sealed => drop(bao::post(&server.endpoint, "sys/seal", json!({})).await),
            Fault::SilentLink | Fault::Compaction => self.links[0].cut(),
            Fault::PacketsDropped => self.filter = Some(PacketFilter::on(&self.links[0].endpoint, 100)),
            Fault::PacketsLost => self.filter = Some(PacketFilter::on(&self.links[0].endpoint, 30)),
            Fault::NewBucket => {
                assert!(admin::jetstream(server).await.delete_key_value("viper").await.unwrap().success)
            }
            Fault::ClientCertificate => {
                issue(&self.files, "watcher", "ca", 1);
                let issued = Instant::now();
                until("its expiry", || issued.elapsed() > Duration::from_secs(2)).await;
                // A certificate is looked at only when a connection is made.
                self.links[0].reset();
            }
            Fault::ServerCertificate => {
                issue(&self.files, "server", "ca", -60);
                server.restart().await;
            }
            Fault::Credentials => self.withdraw().await,
            Fault::FrontCrash => front.unwrap().0.kill(),
            Fault::SilentUplink => front.unwrap().1.cut(),
            Fault::UplinkDropped => self.filter = Some(PacketFilter::on(&front.unwrap().1.endpoint, 100)),
        }
    }

    pub(super) async fn repair(&mut self, fault: Fault) {
        let server = &mut self.members[self.victim];
        let front = self.front.as_mut();
        match fault {
            Fault::Crash | Fault::Wipe | Fault::Restore | Fault::LeaderLoss | Fault::Sealed => server.restart().await,
            Fault::Freeze => server.signal(Signal::SIGCONT),
            Fault::Compaction => admin::compact(server).await,
            Fault::SilentLink | Fault::NewBucket => {}
            Fault::PacketsDropped | Fault::PacketsLost | Fault::UplinkDropped => self.filter = None,
            Fault::ClientCertificate => issue(&self.files, "watcher", "ca", LASTING),
            Fault::ServerCertificate => {
                issue(&self.files, "server", "ca", LASTING);
                server.restart().await;
            }
            Fault::Credentials => self.grant().await,
            Fault::FrontCrash => front.unwrap().0.restart().await,
            Fault::SilentUplink => front.unwrap().1.heal(),
        }
        self.links[0].heal();
    }

    fn give_watchers(&self, credentials: &str) {
        std::fs::rename(self.files.write("new", credentials), self.files.path("watcher")).unwrap();
    }

    async fn grant(&mut self) {
        match (&self.operator, &self.members[0]) {
            (Some(operator), _) => self.give_watchers(&operator.credentials(0)),
            (None, server) if server.kind == Kind::Etcd => {
                admin::etcdctl(server, "--user root:root user grant-role app app");
            }
            (None, server) if server.kind == Kind::Vault => {
                self.token =
                    bao::token(&server.endpoint, "app", "path \"app/*\" { capabilities = [\"read\"] }", json!({}))
                        .await;
                self.give_watchers(&self.token);
            }
            (None, server) => {
                let token = consul_token(server, "key_prefix \"app/\" { policy = \"read\" }").await;
                self.give_watchers(token["SecretID"].as_str().unwrap());
                token["AccessorID"].as_str().unwrap().clone_into(&mut self.token);
            }
        }
    }

    /// etcd's tokens also expire all the time, and a Consul token cannot be made to in under a minute.
    async fn withdraw(&self) {
        match (&self.operator, &self.members[0]) {
            (Some(operator), _) => {
                let now = || SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs();
                let expires = now() + 2;
                self.give_watchers(&operator.credentials(expires));
                self.links[0].reset();
                until("their expiry", || now() > expires).await;
            }
            (None, server) if server.kind == Kind::Etcd => {
                admin::etcdctl(server, "--user root:root user revoke-role app app");
            }
            (None, server) if server.kind == Kind::Vault => {
                bao::post(&server.endpoint, "auth/token/revoke", json!({ "token": self.token })).await;
            }
            (None, server) => {
                let path = format!("/v1/acl/token/{}", self.token);
                admin::call(&server.endpoint, Method::DELETE, &path, Some("master"), &Json::Null).await.unwrap();
            }
        }
    }
}
