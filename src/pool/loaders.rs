//! The calls that load a missing value: those of both kinds of cache, and those for bytes alone.

use std::borrow::Borrow;

use super::data::Data;
use super::entry::Entry;
use super::flight::{Flight, Outcome};
use super::handle::Ref;
use super::leader::{Arrival, Leader, Loadable, Stage, Turn, arrive_async, run, run_async};
use super::load::{Claim, Load, Wait};
use super::promotion::promotions;
use super::raw::{Condition, Found, RawCache};
use super::reload::{Judged, Reloadable, reloads};
use crate::LoadError;

/// The loaders of an entry of either kind. It has a field `patience`, a method `raw`, and methods
/// `finish` and `finish_async` that cache what was loaded.
macro_rules! loaders {
    ($cache:ident, $value:ty, [$($parameter:tt)*] $loaded:ty) => {
        #[doc = concat!("See [`", stringify!($cache), "::get_or_load`](crate::", stringify!($cache), "::get_or_load).")]
        #[inline]
        pub fn get_or_load<$($parameter)* E>(
            self,
            loader: impl FnOnce() -> Result<$loaded, E>,
        ) -> Result<$value, LoadError<E>> {
            match self.reach(|found| found)? {
                Arrival::Value(value) => Ok(value),
                Arrival::Leader(leader) => {
                    let loaded = run(leader.flight.as_deref(), loader).map_err(LoadError::Loader)?;
                    self.finish(leader, loaded).ok_or(LoadError::InvalidValue)
                }
            }
        }

        /// Like [`get_or_load`](Self::get_or_load), on any async runtime.
        pub async fn get_or_load_async<$($parameter)* E>(
            self,
            loader: impl Future<Output = Result<$loaded, E>>,
        ) -> Result<$value, LoadError<E>> {
            let mut leader = match self.reach_async(|found| found).await? {
                Arrival::Value(value) => return Ok(value),
                Arrival::Leader(leader) => leader,
            };
            let loaded = leader.run_async(loader).await.map_err(LoadError::Loader)?;
            self.finish_async(leader, loaded).await.ok_or(LoadError::InvalidValue)
        }

        /// Like [`get_or_load`](Self::get_or_load), with a loader that may find nothing. That is not
        /// cached, but callers with such a loader that waited for it get it too.
        #[inline]
        pub fn get_or_load_optional<$($parameter)* E>(
            self,
            loader: impl FnOnce() -> Result<Option<$loaded>, E>,
        ) -> Result<Option<$value>, LoadError<E>> {
            match self.reach(Some)? {
                Arrival::Value(value) => Ok(value),
                Arrival::Leader(leader) => {
                    match run(leader.flight.as_deref(), loader).map_err(LoadError::Loader)? {
                        Some(loaded) => self.finish(leader, loaded).map(Some).ok_or(LoadError::InvalidValue),
                        None => Ok(leader.land_nothing()),
                    }
                }
            }
        }

        /// Like [`get_or_load_optional`](Self::get_or_load_optional), on any async runtime.
        pub async fn get_or_load_optional_async<$($parameter)* E>(
            self,
            loader: impl Future<Output = Result<Option<$loaded>, E>>,
        ) -> Result<Option<$value>, LoadError<E>> {
            let mut leader = match self.reach_async(Some).await? {
                Arrival::Value(value) => return Ok(value),
                Arrival::Leader(leader) => leader,
            };
            let loaded = leader.run_async(loader).await.map_err(LoadError::Loader)?;
            match loaded {
                Some(loaded) => self.finish_async(leader, loaded).await.map(Some).ok_or(LoadError::InvalidValue),
                None => Ok(leader.land_nothing()),
            }
        }

        /// Like [`get_or_load`](Self::get_or_load), with a loader that cannot fail. A caller that
        /// cannot wait any longer, or would wait for itself, runs its loader and caches nothing.
        #[inline]
        pub fn get_or_insert_with<$($parameter)*>(self, loader: impl FnOnce() -> $loaded) -> $value {
            let leader = match self.reach(|found| found) {
                Ok(Arrival::Value(value)) => return value,
                Ok(Arrival::Leader(leader)) => leader,
                Err::<_, LoadError<()>>(_) => Leader::alone(self.raw()),
            };
            let loaded = run(leader.flight.as_deref(), loader);
            self.finish(leader, loaded).expect("a `Data` type rejected its own bytes")
        }

        /// Like [`get_or_insert_with`](Self::get_or_insert_with), on any async runtime.
        pub async fn get_or_insert_with_async<$($parameter)*>(
            self,
            loader: impl Future<Output = $loaded>,
        ) -> $value {
            let mut leader = match self.reach_async(|found| found).await {
                Ok(Arrival::Value(value)) => return value,
                Ok(Arrival::Leader(leader)) => leader,
                Err::<_, LoadError<()>>(_) => Leader::alone(self.raw()),
            };
            let loaded = leader.run_async(loader).await;
            self.finish_async(leader, loaded).await.expect("a `Data` type rejected its own bytes")
        }
    };
}
pub(super) use loaders;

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

impl<'a, V: Data + ?Sized> Entry<'a, '_, V> {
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
