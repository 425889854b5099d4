//! Loads that replace a value which their caller rejects.
//!
//! The old value stays until the new one is linked, so callers that take it never wait. Every value but that of
//! the caller's own loader is judged, since another's load may have begun too early for it.

use std::ops::Deref;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::flight::Outcome;
use super::leader::{Leader, Loadable, Turn};

/// One key of either kind of cache, whose values are held as `R`.
pub trait Reloadable<'a, R: Deref>: Loadable<'a, R> {
    fn lookup_if(&self, accept: impl FnOnce(&R::Target) -> bool) -> Option<R>;

    /// Like [`Loadable::after_miss`], for which a value that `accept` refuses is no hit.
    fn after_miss_if(&self, failures: u32, accept: impl FnOnce(&R::Target) -> bool) -> Turn<'a, R>;
}

/// A key that has only the values which its caller accepts.
pub struct Judged<'e, L, F> {
    key: &'e L,
    accept: F,
    /// Atomic only so that a future which borrows it is `Send`.
    has_rejected: AtomicBool,
}

impl<'e, L, F> Judged<'e, L, F> {
    pub fn new(key: &'e L, accept: F) -> Self {
        Self { key, accept, has_rejected: false.into() }
    }

    pub fn accepts<V: ?Sized>(&self, value: &V) -> bool
    where
        F: Fn(&V) -> bool,
    {
        let is_accepted = (self.accept)(value);
        if !is_accepted {
            self.has_rejected.store(true, Relaxed);
        }
        is_accepted
    }

    /// The disk has nothing newer than what has been rejected.
    pub fn tries_disk(&self, leader: &Leader<'_>) -> bool {
        leader.has_disk() && !self.has_rejected.load(Relaxed)
    }

    /// Whether the loaded value will not take the rejected one's place, which has to go all the same.
    pub fn must_remove(&self, leader: &Leader<'_>) -> bool {
        self.has_rejected.load(Relaxed) && leader.caching_flight().is_none()
    }
}

impl<'a, R: Deref, L: Reloadable<'a, R>, F: Fn(&R::Target) -> bool> Loadable<'a, R>
    for Judged<'_, L, F>
{
    #[inline]
    fn lookup(&self) -> Option<R> {
        // A caller that has rejected a copy from disk has counted its miss.
        let is_first = !self.has_rejected.load(Relaxed);
        is_first.then(|| self.key.lookup_if(|value| self.accepts(value)))?
    }

    fn after_miss(&self, failures: u32) -> Turn<'a, R> {
        let turn = self.key.after_miss_if(failures, |value| self.accepts(value));
        if let Turn::Lead(Leader { flight: Some(flight), .. }) = &turn {
            flight.is_reload.store(self.has_rejected.load(Relaxed), Relaxed);
        }
        turn
    }

    fn shared(&self, outcome: Outcome) -> Option<R> {
        self.key.shared(outcome).filter(|value| self.accepts(&**value))
    }
}

/// The reloads of an entry of either kind. It has what `loaders` and `promotions` need, and a method `remove`.
macro_rules! reloads {
    ($value:ty, [$($parameter:tt)*] $loaded:ty) => {
        /// Like [`get_or_load`](Self::get_or_load), but a value that `accept` refuses is a miss, and the
        /// loaded one replaces it.
        ///
        /// Callers that refuse it share one load, and all others get the old value meanwhile. That stays if the
        /// loader fails, and goes if the new one finds no room. `accept` judges every value but that of this
        /// caller's own loader, whether it is from memory, from disk or from another's load.
        ///
        /// # Errors
        ///
        /// See [`LoadError`].
        ///
        /// ```
        /// # let tenant = blockwash::Pool::new(64 << 20)?.add_tenant("t", blockwash::Quota::new(0, 64 << 20))?;
        /// let epochs = tenant.typed_cache::<str, u64>("epochs")?;
        /// epochs.insert("shard 3", &4)?;
        /// let read = || std::io::Result::Ok(5);
        /// assert_eq!(epochs.entry("shard 3").get_or_reload(|&epoch| epoch >= 5, read)?, 5);
        /// assert_eq!(epochs.get("shard 3").unwrap(), 5);
        /// # Ok::<(), Box<dyn std::error::Error>>(())
        /// ```
        pub fn get_or_reload<$($parameter)* E>(
            self,
            accept: impl Fn(&V) -> bool,
            loader: impl FnOnce() -> Result<$loaded, E>,
        ) -> Result<$value, LoadError<E>> {
            let judged = Judged::new(&self, accept);
            let leader = loop {
                match judged.arrive(self.patience, |found| found)? {
                    Arrival::Value(value) => return Ok(value),
                    Arrival::Leader(leader) if !judged.tries_disk(&leader) => break leader,
                    Arrival::Leader(leader) => match self.recall(leader) {
                        Ok(copy) if judged.accepts(&*copy) => return Ok(copy),
                        Ok(_) => {}
                        Err(leader) => break leader,
                    },
                }
            };
            let loaded = run(leader.flight.as_deref(), loader).map_err(LoadError::Loader)?;
            if judged.must_remove(&leader) {
                self.remove();
            }
            self.finish(leader, loaded).ok_or(LoadError::InvalidValue)
        }

        /// Like [`get_or_reload`](Self::get_or_reload), on any async runtime.
        pub async fn get_or_reload_async<$($parameter)* E>(
            self,
            accept: impl Fn(&V) -> bool,
            loader: impl Future<Output = Result<$loaded, E>>,
        ) -> Result<$value, LoadError<E>> {
            let judged = Judged::new(&self, accept);
            let mut leader = loop {
                let leader = match arrive_async(&judged, |found| found).await? {
                    Arrival::Value(value) => return Ok(value),
                    Arrival::Leader(leader) if !judged.tries_disk(&leader) => break leader,
                    Arrival::Leader(leader) => leader,
                };
                match Box::pin(self.recall_async(leader)).await {
                    Ok(copy) if judged.accepts(&*copy) => return Ok(copy),
                    Ok(_) => {}
                    Err(leader) => break leader,
                }
            };
            let loaded = leader.run_async(loader).await.map_err(LoadError::Loader)?;
            if judged.must_remove(&leader) {
                self.remove();
            }
            self.finish_async(leader, loaded).await.ok_or(LoadError::InvalidValue)
        }
    };
}
pub(super) use reloads;
