//! The provider of Keystrata for etcd's old v2 keys API, where Viper's `etcd` provider and Go's
//! crypt keep their data. The server needs `--enable-v2`, which etcd 3.6 removed.

mod reply;

use std::sync::{Arc, Once};

use keystrata_core::provider::{
    Bytes, Condition, Descriptor, Listing, Query, RemoteProvider, RemoteWatcher, RemoteWriter, Revision, Selector,
    WatchEvent, WatchStream, async_trait,
};
use keystrata_core::store_options::{Credential, StoreOptions};
use keystrata_core::{Error, ErrorKind, Limits, Result};
use keystrata_etcdctl::etcd_access;
use keystrata_io::bad_key;
use keystrata_io::connection::{Connection, Lease};
use keystrata_io::endpoint::Endpoint;
use keystrata_io::http::{self, Client, Method, Reply, encode, encode_path, header};

/// The names that `etcdctl` has for the v2 API, each with the one that it has for v3.
const OLD_VARIABLES: [(&str, &str); 4] = [
    ("ETCDCTL_USERNAME", "ETCDCTL_USER"),
    ("ETCDCTL_CA_FILE", "ETCDCTL_CACERT"),
    ("ETCDCTL_CERT_FILE", "ETCDCTL_CERT"),
    ("ETCDCTL_KEY_FILE", "ETCDCTL_KEY"),
];

/// The name, variables and defaults of etcd's v2 API.
pub fn descriptor() -> Descriptor {
    let descriptor = Descriptor::new("etcd2", |endpoint, options| Ok(Arc::new(Etcd2Provider::new(endpoint, options)?)));
    let mut descriptor = keystrata_etcdctl::with_variables(descriptor);
    descriptor.endpoint_variables = &["ETCDCTL_ENDPOINTS", "ETCDCTL_PEERS", "ETCDCTL_ENDPOINT"];
    descriptor.prepare = take_old_variables;
    descriptor
}

fn take_old_variables(endpoints: &str, options: &mut StoreOptions) -> Result<()> {
    let given = options.environment.clone();
    for (old, new) in OLD_VARIABLES {
        if let Some(value) = given.get(old)?
            && given.get(new)?.is_none()
        {
            options.environment = options.environment.clone().with(new, value);
        }
    }
    keystrata_etcdctl::refuse_discovery(endpoints, options)
}

/// One member of an etcd cluster, through the v2 API. A missing leading `/` is added, values
/// must be UTF-8, and etcd hides keys that start with `_` from trees.
#[derive(Debug)]
pub struct Etcd2Provider {
    endpoint: Endpoint,
    user: Option<(String, Credential)>,
    connection: Connection<Client>,
    hidden_keys_warning: Once,
}

fn is_hidden(key: &str) -> bool {
    key.split('/').any(|name| name.starts_with('_'))
}

impl Etcd2Provider {
    /// A provider for one endpoint. `ETCDCTL_*` variables in the options' environment supply
    /// what the options leave out.
    ///
    /// # Errors
    /// The endpoint, a variable or the kind of credential is not valid.
    pub fn new(endpoint: &str, options: &StoreOptions) -> Result<Self> {
        let (endpoint, user) = etcd_access(endpoint, options)?;
        Ok(Self { endpoint, user, connection: Connection::default(), hidden_keys_warning: Once::new() })
    }

