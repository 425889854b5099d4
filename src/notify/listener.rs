//! A cache's listener, and the keys that it is being told of.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::PoisonError;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::callback::{Callback, is_in_callback};
use crate::arena::{Borrowed, Contents, Entry};
use crate::event::event;
use crate::sync::{AtomicUsize, Condvar, Mutex, Ordering, lock};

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
    /// Its time to live or its time to idle had passed.
    Expired,
    /// Another value was inserted for its key.
    Replaced,
    /// Its key was removed, or an insert for its key was refused.
    Removed,
    /// Its group was dropped, or its cache, tenant or pool was cleared or removed.
    Dropped,
}

/// What has left a cache.
#[derive(Clone, Copy)]
pub enum Departure<'a> {
    Bytes(Contents<'a>),
    Object(&'a Borrowed),
}

impl<'a> Departure<'a> {
    pub fn of(entry: Entry<'a>, object: Option<&'a Borrowed>) -> Self {
        object.map_or_else(|| Self::Bytes(entry.contents()), Self::Object)
    }
}

type Function = dyn Fn(Departure<'_>, Cause) + Send + Sync;

pub struct Listener {
    function: Box<Function>,
    evictions: Mutex<Evictions>,
    /// How many there are, so that a write can usually skip the lock. An eviction begins before it
    /// locks its key's bucket, so that lock orders this for the one key that matters.
    count: AtomicUsize,
    ended: Condvar,
    panics: AtomicU64,
}

/// The hashes of the keys that are being evicted and reported, and how many writers wait for one.
#[derive(Default)]
struct Evictions {
    hashes: Vec<u64>,
    waiters: usize,
}

/// Holds up the writers of a key until it is dropped.
pub struct Eviction<'a>(&'a Listener, u64);

impl Drop for Eviction<'_> {
    fn drop(&mut self) {
        let Self(listener, hash) = *self;
        let mut evictions = lock(&listener.evictions);
        let at = evictions.hashes.iter().position(|&it| it == hash).expect("it has begun");
        evictions.hashes.swap_remove(at);
        // Release pairs with `is_evicting`: the call comes before a write that has not waited.
        listener.count.store(evictions.hashes.len(), Ordering::Release);
        if evictions.waiters > 0 {
            listener.ended.notify_all();
        }
    }
}

impl Listener {
    pub fn new(function: impl Fn(Departure<'_>, Cause) + Send + Sync + 'static) -> Box<Self> {
        Box::new(Self {
            function: Box::new(function),
            evictions: Mutex::default(),
            count: AtomicUsize::new(0),
            ended: Condvar::new(),
            panics: AtomicU64::new(0),
        })
    }

    pub fn panics(&self) -> u64 {
        self.panics.load(Relaxed)
    }

    /// The caller holds no lock.
    pub fn call(&self, cache: &str, entry: Departure<'_>, cause: Cause) {
        let _callback = Callback::enter();
        if let Err(payload) = catch_unwind(AssertUnwindSafe(|| (self.function)(entry, cause))) {
            self.panics.fetch_add(1, Relaxed);
            // The payload's destructor and the subscriber are user code too.
            Callback::run(|| {
                drop(payload);
                event!(ERROR, "an eviction listener panicked", cache = cache);
            });
        }
    }

    /// For the span from before an entry is unlinked until its call has returned.
    pub fn begin_eviction(&self, hash: u64) -> Eviction<'_> {
        let mut evictions = lock(&self.evictions);
        evictions.hashes.push(hash);
        self.count.fetch_add(1, Relaxed);
        Eviction(self, hash)
    }

    /// For a caller that has had the key's bucket locked.
    pub fn is_evicting(&self, hash: u64) -> bool {
        // Acquire pairs with `Eviction::drop`.
        self.count.load(Ordering::Acquire) > 0 && lock(&self.evictions).hashes.contains(&hash)
    }

    /// Returns once it has heard of the key's last entry. Listeners do not wait for each other.
    pub fn await_eviction(&self, hash: u64) {
        if self.is_evicting(hash) && !is_in_callback() {
            let mut evictions = lock(&self.evictions);
            evictions.waiters += 1;
            let waited = self.ended.wait_while(evictions, |it| it.hashes.contains(&hash));
            waited.unwrap_or_else(PoisonError::into_inner).waiters -= 1;
        }
    }
}
