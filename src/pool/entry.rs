//! Every operation on one key, with its options.

use std::borrow::Borrow;
use std::fmt;
use std::marker::PhantomData;
use std::time::Duration;

use super::data::Data;
use super::flight::{Flight, Outcome};
use super::handle::Ref;
use super::leader::{Arrival, Leader, Loadable, Stage, Turn, arrive_async, run, run_async};
use super::load::{Claim, Load, Wait, invalid_value};
use super::loaders::loaders;
use super::promotion::promotions;
use super::raw::{Condition, Found, Options, RawCache};
use super::reload::{Judged, Reloadable, reloads};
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
    pub(super) cache: &'a RawCache,
    pub(super) key: &'k [u8],
    pub(super) options: Options,
    pub(super) patience: Option<Duration>,
    value: PhantomData<fn(&V)>,
}

/// The options of an entry of any kind, and of one that also loads.
macro_rules! options {
    () => {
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

        /// Serves the value that this call stores only for so long, in place of its cache's
        /// [time to live](crate::CacheBuilder::time_to_live).
        #[inline]
        pub fn time_to_live(mut self, life: Duration) -> Self {
            self.options.time_to_live = Some($crate::clock::nanos(life));
            self
        }

        /// For a write that is made inside a poll, and cannot be awaited. It never sleeps, and leaves the
        /// listeners and destructors of evicted entries to the pool's threads. Where
        /// [`insert_async`](Self::insert_async) would await room, it is refused.
        #[inline]
        pub fn without_waiting(mut self) -> Self {
            self.options.is_task = true;
            self
        }
    };
    (and loads) => {
        options!();

        /// Limits how long [`get_or_load`](Self::get_or_load) and the other blocking loaders
        /// wait for other callers' loads. An async caller gives up by dropping its future.
        #[inline]
        pub fn wait_at_most(mut self, limit: Duration) -> Self {
            self.patience = Some(limit);
            self
        }
    };
}
pub(super) use options;

pub(super) fn remaining_life(cache: &RawCache, found: &Found<'_>) -> Option<Duration> {
    let Some(deadline) = found.entry().deadline().filter(|&it| it < u64::MAX) else {
        return Some(Duration::MAX);
    };
    // Expiry is final, so a later call must not serve what this one has found to be over.
    let now = cache.washer.time.now();
    (!found.entry().expire(|_| now)).then(|| Duration::from_nanos(deadline.saturating_sub(now)))
}

impl<'a, 'k, V: Data + ?Sized> Entry<'a, 'k, V> {
    #[inline(always)]
    pub(super) fn new(cache: &'a RawCache, key: &'k [u8]) -> Self {
        Self { cache, key, options: Options::default(), patience: None, value: PhantomData }
    }

    options!(and loads);

