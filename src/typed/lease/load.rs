//! Reads the table from storage into pages, and keeps the lease alive meanwhile.

use std::collections::VecDeque;
use std::mem;
use std::time::Duration;

use super::error::{Cause, Error};
use super::maintain::renew;
use super::page::PageWriter;
use super::snapshot::{Footprint, Snapshot, ceiling};
use super::store::Store;
use super::table::Node;

/// The table's records at one timestamp, in order, fetched a batch at a time.
pub struct Feed<'a, S, Scan, K, V> {
    node: &'a Node<S>,
    tenure: u64,
    timestamp: Duration,
    scan: Scan,
    batch: VecDeque<(K, V)>,
    /// Where the next batch starts.
    from: Vec<u8>,
    /// The longest that a batch has taken. Renewals are earlier by as much, so that the lease
    /// outlasts the next one.
    slowest: Duration,
}

impl<'a, S, Scan, K, V, E, Batch> Feed<'a, S, Scan, K, V>
where
    S: Store,
    Scan: FnMut(Duration, Vec<u8>) -> Batch,
    K: AsRef<[u8]>,
    V: AsRef<[u8]>,
    E: Into<Cause>,
    Batch: Future<Output = Result<Vec<(K, V)>, E>>,
{
    pub fn new(node: &'a Node<S>, tenure: u64, timestamp: Duration, scan: Scan) -> Self {
        let (batch, from) = Default::default();
        Self { node, tenure, timestamp, scan, batch, from, slowest: Duration::ZERO }
    }

    pub async fn load(&mut self, load: u64) -> Result<(Snapshot, Footprint), Error> {
        let (pages, limit) = (&self.node.pages, self.node.settings.size_limit);
        let (mut footprint, ceiling) = (Footprint::new(pages, load), ceiling(pages));
        let mut snapshot = Snapshot::new(load, self.timestamp);
        let (mut page, mut last, mut room) = (PageWriter::default(), None::<K>, limit);
        while let Some((key, value)) = self.next_before(None).await? {
            let size = key.as_ref().len() + value.as_ref().len();
            room = room.checked_sub(size).ok_or(Error::TableTooLarge { limit })?;
            let full = last.filter(|_| page.is_full()).map(|last| {
                let number = snapshot.last_page();
                snapshot.add_page(last.as_ref(), key.as_ref());
                (number, mem::take(&mut page).finish())
            });
            page.push(key.as_ref(), value.as_ref());
            last = Some(key);
            if let Some((number, bytes)) = full {
                snapshot.store(pages, number, &bytes, ceiling).await;
            }
        }
        snapshot.store(pages, snapshot.last_page(), &page.finish(), ceiling).await;
        footprint.charge_for(&snapshot).await?;
        Ok((snapshot, footprint))
    }

    /// Fetches the washed pages that readers have missed. The lease has held since the load, so
    /// storage has the same records at this later timestamp, and need not keep the earlier one.
    pub async fn repair(&mut self, snapshot: &Snapshot) -> Result<(), Error> {
        let (pages, ceiling) = (&self.node.pages, ceiling(&self.node.pages));
        for number in
            (0..=snapshot.last_page()).filter(|&at| snapshot.take_miss(pages, at, ceiling))
        {
            let (start, end) = snapshot.bounds(number);
            self.skip_to(start);
            let mut page = PageWriter::default();
            while let Some((key, value)) = self.next_before(end).await? {
                page.push(key.as_ref(), value.as_ref());
            }
            // A scan may still be open on this snapshot, and storage may have had a commit since.
            let now = self.node.clock.now();
            if !self.node.keeper().holds(self.tenure, now) {
                return Err(Error::Expired);
            }
            if !snapshot.store(pages, number, &page.finish(), ceiling).await {
                // The other pages would probably be fetched only to be refused too.
                break;
            }
        }
        Ok(())
    }

    fn skip_to(&mut self, start: &[u8]) {
        self.batch.drain(..self.batch.partition_point(|(key, _)| key.as_ref() < start));
        if *self.from < *start {
            self.from = start.to_vec();
        }
    }

    async fn next_before(&mut self, end: Option<&[u8]>) -> Result<Option<(K, V)>, Error> {
        if self.batch.is_empty() {
            self.fetch().await?;
        }
        Ok(self.batch.pop_front_if(|(key, _)| end.is_none_or(|end| key.as_ref() < end)))
    }

    async fn fetch(&mut self) -> Result<(), Error> {
        // A renewal that fails is tried again, and matters only if the lease runs out.
        let renewal = renew(self.node, self.slowest).await;
        let began = self.node.clock.now();
        if !self.node.keeper().holds(self.tenure, began) {
            return renewal.and(Err(Error::Expired));
        }
        let batch = (self.scan)(self.timestamp, self.from.clone()).await;
        let batch = batch.map_err(|cause| Error::Storage(cause.into()))?;
        self.slowest = self.slowest.max(self.node.clock.now().saturating_sub(began));

        let in_order = batch.first().is_none_or(|(key, _)| *self.from <= *key.as_ref())
            && batch.is_sorted_by(|(a, _), (b, _)| a.as_ref() < b.as_ref());
        if !in_order {
            return Err(Error::Unordered);
        }
        if let Some((last, _)) = batch.last() {
            // The smallest key above the last.
            self.from = [last.as_ref(), &[0]].concat();
        }
        self.batch = batch.into();
        Ok(())
    }
}
