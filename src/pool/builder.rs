//! The settings of a new cache.

use std::any::{TypeId, type_name};
use std::fmt;
use std::marker::PhantomData;

use super::cache::Cache;
use super::data::Data;
use super::tenant::Tenant;
use crate::Error;
use crate::arena::MAX_ALIGN;
use crate::budget::Bounds;
use crate::notify::{Cause, Departure, Listener};
use crate::policy::{Lifetime, MissCost};

/// Makes a cache with settings, from [`Tenant::cache_builder`].
///
/// ```
/// use std::time::Duration;
///
/// # let tenant = blockwash::Pool::new(64 << 20)?.add_tenant("t", blockwash::Quota::new(0, 64 << 20))?;
/// let sessions = (tenant.cache_builder::<u64, [u8]>("sessions"))
///     .priority(10)
///     .time_to_live(Duration::from_secs(600))
///     .cap(8 << 20)
///     .create()?;
/// assert_eq!(sessions.priority(), 10);
/// # Ok::<(), blockwash::Error>(())
/// ```
#[must_use]
pub struct CacheBuilder<'t, K: ?Sized = [u8], V: ?Sized = [u8]> {
    tenant: &'t Tenant,
    settings: Settings,
    types: PhantomData<fn(&K, &V)>,
}

pub(super) struct Settings {
    pub name: String,
    pub types: Types,
    pub priority: u32,
    pub miss_cost: MissCost,
    pub lifetime: Lifetime,
    pub bounds: Bounds,
    pub listener: Option<Box<Listener>>,
    pub remove_on_drop: bool,
    #[cfg(feature = "disk")]
    pub on_disk: Option<(crate::disk::Restart, Option<crate::disk::Codec>)>,
}

impl Settings {
    pub fn new(name: &str, types: Types) -> Self {
        Self {
            name: name.to_owned(),
            types,
            priority: 1,
            miss_cost: MissCost::DEFAULT,
            lifetime: Lifetime::ENDLESS,
            bounds: Bounds::NONE,
            listener: None,
            remove_on_drop: false,
            #[cfg(feature = "disk")]
            on_disk: None,
        }
    }
}

/// A cache's key and value types.
#[derive(Clone, Copy)]
pub(super) struct Types {
    pub id: TypeId,
    names: [&'static str; 2],
    aligns: [usize; 2],
    pub are_objects: bool,
    pub have_destructors: bool,
}

impl Types {
    pub fn of<K: Data + ?Sized, V: Data + ?Sized>() -> Self {
        Self {
            id: TypeId::of::<fn(&K, &V)>(),
            names: [type_name::<K>(), type_name::<V>()],
            aligns: [K::ALIGN, V::ALIGN],
            are_objects: false,
            have_destructors: false,
        }
    }

    pub fn of_objects<K: 'static, V: 'static>() -> Self {
        Self {
            id: TypeId::of::<fn(K) -> V>(),
            names: [type_name::<K>(), type_name::<V>()],
            aligns: [1; 2],
            are_objects: true,
            have_destructors: std::mem::needs_drop::<(K, V)>(),
        }
    }

    pub fn check(&self) -> Result<(), Error> {
        let usable = |align: &usize| align.is_power_of_two() && *align <= MAX_ALIGN;
        let invalid = || Error::invalid_setting("`Data::ALIGN`", "a power of two, at most 4096");
        self.aligns.iter().all(usable).then_some(()).ok_or_else(invalid)
    }

    pub fn align(&self) -> usize {
        self.aligns[0].max(self.aligns[1])
    }
}

impl fmt::Display for Types {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let kind = if self.are_objects { "objects " } else { "" };
        write!(formatter, "{kind}{} -> {}", self.names[0], self.names[1])
    }
}

