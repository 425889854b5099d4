//! Every operation on one key, with its options.

use std::borrow::Borrow;
use std::fmt;
use std::future::poll_fn;
use std::marker::PhantomData;
use std::pin::pin;
use std::time::{Duration, Instant};

use super::data::Data;
use super::flight::Flight;
use super::handle::Ref;
use super::load::{Claim, Load, invalid_value};
use super::raw::{Condition, Options, RawCache};
use super::reservation::Reservation;
use crate::policy::Hint;
use crate::{Error, LoadError};

/// One key of a cache, from [`Cache::entry`](crate::Cache::entry). Set options, then do one thing.
///
/// ```
/// use blockwash::Hint;
///
/// # let tenant = blockwash::Pool::new(64 << 20)?.add_tenant("t", blockwash::Quota::new(0, 64 << 20))?;
/// let blocks = tenant.typed_cache::<[u64; 2], [u8]>("blocks")?;
/// let (file, offset) = (12, 4096);
/// blocks.entry(&[file, offset]).group(file).hint(Hint::Prewarm).insert(b"rows")?;
/// blocks.drop_group(file);
/// assert!(!blocks.contains(&[file, offset]));
/// # Ok::<(), blockwash::Error>(())
/// ```
#[must_use]
pub struct Entry<'a, 'k, V: ?Sized = [u8]> {
    cache: &'a RawCache,
    key: &'k [u8],
    options: Options,
    patience: Option<Duration>,
    value: PhantomData<fn(&V)>,
}

impl<'a, 'k, V: Data + ?Sized> Entry<'a, 'k, V> {
    #[inline(always)]
    pub(super) fn new(cache: &'a RawCache, key: &'k [u8]) -> Self {
        Self { cache, key, options: Options::default(), patience: None, value: PhantomData }
    }

    /// Puts the value that this call stores in a group, for
    /// [`Cache::drop_group`](crate::Cache::drop_group). Lookups need not name it.
    #[inline]
    pub fn group(mut self, group: u64) -> Self {
        self.options.group = Some(group);
        self
    }

    /// Says what kind of access this is.
    #[inline]
    pub fn hint(mut self, hint: Hint) -> Self {
        self.options.hint = hint;
        self
    }

    /// Limits how long [`get_or_load`](Self::get_or_load) and [`get_or_fill`](Self::get_or_fill)
    /// wait for other callers' loads. An async caller gives up by dropping its future.
    #[inline]
    pub fn wait_at_most(mut self, limit: Duration) -> Self {
        self.patience = Some(limit);
        self
    }

