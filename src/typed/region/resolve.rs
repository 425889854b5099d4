//! Asking the driver where a store is, and whether it is alive.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::cache::RegionCache;
use super::driver::{Driver, Liveness};
use super::error::Error;
use super::load::Outcome;
use super::outage::Need;
use super::store::{Address, Store, Whereabouts};
use super::turn::{Deadline, Errand, Queue};
use crate::typed::block_on::block_on;

/// A check of liveness that takes longer has found nothing.
const CHECK_LIMIT: Duration = Duration::from_secs(3);

impl<D: Driver> RegionCache<D> {
    /// The address of the store with this id, or `None` if it has been removed. A known address is
    /// kept until the driver gives another.
    ///
    /// # Errors
    ///
    /// [`Error::Driver`] or [`TimedOut`](Error::TimedOut), if no address is known.
    pub fn store_address(&self, store: u64) -> Result<Option<String>, Error<D::Error>> {
        block_on(self.address_of(store, self.deadline()))
    }

    /// Like [`store_address`](Self::store_address), on any async runtime.
    ///
    /// # Errors
    ///
    /// [`Error::Driver`], if no address is known.
    pub async fn store_address_async(&self, store: u64) -> Result<Option<String>, Error<D::Error>> {
        self.address_of(store, None).await
    }

    async fn address_of(&self, store: u64, deadline: Deadline) -> Outcome<Option<String>, D> {
        Ok(match self.resolve(&self.store(store), Need::Essential, deadline).await? {
            Whereabouts::At(address) => Some(address.text.to_string()),
            Whereabouts::Removed => None,
        })
    }

    /// `need` holds for a store that has no address yet. One that has can do without the driver.
    pub(super) async fn resolve(
        &self,
        store: &Store,
        need: Need,
        deadline: Deadline,
    ) -> Outcome<Whereabouts, D> {
        let mut queue = Queue::until(deadline);
        loop {
            if let Some(whereabouts) = store.whereabouts() {
                return Ok(whereabouts);
            }
            match queue
                .take_turn(self, Errand::Resolve(store.id()), self.ask_address(store, need))
                .await
            {
                Ok(Some(whereabouts)) => return Ok(whereabouts),
                Ok(None) => {}
                Err(error) => return store.keep_address().ok_or(error),
            }
        }
    }

    async fn ask_address(&self, store: &Store, need: Need) -> Outcome<Whereabouts, D> {
        if let Some(whereabouts) = store.whereabouts() {
            return Ok(whereabouts);
        }
        let need = if store.has_address() { Need::Optional } else { need };
        let answer = self.ask(need, |driver| driver.store_address(store.id())).await;
        answer.map(|it| store.resolve(it)).or_else(|error| store.keep_address().ok_or(error))
    }

    /// For a store whose check this caller has claimed.
    pub(super) async fn check(&self, store: &Store, address: &Address) {
        let epoch = store.epoch();
        let check = self.driver().check_liveness(store.id(), &address.text);
        let liveness = self.within(CHECK_LIMIT, check).await.unwrap_or(Liveness::Unknown);
        if store.has_moved_from(address) {
            return;
        }
        if liveness == Liveness::Dead && !store.is_dead() {
            self.end_epoch(store, epoch);
        }
        store.judge(liveness, address, self.now());
    }

    /// Has the regions that `store` leads loaded again, unless another caller has seen to that.
    pub(super) fn end_epoch(&self, store: &Store, epoch: u32) {
        if store.end_epoch(epoch) {
            self.0.counts.store_failures.fetch_add(1, Relaxed);
        }
    }
}
