//! Asking the driver for one region, and going on without it.

use super::backoff::Backoff;
use super::cache::RegionCache;
use super::driver::Driver;
use super::entry::Region;
use super::error::Error;
use super::info::RegionInfo;
use super::key::Locator;
use super::map::Authority;
use super::outage::Need;
use super::standing::Trust;
use super::turn::{Deadline, Errand, Queue};
use crate::typed::block_on::block_on;

pub(super) type Outcome<T, D> = Result<T, Error<<D as Driver>::Error>>;

impl<D: Driver> RegionCache<D> {
    /// The region that `by` names: a key, or any other [`Locator`]. A hit takes no lock.
    ///
    /// Callers that miss together share one request to the driver if they name the same thing, or
    /// any keys of one out-of-date entry. If it fails or is cancelled, one of them takes over. After
    /// three failures in a row, each of the rest asks for itself.
    ///
    /// If the driver fails, is slow or has nothing newer, the region that the cache had is returned,
    /// since its peers may still serve. Without one, a reply that is empty, is for other keys, or is
    /// older than what the cache has seen is asked for again after a wait. An older one that the
    /// driver keeps giving is believed in the end.
    ///
    /// # Errors
    ///
    /// [`Error::Driver`], [`Malformed`](Error::Malformed),
    /// [`NoSuchRegion`](Error::NoSuchRegion), [`NoPeer`](Error::NoPeer),
    /// [`Unavailable`](Error::Unavailable) or [`TimedOut`](Error::TimedOut).
    #[inline]
    pub fn locate<'k>(&self, by: impl Into<Locator<'k>>) -> Result<Region, Error<D::Error>> {
        let by = by.into();
        self.cached(by).map_or_else(|| self.load_blocking(by), Ok)
    }

    /// Like [`locate`](Self::locate), on any async runtime.
    ///
    /// # Errors
    ///
    /// As for [`locate`](Self::locate).
    pub async fn locate_async<'k>(
        &self,
        by: impl Into<Locator<'k>>,
    ) -> Result<Region, Error<D::Error>> {
        let by = by.into();
        match self.cached(by) {
            Some(region) => Ok(region),
            None => self.load(by, None).await,
        }
    }

    #[cold]
    fn load_blocking(&self, by: Locator<'_>) -> Outcome<Region, D> {
        block_on(self.load(by, self.deadline()))
    }

    async fn load(&self, by: Locator<'_>, deadline: Deadline) -> Outcome<Region, D> {
        let (mut backoff, mut queue) = (self.0.settings.backoff.clone(), Queue::until(deadline));
        loop {
            let outdated = self.0.table.map().get(by).map(Region::serial);
            let errand = outdated.map_or(Errand::Locate(by), Errand::Reload);
            match queue.take_turn(self, errand, self.refresh(by, &backoff, deadline)).await {
                Ok(Some(Some(region))) => return Ok(region),
                // Not within the turn, or each waiter's budget would begin only when the one before
                // it had run out.
                Ok(Some(None)) => self.pause(&mut backoff).await?,
                Ok(None) => {}
                Err(Error::TimedOut) => return self.fall_back(by).ok_or(Error::TimedOut),
                Err(error) => return Err(error),
            }
            if let Some(region) = self.cached(by) {
                return Ok(region);
            }
        }
    }

    /// The driver's region, or else the one that the cache had. `None` if neither has one.
    async fn refresh(
        &self,
        by: Locator<'_>,
        backoff: &Backoff,
        deadline: Deadline,
    ) -> Outcome<Option<Region>, D> {
        if let Some(region) = self.cached(by) {
            return Ok(Some(region));
        }
        match self.fetch(by, backoff, deadline).await {
            done @ (Ok(Some(_)) | Err(Error::NoSuchRegion { .. })) => done,
            // If the route that the request counted on is gone by now, it is made again.
            Ok(None) | Err(Error::Unavailable) => Ok(self.fall_back(by)),
            Err(error) => self.fall_back(by).map(Some).ok_or(error),
        }
    }

    /// One request for a region. `None` if its reply cannot be used.
    async fn fetch(
        &self,
        by: Locator<'_>,
        backoff: &Backoff,
        deadline: Deadline,
    ) -> Outcome<Option<Region>, D> {
        let (need, authority) = self.terms(by, backoff);
        let info = match (self.ask(need, |driver| driver.region(by)).await?, by) {
            (Some(info), _) => info,
            (None, Locator::Id(region)) => return Err(Error::NoSuchRegion { region }),
            (None, _) => return Ok(None),
        };
        self.prepare(std::slice::from_ref(&info), deadline).await?;
        if !by.matches(info.id(), info.range()) {
            return Ok(None);
        }
        let now = self.now();
        let region = self.entry_for(&info, now).ok_or(Error::NoPeer { region: info.id() })?;
        Ok(self.offer(&[region], authority, now).pop())
    }

    /// How much a request that is made now is needed, and how much its reply counts.
    pub(super) fn terms(&self, by: Locator<'_>, backoff: &Backoff) -> (Need, Authority) {
        let known = self.last_known(by);
        let overrules =
            known.as_ref().map_or(backoff.is_overdue(), |it| it.trust() == Trust::GivenUp);
        let authority =
            if overrules { Authority::Overruling } else { Authority::Asked(self.now()) };
        (Need::given(known.is_some()), authority)
    }

    /// Checks a whole reply, and then finds out which of its stores have been removed. One that
    /// cannot be resolved now is resolved when a request goes to it.
    pub(super) async fn prepare(&self, reply: &[RegionInfo], deadline: Deadline) -> Outcome<(), D> {
        reply.iter().try_for_each(RegionInfo::check)?;
        let mut stores: Vec<_> =
            reply.iter().flat_map(RegionInfo::peers).map(|it| it.store()).collect();
        stores.sort_unstable();
        stores.dedup();
        for store in stores {
            let _ = self.resolve(&self.store(store), Need::Optional, deadline).await;
        }
        let bytes = reply.iter().map(|it| Region::bytes_for(it.peers().len(), it.range())).sum();
        self.0.table.ledger().prepare(self.0.table.tenant(), bytes).await;
        Ok(())
    }

    pub(super) async fn pause(&self, backoff: &mut Backoff) -> Outcome<(), D> {
        let wait = backoff.next_wait().ok_or(Error::Unavailable)?;
        self.0.driver.sleep(wait).await;
        Ok(())
    }
}
