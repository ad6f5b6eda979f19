//! The watch, on `Listen`. Changes are held back until the server marks a consistent point.

use std::collections::BTreeMap;

use futures_util::stream;
use keystrata_core::Result;
use keystrata_core::provider::{Entry, Listing, Query, RemoteWatcher, Selector, WatchEvent, WatchStream};
use keystrata_io::unreachable;
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep_until};
use tonic::{Status, Streaming};

use crate::api::listen_request::TargetChange as Request;
use crate::api::listen_response::ResponseType;
use crate::api::target::{DocumentsTarget, QueryTarget, TargetType, query_target};
use crate::api::target_change::TargetChangeType;
use crate::documents::{Database, revision};
use crate::refusal::refusal;
use crate::{FirestoreProvider, api};

const CONFIG_TARGET: i32 = 1;
/// The server speaks unasked only about every 30 s. Adding a target for a document that does not
/// exist makes it mark a new consistent point for the whole stream, at the price of one read.
const PROBE_DOCUMENT: &str = "keystrata-probe/keystrata-probe";

impl RemoteWatcher for FirestoreProvider {
    fn watch(&self, query: Query) -> WatchStream<'_> {
        Box::pin(async_stream::try_stream! {
            let target = match &query.selector {
                Selector::Key(key) => documents(self.database.document(key)?),
                Selector::Prefix(prefix) => {
                    let (parent, collection) = self.database.collection(prefix)?;
                    TargetType::Query(QueryTarget { parent, query_type: Some(query_target::QueryType::StructuredQuery(collection)) })
                }
            };
            let link = self.link().await?;
            let (requests, mut outgoing) = mpsc::unbounded_channel();
            let requests = Requests { database: &self.database, sender: requests };
            requests.add(CONFIG_TARGET, target)?;
            let request = link.request(stream::poll_fn(move |context| outgoing.poll_recv(context))).await?;
            let replies = link.client().listen(request).await.map_err(|status| refusal(&status))?.into_inner();
            let mut watch = Watch {
                query: &query,
                requests,
                replies,
                documents: BTreeMap::new(),
                is_current: false,
                has_changed: true,
                probe: CONFIG_TARGET,
                next_probe: Instant::now() + query.heartbeat,
            };
            let mut checked = Instant::now();
            while let Some(event) = watch.next().await? {
                // The emulator can lose a write that races with a new target, and still marks consistent points.
                if self.settings.is_emulator && checked.elapsed() >= query.heartbeat {
                    checked = Instant::now();
                    if !self.read(&link, &query).await?.into_entries().iter().eq(watch.documents.values()) {
                        break;
                    }
                }
                yield event;
            }
        })
    }
}

fn documents(name: String) -> TargetType {
    TargetType::Documents(DocumentsTarget { documents: vec![name] })
}

struct Requests<'a> {
    database: &'a Database,
    sender: mpsc::UnboundedSender<api::ListenRequest>,
}

impl Requests<'_> {
    fn send(&self, change: Request) -> Result<()> {
        let request = api::ListenRequest {
            database: self.database.name().to_owned(),
            target_change: Some(change),
            ..Default::default()
        };
        self.sender.send(request).map_err(|_| unreachable("Firestore closed the watch"))
    }

    fn add(&self, target_id: i32, target: TargetType) -> Result<()> {
        self.send(Request::AddTarget(api::Target { target_id, target_type: Some(target), ..Default::default() }))
    }
}

struct Watch<'a> {
    query: &'a Query,
    requests: Requests<'a>,
    replies: Streaming<api::ListenResponse>,
    documents: BTreeMap<String, Entry>,
    is_current: bool,
    has_changed: bool,
    /// The ID of the latest probe target.
    probe: i32,
    next_probe: Instant,
}

impl Watch<'_> {
    /// Returns the next event, or `None` when everything must be listed again.
    async fn next(&mut self) -> Result<Option<WatchEvent>> {
        loop {
            let reply = tokio::select! {
                reply = self.replies.message() => reply.map_err(|status| refusal(&status))?,
                () = sleep_until(self.next_probe) => {
                    self.send_probe()?;
                    continue;
                }
            };
            match reply.ok_or_else(|| unreachable("Firestore closed the watch"))?.response_type {
                Some(ResponseType::TargetChange(change)) => {
                    if let Some(event) = self.target_changed(&change)? {
                        return Ok(Some(event));
                    }
                }
                Some(ResponseType::DocumentChange(api::DocumentChange {
                    document: Some(document),
                    target_ids,
                    ..
                })) if target_ids.contains(&CONFIG_TARGET) => {
                    let entry = self.requests.database.entry(document, &self.query.selector)?;
                    self.has_changed |=
                        self.documents.insert(entry.key.clone(), entry.clone()).is_none_or(|old| old != entry);
                    self.query.limits.check_values(self.documents.len())?;
                }
                Some(ResponseType::DocumentChange(api::DocumentChange { document: Some(document), .. })) => {
                    self.remove(&document.name)
                }
                Some(
                    ResponseType::DocumentDelete(api::DocumentDelete { document, .. })
                    | ResponseType::DocumentRemove(api::DocumentRemove { document, .. }),
                ) => self.remove(&document),
                // A count that differs means that a removal was missed.
                Some(ResponseType::Filter(filter))
                    if filter.target_id == CONFIG_TARGET
                        && usize::try_from(filter.count) != Ok(self.documents.len()) =>
                {
                    return Ok(None);
                }
                _ => {}
            }
        }
    }

    fn send_probe(&mut self) -> Result<()> {
        if self.probe != CONFIG_TARGET {
            self.requests.send(Request::RemoveTarget(self.probe))?;
        }
        self.probe = self.probe.checked_add(1).unwrap_or(CONFIG_TARGET + 1);
        self.next_probe = Instant::now() + self.query.heartbeat;
        self.requests.add(self.probe, documents(self.requests.database.document(PROBE_DOCUMENT)?))
    }

    fn remove(&mut self, name: &str) {
        self.has_changed |= self.documents.remove(&self.requests.database.key(name, &self.query.selector)).is_some();
    }

    fn target_changed(&mut self, change: &api::TargetChange) -> Result<Option<WatchEvent>> {
        let is_ours = change.target_ids.is_empty() || change.target_ids.contains(&CONFIG_TARGET);
        match (change.target_change_type(), &change.cause) {
            (TargetChangeType::Remove, Some(cause)) => {
                return Err(refusal(&Status::new(cause.code.into(), &cause.message)));
            }
            (TargetChangeType::Remove, None) if is_ours => return Err(unreachable("Firestore ended the watch")),
            (TargetChangeType::Current, _) if is_ours => self.is_current = true,
            (TargetChangeType::Reset, _) if is_ours => {
                self.documents.clear();
                self.is_current = false;
                self.has_changed = true;
            }
            _ => {}
        }
        if !(self.is_current && change.target_ids.is_empty() && change.read_time.is_some()) {
            return Ok(None);
        }
        if !std::mem::take(&mut self.has_changed) {
            return Ok(Some(WatchEvent::Alive));
        }
        let mut listing = Listing::new(revision(change.read_time));
        self.documents.values().try_for_each(|entry| listing.push(entry.clone(), &self.query.limits))?;
        Ok(Some(WatchEvent::Listing(listing)))
    }
}
