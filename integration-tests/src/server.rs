//! Real etcd, Consul, NATS, OpenBao and Firestore emulator processes.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use keystrata::store::{Auth, Store, StoreClient, Tls};
use keystrata::{Environment, ErrorKind};
use nix::sys::signal::Signal;
use tempfile::TempDir;

use crate::{Destination, Process, bao, eventually, free_port, tool};

/// A kind of store.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    /// etcd's v3 API.
    Etcd,
    /// etcd's v2 API.
    Etcd2,
    /// Consul.
    Consul,
    /// NATS with JetStream.
    Nats,
    /// The Firestore emulator.
    Firestore,
    /// OpenBao, with KV 2 mounted at `app/`.
    Vault,
    /// A folder.
    Dir,
}

impl Kind {
    /// The provider's name.
    pub fn name(self) -> String {
        format!("{self:?}").to_lowercase()
    }

    /// A store of this kind at `endpoint`, which sees none of this machine's variables.
    pub fn at(self, endpoint: &str) -> Store {
        match self {
            // With the emulator named, no credentials are ever looked up.
            Self::Firestore => Store::new("firestore", "keystrata-test").parameter("emulator", endpoint),
            Self::Vault => Store::new("vault", &format!("http://{}", endpoint.replace(',', ",http://")))
                .auth(Auth::token(bao::ROOT)),
            _ => Store::new(&self.name(), endpoint),
        }
        .environment(Environment::default())
    }
}

/// How a server differs from the plainest one.
#[derive(Clone, Debug, Default)]
pub struct Setup {
    /// More arguments for etcd, or more configuration for Consul and NATS.
    pub extra: Vec<String>,
    /// What a client needs, if `extra` sets up TLS.
    pub tls: Option<Tls>,
    /// Consul keeps its data on disk, and so starts more slowly.
    pub is_durable: bool,
    /// Whether the server holds data itself.
    pub role: Role,
}

/// A server's part in a larger set-up.
#[derive(Clone, Debug, Default, PartialEq)]
pub enum Role {
    /// The server is the store.
    #[default]
    Store,
    /// NATS with JetStream in this domain.
    Domain(&'static str),
    /// NATS without JetStream.
    Relay,
    /// etcd's `grpc-proxy`, in front of this endpoint.
    ProxyFor(String),
}

impl Setup {
    /// A server with these arguments or lines of configuration.
    pub fn with(extra: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self { extra: extra.into_iter().map(Into::into).collect(), ..Self::default() }
    }
}

/// One server, with its own folder and ports. Dropping it stops it.
#[derive(Debug)]
pub struct Server {
    /// The kind of store.
    pub kind: Kind,
    /// Where clients connect: `host:port`, or a folder.
    pub endpoint: String,
    /// The port for clients, then those for peers.
    pub ports: [u16; 3],
    /// The set-up that the server is started with. A change applies at the next start.
    pub setup: Setup,
    peers: Vec<[u16; 3]>,
    process: Option<Process>,
    folder: TempDir,
}

impl Server {
    /// A server that is not started yet.
    pub fn stopped(kind: Kind, setup: Setup) -> Self {
        let folder = TempDir::new().unwrap();
        let ports = [free_port(), free_port(), free_port()];
        let endpoint = if kind == Kind::Dir {
            folder.path().join("data").display().to_string()
        } else {
            format!("127.0.0.1:{}", ports[0])
        };
        Self { kind, endpoint, ports, setup, peers: vec![ports], process: None, folder }
    }

    /// A plain server that is ready.
    pub async fn start(kind: Kind) -> Self {
        Self::start_with(kind, Setup::default()).await
    }

    /// A server that is ready.
    pub async fn start_with(kind: Kind, setup: Setup) -> Self {
        let mut server = Self::stopped(kind, setup);
        server.restart().await;
        server
    }

    /// The compose file's server, when the tests are run against that, and otherwise a new one.
    pub async fn any(kind: Kind) -> Self {
        match std::env::var(format!("KEYSTRATA_TEST_{}", kind.name().to_uppercase())) {
            Ok(endpoint) => Self { endpoint, ..Self::stopped(kind, Setup::default()) },
            Err(_) => Self::start(kind).await,
        }
    }

    /// Three members that have a leader.
    pub async fn cluster(kind: Kind) -> Vec<Self> {
        Self::cluster_with(kind, |_| {}).await
    }

    /// Three members that have a leader. `adjust` changes each before it starts.
    pub async fn cluster_with(kind: Kind, mut adjust: impl FnMut(&mut Self)) -> Vec<Self> {
        let mut members: Vec<Self> =
            (0..3).map(|_| Self::stopped(kind, Setup { is_durable: true, ..Setup::default() })).collect();
        let peers: Vec<_> = members.iter().map(|member| member.ports).collect();
        for member in &mut members {
            member.peers.clone_from(&peers);
            adjust(member);
            member.spawn();
        }
        for member in &members {
            member.ready().await;
        }
        members
    }

