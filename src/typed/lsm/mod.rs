//! The caches of an LSM storage engine, after OceanBase's.
//!
//! [`Suite::new`] opens all eight for a tenant, and each can be opened alone. They share the
//! tenant's budget and show in its statistics. Keys are ids and bytes, so they suit any row format.
//!
//! ```
//! use blockwash::lsm::{BlockId, Suite};
//! use blockwash::{Hint, Pool, Quota};
//!
//! let pool = Pool::new(1 << 30)?;
//! let caches = Suite::new(&pool.add_tenant("acme", Quota::new(64 << 20, 1 << 30))?, "lsm")?;
//!
//! let (file, compressed) = (12, zstd::bulk::compress(b"some rows", 1)?);
//! let id = BlockId::new(file, 0, compressed.len() as u64);
//! let rows = caches.blocks().get_or_fill(id, Hint::Normal, 9, |room| {
//!     zstd::bulk::decompress_to_buffer(&compressed, room).map(drop)
//! })?;
//! assert_eq!(&rows[..], b"some rows");
//!
//! caches.drop_file(file);
//! assert!(caches.blocks().get(id).is_none());
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! | cache | answers | an entry is valid |
//! |---|---|---|
//! | [`FuseRowCache`] | what do all SSTables together say about this row? | for the readers that its version and schema suit |
//! | [`RowCache`] | what does this SSTable say about this row? | until its file is dropped |
//! | [`BloomCache`] | may this macro block have this key? | until its file is dropped |
//! | [`BlockIndexCache`] | which micro blocks may have these keys? | until its file is dropped |
//! | [`BlockCache`] | what is in this micro block? | until its file is dropped |
//! | [`SchemaCache`] | which schema applies at this version? | over the versions that the catalog vouched for, and announced ones that left it alone |
//! | [`LogCache`] | which bytes are at this log position? | until the log is truncated there |
//! | [`LocationCache`] | which nodes have this partition? | until it expires or a newer reply comes |
//!
//! An *SSTable* is one immutable file, named by a `u64`. It is made of *macro blocks*, each an
//! index and some compressed *micro blocks*. Neither has to do with the pool's own blocks.

/// Defines what every cache has, given the path from `self` to its pool cache.
macro_rules! cache_basics {
    ($cache:ident, $priority:literal, $($path:tt).+) => {
        impl $cache {
            #[doc = concat!("Adds a cache with default settings and priority ", $priority, " to `tenant`.")]
            ///
            /// It is removed from the tenant when its last clone is dropped.
            ///
            /// # Errors
            ///
            /// As for [`CacheBuilder::create`](crate::CacheBuilder::create).
            pub fn new(tenant: &crate::Tenant, name: &str) -> Result<Self, crate::Error> {
                Self::builder(tenant, name).create()
            }

            /// Starts a cache that has other settings.
            pub fn builder<'t>(tenant: &'t crate::Tenant, name: &str) -> crate::lsm::Builder<'t, Self> {
                crate::lsm::Builder::new(tenant, name, $priority)
            }

            /// See [`CacheBuilder::priority`](crate::CacheBuilder::priority).
            pub fn priority(&self) -> u32 {
                self.$($path).+.priority()
            }

            /// Changes the priority, of the entries that it has too.
            ///
            /// # Errors
            ///
            /// As for [`Cache::set_priority`](crate::Cache::set_priority).
            pub fn set_priority(&self, priority: u32) -> Result<(), crate::Error> {
                self.$($path).+.set_priority(priority)
            }

            /// Its figures at this moment.
            pub fn stats(&self) -> crate::CacheStats {
                self.$($path).+.stats()
            }
        }
    };
}

/// Defines the way to the [`WaitLimit`] of a cache whose callers share loads.
macro_rules! wait_at_most {
    ($cache:ident) => {
        impl $cache {
            /// Limits how long the blocking call that follows waits for other callers' loads.
            #[inline]
            pub fn wait_at_most(
                &self,
                limit: std::time::Duration,
            ) -> crate::lsm::WaitLimit<'_, Self> {
                crate::lsm::WaitLimit::new(self, limit)
            }
        }
    };
}

mod background;
mod block;
mod bloom;
mod builder;
mod fuse;
mod index;
mod key;
mod location;
mod log;
mod row;
mod schema;
mod suite;
mod turn;
mod value;
mod view;
mod wait;

pub use block::{BlockCache, BlockId};
pub use bloom::{BloomCache, FilterKeys, Prefix};
pub use builder::Builder;
pub use fuse::{FuseRowCache, FusedRow};
pub use index::{
    BlockIndex, BlockIndexBuilder, BlockIndexCache, IndexError, MacroBlockId, MicroBlock,
    MicroBlocks,
};
pub use location::{Location, LocationCache, Placement, Refresh};
pub use log::{LogBytes, LogCache, LogStream};
pub use row::{CachedRow, Row, RowCache};
pub use schema::{Schema, SchemaCache};
pub use suite::{Suite, SuiteBuilder};
pub use view::ReadView;
pub use wait::WaitLimit;

use crate::os::lock;
