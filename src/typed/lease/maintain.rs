//! One round of a node's upkeep: renew if that is due, then fetch what is missing.

use std::sync::Arc;
use std::time::Duration;

use super::error::{Cause, Error};
use super::keeper::{Fetch, FetchKind, Keeper};
use super::load::Feed;
use super::store::Store;
use super::table::Node;

/// Marks a job as no longer in flight, also after a panic or when its future is dropped.
struct InFlight<'a, S>(&'a Node<S>, fn(&mut Keeper));

impl<S> Drop for InFlight<'_, S> {
    fn drop(&mut self) {
        self.1(&mut self.0.keeper());
    }
}

pub async fn maintain<S: Store, K, V, E, Batch>(
    node: &Node<S>,
    scan: impl FnMut(Duration, Vec<u8>) -> Batch,
) -> Result<(), Error>
where
    K: AsRef<[u8]>,
    V: AsRef<[u8]>,
    E: Into<Cause>,
    Batch: Future<Output = Result<Vec<(K, V)>, E>>,
{
    renew(node, Duration::ZERO).await?;
    let now = node.clock.now();
    let Some(Fetch { tenure, kind }) = node.keeper().begin_fetch(now) else { return Ok(()) };
    let _in_flight = InFlight(node, |keeper| keeper.fetching = false);
    let mut feed = Feed::new(node, tenure, now, scan);
    let load = match kind {
        FetchKind::Repair(snapshot) => return feed.repair(&snapshot).await,
        FetchKind::Load(load) => load,
    };
    match feed.load(load).await {
        Ok((snapshot, footprint)) => {
            let mut loaded = Some((Arc::new(snapshot), footprint));
            node.update(|keeper| keeper.loaded(tenure, &mut loaded));
            loaded.map_or(Ok(()), |_| Err(Error::Expired))
        }
        Err(error) => {
            let will_fail_again = matches!(error, Error::TableTooLarge { .. });
            let now = node.clock.now();
            node.update(|keeper| keeper.load_failed(now, will_fail_again));
            Err(error)
        }
    }
}

/// Takes, extends or adopts the read lease, if that is due within `lead`.
pub async fn renew<S: Store>(node: &Node<S>, lead: Duration) -> Result<(), Error> {
    let now = node.clock.now();
    let Some(margin) = node.keeper().begin_renewal(now, lead) else { return Ok(()) };
    let _in_flight = InFlight(node, |keeper| keeper.renewing = false);
    let term = node.settings.read_lease;
    let row = node.try_once(|row, now| row.for_reader(now, term, margin)).await;
    let now = node.clock.now();
    node.update(|keeper| match &row {
        Ok(row) => keeper.renewed(*row, now),
        Err(_) => keeper.renewal_failed(now),
    });
    row.map(drop)
}