/// The methods that the builders of both kinds of cache have.
macro_rules! setters {
    () => {
        /// How much its entries count beside those of the tenant's other caches. The default is 1.
        ///
        /// It multiplies the hits that an entry is expected to get, so it keeps nothing that is never
        /// read. Priorities mean nothing between tenants.
        pub fn priority(mut self, priority: u32) -> Self {
            self.settings.priority = priority;
            self
        }

        /// What a miss costs besides fetching its entry, as the bytes that could be fetched for as much.
        /// The default is 16 KiB, so a miss costs 1 + size / 16 KiB.
        ///
        /// With `usize::MAX` only the number of misses counts, and small entries are preferred most. With 0
        /// only the bytes missed do. Like a priority, it means nothing between tenants.
        pub fn miss_overhead(mut self, bytes: usize) -> Self {
            self.settings.miss_cost = $crate::policy::MissCost(bytes);
            self
        }

        /// Serves each entry only for so long after it was inserted, by the pool's
        /// [`Clock`](crate::Clock). With zero nothing is stored, though callers still share a load.
        /// `Duration::MAX` is no limit.
        pub fn time_to_live(mut self, life: std::time::Duration) -> Self {
            self.settings.lifetime.to_live = $crate::clock::nanos(life);
            self
        }

        /// Serves each entry only for so long after it was last inserted or hit. Peeks do not count.
        ///
        /// A hit is recorded only if it adds more than a 32nd of this time. So an entry may expire
        /// that much early, and is never served late.
        pub fn time_to_idle(mut self, idle: std::time::Duration) -> Self {
            self.settings.lifetime.to_idle = $crate::clock::nanos(idle);
            self
        }

        /// Bytes that the tenant's other caches cannot take from this one, unless they would
        /// otherwise have no room at all.
        ///
        /// A cache with a floor or a cap has blocks of its own, and the figure is for those.
        pub fn floor(mut self, bytes: usize) -> Self {
            self.settings.bounds.floor = bytes;
            self
        }

        /// The most bytes that it may take.
        pub fn cap(mut self, bytes: usize) -> Self {
            self.settings.bounds.cap = bytes;
            self
        }

        /// The most that it may take, as a share of what its tenant may, whatever that becomes.
        pub fn cap_percent(mut self, percent: u8) -> Self {
            self.settings.bounds.cap_percent = percent;
            self
        }

        /// Removes the cache when the handle that [`create`](Self::create) returns and all its clones
        /// have been dropped. That suits a cache whose entries mean nothing without state kept beside
        /// it.
        pub fn remove_on_drop(mut self) -> Self {
            self.settings.remove_on_drop = true;
            self
        }
    };
}
pub(super) use setters;

impl<'t, K: Data + ?Sized, V: Data + ?Sized> CacheBuilder<'t, K, V> {
    pub(super) fn new(tenant: &'t Tenant, name: &str) -> Self {
        Self { tenant, settings: Settings::new(name, Types::of::<K, V>()), types: PhantomData }
    }

    setters!();

    /// Calls `listener` once for each entry that leaves the cache, other than with the pool itself.
    ///
    /// It runs under no lock: on one of the tenant's own writers, on a thread that the pool keeps for
    /// listeners, or in a call that asks for washing. So a slow one delays only its own tenant, and the
    /// return of what that has borrowed. Calls that would nest more than four deep wait until the
    /// outermost has returned.
    ///
    /// Expired, dropped and cleared entries are reported when their block is washed, and at the latest
    /// by the next write or load of their key. A panic in it is
    /// caught and counted. It may use the pool, though its own inserts are the first to be
    /// refused when room is short. Give it a [`WeakCache`](crate::WeakCache), since any other
    /// handle on a cache, a tenant or the pool would keep the pool alive.
    pub fn on_evict(mut self, listener: impl Fn(&K, &V, Cause) + Send + Sync + 'static) -> Self {
        self.settings.listener = Some(Listener::new(move |entry, cause| {
            if let Departure::Bytes(entry) = entry
                && let (Some(key), Some(value)) =
                    (K::from_bytes(entry.key), V::from_bytes(entry.value))
            {
                listener(key, value, cause);
            }
        }));
        self
    }

    /// Keeps what is evicted on the pool's [disk](crate::PoolBuilder::disk), if it has one. Loaders,
    /// conditional writes and [`fetch`](Cache::fetch) look there after a miss. All other lookups, and what
    /// a removal returns, are of memory alone.
    #[cfg(feature = "disk")]
    pub fn on_disk(mut self, restart: crate::disk::Restart) -> Self {
        self.settings.on_disk = Some((restart, None));
        self
    }

    /// Adds the cache to its tenant.
    ///
    /// # Errors
    ///
    /// [`Error::DuplicateCache`] if the name is taken, since the settings could not apply then;
    /// [`Tenant::typed_cache`] opens an existing cache. Otherwise an error that names the setting
    /// at fault, [`Error::Removed`], or [`Error::NoRoom`] for the cache's own bookkeeping.
    pub fn create(self) -> Result<Cache<K, V>, Error> {
        self.tenant.add_cache(self.settings).map(Cache::new)
    }
}

impl<K: ?Sized, V: ?Sized> fmt::Debug for CacheBuilder<'_, K, V> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter
            .debug_struct("CacheBuilder")
            .field("name", &self.settings.name)
            .finish_non_exhaustive()
    }
}
