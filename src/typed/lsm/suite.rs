//! All eight caches of a tenant.

use std::sync::Arc;

use super::{
    BlockCache, BlockIndexCache, BloomCache, Builder, FuseRowCache, LocationCache, LogCache,
    RowCache, SchemaCache,
};
use crate::{Error, Tenant};

/// A tenant's eight caches. It is cheap to clone, and they are removed with the last clone.
///
/// ```
/// # let tenant = blockwash::Pool::new(64 << 20)?.add_tenant("t", blockwash::Quota::new(0, 64 << 20))?;
/// let caches = blockwash::lsm::Suite::new(&tenant, "lsm")?;
/// assert_eq!(tenant.stats().caches().len(), 8);
/// assert_eq!(caches.indexes().stats().priority(), 10);
/// # Ok::<(), blockwash::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct Suite(Arc<Caches>);

impl Suite {
    /// Adds all the caches to `tenant`, with default settings. Each is named after `name` and the
    /// method that returns it: `lsm.blocks` and `lsm.fused_rows`, say, for a `name` of `lsm`.
    ///
    /// # Errors
    ///
    /// As for [`CacheBuilder::create`](crate::CacheBuilder::create). None is left open then.
    pub fn new(tenant: &Tenant, name: &str) -> Result<Self, Error> {
        Self::builder(tenant, name).create()
    }

    /// Drops all that is cached of an SSTable: its blocks, indexes, rows and filters. Loads and
    /// filter builds that are under way are not cached. Fused rows stay valid.
    ///
    /// Call it once nothing reads the file any more, as when it is deleted. The id is then free
    /// for another file, unless the suite is on disk.
    pub fn drop_file(&self, file: u64) {
        self.blocks().drop_file(file);
        self.indexes().drop_file(file);
        self.rows().drop_file(file);
        self.filters().drop_file(file);
    }
}

macro_rules! suite {
    ($($name:ident: $cache:ident,)*) => {
        #[derive(Debug)]
        struct Caches {
            $($name: $cache,)*
        }

        impl Suite {
            /// Starts a suite that has other settings.
            pub fn builder<'t>(tenant: &'t Tenant, name: &str) -> SuiteBuilder<'t> {
                let named = |cache| format!("{name}.{cache}");
                SuiteBuilder { $($name: $cache::builder(tenant, &named(stringify!($name))),)* }
            }

            $(
                #[doc = concat!("Its [`", stringify!($cache), "`].")]
                #[inline]
                pub fn $name(&self) -> &$cache {
                    &self.0.$name
                }
            )*
        }

        /// Makes a [`Suite`] with settings, from [`Suite::builder`].
        ///
        /// ```
        /// # let tenant = blockwash::Pool::new(64 << 20)?.add_tenant("t", blockwash::Quota::new(0, 64 << 20))?;
        /// let caches = blockwash::lsm::Suite::builder(&tenant, "orders")
        ///     .filters(|filters| filters.threshold(20))
        ///     .logs(|logs| logs.cap_percent(5))
        ///     .create()?;
        /// assert_eq!(caches.rows().stats().name(), "orders.rows");
        /// # Ok::<(), blockwash::Error>(())
        /// ```
        #[derive(Debug)]
        #[must_use]
        pub struct SuiteBuilder<'t> {
            $($name: Builder<'t, $cache>,)*
        }

        impl<'t> SuiteBuilder<'t> {
            $(
                #[doc = concat!("Changes the settings of its [`", stringify!($cache), "`].")]
                pub fn $name(
                    mut self,
                    change: impl FnOnce(Builder<'t, $cache>) -> Builder<'t, $cache>,
                ) -> Self {
                    self.$name = change(self.$name);
                    self
                }
            )*

            /// Adds the caches to their tenant, or fails as [`Suite::new`] does.
            pub fn create(self) -> Result<Suite, Error> {
                let caches = Caches { $($name: self.$name.create()?,)* };
                Ok(Suite(Arc::new(caches)))
            }
        }
    };
}

suite! {
    blocks: BlockCache,
    indexes: BlockIndexCache,
    rows: RowCache,
    filters: BloomCache,
    fused_rows: FuseRowCache,
    schemas: SchemaCache,
    logs: LogCache,
    locations: LocationCache,
}

#[cfg(feature = "disk")]
impl SuiteBuilder<'_> {
    /// Keeps its blocks, indexes and rows on the pool's disk too, as [`immutable`](crate::Restart::immutable)
    /// caches of this version. Their `get` stays in memory. Their `fetch` and their loaders look on disk too, and
    /// [`Load::fetch`](crate::Load::fetch) does so for a claim.
    ///
    /// A file's id must then never be used for another file, even after `drop_file` or a restart.
    pub fn on_disk(self, version: &str) -> Self {
        self.blocks(|it| it.on_disk(version))
            .indexes(|it| it.on_disk(version))
            .rows(|it| it.on_disk(version))
    }
}
