//! Client settings for rustls.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use keystrata_core::store_options::{Tls, Verification};
use keystrata_core::{Error, ErrorKind, Result};
pub use rustls::ClientConfig;
use rustls::RootCertStore;
use rustls::client::WebPkiServerVerifier;
use rustls::crypto::{CryptoProvider, ring};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::sign::{CertifiedKey, SingleCertAndKey};

use crate::Refused;
use crate::verifier::{Verifier, is_because};

/// Reads the files that `tls` names, off the runtime's threads. Without `tls`, the result trusts
/// nobody, for clients that want settings even on a plain link.
pub async fn load(tls: Option<&Tls>) -> Result<ClientConfig> {
    match tls.cloned() {
        Some(tls) => crate::blocking(move || client_config(&tls)).await,
        None => Ok(builder()?.with_root_certificates(RootCertStore::empty()).with_no_client_auth()),
    }
}

pub(crate) fn whose_certificate(error: &rustls::Error) -> Option<Refused> {
    use rustls::AlertDescription as Alert;
    match error {
        rustls::Error::InvalidCertificate(_) | rustls::Error::NoCertificatesPresented => Some(Refused::Server),
        rustls::Error::AlertReceived(
            Alert::NoCertificate
            | Alert::BadCertificate
            | Alert::UnsupportedCertificate
            | Alert::CertificateRevoked
            | Alert::CertificateExpired
            | Alert::CertificateUnknown
            | Alert::CertificateRequired
            | Alert::UnknownCA
            | Alert::AccessDenied,
        ) => Some(Refused::Client),
        _ => None,
    }
}

/// The cryptography provider that the program installed, such as `aws-lc-rs` for post-quantum key exchange, or
/// else `ring`, which builds with the least.
#[allow(deprecated, reason = "deprecated only for having no post-quantum algorithms")]
fn crypto_provider() -> Arc<CryptoProvider> {
    CryptoProvider::get_default().cloned().unwrap_or_else(|| ring::default_provider().into())
}

fn builder() -> Result<rustls::ConfigBuilder<ClientConfig, rustls::WantsVerifier>> {
    ClientConfig::builder_with_provider(crypto_provider())
        .with_safe_default_protocol_versions()
        .map_err(|error| invalid("TLS", &error))
}

fn invalid(what: impl std::fmt::Display, why: &dyn std::fmt::Display) -> Error {
    Error::new(ErrorKind::Usage, format!("cannot use {}: {why}", keystrata_core::internal::quotable(&what.to_string())))
        .with_remedy("give readable PEM files for TLS")
}

fn client_config(tls: &Tls) -> Result<ClientConfig> {
    let provider = crypto_provider();
    let mut given = Vec::new();
    let chain = if tls.verification == Verification::Full {
        let roots = roots(tls.ca.as_deref(), &mut given)?;
        let verifier = WebPkiServerVerifier::builder_with_provider(roots.into(), provider.clone());
        Some(verifier.build().map_err(|error| invalid("the root certificates", &error))?)
    } else {
        tracing::warn!("the store's certificate is not verified");
        None
    };
    let name = tls
        .server_name
        .clone()
        .map(ServerName::try_from)
        .transpose()
        .map_err(|error| invalid("the server name", &error))?;
    let verifier = Verifier { chain, given, name, algorithms: provider.signature_verification_algorithms };
    let builder = builder()?.dangerous().with_custom_certificate_verifier(Arc::new(verifier));
    let Some((certificate, key)) = &tls.identity else { return Ok(builder.with_no_client_auth()) };
    // The parser's own message can quote a line of the key.
    let private = PrivateKeyDer::from_pem_file(key)
        .map_err(|_| invalid(key.display(), &"it is unreadable or holds no unencrypted private key"))?;
    let signer = provider.key_provider.load_private_key(private).map_err(|error| invalid(key.display(), &error))?;
    let identity = CertifiedKey::new(certificates(certificate)?, signer);
    match identity.keys_match() {
        Ok(()) | Err(rustls::Error::InconsistentKeys(rustls::InconsistentKeys::Unknown)) => {}
        // `openssl x509 -req` makes version 1, which the stores accept. It is for them to judge.
        Err(error) if is_because(&error, &webpki::Error::UnsupportedCertVersion) => {}
        Err(error) => {
            return Err(invalid(certificate.display(), &error).with_remedy("give a certificate with its own key"));
        }
    }
    Ok(builder.with_client_cert_resolver(Arc::new(SingleCertAndKey::from(identity))))
}

fn certificates(file: &Path) -> Result<Vec<CertificateDer<'static>>> {
    CertificateDer::pem_file_iter(file).and_then(Iterator::collect).map_err(|error| invalid(file.display(), &error))
}

/// Loads the root certificates, and adds those that the user named to `given`.
fn roots(ca: Option<&Path>, given: &mut Vec<CertificateDer<'static>>) -> Result<RootCertStore> {
    let mut roots = RootCertStore::empty();
    let Some(ca) = ca else {
        let system = rustls_native_certs::load_native_certs();
        for error in &system.errors {
            tracing::warn!(%error, "a system root certificate cannot be read");
        }
        roots.add_parsable_certificates(system.certs);
        return Ok(roots);
    };
    let listed = || std::fs::read_dir(ca)?.map(|entry| Ok(entry?.path())).collect::<std::io::Result<Vec<PathBuf>>>();
    let files =
        if ca.is_dir() { listed().map_err(|error| invalid(ca.display(), &error))? } else { vec![ca.to_owned()] };
    for file in files.iter().filter(|file| !file.is_dir()) {
        for root in certificates(file)? {
            roots.add(root.clone()).map_err(|error| invalid(file.display(), &error))?;
            given.push(root);
        }
    }
    if roots.is_empty() { Err(invalid(ca.display(), &"it holds no certificate")) } else { Ok(roots) }
}
