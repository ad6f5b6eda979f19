//! Certificates for TLS, and servers that require them.

use keystrata::store::Tls;

use crate::{Kind, Server, Setup, Workspace};

const NEW_KEY: &str = "-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes";
const AUTHORITY: &str = "[ca]\ndefault_ca = own\n[own]\ndatabase = issued\nnew_certs_dir = .\nrand_serial = yes
default_md = sha256\nunique_subject = no\ncopy_extensions = copy\npolicy = any\n[any]\ncommonName = supplied";
/// A life that no test outlasts, in seconds.
pub const LASTING: i64 = 86_400;

/// The authorities `ca` and `stranger`. The first has issued `server` and `client`, and the second `impostor`.
pub fn with_certificates() -> Workspace {
    let here = Workspace::default();
    here.write("authority.cnf", AUTHORITY);
    here.write("issued", "");
    for name in ["ca", "stranger"] {
        here.shell(&format!("openssl req -x509 {NEW_KEY} -subj /CN={name} -keyout {name}.key -out {name}.pem")).ok();
    }
    for (name, authority) in [("server", "ca"), ("client", "ca"), ("impostor", "stranger")] {
        issue(&here, name, authority, LASTING);
    }
    here
}

/// Writes `name.pem`, which expires in `seconds`. One that is issued again keeps its key.
pub fn issue(here: &Workspace, name: &str, authority: &str, seconds: i64) {
    let script = format!(
        "[ -e {name}.csr ] || openssl req -new {NEW_KEY} -subj /CN={name} -keyout {name}.key -out {name}.csr \
            -addext basicConstraints=CA:FALSE -addext subjectAltName=IP:127.0.0.1,DNS:store.test
        openssl ca -batch -notext -config authority.cnf -cert {authority}.pem -keyfile {authority}.key -in {name}.csr \
            -startdate 200101000000Z -enddate $(date -u -d '{seconds} seconds' +%y%m%d%H%M%SZ) -out new.pem &&
        mv new.pem {name}.pem"
    );
    here.shell(&script).ok();
}

/// Trusts `ca`, and presents the certificate `name`.
pub fn presenting(here: &Workspace, name: &str) -> Tls {
    Tls::new().ca(here.path("ca.pem")).identity(here.path(&format!("{name}.pem")), here.path(&format!("{name}.key")))
}

/// The set-up of a server that presents the certificate `name`, and requires one that `clients_of` has issued.
pub fn mutual_tls(kind: Kind, here: &Workspace, name: &str, clients_of: &str) -> Setup {
    let [ca, cert, key] = [format!("{clients_of}.pem"), format!("{name}.pem"), format!("{name}.key")]
        .map(|file| here.path(&file).display().to_string());
    let extra = match kind {
        Kind::Consul => {
            vec![format!("verify_incoming_https = true ca_file = {ca:?} cert_file = {cert:?} key_file = {key:?}")]
        }
        Kind::Nats => vec![format!("tls {{ verify: true, ca_file: {ca:?}, cert_file: {cert:?}, key_file: {key:?} }}")],
        _ => vec![
            "--client-cert-auth".into(),
            format!("--trusted-ca-file={ca}"),
            format!("--cert-file={cert}"),
            format!("--key-file={key}"),
        ],
    };
    let probe = presenting(here, if clients_of == "ca" { "client" } else { "impostor" });
    Setup { extra, tls: Some(probe.dangerously_skip_verification()), ..Setup::default() }
}

/// A running server with [`mutual_tls`].
pub async fn with_mutual_tls(kind: Kind, here: &Workspace, name: &str, clients_of: &str) -> Server {
    Server::start_with(kind, mutual_tls(kind, here, name, clients_of)).await
}
