//! One memory budget for every tenant and every cache of a storage engine.
//!
//! Entries of any length are packed into blocks of up to 2 MiB. A hash map indexes them, and a
//! washer rescues the hot ones and frees the rest, a block at a time, within each tenant's minimum
//! and maximum.
//!
//! ```
//! use blockwash::{Pool, Quota};
//!
//! let pool = Pool::new(1 << 30)?;
//! let acme = pool.add_tenant("acme", Quota::new(64 << 20, 1 << 30))?;
//! let pages = acme.cache("pages")?;
//!
//! pages.insert(b"page 7", b"rows")?;
//! if let Some(page) = pages.get(b"page 7") {
//!     assert_eq!(&page[..], b"rows");
//! }
//! pages.remove(b"page 7");
//! # Ok::<(), blockwash::Error>(())
//! ```
//!
//! [`Pool`], [`Tenant`] and [`Cache`] are cheap to clone, `Send + Sync + 'static`, and can be
//! dropped in any order.
//!
//! # Promises
//!
//! 1. **Never wrong.** A lookup may miss. It never returns torn bytes, another key's or tenant's
//!    value, or a value older than an insert, remove or invalidation that has returned.
//! 2. **The budget is real.** Blocks, objects, index, history and bookkeeping all count.
//! 3. **Quotas hold.** No tenant exceeds its maximum, and no other tenant's traffic takes one below
//!    its minimum. What a tenant does not use is lent, and comes back when it is needed.
//!    What a neighbour holds in its way moves to that one's [`outside_bytes`](TenantStats::outside_bytes).
//!    A lowered limit takes full effect once the pins and [`Charge`]s in its way have ended. Memory moves
//!    a block at a time, so a tenant can fall one block short of its minimum. Minimums that leave no
//!    room for the pool's own overhead each give up the same share.
//! 4. **Readers do not wait.** A hit takes no lock and, after a thread's first call, allocates
//!    nothing. On a hot key it writes to no shared cache line, but for its entry's mark once in a
//!    long while, and for a counter if the pool has no room to give the thread its own.
//! 5. **A held value stays valid**, and keeps only its own block or object from being freed.
//! 6. **No safe call causes undefined behaviour**, `mem::forget` included.
//!
//! # Where to look
//!
//! | to | use |
//! |---|---|
//! | store integers, text or `Pod` structs | [`Tenant::typed_cache`], [`Data`] |
//! | keep any Rust value, decoded | [`Tenant::object_cache`] |
//! | load each missing value once | [`Cache::get_or_load`], [`Cache::get_or_load_async`] |
//! | replace an outdated value once, or refresh ahead of expiry | [`Entry::get_or_reload`], [`Entry::remaining_life`] |
//! | write without blocking an executor | [`Entry::insert_async`], [`Entry::without_waiting`] |
//! | read or decompress straight into the pool | [`Entry::get_or_fill`], [`Entry::reserve`] |
//! | update a value atomically | [`Entry::compute`], [`Entry::replace_if`], [`Entry::remove_if`] |
//! | look up many keys, or fetch many in one request | [`Cache::get_many`], [`Entry::claim`] |
//! | keep a value without borrowing its cache | [`Ref::to_handle`] |
//! | scan without displacing anything, or pre-warm | [`Hint`] |
//! | drop one file's entries, or everything | [`Cache::drop_group`], [`Pool::clear`] |
//! | set a priority, time to live or idle, floor, cap or listener | [`Tenant::cache_builder`] |
//! | let a listener or a value use its own cache | [`WeakCache`], [`WeakObjectCache`] |
//! | let one entry expire | [`Entry::time_to_live`] |
//! | count a memtable against its tenant | [`Tenant::charge`] |
//! | keep entries on disk, and restart warm | `PoolBuilder::disk`, `CacheBuilder::on_disk`, [`Cache::fetch`] |
//! | change limits under load | [`Tenant::set_quota`], [`Pool::set_budget`] |
//! | size the pool by its container | [`PoolBuilder::follow_container`] |
//! | see where memory and misses go, and what more memory would buy | [`Pool::stats`], [`MissCurve`] |
//! | test without threads or sleeps | [`PoolBuilder`], [`ManualClock`] |
//!
//! # Typed caches
//!
//! | module | caches |
//! |---|---|
//! | [`lsm`] | block, block index, row, bloom filter, fuse row, schema, log and location |
//! | [`region`] | the routing table of a TiKV-style client |
//! | [`lease`] | a small table that many nodes hold whole, under leases |
//! | [`query`] | results of pushed-down computations, for each region |
//!
//! # Features
//!
//! Only `disk` is on by default.
//!
//! | feature | adds |
//! |---|---|
//! | `disk` | a tier on disk: `Disk`, `Restart` and `Pool::close` |
//! | `bytes` | `bytes::Bytes` from a [`Handle`], without a copy |
//! | `serde` | `Serialize` for the statistics |
//! | `metrics` | `PoolStats::export`, to the `metrics` crate |
//! | `tracing` | events for rare things, under the target `blockwash` |

// The layers, lowest first. Each uses only those before it, and only the first three are unsafe.
// So is `epoch`.
mod os;

mod arena;

mod index;

mod budget;

mod policy;

mod notify;

mod store;

mod reclaim;

mod washer;

#[cfg(feature = "disk")]
mod disk;

mod pool;

mod typed;

// What any layer may use.
mod clock;
mod epoch;
mod error;
mod event;
mod profile;
mod sync;

pub use budget::Quota;
pub use clock::{Clock, ManualClock};
#[cfg(feature = "disk")]
pub use disk::{Disk, Recovery, Restart};
pub use error::{Error, LoadError};
pub use notify::Cause;
pub use policy::Hint;
pub use pool::{
    AsKey, Cache, CacheBuilder, CacheStats, Charge, Claim, Data, Entry, Handle, Load, MissCurve,
    ObjectCache, ObjectCacheBuilder, ObjectEntry, ObjectHandle, ObjectRef, OwnedObjectEntry, Pool,
    PoolBuilder, PoolStats, Ref, Refused, Reservation, Tenant, TenantStats, Wait, WasherStats,
    WeakCache, WeakObjectCache,
};
#[cfg(blockwash_profile)]
pub use profile::time_under_locks;
pub use store::DiskStats;
pub use typed::{lease, lsm, query, region};

/// Has the snippets in the manual compiled and run.
macro_rules! pages {
    ($($(#[$condition:meta])* $name:ident: $path:literal,)*) => {$(
        $(#[$condition])*
        #[cfg(doctest)]
        #[doc = include_str!($path)]
        struct $name;
    )*};
}

pages! {
    #[cfg(feature = "disk")]
    Readme: "../README.md",
    #[cfg(feature = "disk")]
    OnDisk: "../docs/disk.md",
    Entries: "../docs/entries.md",
    Lease: "../docs/lease.md",
    Lsm: "../docs/lsm.md",
    Migrating: "../docs/migrating.md",
    Objects: "../docs/objects.md",
    Query: "../docs/query.md",
    #[cfg(feature = "disk")]
    Tutorial: "../docs/tutorial.md",
}
