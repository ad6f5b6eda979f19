//! What is known about a kind of store before a provider is made.

use std::sync::Arc;
use std::time::Duration;

use super::provider::RemoteProvider;
use super::store_options::StoreOptions;
use crate::Result;

/// A kind of store: its names, its vendor's variables, its defaults and how to open it.
///
/// Each store's crate has a function `descriptor`. Pass one of your own to `Store::from_descriptor`.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Descriptor {
    /// The name by which users choose the store, in lower case.
    pub name: &'static str,
    /// Other names for the same kind of store.
    pub aliases: &'static [&'static str],
    /// Makes the provider for one endpoint. It must not connect yet.
    pub open: fn(&str, &StoreOptions) -> Result<Arc<dyn RemoteProvider>>,
    /// Adds to the options what the vendor's tool would take from elsewhere, such as a saved context.
    /// It is given the endpoints as the user wrote them, and runs before any variable below is read.
    pub prepare: fn(&str, &mut StoreOptions) -> Result<()>,
    /// The variables that give the endpoints when the user gives none. The first that is set wins.
    pub endpoint_variables: &'static [&'static str],
    /// The variables from which `prepare` finds the endpoints. They beat a project file, as `endpoint_variables` do.
    pub context_variables: &'static [&'static str],
    /// The endpoint when neither the user nor a variable gives one.
    pub default_endpoint: Option<&'static str>,
    /// What to give as the endpoint, such as `a folder`, for the error when there is none.
    pub endpoint_hint: &'static str,
    /// Whether the endpoint is a local folder, and not a list of servers to fail over between.
    pub is_folder: bool,
    /// The variables that give a request's deadline, written as `5s`. The longest wins.
    pub timeout_variables: &'static [&'static str],
    /// A request's deadline when neither the user nor a variable gives one.
    pub default_timeout: Duration,
}

impl Descriptor {
    /// A kind of store with no variables, no default endpoint and a deadline of 5 s.
    pub fn new(name: &'static str, open: fn(&str, &StoreOptions) -> Result<Arc<dyn RemoteProvider>>) -> Self {
        Self {
            name,
            aliases: &[],
            open,
            prepare: |_, _| Ok(()),
            endpoint_variables: &[],
            context_variables: &[],
            default_endpoint: None,
            endpoint_hint: "the server's address",
            is_folder: false,
            timeout_variables: &[],
            default_timeout: Duration::from_secs(5),
        }
    }
}