    async fn client(&self) -> Result<Lease<'_, Client>> {
        self.connection.lease(http::client(self.endpoint.tls.as_ref(), |builder| builder)).await
    }

    fn request(&self, client: &Client, method: Method, key: &str, query: &str) -> Result<http::RequestBuilder> {
        let path = encode_path(key.strip_prefix('/').unwrap_or(key))?;
        let mut request = client.request(method, format!("{}/v2/keys/{path}?{query}", self.endpoint));
        if let Some((user, password)) = &self.user {
            request = request.basic_auth(user, Some(password.expose()));
        }
        Ok(request)
    }

    async fn read(&self, client: &Client, query: &Query) -> Result<Listing> {
        let is_tree = matches!(query.selector, Selector::Prefix(_));
        let request = self.request(
            client,
            Method::GET,
            query.selector.as_str(),
            &format!("quorum=true&recursive={is_tree}&sorted=true"),
        )?;
        let listing = reply::listing(&http::send(request, &query.limits).await?, query)?;
        if is_tree {
            // No request shows whether the tree has hidden keys.
            self.hidden_keys_warning.call_once(|| {
                let tree = query.selector.as_str();
                tracing::warn!("etcd's v2 API hides names that start with `_`, so any beneath `{tree}` are left out");
            });
        }
        Ok(listing)
    }

    /// Returns at the first change after `known`. What changed is found by reading again.
    async fn wait(&self, client: &Client, query: &Query, known: Revision) -> Result<()> {
        let is_tree = matches!(query.selector, Selector::Prefix(_));
        let pairs = format!("wait=true&recursive={is_tree}&waitIndex={}", known.0.saturating_add(1));
        reply::woken(
            &http::send(self.request(client, Method::GET, query.selector.as_str(), &pairs)?, &query.limits).await?,
        )
    }

    /// Deleting a folder's last key leaves the folder, which no listing shows and no value can replace.
    /// Returns whether `key` was such a folder, and is gone.
    async fn remove_empty_folders(&self, key: &str) -> Result<bool> {
        let client = self.client().await?;
        let limits = Limits::default();
        let remove = async {
            let found =
                http::send(self.request(&client, Method::GET, key, "quorum=true&recursive=true")?, &limits).await?;
            let folders = reply::empty_folders(&found);
            for folder in &folders {
                // Without `recursive`, etcd refuses a folder that has gained a key or has a hidden one.
                let reply = http::send(self.request(&client, Method::DELETE, folder, "dir=true")?, &limits).await?;
                if !reply.status.is_success() {
                    return Ok(false);
                }
            }
            Ok(!folders.is_empty())
        };
        let outcome = remove.await;
        client.settle(outcome)
    }

    async fn write(&self, method: Method, key: &str, form: String, condition: Condition) -> Result<Reply> {
        if key.is_empty() || key.ends_with('/') {
            return Err(bad_key(key, "give a key that does not end in `/`"));
        }
        let guard = match condition {
            Condition::Always => String::new(),
            Condition::Absent => "prevExist=false".to_owned(),
            // etcd takes index 0 for no condition at all.
            Condition::Revision(Revision(0)) => return Err(condition.conflict(key)),
            Condition::Revision(expected) => format!("prevIndex={expected}"),
        };
        let client = self.client().await?;
        let request = self
            .request(&client, method, key, &guard)?
            .header(header::CONTENT_TYPE, "application/x-www-form-urlencoded");
        let outcome = http::send(request.body(form), &Limits::default()).await;
        client.settle(outcome)
    }
}

#[async_trait]
impl RemoteProvider for Etcd2Provider {
    fn describe(&self) -> String {
        format!("etcd2 {}", self.endpoint)
    }

    async fn fetch(&self, query: &Query) -> Result<Listing> {
        let client = self.client().await?;
        let outcome = self.read(&client, query).await;
        client.settle(outcome)
    }

    fn watcher(&self) -> Option<&dyn RemoteWatcher> {
        Some(self)
    }

    fn writer(&self) -> Option<&dyn RemoteWriter> {
        Some(self)
    }
}

impl RemoteWatcher for Etcd2Provider {
    fn watch(&self, query: Query) -> WatchStream<'_> {
        Box::pin(async_stream::try_stream! {
            let client = self.client().await?;
            let mut known = self.read(&client, &query).await?;
            yield WatchEvent::Listing(known.clone());
            loop {
                // A long poll sends nothing while it waits, so the read after it is the proof.
                tokio::time::timeout(query.heartbeat, self.wait(&client, &query, known.revision())).await.unwrap_or(Ok(()))?;
                let listing = self.read(&client, &query).await?;
                let has_changed = listing.entries() != known.entries();
                known = listing;
                yield if has_changed { WatchEvent::Listing(known.clone()) } else { WatchEvent::Alive };
            }
        })
    }
}

#[async_trait]
impl RemoteWriter for Etcd2Provider {
    async fn put(&self, key: &str, value: Bytes, condition: Condition) -> Result<Revision> {
        let text = std::str::from_utf8(&value).map_err(|_| {
            Error::new(ErrorKind::Unsupported, "the v2 API stores only UTF-8 text")
                .at_key(key)
                .with_remedy("encrypt the value, or encode it as base64")
        })?;
        if is_hidden(key) {
            tracing::warn!(
                "etcd's v2 API will hide `{key}` from the trees above its `_`; it can be read by its full name"
            );
        }
        let form = format!("value={}", encode(text));
        let mut reply = self.write(Method::PUT, key, form.clone(), condition).await?;
        if reply::may_be_folder(&reply) && self.remove_empty_folders(key).await? {
            reply = self.write(Method::PUT, key, form, condition).await?;
        }
        reply::written(&reply, key, condition)
    }

    async fn delete(&self, key: &str, expected: Option<Revision>) -> Result<()> {
        let condition = expected.map_or(Condition::Always, Condition::Revision);
        reply::written(&self.write(Method::DELETE, key, String::new(), condition).await?, key, condition).map(drop)
    }

    fn check_key(&self, key: &str) -> Result<()> {
        if is_hidden(key) {
            return Err(bad_key(key, "etcd's v2 API hides a name that starts with `_` from every tree, so rename it"));
        }
        encode_path(key.strip_prefix('/').unwrap_or(key)).map(drop)
    }
}
