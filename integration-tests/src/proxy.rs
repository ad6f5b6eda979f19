//! A TCP link that can go silent, stall or break.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Notify, watch};
use tokio::task::JoinSet;

/// Forwards to a server until it is cut. Then it drops everything without closing anything, and
/// a connection that was open stays dead even after healing, as behind a NAT that lost its state.
#[derive(Debug)]
pub struct Proxy {
    /// The address to connect to.
    pub endpoint: String,
    shared: Arc<Shared>,
    _task: JoinSet<()>,
}

#[derive(Debug, Default)]
struct Shared {
    is_cut: watch::Sender<bool>,
    accepted: AtomicUsize,
    /// After how many bytes from the server a connection stalls, and for how long.
    stall: Mutex<Option<(u64, Duration)>>,
    reset: Notify,
}

impl Proxy {
    /// A link to `target`, which is `host:port`.
    pub async fn to(target: &str) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let endpoint = listener.local_addr().unwrap().to_string();
        let shared = Arc::<Shared>::default();
        let target = target.to_owned();
        let mut task = JoinSet::new();
        let state = shared.clone();
        task.spawn(async move {
            let mut links = JoinSet::new();
            while let Ok((client, _)) = listener.accept().await {
                state.accepted.fetch_add(1, Ordering::Relaxed);
                links.spawn(carry(client, target.clone(), state.clone()));
                while links.try_join_next().is_some() {}
            }
        });
        Self { endpoint, shared, _task: task }
    }

    /// Starts dropping everything.
    pub fn cut(&self) {
        self.shared.is_cut.send_replace(true);
    }

    /// Lets new connections through again.
    pub fn heal(&self) {
        self.shared.is_cut.send_replace(false);
    }

    /// Closes the connections that are open.
    pub fn reset(&self) {
        self.shared.reset.notify_waiters();
    }

    /// Has each new connection stall for `length`, once the server has sent `bytes` on it.
    pub fn pause_after(&self, bytes: u64, length: Duration) {
        *self.shared.stall.lock().unwrap() = Some((bytes, length));
    }

    /// How many connections have been made to the proxy.
    pub fn connections(&self) -> usize {
        self.shared.accepted.load(Ordering::Relaxed)
    }
}

async fn carry(mut client: TcpStream, target: String, shared: Arc<Shared>) {
    let mut is_cut = shared.is_cut.subscribe();
    let stall = *shared.stall.lock().unwrap();
    let forward = async {
        let mut server = TcpStream::connect(target).await?;
        client.set_nodelay(true).and(server.set_nodelay(true))?;
        let (mut requests, mut to_client) = client.split();
        let (mut replies, mut to_server) = server.split();
        let up = async {
            // What the server said before it hung up must still get through.
            tokio::io::copy(&mut requests, &mut to_server).await.ok();
            to_server.shutdown().await.or(Ok(()))
        };
        let down = async {
            if let Some((bytes, length)) = stall {
                tokio::io::copy(&mut (&mut replies).take(bytes), &mut to_client).await?;
                tokio::time::sleep(length).await;
            }
            tokio::io::copy(&mut replies, &mut to_client).await?;
            to_client.shutdown().await
        };
        tokio::try_join!(up, down)
    };
    tokio::select! {
        biased;
        _ = is_cut.wait_for(|is_cut| *is_cut) => {}
        () = shared.reset.notified() => return,
        _ = forward => return,
    }
    while client.read(&mut [0; 4096]).await.is_ok_and(|length| length > 0) {}
}
