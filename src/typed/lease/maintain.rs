//! One round of a node's upkeep: renew if that is due, then fetch what is missing.

use std::sync::Arc;
use std::time::Duration;

use super::error::{Cause, Error};
use super::keeper::{Fetch, FetchKind, Keeper};
use super::load::Feed;
use super::row::Row;
use super::store::Store;
use super::table::Node;

/// Marks a job as no longer in flight, also after a panic or when its future is dropped.
struct InFlight<'a, S>(&'a Node<S>, fn(&mut Keeper));

impl<S> Drop for InFlight<'_, S> {
    fn drop(&mut self) {
        self.1(&mut self.0.keeper());
    }
}

impl<S: Store> Node<S> {
    pub async fn maintain<K, V, E, Batch>(
        &self,
        scan: impl FnMut(Duration, Vec<u8>) -> Batch,
    ) -> Result<(), Error>
    where
        K: AsRef<[u8]>,
        V: AsRef<[u8]>,
        E: Into<Cause>,
        Batch: Future<Output = Result<Vec<(K, V)>, E>>,
    {
        self.renew(Duration::ZERO).await?;
        let now = self.clock.now();
        let Some(Fetch { tenure, kind }) = self.keeper().begin_fetch(now) else { return Ok(()) };
        let _in_flight = InFlight(self, |keeper| keeper.fetching = false);
        let mut feed = Feed::new(self, tenure, now, scan);
        let load = match kind {
            FetchKind::Repair(snapshot) => return feed.repair(&snapshot).await,
            FetchKind::Load(load) => load,
        };
        match feed.load(load).await {
            Ok((snapshot, footprint)) => {
                let mut loaded = Some((Arc::new(snapshot), footprint));
                self.update(|keeper| keeper.loaded(tenure, &mut loaded));
                loaded.map_or(Ok(()), |_| Err(Error::Expired))
            }
            Err(error) => {
                let will_fail_again = matches!(error, Error::TableTooLarge { .. });
                let now = self.clock.now();
                self.update(|keeper| keeper.load_failed(now, will_fail_again));
                Err(error)
            }
        }
    }

    /// Takes, extends or adopts the read lease, if that is due within `lead`.
    pub async fn renew(&self, lead: Duration) -> Result<(), Error> {
        let now = self.clock.now();
        let Some(margin) = self.keeper().begin_renewal(now, lead) else { return Ok(()) };
        let _in_flight = InFlight(self, |keeper| keeper.renewing = false);
        let term = self.settings.read_lease;
        let row = self.try_once(|row, now| row.for_reader(now, term, margin)).await;
        let now = self.clock.now();
        self.update(|keeper| match &row {
            Ok(row) => keeper.renewed(*row, now),
            Err(_) => keeper.renewal_failed(now),
        });
        row.map(drop)
    }

    /// Makes at most one attempt to change the row, and returns what it has become. A loser reads
    /// what the winner wrote, which is nearly always what it wanted.
    pub async fn try_once(
        &self,
        change: impl FnOnce(Row, Duration) -> Option<Row>,
    ) -> Result<Row, Error> {
        let row = self.read_row().await?;
        let Some(new) = change(row, self.clock.now()) else { return Ok(row) };
        if self.swap_row(row, new).await? { Ok(new) } else { self.read_row().await }
    }

    pub async fn read_row(&self) -> Result<Row, Error> {
        self.store.read(self.pages.name()).await.map_err(|cause| Error::Store(cause.into()))
    }

    pub async fn swap_row(&self, old: Row, new: Row) -> Result<bool, Error> {
        let swapped = self.store.compare_and_swap(self.pages.name(), old, new).await;
        swapped.map_err(|cause| Error::Store(cause.into()))
    }

    /// Changes what the node holds, and shows readers the result.
    pub fn update(&self, change: impl FnOnce(&mut Keeper)) {
        let mut keeper = self.keeper();
        change(&mut keeper);
        self.served.store(keeper.served().map(Arc::new));
        let ended = keeper.ended.take();
        drop(keeper);
        drop(ended);
    }
}
