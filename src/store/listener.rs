//! Telling a cache's listener of the entries that have left it.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::Ordering::Relaxed;

use super::block_meta::BlockMeta;
use super::cache_meta::CacheMeta;
use crate::arena::{Borrowed, Contents, Departed, Entry, Pinned};
use crate::event::event;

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

impl Cause {
    const ALL: [Self; 5] =
        [Self::Washed, Self::Expired, Self::Replaced, Self::Removed, Self::Dropped];
}

/// What has left a cache.
#[derive(Clone, Copy)]
pub enum Departure<'a> {
    Bytes(Contents<'a>),
    Object(&'a Borrowed),
}

pub type Listener = Box<dyn Fn(Departure<'_>, Cause) + Send + Sync>;

/// Calls that would nest deeper wait until the outermost listener has returned.
const DEEPEST: u32 = 4;

thread_local! {
    static LISTENER_DEPTH: Cell<u32> = const { Cell::new(0) };
    static POSTPONED: RefCell<VecDeque<Farewells>> = const { RefCell::new(VecDeque::new()) };
    /// Spares most threads the destructor of that.
    static HAS_POSTPONED: Cell<bool> = const { Cell::new(false) };
}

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
        if listener_depth() == 1 && HAS_POSTPONED.get() {
            let next = || POSTPONED.try_with(|it| it.borrow_mut().pop_front()).ok().flatten();
            std::iter::from_fn(next).for_each(Farewells::deliver);
            HAS_POSTPONED.set(false);
        }
        LISTENER_DEPTH.set(listener_depth() - 1);
    }
}

/// The calls that are owed for entries of one block, which stays pinned until they are made.
pub struct Farewells {
    entries: Departed<BlockMeta>,
    /// One for each entry, if it is a block of objects.
    objects: Vec<Borrowed>,
}

impl Farewells {
    pub fn beside(entry: &Pinned<'_, BlockMeta>) -> Self {
        Self { entries: Departed::beside(entry), objects: Vec::new() }
    }

    pub fn push(&mut self, entry: &Pinned<'_, BlockMeta>, object: Option<&Borrowed>, cause: Cause) {
        self.entries.push(entry, cause as u8);
        self.objects.extend(object.map(|object| Borrowed::from(object.share())));
    }

    pub fn heap_bytes(&self) -> usize {
        self.entries.heap_bytes() + self.objects.capacity() * size_of::<Borrowed>()
    }

    /// The caller holds no lock.
    pub fn deliver(self) {
        let generations = self.entries.block().meta().manifest().generations.clone();
        let mut objects = self.objects.into_iter();
        for (entry, cause) in self.entries.entries() {
            let at =
                generations.partition_point(|it| it.id().to_bits() < entry.generation().to_bits());
            let (cache_meta, cause) =
                (generations[at].cache_meta(), Cause::ALL[usize::from(cause)]);
            let object = objects.next();
            cache_meta.call_listener(Departure::of(entry, object.as_ref()), cause);
            // Ours may be its last handle.
            if let Some(object) = object {
                let _nesting = Nesting::enter();
                let _ = catch_unwind(AssertUnwindSafe(|| drop(object))).map_err(std::mem::forget);
            }
        }
    }
}

impl<'a> Departure<'a> {
    fn of(entry: Entry<'a>, object: Option<&'a Borrowed>) -> Self {
        object.map_or_else(|| Self::Bytes(entry.contents()), Self::Object)
    }
}

impl CacheMeta {
    /// Tells the listener, if there is one. The caller holds no lock.
    #[inline]
    pub fn notify(&self, entry: &Pinned<'_, BlockMeta>, object: Option<&Borrowed>, cause: Cause) {
        let postpone = |waiting: &RefCell<VecDeque<_>>| {
            let mut farewells = Farewells::beside(entry);
            farewells.push(entry, object, cause);
            waiting.borrow_mut().push_back(farewells);
            HAS_POSTPONED.set(true);
        };
        if self.listener.is_some()
            && (listener_depth() < DEEPEST || POSTPONED.try_with(postpone).is_err())
        {
            self.call_listener(Departure::of(entry.entry(), object), cause);
        }
    }

    fn call_listener(&self, entry: Departure<'_>, cause: Cause) {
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
