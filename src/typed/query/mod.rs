//! The results of computations that are pushed down to regions, such as aggregates and top N.
//!
//! A [`Query`] is a plan over some ranges of keys. [`QueryCache::run`] cuts those at the regions'
//! bounds, finds each region's result by the plan's bytes and its part of the ranges, and computes
//! only the ones that are missing.
//!
//! A result stays valid until its region changes. An engine that applies the writes itself says so
//! through a [`Region`]. Any other caller passes a [data version](Target::versioned).
//!
//! ```
//! use std::convert::Infallible;
//! use std::time::Duration;
//! use blockwash::query::{Computed, KeyRange, Outcome, Query, QueryCache, Region, Task};
//! use blockwash::{Pool, Quota};
//!
//! let tenant = Pool::new(64 << 20)?.add_tenant("acme", Quota::new(0, 64 << 20))?;
//! let cache = QueryCache::builder(&tenant, "results").min_compute_time(Duration::ZERO).create()?;
//! let regions = Region::new(&tenant, KeyRange::ALL)?.split(b"m")?;
//!
//! let count = |_: Task| Ok::<_, Infallible>(Computed::new(7_u64.to_le_bytes()));
//! cache.run(Query::new(b"count(*)", &[KeyRange::ALL], 100), &regions, count)?;
//!
//! let applying = regions[1].begin_apply()?;
//! // The write goes here.
//! drop(applying);
//!
//! let parts = cache.run(Query::new(b"count(*)", &[KeyRange::ALL], 101), &regions, count)?;
//! assert_eq!([parts[0].outcome(), parts[1].outcome()], [Outcome::Hit, Outcome::Stored]);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! # What is assumed of time
//!
//! Timestamps are the storage's own, and are only compared. A result is what a recomputation would
//! give if:
//!
//! 1. It depends on nothing but the plan's bytes and the versions in the task's ranges that are
//!    visible at the query's timestamp. A plan that reads the time or a random number is not fit.
//! 2. The computation takes its snapshot of storage after it is called, not before `run` is.
//! 3. It [reports](Computed::met_newer_data) every lock in those ranges, and every version above
//!    its timestamp, a deletion too.
//! 4. Every change to the region, a lock too, is made under [`Region::begin_apply`], or changes the
//!    data version at the moment when it becomes visible.
//! 5. What the engine does before any read at a timestamp, such as waiting for applies or checking
//!    locks that are only in memory, it does before `run`.
//!
//! The pool's [`Clock`](crate::Clock) times computations, which decides only what is worth keeping.

// The gate's loom model puts another module here.
use std::sync::atomic;

mod builder;
mod cache;
mod error;
mod failures;
mod gate;
mod join;
mod lookup;
mod part;
mod range;
mod region;
mod request;

pub use builder::QueryCacheBuilder;
pub use cache::QueryCache;
pub use error::Error;
pub use part::{Computed, Outcome, Part};
pub use range::KeyRange;
pub use region::{ApplyGuard, Region};
pub use request::{Query, Target, Task};
