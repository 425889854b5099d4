//! Asking the driver for one region or one address, once for all who miss it together.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::sync::atomic::Ordering::Relaxed;

use super::backoff::Backoff;
use super::cache::RegionCache;
use super::driver::Driver;
use super::entry::Region;
use super::error::Error;
use super::info::RegionInfo;
use super::key::Locator;
use super::map::{Arrival, Offer};
use super::store::{Store, Whereabouts};
use crate::typed::block_on::block_on;
use crate::{Claim, Load};

pub(super) type Outcome<T, D> = Result<T, Error<<D as Driver>::Error>>;

/// What a load is for. Callers with the same errand wait for each other.
#[derive(Hash)]
pub(super) enum Errand<'a> {
    /// Whatever has become of the entry with this serial.
    Reload(u64),
    Locate(Locator<'a>),
    ScanFrom(&'a [u8]),
    Resolve(u64),
}

impl<D: Driver> RegionCache<D> {
    /// The region that `by` names: a key, or any other [`Locator`]. A hit takes no lock.
    ///
    /// Callers that miss together share one request to the driver if they name the same thing, or
    /// any keys of one out-of-date entry. If it fails or is cancelled, one of them takes over. A
    /// reply that is empty, is for other keys, or is older than what the cache has seen is asked
    /// for again after a wait.
    ///
    /// # Errors
    ///
    /// [`Error::Driver`], [`Malformed`](Error::Malformed),
    /// [`NoSuchRegion`](Error::NoSuchRegion), [`NoPeer`](Error::NoPeer) or
    /// [`Unavailable`](Error::Unavailable).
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
            None => self.load(by).await,
        }
    }

    /// The address of the store with this id, or `None` if it has been removed.
    ///
    /// # Errors
    ///
    /// [`Error::Driver`].
    pub fn store_address(&self, store: u64) -> Result<Option<String>, Error<D::Error>> {
        block_on(self.store_address_async(store))
    }

    /// Like [`store_address`](Self::store_address), on any async runtime.
    ///
    /// # Errors
    ///
    /// [`Error::Driver`].
    pub async fn store_address_async(&self, store: u64) -> Result<Option<String>, Error<D::Error>> {
        Ok(match self.resolve(&self.store(store)).await? {
            Whereabouts::At(address) => Some(address.text.to_string()),
            Whereabouts::Removed => None,
        })
    }

    #[cold]
    fn load_blocking(&self, by: Locator<'_>) -> Outcome<Region, D> {
        block_on(self.load(by))
    }

    async fn load(&self, by: Locator<'_>) -> Outcome<Region, D> {
        let mut backoff = self.0.settings.backoff.clone();
        loop {
            let outdated = self.0.table.map().get(by).map(Region::serial);
            let turn = self.take_turn(outdated.map_or(Errand::Locate(by), Errand::Reload)).await;
            if let Some(region) = self.cached(by) {
                return Ok(region);
            }
            let Some(turn) = turn else { continue };
            if let Some(region) = self.fetch(by).await?.or_else(|| self.cached(by)) {
                return Ok(region);
            }
            // Or each waiter's budget would begin only when the one before it had run out.
            drop(turn);
            self.pause(&mut backoff).await?;
        }
    }

    /// One request for a region. `None` if its reply cannot be used.
    async fn fetch(&self, by: Locator<'_>) -> Outcome<Option<Region>, D> {
        let asked = Some(self.now());
        let info = match (self.ask().region(by).await.map_err(Error::Driver)?, by) {
            (Some(info), _) => info,
            (None, Locator::Id(region)) => return Err(Error::NoSuchRegion { region }),
            (None, _) => return Ok(None),
        };
        self.prepare(std::slice::from_ref(&info)).await?;
        if !by.matches(info.id(), info.range()) {
            return Ok(None);
        }
        let now = self.now();
        let region = self.entry_for(&info, now).ok_or(Error::NoPeer { region: info.id() })?;
        Ok(self.0.table.offer(&[region], Arrival { asked, now }).pop().and_then(Offer::into_region))
    }

    /// Checks a whole reply, and then finds out which of its stores have been removed.
    pub(super) async fn prepare(&self, reply: &[RegionInfo]) -> Outcome<(), D> {
        reply.iter().try_for_each(RegionInfo::check)?;
        for info in reply {
            for peer in info.peers() {
                self.resolve(&self.store(peer.store())).await?;
            }
        }
        Ok(())
    }

    pub(super) async fn resolve(&self, store: &Store) -> Outcome<Whereabouts, D> {
        let mut turn = None;
        loop {
            if let Some(whereabouts) = store.whereabouts() {
                return Ok(whereabouts);
            }
            if turn.is_some() {
                let answer = self.ask().store_address(store.id()).await;
                return Ok(store.resolve(answer.map_err(Error::Driver)?));
            }
            turn = self.take_turn(Errand::Resolve(store.id())).await;
        }
    }

    /// Gets the duty to run `errand`, which ends when it is dropped, or else waits until another
    /// caller's has ended. Either way the cache may have the answer by then.
    pub(super) async fn take_turn(&self, errand: Errand<'_>) -> Option<Load<'_, u64>> {
        // Errands whose hashes collide wait for each other, and no more.
        let hasher = BuildHasherDefault::<DefaultHasher>::new();
        let hash = hasher.hash_one((self.0.settings.lifetime.seed, errand));
        let wait = match self.0.table.claim(hash) {
            Claim::Load(turn) => return Some(turn),
            Claim::Wait(wait) => wait,
            Claim::Hit(_) => unreachable!("nothing is stored under the name of a load"),
        };
        wait.await;
        None
    }

    pub(super) async fn pause(&self, backoff: &mut Backoff) -> Outcome<(), D> {
        let wait = backoff.next_wait().ok_or(Error::Unavailable)?;
        self.0.driver.sleep(wait).await;
        Ok(())
    }

    /// The driver, for one request.
    pub(super) fn ask(&self) -> &D {
        self.0.counts.driver_calls.fetch_add(1, Relaxed);
        &self.0.driver
    }
}
