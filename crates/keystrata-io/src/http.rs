//! An HTTP client that follows no redirect and reads no more than it is told to.

use keystrata_core::store_options::Tls;
use keystrata_core::{Error, ErrorKind, Limits, Result};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
pub use reqwest::{Client, ClientBuilder, Method, RequestBuilder, StatusCode, header};

use crate::{denied, odd_reply, too_large, transport_error, unreachable};

const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.');

/// A client for one endpoint, with the settings that `adjust` adds.
pub async fn client(tls: Option<&Tls>, adjust: impl FnOnce(ClientBuilder) -> ClientBuilder) -> Result<Client> {
    let builder = Client::builder()
        .tls_backend_preconfigured(crate::tls::load(tls).await?)
        // A redirect or a proxy would hand our credentials to a host that the user did not name.
        .redirect(reqwest::redirect::Policy::none())
        .no_proxy();
    adjust(builder).build().map_err(|error| Error::from_cause(ErrorKind::Usage, &error))
}

/// Percent-encodes a query or form value.
pub fn encode(text: &str) -> String {
    utf8_percent_encode(text, RESERVED).to_string()
}

/// Percent-encodes each `/`-separated segment of a key or prefix.
///
/// # Errors
/// A segment that a server or proxy would collapse, so that another key would be reached.
pub fn encode_path(key: &str) -> Result<String> {
    let is_valid = |segment: &str| !matches!(segment, "" | "." | "..") && !segment.contains(char::is_control);
    if !key.split_terminator('/').all(is_valid) {
        return Err(crate::bad_key(key, "leave out control characters, and segments that are empty, `.` or `..`"));
    }
    Ok(key.split('/').map(encode).collect::<Vec<_>>().join("/"))
}

/// A whole reply.
#[derive(Debug)]
pub struct Reply {
    /// The status.
    pub status: StatusCode,
    /// The headers.
    pub headers: header::HeaderMap,
    /// The body.
    pub body: Vec<u8>,
}

/// Sends a request whose reply carries values within `limits`, allowing for their encoding.
pub async fn send(request: RequestBuilder, limits: &Limits) -> Result<Reply> {
    let failed = |error: reqwest::Error| transport_error(error.without_url());
    let most = limits.max_bytes.saturating_mul(2).saturating_add(1 << 20);
    let mut response = request.send().await.map_err(failed)?;
    let mut body = Vec::new();
    while let Some(chunk) = response.chunk().await.map_err(failed)? {
        if body.len() + chunk.len() > most {
            limits.check_bytes(usize::MAX)?;
        }
        body.extend_from_slice(&chunk);
    }
    Ok(Reply { status: response.status(), headers: std::mem::take(response.headers_mut()), body })
}

impl Reply {
    /// A header that holds a number.
    pub fn number(&self, name: &str) -> Option<u64> {
        self.headers.get(name)?.to_str().ok()?.parse().ok()
    }

    /// The start of the body, where a server says why it refused.
    pub fn words(&self) -> std::borrow::Cow<'_, str> {
        String::from_utf8_lossy(&self.body[..self.body.len().min(300)])
    }

    /// What HTTP itself means by an unwanted status, with the server's own words.
    pub fn failure(&self) -> Error {
        let words = self.words();
        let message = format!("the server answered {}: {}", self.status, words.trim().escape_debug());
        match self.status.as_u16() {
            300..=399 => odd_reply(format!("the server answered {}, and redirects are never followed", self.status))
                .with_remedy("give the final address as the endpoint"),
            401 | 403 => denied(message),
            413 => too_large(message),
            429 | 500..=599 => unreachable(message),
            // A body that came with success is data, which an error must not quote.
            200..=299 => {
                odd_reply(format!("the server answered {} with something that this store would not send", self.status))
            }
            _ => odd_reply(message),
        }
    }
}
