//! What `${…}` may reach outside the configuration.

use std::collections::BTreeMap;
use std::fmt;
use std::path::Path;
use std::sync::Arc;

use keystrata_core::internal::compile_templates;
use keystrata_core::{Error, ErrorKind, Limits, Place, Result, Value};
use keystrata_io::files::read_optional;

use super::Context;
use super::decode::text_leaf;

type Resolver = Arc<dyn Fn(&str) -> Result<Option<Value>> + Send + Sync>;

/// Turns on `${…}` for one source.
///
/// | written | gives |
/// | --- | --- |
/// | `${other.key}` | that key of the merged configuration |
/// | `${env:NAME}`, `${env.NAME}`, `${NAME}` | a variable |
/// | `${NAME:-default}` | the default, if it is unset or empty |
/// | `${file:///run/secrets/x}`, `${https://…}` | its content, as a secret; each needs its own opt-in |
/// | `$$` | `$` |
///
/// Other keys are followed live. All else is resolved when the source is read, and at a reload.
///
/// ```
/// use keystrata::source::{Document, Interpolation};
///
/// let document = Document::new("app.yaml", "{host: a, url: 'http://${host}/'}").interpolate(Interpolation::new());
/// let config = keystrata::Config::builder().add_source(document).load_blocking()?;
/// config.set("host", "b")?;
/// assert_eq!(config.get::<String>("url")?, "http://b/");
/// # Ok::<(), keystrata::Error>(())
/// ```
#[derive(Clone, Default)]
#[must_use]
pub struct Interpolation {
    reads_files: bool,
    reads_urls: bool,
    hides_env: bool,
    resolvers: BTreeMap<String, Resolver>,
}

impl Interpolation {
    /// Resolves other keys and variables.
    pub fn new() -> Self {
        Self::default()
    }

    /// Allows `${file://…}`. Whoever can write the source can then read this host's files. A
    /// relative path starts at the file that names it.
    pub fn allow_files(mut self) -> Self {
        self.reads_files = true;
        self
    }

    /// Allows `${https://…}` and `${http://…}`. Whoever can write the source can then make this
    /// host send requests. It needs the `url` feature.
    pub fn allow_urls(mut self) -> Self {
        self.reads_urls = true;
        self
    }

    /// Treats every variable as unset, for a source whose writers must not see the environment.
    pub fn without_env(mut self) -> Self {
        self.hides_env = true;
        self
    }

    /// Resolves `${scheme:argument}` by calling `resolver` with the argument, where it may
    /// block. `Ok(None)` means that there is no such name.
    pub fn resolver(
        mut self,
        scheme: &str,
        resolver: impl Fn(&str) -> Result<Option<Value>> + Send + Sync + 'static,
    ) -> Self {
        self.resolvers.insert(scheme.to_owned(), Arc::new(resolver));
        self
    }

    pub(super) fn compile(&self, tree: &mut Value, place: &Place, context: &Context) -> Result<()> {
        let limits = &context.rules.limits;
        let environment = std::cell::LazyCell::new(|| context.environment());
        let refuse =
            |message: String, remedy: &str| Err(Error::new(ErrorKind::Interpolation, message).with_remedy(remedy));
        let external = |scheme: &str, argument: &str| match (self.resolvers.get(scheme), scheme) {
            (Some(resolver), _) => resolver(argument),
            (None, "env") if self.hides_env => Ok(None),
            (None, "env") => Ok(environment.get_even_empty(argument)?.map(Value::text)),
            (None, "file") if self.reads_files => {
                let folder = if let Place::File(file) = place { file.parent() } else { None };
                let path = folder.unwrap_or(Path::new("")).join(argument.strip_prefix("//").unwrap_or(argument));
                secret_text(read_optional(&path, limits)?)
            }
            (None, "http" | "https") if self.reads_urls => {
                secret_text(download(&format!("{scheme}:{argument}"), limits)?)
            }
            (None, "file") => {
                refuse("this source may not read files".into(), "allow it with `Interpolation::allow_files`")
            }
            (None, "http" | "https") => {
                refuse("this source may not read URLs".into(), "allow it with `Interpolation::allow_urls`")
            }
            (None, _) => refuse(
                format!("there is no resolver `{scheme}`"),
                "register one; a default is written `${NAME:-default}`",
            ),
        };
        compile_templates(tree, &external, limits)
    }
}

fn secret_text(bytes: Option<Vec<u8>>) -> Result<Option<Value>> {
    bytes.map(|bytes| text_leaf(&bytes).map(Value::into_secret)).transpose()
}

#[cfg(feature = "url")]
fn download(url: &str, limits: &Limits) -> Result<Option<Vec<u8>>> {
    use keystrata_io::http;

    use crate::executor::{Caller, Executor, block_on};

    let parsed = url::Url::parse(url).map_err(|error| {
        Error::new(ErrorKind::Interpolation, format!("a URL is not valid: {error}")).with_remedy("correct it")
    })?;
    let shown = format!("{}{}", parsed.origin().ascii_serialization(), parsed.path());
    let limits = *limits;
    let request = async move {
        let tls = if parsed.scheme() == "https" { Some(keystrata_core::store_options::Tls::new()) } else { None };
        let client = http::client(tls.as_ref(), |builder| builder.timeout(crate::store::DEFAULT_TIMEOUT)).await?;
        let reply = http::send(client.get(parsed), &limits).await?;
        match reply.status {
            http::StatusCode::OK => limits.check_bytes(reply.body.len()).map(|()| Some(reply.body)),
            http::StatusCode::NOT_FOUND => Ok(None),
            _ => Err(reply.failure()),
        }
    };
    block_on(Executor::default().run(Caller::Blocking, request)).map_err(|error| error.in_source(shown))
}

#[cfg(not(feature = "url"))]
fn download(_: &str, _: &Limits) -> Result<Option<Vec<u8>>> {
    Err(Error::new(ErrorKind::Unsupported, "reading URLs is not compiled in")
        .with_remedy("turn on the `url` feature of keystrata"))
}

impl fmt::Debug for Interpolation {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Interpolation")
            .field("files", &self.reads_files)
            .field("urls", &self.reads_urls)
            .field("resolvers", &self.resolvers.keys())
            .finish()
    }
}