    /// The server's name within a cluster.
    pub fn name(&self) -> String {
        format!("member{}", self.ports[0])
    }

    /// The folder that holds the server's data.
    pub fn data(&self) -> PathBuf {
        self.folder.path().join("data")
    }

    /// The `Store` that reaches the server.
    pub fn store(&self) -> Store {
        self.kind.at(&self.endpoint)
    }

    /// A client for the server's raw keys.
    pub fn client(&self) -> StoreClient {
        self.store().client().unwrap()
    }

    /// Stores plain text.
    pub async fn put(&self, key: &str, value: impl AsRef<[u8]>) {
        crate::admin::put(&self.client(), key, value.as_ref()).await;
    }

    /// Stops the server as `kill -9` does.
    pub fn kill(&mut self) {
        self.process = None;
    }

    /// The processor time that the server has used.
    pub fn processor_time(&self) -> Duration {
        let threads = std::fs::read_dir(format!("/proc/{}/task", self.process.as_ref().unwrap().child.id())).unwrap();
        let times = threads.filter_map(|thread| std::fs::read_to_string(thread.ok()?.path().join("schedstat")).ok());
        times.map(|line| Duration::from_nanos(line.split(' ').next().unwrap().parse().unwrap())).sum()
    }

    /// Sends the server a signal.
    pub fn signal(&self, signal: Signal) {
        self.process.as_ref().unwrap().signal(signal);
    }

    /// Kills the server if it runs, starts it, and waits until it is ready.
    pub async fn restart(&mut self) {
        self.spawn();
        self.ready().await;
    }

    /// Starts the server as [`restart`](Self::restart) does, without the wait.
    pub fn spawn(&mut self) {
        self.kill();
        let mut command = match self.kind {
            Kind::Dir => return std::fs::create_dir_all(self.data()).unwrap(),
            Kind::Etcd | Kind::Etcd2 => self.etcd(),
            Kind::Consul => self.consul(),
            Kind::Nats => self.nats(),
            Kind::Vault => bao::command(self.folder.path(), self.ports, &self.peers),
            Kind::Firestore => {
                let mut emulator = tool("cloud_firestore_emulator");
                emulator
                    .args(["start", "--host", "127.0.0.1", "--port", &self.ports[0].to_string()])
                    .env("JAVA_TOOL_OPTIONS", "-XX:TieredStopAtLevel=1");
                emulator
            }
        };
        let log = std::fs::File::create(self.folder.path().join("log")).unwrap();
        self.process =
            Some(Process::spawn(command.current_dir(self.folder.path()).stdout(log.try_clone().unwrap()).stderr(log)));
    }

    async fn ready(&self) {
        if self.kind == Kind::Vault {
            return bao::prepare(self.ports, &self.peers).await;
        }
        let mut store = self.store();
        if let Some(tls) = &self.setup.tls {
            store = store.tls(tls.clone());
        }
        let client = store.timeout(Duration::from_secs(2)).client().unwrap();
        let answers = eventually("an answer", async || match client.find("ready/probe").await {
            Ok(_) => Some(()),
            Err(error) if error.kind() == ErrorKind::Denied => Some(()),
            Err(error) if self.setup.role == Role::Relay && error.message().contains("JetStream") => Some(()),
            Err(_) => None,
        });
        let outcome = tokio::time::timeout(crate::DEADLINE - Duration::from_secs(3), answers).await;
        assert!(outcome.is_ok(), "{:?} did not start:\n{}", self.kind, self.log());
    }

    /// What the server has printed since it was last started.
    pub fn log(&self) -> String {
        std::fs::read_to_string(self.folder.path().join("log")).unwrap_or_default()
    }

    fn etcd(&self) -> Command {
        let url = format!("{}://{}", if self.setup.tls.is_some() { "https" } else { "http" }, self.endpoint);
        let peer = |ports: &[u16; 3]| format!("http://127.0.0.1:{}", ports[1]);
        let members: Vec<String> =
            self.peers.iter().map(|ports| format!("member{}={}", ports[0], peer(ports))).collect();
        let mut etcd = tool(&etcd_release().map_or("etcd".to_owned(), |release| format!("etcd-{release}")));
        if let Role::ProxyFor(target) = &self.setup.role {
            etcd.args(["grpc-proxy", "start", "--endpoints", target, "--listen-addr", &self.endpoint]);
            etcd.args(["--advertise-client-url", &self.endpoint, "--data-dir", "data"]);
            return etcd;
        }
        etcd.args(["--name", &self.name(), "--data-dir", "data", "--initial-cluster", &members.join(",")]);
        etcd.args(["--listen-client-urls", &url, "--advertise-client-urls", &url]);
        etcd.args(["--listen-peer-urls", &peer(&self.ports), "--initial-advertise-peer-urls", &peer(&self.ports)]);
        if self.kind == Kind::Etcd2 {
            etcd.arg("--enable-v2");
        }
        etcd.args(&self.setup.extra);
        if self.peers.len() == 1 {
            etcd.args(["--heartbeat-interval", "20", "--election-timeout", "100"]);
        }
        etcd
    }

