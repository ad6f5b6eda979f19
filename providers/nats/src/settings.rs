//! Where the bucket is and how to reach it, from options and `NATS_*` variables.

use std::fmt;

use async_nats::ConnectOptions;
use keystrata_core::internal::parse_bool;
use keystrata_core::store_options::{StoreOptions, Tls};
use keystrata_core::{Error, ErrorKind, Result};
use keystrata_io::endpoint::{Endpoint, Schemes, complete_tls, refuse_variable, tls_from_variables};

use crate::login::Login;

const USUAL_API: &str = "$JS.API";

/// The subjects under which one JetStream answers.
#[derive(Clone, Debug)]
pub(crate) struct Api(Option<String>);

impl Api {
    pub(crate) fn at(prefix: &str) -> Self {
        let prefix = prefix.trim_end_matches('.');
        if prefix == USUAL_API { Self(None) } else { Self(Some(prefix.to_owned())) }
    }

    /// A bare `$KV` subject does not leave its domain or account.
    pub(crate) fn route(&self, subject: &str) -> String {
        self.0.as_ref().map_or_else(|| subject.to_owned(), |prefix| format!("{prefix}.{subject}"))
    }
}

impl fmt::Display for Api {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(self.0.as_deref().unwrap_or(USUAL_API))
    }
}

#[derive(Debug)]
pub(crate) struct Settings {
    pub(crate) endpoint: Endpoint,
    pub(crate) bucket: String,
    pub(crate) api: Api,
    inbox_prefix: Option<String>,
    is_tls_first: bool,
    login: Login,
}

fn usage(message: impl Into<String>, remedy: &str) -> Error {
    Error::new(ErrorKind::Usage, message).with_remedy(remedy)
}

fn is_token(text: &str) -> bool {
    !text.is_empty()
        && !text.contains(|letter: char| letter.is_whitespace() || letter.is_control() || ".*>".contains(letter))
}

impl Settings {
    pub(crate) fn new(endpoint: &str, options: &StoreOptions) -> Result<Self> {
        options.check_parameters(&["bucket", "domain", "api_prefix", "inbox_prefix", "tls_first"])?;
        refuse_variable(
            &options.environment,
            "NATS_SOCKS_PROXY",
            "unset it, and connect to the server or a leaf node",
        )?;
        let bucket = options.parameters.get("bucket").map_or("viper", String::as_str).to_owned();
        if bucket.is_empty() || !bucket.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-".contains(&byte)) {
            return Err(usage(format!("`{bucket}` is not a bucket name"), "use letters, digits, `_` and `-`"));
        }
        let parameter = |name: &str| options.parameters.get(name).map(String::as_str);
        let prefix = |name: &str| match parameter(name).map(|text| text.strip_suffix('.').unwrap_or(text)) {
            Some(text) if !text.split('.').all(is_token) => Err(usage(
                format!("`{name}` is not the start of a subject"),
                "give words joined by `.`, with no `*` or `>`",
            )),
            valid => Ok(valid),
        };
        let api = match (parameter("domain"), prefix("api_prefix")?) {
            (Some(_), Some(_)) => return Err(usage("both `domain` and `api_prefix` are given", "give one of them")),
            (Some(domain), None) if is_token(domain) => Api::at(&format!("$JS.{domain}.API")),
            (Some(_), None) => {
                return Err(usage("`domain` is not a domain's name", "give one word, with no `.`, `*` or `>`"));
            }
            (None, prefix) => Api::at(prefix.unwrap_or(USUAL_API)),
        };
        let is_tls_first = parameter("tls_first").map_or(Some(false), parse_bool);
        let is_tls_first =
            is_tls_first.ok_or_else(|| usage("`tls_first` is not a boolean", "give `true` or `false`"))?;
        let from_variables = tls_from_variables(&options.environment, ["NATS_CA", "NATS_CERT", "NATS_KEY"])?;
        let mut tls = complete_tls(options, from_variables);
        if is_tls_first && tls.is_none() {
            tls = Some(Tls::new());
        }
        let endpoint = Endpoint::parse(endpoint, Schemes { plain: "nats", secure: "tls", port: 4222 }, tls)?;
        let login = Login::new(options.auth.clone().or(endpoint.auth.clone()), &options.environment)?;
        let inbox_prefix = prefix("inbox_prefix")?.map(str::to_owned);
        Ok(Self { endpoint, bucket, api, inbox_prefix, is_tls_first, login })
    }

    /// Two domains may each have a bucket of one name, and must not share an offline cache.
    pub(crate) fn describe(&self) -> String {
        let scope = self.api.0.as_ref().map_or(String::new(), |prefix| {
            let domain = prefix.strip_prefix("$JS.").and_then(|rest| rest.strip_suffix(".API"));
            domain.map_or_else(|| format!("?api_prefix={prefix}"), |domain| format!("?domain={domain}"))
        });
        format!("nats {}/{}{scope}", self.endpoint, self.bucket)
    }

    pub(crate) async fn connect_options(&self) -> Result<ConnectOptions> {
        let mut options = self.login.connect_options().await?;
        if let Some(prefix) = &self.inbox_prefix {
            options = options.custom_inbox_prefix(prefix);
        }
        if let Some(tls) = &self.endpoint.tls {
            options = options.tls_client_config(keystrata_io::tls::load(Some(tls)).await?).require_tls(true);
        }
        Ok(if self.is_tls_first { options.tls_first() } else { options })
    }
}
