//! What the washer knows about the cache that an entry came from.

use std::cell::Cell;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicU64, AtomicUsize, Ordering::Relaxed};

use super::Shelf;
use super::study::Study;
use crate::arena::Contents;
use crate::event::event;
use crate::policy::{Appraiser, Tick};

/// Why an entry left its cache, as told to an
/// [eviction listener](crate::CacheBuilder::on_evict).
///
/// ```
/// use std::sync::mpsc;
/// use blockwash::{Cause, Pool, Quota};
///
/// let tenant = Pool::new(64 << 20)?.add_tenant("acme", Quota::new(0, 64 << 20))?;
/// let (causes, seen) = mpsc::channel();
/// let cache = (tenant.cache_builder::<u32, str>("names"))
///     .on_evict(move |_id, _name, cause| causes.send(cause).unwrap())
///     .create()?;
/// cache.insert(&1, "old")?;
/// cache.insert(&1, "new")?;
/// assert_eq!(seen.try_recv(), Ok(Cause::Replaced));
/// # Ok::<(), blockwash::Error>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Cause {
    /// Its room was needed.
    Washed,
    /// Its time to live had passed.
    Expired,
    /// Another value was inserted for its key.
    Replaced,
    /// Its key was removed, or an insert for its key was refused.
    Removed,
    /// Its group was dropped, or its cache, tenant or pool was cleared or removed.
    Dropped,
}

pub type Listener = Box<dyn Fn(Contents<'_>, Cause) + Send + Sync>;

/// Shared by all scopes of one cache. It refers to nothing in the pool, so blocks can own it.
pub struct Source {
    pub name: Box<str>,
    pub priority: AtomicU32,
    /// In nanoseconds.
    pub time_to_live: Option<u64>,
    pub listener: Option<Listener>,
    pub study: Arc<Study>,
    /// Its shelf's.
    pub ended_groups: Arc<AtomicUsize>,
    pub evictions: AtomicU64,
    pub rescued_bytes: AtomicU64,
    pub listener_panics: AtomicU64,
}

thread_local!(static LISTENER_DEPTH: Cell<u32> = const { Cell::new(0) });

/// How many listeners are running on this thread, one inside the other.
pub fn listener_depth() -> u32 {
    LISTENER_DEPTH.get()
}

/// Counts as one more running listener until it is dropped.
pub struct Nesting(());

impl Nesting {
    pub fn enter() -> Self {
        LISTENER_DEPTH.set(listener_depth() + 1);
        Self(())
    }
}

impl Drop for Nesting {
    fn drop(&mut self) {
        LISTENER_DEPTH.set(listener_depth() - 1);
    }
}

impl Source {
    pub fn new(
        name: &str,
        priority: u32,
        time_to_live: Option<u64>,
        listener: Option<Listener>,
        shelf: &Shelf,
    ) -> Self {
        Self {
            name: name.into(),
            priority: AtomicU32::new(priority),
            time_to_live,
            listener,
            study: Arc::default(),
            ended_groups: Arc::clone(&shelf.ended_groups),
            evictions: AtomicU64::new(0),
            rescued_bytes: AtomicU64::new(0),
            listener_panics: AtomicU64::new(0),
        }
    }

    pub fn appraiser(&self, now: Tick, usual_size: f32) -> Appraiser {
        let priority = self.priority.load(Relaxed) as f32;
        let (forecast, pulse) = self.study.forecast(now);
        Appraiser { forecast, pulse, priority, now, usual_size }
    }

    /// Calls the listener, if there is one. The caller holds no lock.
    pub fn notify(&self, entry: Contents<'_>, cause: Cause) {
        let Some(listener) = &self.listener else { return };
        let _nesting = Nesting::enter();
        let outcome = catch_unwind(AssertUnwindSafe(|| listener(entry, cause)));
        if let Err(payload) = outcome {
            self.listener_panics.fetch_add(1, Relaxed);
            // The payload's destructor and the subscriber are user code too.
            let report = || {
                drop(payload);
                event!(ERROR, "an eviction listener panicked", cache = &*self.name);
            };
            let _ = catch_unwind(AssertUnwindSafe(report)).map_err(std::mem::forget);
        }
    }
}
