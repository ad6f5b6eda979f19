//! A provider of your own, registered by name. This one serves the time, and is polled.

use std::time::{Duration, SystemTime};

use keystrata::Config;
use keystrata::provider::{Entry, Listing, Query, RemoteProvider, Revision, async_trait};
use keystrata::source::Remote;
use keystrata::store::Store;

struct Clock;

#[async_trait]
impl RemoteProvider for Clock {
    fn describe(&self) -> String {
        "clock".into()
    }

    async fn fetch(&self, query: &Query) -> keystrata::Result<Listing> {
        let seconds = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs();
        let mut listing = Listing::default();
        if query.selector.matches("time/seconds") {
            listing.push(Entry::new("time/seconds", seconds.to_string(), Revision(seconds)), &query.limits)?;
        }
        Ok(listing)
    }
}

fn main() -> keystrata::Result<()> {
    let config = Config::builder()
        .register_provider("clock", |_endpoint, _options| Ok(Clock))
        .add_source(Remote::new(Store::new("clock", ""), "time/").poll(Duration::from_millis(100)))
        .load_blocking()?;

    let mut changes = config.subscribe("");
    let _watch = config.watch();
    if let Some(change) = changes.recv_blocking() {
        println!("{}", change.new.explain("seconds")?);
    }
    Ok(())
}
