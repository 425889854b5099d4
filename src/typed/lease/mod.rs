//! A small, hot table, cached whole on many nodes and kept coherent by leases.
//!
//! The nodes share one [`Row`] of metadata for the table, in a [`Store`]. While it holds a read
//! lease nobody commits, so every node can answer from memory. A writer announces itself there,
//! waits for the read lease to end, and commits under a [`WriteLease`].
//!
//! Reads never touch the store. One thread or task on each node calls [`LeasedTable::maintain`],
//! which loads the table and renews the lease.
//!
//! ```
//! use std::collections::BTreeMap;
//! use std::convert::Infallible;
//! use blockwash::lease::{InProcessStore, LeasedTable, Miss};
//! use blockwash::{Clock, ManualClock, Pool, Quota};
//!
//! let tenant = Pool::new(64 << 20)?.add_tenant("acme", Quota::new(0, 64 << 20))?;
//! let clock = ManualClock::new();
//! let rates = LeasedTable::new(&tenant, "rates", InProcessStore::new(), clock.clone())?;
//!
//! let storage = BTreeMap::from([(b"EUR".to_vec(), "1.08"), (b"GBP".to_vec(), "1.27")]);
//! rates.maintain(|_timestamp, from| Ok::<_, Infallible>(storage.range(from..).collect()))?;
//! assert_eq!(rates.get(b"EUR", clock.now())?.unwrap().value(), b"1.08");
//!
//! let lease = rates.write_lease(|time| clock.advance(time))?;
//! lease.check_commit(clock.now())?;
//! assert_eq!(rates.get(b"EUR", clock.now()).unwrap_err(), Miss::NotLeased);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! # What is assumed of time
//!
//! A timestamp is a [`Duration`](std::time::Duration) since an epoch that all nodes share, on the
//! scale of the storage's own read and commit timestamps. No read is stale if:
//!
//! 1. Storage is multi-versioned, and its snapshots are final: a scan at timestamp `t` sees every
//!    commit at or before `t`, and none can appear there afterwards.
//! 2. Any time that a node's [`Clock`](crate::Clock) shows is a timestamp at which storage can be
//!    scanned.
//! 3. Every attempt to commit to the table passes its own timestamp to
//!    [`WriteLease::check_commit`], and gives up if that fails.
//!
//! A read then returns what storage has at the read's timestamp, however the clocks differ and
//! processes pause. Whether that timestamp is recent is up to its source: one from a clock that is
//! behind reads the past. A clock has to advance at about the rate of real time, and never go back.
//!
//! The first does not hold for a timestamp column in a database whose readers do not wait for
//! writers, such as PostgreSQL: a scan misses a commit that was stamped earlier and is still in
//! flight. The crate `blockwash-postgres` fences each commit instead.

mod builder;
mod delays;
mod error;
mod keeper;
mod load;
mod maintain;
mod page;
mod row;
mod snapshot;
mod store;
mod table;
mod wait;
mod write;

pub use builder::LeasedTableBuilder;
pub use error::{Error, Miss};
pub use page::Record;
pub use row::{Row, State};
pub use store::{InProcessStore, Store};
pub use table::LeasedTable;
pub use wait::WaitLimit;
pub use write::WriteLease;
