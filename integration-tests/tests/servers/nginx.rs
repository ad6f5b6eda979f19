//! A real nginx follows an encrypted value in etcd through `render`.

use keystrata_integration_tests::{Kind, Server, Workspace, eventually, free_port, until};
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

#[tokio::test]
async fn nginx_follows_an_encrypted_value_and_never_gets_a_bad_one() {
    let mut server = Server::start(Kind::Etcd).await;
    let here = Workspace::on(&server);
    let port = free_port();
    here.write("nginx.j2", TEMPLATE);
    here.store("site.yaml", "{greeting: first, size: 1m}");
    let nginx = "nginx -p . -e stderr";
    let render = format!(
        "render --secure-remote site.yaml --stale-after 3s --set port={port} --template nginx.j2:nginx.conf --check '{nginx} -t -c {{}}'"
    );
    here.keystrata(&render).ok();
    let _nginx = here.start(&format!("{nginx} -c nginx.conf"));
    let serves = async |wanted: &str| {
        eventually(wanted, async || if greeting(port).await? == wanted { Some(()) } else { None }).await;
    };
    serves("first").await;

    let watch = here
        .start(&format!("keystrata {render} --reload '{nginx} -c nginx.conf -s reload' --watch --ready-file ready"));
    let is_ready = || here.path("ready").exists();
    until("readiness", is_ready).await;
    here.store("site.yaml", "{greeting: second, size: 1m}");
    serves("second").await;

    let good = here.read("nginx.conf");
    here.store("site.yaml", "{greeting: third, size: 1m canary_directive; canary_directive}");
    watch.says("[emerg]").await;
    until("the rejection", || !is_ready()).await;
    assert!(watch.stderr().contains("rejected: ") && !watch.stderr().contains("canary"), "{}", watch.stderr());
    assert_eq!(here.read("nginx.conf"), good);
    // After a reload, nginx's old worker answers beside the new one for a moment.
    serves("second").await;

    here.store("site.yaml", "{greeting: fourth, size: 2m}");
    serves("fourth").await;
    until("readiness", is_ready).await;
    server.kill();
    until("staleness", || !is_ready()).await;
    serves("fourth").await;
}

async fn greeting(port: u16) -> Option<String> {
    let mut stream = tokio::net::TcpStream::connect(("127.0.0.1", port)).await.ok()?;
    let mut answer = String::new();
    stream.write_all(b"GET / HTTP/1.0\r\n\r\n").await.ok()?;
    stream.read_to_string(&mut answer).await.ok()?;
    Some(answer.split_once("\r\n\r\n")?.1.to_owned())
}