    /// See [`Cache::get`](crate::Cache::get).
    #[inline(always)]
    pub fn get(&self) -> Option<Ref<'a, V>> {
        self.cache.get(self.cache.probe(self.key), self.options.hint).and_then(Ref::view)
    }

    /// Like [`get`](Self::get), but a value that `accept` refuses is a miss, and gains no heat.
    #[inline]
    pub fn get_if(&self, accept: impl FnOnce(&V) -> bool) -> Option<Ref<'a, V>> {
        let accept = |bytes: &[u8]| V::from_bytes(bytes).is_some_and(accept);
        self.cache.get_if(self.key, self.options.hint, accept).and_then(Ref::view)
    }

    /// The key's value. Adds no heat, and counts as neither hit nor miss.
    pub fn peek(&self) -> Option<Ref<'a, V>> {
        self.cache.find(self.key).and_then(Ref::new)
    }

    /// See [`Cache::insert`](crate::Cache::insert).
    #[inline]
    pub fn insert(self, value: &V) -> Result<(), Error> {
        self.cache.store(self.key, value.as_bytes(), self.options, Condition::Always).map(drop)
    }

    /// Inserts unless the key has a value, and returns whether it did. Of concurrent callers, one
    /// succeeds.
    ///
    /// # Errors
    ///
    /// As for [`insert`](Self::insert), but a refusal removes nothing.
    pub fn insert_if_absent(self, value: &V) -> Result<bool, Error> {
        if self.cache.find(self.key).is_some() {
            return Ok(false);
        }
        self.cache.store(self.key, value.as_bytes(), self.options, Condition::Absent)
    }

    /// Inserts, and returns the stored value whatever other threads do to the key.
    ///
    /// # Errors
    ///
    /// As for [`insert`](Self::insert).
    pub fn insert_and_get(self, value: &V) -> Result<Ref<'a, V>, Error> {
        let bytes = value.as_bytes();
        let stored = self.cache.store_and_pin(self.key, bytes, self.options)?;
        stored.and_then(Ref::new).ok_or_else(|| invalid_value::<V>(bytes.len()))
    }

    /// Room in the pool for a value of `len` bytes. The key keeps its old value until the new one
    /// is published.
    ///
    /// # Errors
    ///
    /// As for [`insert`](Self::insert).
    pub fn reserve(self, len: usize) -> Result<Reservation<'a, V>, Error> {
        Reservation::for_insert(self.cache, self.key, len, self.options)
    }

    /// Gets the value, or else the duty to load it, or else a way to wait for it. Never blocks.
    pub fn claim(self) -> Claim<'a, V> {
        self.get().map_or_else(|| self.claim_after_miss(), Claim::Hit)
    }

    /// See [`Cache::get_or_load`](crate::Cache::get_or_load).
    #[inline]
    pub fn get_or_load<T: Borrow<V>, E>(
        self,
        loader: impl FnOnce() -> Result<T, E>,
    ) -> Result<Ref<'a, V>, LoadError<E>> {
        self.get_or_lead(|load| {
            let value = run(load.flight.as_deref(), loader).map_err(LoadError::Loader)?;
            load.finish(value.borrow()).map_err(|_| LoadError::InvalidValue)
        })
    }

    /// Like [`get_or_load`](Self::get_or_load), but `fill` writes the value's `len` bytes where
    /// they will stay.
    #[inline]
    pub fn get_or_fill<E>(
        self,
        len: usize,
        fill: impl FnOnce(&mut [u8]) -> Result<(), E>,
    ) -> Result<Ref<'a, V>, LoadError<E>> {
        self.get_or_lead(|load| {
            let flight = load.flight.clone();
            let mut room = load.reserve(len).map_err(|_| LoadError::OutOfMemory)?;
            run(flight.as_deref(), || fill(&mut room)).map_err(LoadError::Loader)?;
            drop(flight);
            room.publish().map_err(|_| LoadError::InvalidValue)
        })
    }

    /// See [`Cache::get_or_load_async`](crate::Cache::get_or_load_async).
    pub async fn get_or_load_async<T: Borrow<V>, E>(
        self,
        loader: impl Future<Output = Result<T, E>>,
    ) -> Result<Ref<'a, V>, LoadError<E>> {
        let load = match self.hit_or_lead_async().await? {
            Ok(value) => return Ok(value),
            Err(load) => load,
        };
        let value = run_async(load.flight.as_deref(), loader).await.map_err(LoadError::Loader)?;
        load.finish(value.borrow()).map_err(|_| LoadError::InvalidValue)
    }

    /// Like [`get_or_fill`](Self::get_or_fill), on any async runtime.
    pub async fn get_or_fill_async<E>(
        self,
        len: usize,
        fill: impl AsyncFnOnce(&mut [u8]) -> Result<(), E>,
    ) -> Result<Ref<'a, V>, LoadError<E>> {
        let load = match self.hit_or_lead_async().await? {
            Ok(value) => return Ok(value),
            Err(load) => load,
        };
        let flight = load.flight.clone();
        let mut room = load.reserve(len).map_err(|_| LoadError::OutOfMemory)?;
        run_async(flight.as_deref(), fill(&mut room)).await.map_err(LoadError::Loader)?;
        drop(flight);
        room.publish().map_err(|_| LoadError::InvalidValue)
    }

    /// The value, or else the duty to load it.
    async fn hit_or_lead_async<E>(&self) -> Result<Result<Ref<'a, V>, Load<'a, V>>, LoadError<E>> {
        if let Some(value) = self.get() {
            return Ok(Ok(value));
        }
        loop {
            let wait = match self.claim_after_miss() {
                Claim::Hit(value) => return Ok(Ok(value)),
                Claim::Load(load) => return Ok(Err(load)),
                Claim::Wait(wait) => wait,
            };
            if wait.flight.is_running_on_this_thread() {
                return Err(LoadError::Recursive);
            }
            if let Some(value) = wait.await {
                return Ok(Ok(value));
            }
        }
    }

    #[inline(always)]
    fn get_or_lead<E>(
        &self,
        lead: impl FnOnce(Load<'a, V>) -> Result<Ref<'a, V>, LoadError<E>>,
    ) -> Result<Ref<'a, V>, LoadError<E>> {
        if let Some(value) = self.get() {
            return Ok(value);
        }
        let deadline = self.patience.and_then(|limit| Instant::now().checked_add(limit));
        loop {
            let wait = match self.claim_after_miss() {
                Claim::Hit(value) => return Ok(value),
                Claim::Load(load) => return lead(load),
                Claim::Wait(wait) => wait,
            };
            if wait.flight.is_running_on_this_thread() {
                return Err(LoadError::Recursive);
            }
            let value = match deadline {
                None => wait.wait(),
                Some(deadline) => (wait
                    .wait_timeout(deadline.saturating_duration_since(Instant::now())))
                .map_err(|_| LoadError::TimedOut)?,
            };
            if let Some(value) = value {
                return Ok(value);
            }
        }
    }

    fn claim_after_miss(&self) -> Claim<'a, V> {
        Claim::after_miss(self.cache, self.key, self.options)
    }
}

/// Runs user code, so that a request for the same key from inside it can be recognised.
fn run<T>(flight: Option<&Flight>, loader: impl FnOnce() -> T) -> T {
    match flight {
        Some(flight) => flight.run(loader),
        None => loader(),
    }
}

async fn run_async<T>(flight: Option<&Flight>, loader: impl Future<Output = T>) -> T {
    let mut loader = pin!(loader);
    poll_fn(|context| run(flight, || loader.as_mut().poll(context))).await
}

impl<V: ?Sized> fmt::Debug for Entry<'_, '_, V> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        (formatter.debug_struct("Entry"))
            .field("group", &self.options.group)
            .field("hint", &self.options.hint)
            .finish_non_exhaustive()
    }
}