    /// See [`Cache::get`](crate::Cache::get).
    #[inline(always)]
    pub fn get(&self) -> Option<Ref<'a, V>> {
        self.cache
            .reads()
            .get(self.key, self.cache.reads().digest(self.key), self.options.hint)
            .and_then(Ref::view)
    }

    /// Like [`get`](Self::get), but a value that `accept` refuses is a miss, and gains no heat.
    #[inline]
    pub fn get_if(&self, accept: impl FnOnce(&V) -> bool) -> Option<Ref<'a, V>> {
        let accept = |bytes: &[u8]| V::from_bytes(bytes).is_some_and(accept);
        self.cache.reads().get_if(self.key, self.options.hint, accept).and_then(Ref::view)
    }

    /// The key's value. Adds no heat, and counts as neither hit nor miss.
    pub fn peek(&self) -> Option<Ref<'a, V>> {
        self.cache.reads().find(self.key).and_then(Ref::new)
    }

    /// How long the key's value will be served unless it is hit again, removed or evicted. That is `Duration::MAX` if it
    /// does not expire, and `None` if [`peek`](Self::peek) finds no value.
    ///
    /// ```
    /// use std::time::Duration;
    ///
    /// # let tenant = blockwash::Pool::new(64 << 20)?.add_tenant("t", blockwash::Quota::new(0, 64 << 20))?;
    /// let (tokens, hour) = (tenant.typed_cache::<str, str>("tokens")?, Duration::from_secs(3600));
    /// tokens.entry("acme").time_to_live(hour).insert("secret")?;
    /// assert!(tokens.entry("acme").remaining_life().is_some_and(|life| life <= hour));
    /// # Ok::<(), blockwash::Error>(())
    /// ```
    pub fn remaining_life(&self) -> Option<Duration> {
        remaining_life(self.cache, &self.cache.reads().find(self.key)?)
    }

    /// See [`Cache::insert`](crate::Cache::insert).
    #[inline]
    pub fn insert(self, value: &V) -> Result<(), Error> {
        self.cache
            .writes()
            .store(self.key, value.as_bytes(), self.options, Condition::Always)
            .map(drop)
    }

    /// Like [`insert`](Self::insert), but it never blocks its executor: it awaits room that is on its
    /// way, and leaves the listeners and destructors of evicted entries to the pool's threads.
    ///
    /// # Errors
    ///
    /// As for [`insert`](Self::insert).
    pub async fn insert_async(self, value: &V) -> Result<(), Error> {
        self.cache.writes().store_async(self.key, value.as_bytes(), self.options).await
    }

    /// Inserts unless the key has a value, and returns whether it did. Of concurrent callers, one
    /// succeeds.
    ///
    /// # Errors
    ///
    /// As for [`insert`](Self::insert), but a refusal removes nothing.
    pub fn insert_if_absent(self, value: &V) -> Result<bool, Error> {
        if self.current().is_some() {
            return Ok(false);
        }
        self.cache.writes().store(self.key, value.as_bytes(), self.options, Condition::Absent)
    }

    /// Inserts, and returns the stored value whatever other threads do to the key.
    ///
    /// # Errors
    ///
    /// As for [`insert`](Self::insert).
    pub fn insert_and_get(self, value: &V) -> Result<Ref<'a, V>, Error> {
        let bytes = value.as_bytes();
        let (_, stored) =
            self.cache.writes().store_and_pin(self.key, bytes, self.options, Condition::Always)?;
        self.stored_or_copy(stored, bytes)
    }

    fn stored_or_copy(&self, stored: Option<Found<'a>>, bytes: &[u8]) -> Result<Ref<'a, V>, Error> {
        let value = stored
            .map_or_else(|| Ref::copy_of(bytes, self.cache.count_outside(bytes.len())), Ref::new);
        value.ok_or_else(|| invalid_value::<V>(bytes.len()))
    }

    /// Gives the key the value that `update` makes of its old one, or with `None` leaves it without
    /// one. Returns the new value. It counts as a lookup too.
    ///
    /// No update is lost: if the key has changed meanwhile, `update` is called again. The new value
    /// gets the group and time to live of this call, not those of the old one.
    ///
    /// # Errors
    ///
    /// As for [`insert`](Self::insert).
    ///
    /// ```
    /// # let tenant = blockwash::Pool::new(64 << 20)?.add_tenant("t", blockwash::Quota::new(0, 64 << 20))?;
    /// let visits = tenant.typed_cache::<str, u64>("visits")?;
    /// let count = || visits.entry("home").compute(|old| Some(old.map_or(1, |old| old + 1)));
    /// count()?;
    /// assert_eq!(count()?.as_deref(), Some(&2));
    /// # Ok::<(), blockwash::Error>(())
    /// ```
    pub fn compute<T: Borrow<V>>(
        self,
        mut update: impl FnMut(Option<&V>) -> Option<T>,
    ) -> Result<Option<Ref<'a, V>>, Error> {
        let mut old = self.current();
        self.cache.reads().count_lookup(old.as_ref(), self.options.hint);
        loop {
            let unchanged = old.as_ref().map_or(Condition::Absent, Condition::on);
            if let Some(new) = update(old.as_ref().and_then(Self::value_in)) {
                let bytes = new.borrow().as_bytes();
                if let (true, stored) =
                    self.cache.writes().store_and_pin(self.key, bytes, self.options, unchanged)?
                {
                    return self.stored_or_copy(stored, bytes).map(Some);
                }
            } else if self.cache.writes().remove_if(self.key, self.options, unchanged)?.is_some() {
                return Ok(None);
            }
            old = self.current();
        }
    }

    /// Replaces the key's value if it has one and `accept` takes it, and returns whether it did.
    /// `accept` is called again if the key has changed meanwhile.
    ///
    /// # Errors
    ///
    /// As for [`insert`](Self::insert).
    pub fn replace_if(self, value: &V, mut accept: impl FnMut(&V) -> bool) -> Result<bool, Error> {
        while let Some(old) = self.find_if(&mut accept) {
            if self.cache.writes().store(
                self.key,
                value.as_bytes(),
                self.options,
                Condition::on(&old),
            )? {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Removes the key's value if it has one and `accept` takes it, and returns whether it did.
    /// `accept` is called again if the key has changed meanwhile.
    pub fn remove_if(self, mut accept: impl FnMut(&V) -> bool) -> bool {
        while let Some(old) = self.find_if(&mut accept) {
            if matches!(
                self.cache.writes().remove_if(self.key, self.options, Condition::on(&old)),
                Ok(Some(_))
            ) {
                return true;
            }
        }
        false
    }

    fn find_if(&self, accept: impl FnOnce(&V) -> bool) -> Option<Found<'a>> {
        self.current().filter(|found| Self::value_in(found).is_some_and(accept))
    }

    fn value_in<'f>(found: &'f Found<'_>) -> Option<&'f V> {
        V::from_bytes(found.entry().contents().value)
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

    /// Gets the value, or else the duty to load it, or else a way to wait for it. Never blocks, so it
    /// leaves the disk to [`Load::fetch`].
    pub fn claim(self) -> Claim<'a, V> {
        self.get().map_or_else(|| Claim::new(self.after_miss(0)), Claim::Hit)
    }

    loaders!(Cache, Ref<'a, V>, [T: Borrow<V>,] T);
    reloads!(Ref<'a, V>, [T: Borrow<V>,] T);
    promotions!(Cache, Ref<'a, V>, Found<'a>);

    /// Like [`get_or_load`](Self::get_or_load), but `fill` writes the value's `len` bytes where
    /// they will stay.
    #[inline]
    pub fn get_or_fill<E>(
        self,
        len: usize,
        fill: impl FnOnce(&mut [u8]) -> Result<(), E>,
    ) -> Result<Ref<'a, V>, LoadError<E>> {
        let leader = match self.reach(|found| found)? {
            Arrival::Value(value) => return Ok(value),
            Arrival::Leader(leader) => leader,
        };
        let flight = leader.flight.clone();
        let mut room = Load::new(leader).reserve(len).map_err(|_| LoadError::OutOfMemory)?;
        run(flight.as_deref(), || fill(&mut room)).map_err(LoadError::Loader)?;
        drop(flight);
        room.publish().map_err(|_| LoadError::InvalidValue)
    }

    /// Like [`get_or_fill`](Self::get_or_fill), on any async runtime.
    pub async fn get_or_fill_async<E>(
        self,
        len: usize,
        fill: impl AsyncFnOnce(&mut [u8]) -> Result<(), E>,
    ) -> Result<Ref<'a, V>, LoadError<E>> {
        let leader = match self.reach_async(|found| found).await? {
            Arrival::Value(value) => return Ok(value),
            Arrival::Leader(leader) => leader,
        };
        let flight = leader.flight.clone();
        let mut room =
            Load::new(leader).reserve_async(len).await.map_err(|_| LoadError::OutOfMemory)?;
        room.set_stage(Stage::Cancellable);
        let filled = run_async(flight.as_deref(), fill(&mut room)).await;
        room.set_stage(Stage::Running);
        filled.map_err(LoadError::Loader)?;
        drop(flight);
        room.publish().map_err(|_| LoadError::InvalidValue)
    }

    fn raw(&self) -> &'a RawCache {
        self.cache
    }

    fn lower_key(&self) -> &[u8] {
        self.key
    }

    fn find(&self) -> Option<Found<'a>> {
        self.cache.reads().find(self.key)
    }

    fn remove(&self) {
        self.cache.writes().remove(self.key);
    }

    /// Ends the key's copy on disk, unless it has a value in memory. Returns whether it has none.
    fn forget(&self) -> bool {
        !matches!(
            self.cache.writes().remove_if(self.key, self.options, Condition::NotInMemory),
            Ok(None)
        )
    }

    #[inline(never)]
    fn recall(&self, leader: Leader<'a>) -> Result<Ref<'a, V>, Leader<'a>> {
        Load::new(leader).recall(self.key).map_err(|load| load.leader)
    }

    async fn recall_async(&self, leader: Leader<'a>) -> Result<Ref<'a, V>, Leader<'a>> {
        Load::new(leader).recall_async(self.key).await.map_err(|load| load.leader)
    }

    fn finish(&self, leader: Leader<'a>, loaded: impl Borrow<V>) -> Option<Ref<'a, V>> {
        Load::new(leader).finish(loaded.borrow()).ok()
    }

    async fn finish_async(&self, leader: Leader<'a>, loaded: impl Borrow<V>) -> Option<Ref<'a, V>> {
        Load::new(leader).finish_async(loaded.borrow()).await.ok()
    }
}

impl<'a, V: Data + ?Sized> Loadable<'a, Ref<'a, V>> for Entry<'a, '_, V> {
    #[inline(always)]
    fn lookup(&self) -> Option<Ref<'a, V>> {
        self.get()
    }

    fn after_miss(&self, failures: u32) -> Turn<'a, Ref<'a, V>> {
        self.after_miss_if(failures, |_| true)
    }

    fn shared(&self, outcome: Outcome) -> Option<Ref<'a, V>> {
        Wait::value(outcome)
    }
}

impl<'a, V: Data + ?Sized> Reloadable<'a, Ref<'a, V>> for Entry<'a, '_, V> {
    #[inline]
    fn lookup_if(&self, accept: impl FnOnce(&V) -> bool) -> Option<Ref<'a, V>> {
        self.get_if(accept)
    }

    fn after_miss_if(
        &self,
        failures: u32,
        accept: impl FnOnce(&V) -> bool,
    ) -> Turn<'a, Ref<'a, V>> {
        let look_again = |flight: &Flight| {
            let found = self.cache.writes().find_in_order(&flight.generation, self.key);
            found.and_then(Ref::new).filter(|value| flight.run(|| accept(value)))
        };
        let key = (self.cache, self.key, self.options);
        Turn::after_miss(key, failures, (None, |_: &_| true), look_again)
    }
}

impl<V: ?Sized> fmt::Debug for Entry<'_, '_, V> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        (formatter.debug_struct("Entry"))
            .field("group", &self.options.group)
            .field("hint", &self.options.hint)
            .finish_non_exhaustive()
    }
}