    fn consul(&self) -> Command {
        let [client, server, gossip] = self.ports;
        let listeners =
            if self.setup.tls.is_some() { format!("http = -1 https = {client}") } else { format!("http = {client}") };
        let mut consul = tool("consul");
        consul.args([
            "agent",
            "-bind",
            "127.0.0.1",
            "-client",
            "127.0.0.1",
            "-node",
            &self.name(),
            "-hcl",
            "disable_update_check = true",
        ]);
        consul.args([
            "-hcl",
            &format!("ports {{ {listeners} server = {server} serf_lan = {gossip} serf_wan = -1 dns = -1 grpc = -1 }}"),
        ]);
        if self.setup.is_durable {
            consul.args([
                "-server",
                "-data-dir",
                "data",
                "-bootstrap-expect",
                &self.peers.len().to_string(),
                "-retry-interval",
                "300ms",
            ]);
            consul.args([
                "-node-id",
                &format!("00000000-0000-4000-8000-{client:012}"),
                "-hcl",
                "performance { raft_multiplier = 1 }",
            ]);
            consul.args(
                self.peers
                    .iter()
                    .filter(|ports| **ports != self.ports)
                    .map(|ports| format!("-retry-join=127.0.0.1:{}", ports[2])),
            );
        } else {
            consul.args(["-dev", "-log-level", "warn"]);
        }
        consul.args(self.setup.extra.iter().flat_map(|line| ["-hcl", line]));
        consul
    }

    fn nats(&self) -> Command {
        let mut lines = vec![
            format!("listen: {}", self.endpoint),
            format!("server_name: {}", self.name()),
            match self.setup.role {
                Role::Domain(domain) => format!("jetstream {{ store_dir: data, domain: {domain} }}"),
                Role::Relay => String::new(),
                _ => "jetstream { store_dir: data }".into(),
            },
        ];
        if self.peers.len() > 1 {
            let routes: Vec<String> = self.peers.iter().map(|ports| format!("nats://127.0.0.1:{}", ports[1])).collect();
            lines.push(format!(
                "cluster {{ name: test, listen: 127.0.0.1:{}, routes: [{}] }}",
                self.ports[1],
                routes.join(", ")
            ));
        }
        std::fs::write(self.folder.path().join("nats.conf"), [lines, self.setup.extra.clone()].concat().join("\n"))
            .unwrap();
        let mut nats = tool("nats-server");
        nats.args(["--config", "nats.conf"]);
        nats
    }

    /// Kills the server, and copies its data to `backup`.
    pub fn back_up(&mut self, backup: &Path) {
        self.kill();
        replace_folder(Some(&self.data()), backup);
    }

    /// Kills the server, and puts `backup`, or nothing, in place of its data.
    pub fn restore(&mut self, backup: Option<&Path>) {
        self.kill();
        replace_folder(backup, &self.data());
    }
}

/// The release of etcd to start, such as `3.5`, if it is not the system's own.
pub fn etcd_release() -> Option<String> {
    std::env::var("KEYSTRATA_TEST_ETCD_RELEASE").ok()
}

fn replace_folder(from: Option<&Path>, to: &Path) {
    assert!(tool("rm").arg("-rf").arg(to).status().unwrap().success());
    if let Some(from) = from {
        assert!(tool("cp").arg("-a").args([from, to]).status().unwrap().success());
    }
}

impl Destination for Server {
    fn variables(&self) -> Vec<(&'static str, String)> {
        let mut variables = vec![("KEYSTRATA_BACKEND", self.kind.name())];
        if self.kind == Kind::Firestore {
            variables.push(("KEYSTRATA_ENDPOINT", "keystrata-test".to_owned()));
            variables.push(("FIRESTORE_EMULATOR_HOST", self.endpoint.clone()));
        } else if self.kind == Kind::Vault {
            variables.extend([("BAO_ADDR", format!("http://{}", self.endpoint)), ("BAO_TOKEN", bao::ROOT.to_owned())]);
        } else {
            variables.push(("KEYSTRATA_ENDPOINT", self.endpoint.clone()));
        }
        variables
    }
}
