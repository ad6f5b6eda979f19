//! One shared connection that is made on demand and dropped on any doubt.

use std::fmt;
use std::ops::Deref;
use std::sync::{Arc, Mutex};

use keystrata_core::{ErrorKind, Result};

use tokio::runtime::{Handle, Id};

use crate::lock;

/// Clients are kept for this many runtimes at once. The one that connected first makes room.
const MOST_CLIENTS: usize = 8;

/// Holds a client between requests: one for each runtime, since a client's background tasks stop
/// when the runtime that made it is blocked or has ended.
pub struct Connection<C>(Mutex<Vec<(Option<Id>, Arc<C>)>>);

impl<C> Default for Connection<C> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<C> fmt::Debug for Connection<C> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("Connection")
    }
}

impl<C> Connection<C> {
    /// Returns this runtime's client, or else a new one from `connect`.
    pub async fn lease(&self, connect: impl Future<Output = Result<C>>) -> Result<Lease<'_, C>> {
        let runtime = Handle::try_current().ok().map(|runtime| runtime.id());
        let for_this_runtime = |clients: &[(Option<Id>, Arc<C>)]| {
            clients.iter().find(|(id, _)| *id == runtime).map(|(_, client)| client.clone())
        };
        let existing = for_this_runtime(&lock(&self.0));
        let client = match existing {
            Some(client) => client,
            None => {
                let fresh = Arc::new(connect.await?);
                let mut clients = lock(&self.0);
                for_this_runtime(&clients).unwrap_or_else(|| {
                    let excess = (clients.len() + 1).saturating_sub(MOST_CLIENTS);
                    clients.drain(..excess);
                    clients.push((runtime, fresh.clone()));
                    fresh
                })
            }
        };
        Ok(Lease { connection: Some(self), client })
    }
}

/// The use of a client. Unless it is [settled](Self::settle) well, the client is not used again:
/// a request that was abandoned at a deadline may have left a half-open link behind.
pub struct Lease<'a, C> {
    connection: Option<&'a Connection<C>>,
    client: Arc<C>,
}

impl<C> Lease<'_, C> {
    /// Passes `outcome` on, and keeps the client if the store answered and accepted it.
    pub fn settle<T>(mut self, outcome: Result<T>) -> Result<T> {
        let is_in_doubt = outcome
            .as_ref()
            .is_err_and(|error| matches!(error.kind(), ErrorKind::Unreachable | ErrorKind::Denied | ErrorKind::Store));
        if !is_in_doubt {
            self.connection = None;
        }
        outcome
    }
}

impl<C> Deref for Lease<'_, C> {
    type Target = C;

    fn deref(&self) -> &C {
        &self.client
    }
}

impl<C> Drop for Lease<'_, C> {
    fn drop(&mut self) {
        if let Some(connection) = self.connection {
            lock(&connection.0).retain(|(_, client)| !Arc::ptr_eq(client, &self.client));
        }
    }
}

impl<C> fmt::Debug for Lease<'_, C> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("Lease")
    }
}
