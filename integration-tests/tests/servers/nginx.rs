//! A real nginx follows an encrypted value in etcd through `render`.

use keystrata_integration_tests::{Kind, Running, Server, Workspace, eventually, free_port, until};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

const TEMPLATE: &str = r#"daemon off;
pid nginx.pid;
events {}
http {
    access_log off;
    {% for kind in ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"] %}{{ kind }}_temp_path {{ kind }};
    {% endfor %}
    server {
        listen 127.0.0.1:{{ port }};
        client_max_body_size {{ size }};
        return 200 {{ greeting | json }};
    }
}
"#;

/// An nginx that serves `first`, and a `render --watch` that is ready to reload it.
struct Site {
    watch: Running,
    _nginx: Running,
    port: u16,
    here: Workspace,
    server: Server,
}

impl Site {
    async fn start() -> Self {
        let server = Server::start(Kind::Etcd).await;
        let here = Workspace::on(&server);
        let port = free_port();
        here.write("nginx.j2", TEMPLATE);
        here.store("site.yaml", "{greeting: first, size: 1m}");
        let nginx = "nginx -p . -e stderr";
        let render = format!(
            "render --secure-remote site.yaml --stale-after 3s --set port={port} --template nginx.j2:nginx.conf --check '{nginx} -t -c {{}}'"
        );
        here.keystrata(&render).ok();
        let running = here.start(&format!("{nginx} -c nginx.conf"));
        serves(port, "first").await;
        let watch = here.start(&format!(
            "keystrata {render} --reload '{nginx} -c nginx.conf -s reload' --watch --ready-file ready"
        ));
        let site = Self { watch, _nginx: running, port, here, server };
        until("readiness", || site.is_ready()).await;
        site
    }

    fn is_ready(&self) -> bool {
        self.here.path("ready").exists()
    }
}

#[tokio::test]
async fn nginx_follows_an_encrypted_value() {
    let site = Site::start().await;
    site.here.store("site.yaml", "{greeting: second, size: 1m}");
    serves(site.port, "second").await;
}

#[tokio::test]
async fn nginx_never_gets_a_bad_value() {
    let site = Site::start().await;
    let good = site.here.read("nginx.conf");
    site.here.store("site.yaml", "{greeting: third, size: 1m canary_directive; canary_directive}");
    site.watch.says("[emerg]").await;
    until("the rejection", || !site.is_ready()).await;
    let said = site.watch.stderr();
    assert!(said.contains("rejected: ") && !said.contains("canary"), "{said}");
    assert_eq!(site.here.read("nginx.conf"), good);
    serves(site.port, "first").await;

    site.here.store("site.yaml", "{greeting: fourth, size: 2m}");
    serves(site.port, "fourth").await;
    until("readiness", || site.is_ready()).await;
}

#[tokio::test]
async fn nginx_serves_on_but_is_not_ready_without_the_store() {
    let mut site = Site::start().await;
    site.server.kill();
    until("staleness", || !site.is_ready()).await;
    serves(site.port, "first").await;
}

/// Waits for `wanted`. After a reload, nginx's old worker answers beside the new one for a moment.
async fn serves(port: u16, wanted: &str) {
    eventually(wanted, async || if greeting(port).await? == wanted { Some(()) } else { None }).await;
}

async fn greeting(port: u16) -> Option<String> {
    let mut stream = tokio::net::TcpStream::connect(("127.0.0.1", port)).await.ok()?;
    let mut answer = String::new();
    stream.write_all(b"GET / HTTP/1.0\r\n\r\n").await.ok()?;
    stream.read_to_string(&mut answer).await.ok()?;
    Some(answer.split_once("\r\n\r\n")?.1.to_owned())
}
