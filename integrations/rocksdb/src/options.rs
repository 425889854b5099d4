//! The two calls that tie a database's options to a tenant.

use blockwash::Tenant;
use rocksdb::Options;

use crate::store::Store;
use crate::{Error, ffi};

/// Adds a tenant's cache to [`rocksdb::Options`].
///
/// ```
/// use blockwash::{Pool, Quota};
/// use blockwash_rocksdb::OptionsExt;
///
/// let acme = Pool::new(1 << 30)?.add_tenant("acme", Quota::new(64 << 20, 512 << 20))?;
/// let mut options = rocksdb::Options::default();
/// options.set_tenant_cache(&acme)?;
/// options.charge_memtables(128 << 20)?;
/// assert_eq!(acme.stats().caches()[0].name(), "rocksdb.data");
/// # Ok::<(), blockwash_rocksdb::Error>(())
/// ```
pub trait OptionsExt: Sealed {
    /// Makes a new block cache in `tenant`, and uses it in place of the options' own. The other
    /// table options are kept. It sets `uncache_aggressiveness` to 300 if that is zero, so that the
    /// blocks of a compacted file are removed with it.
    ///
    /// Call it after `set_block_based_table_factory` and `optimize_for_point_lookup`, which
    /// replace the cache. Clones of the options share the cache. It ends when they have all been
    /// dropped and their databases closed, and keeps the pool alive until then.
    ///
    /// If the options [charge memtables](Self::charge_memtables) to another tenant, they charge
    /// them to this one from now on, under a limit of their own of the same size.
    ///
    /// # Errors
    ///
    /// [`Error::NotBlockBased`], [`Error::CacheDisabled`], [`Error::Pool`] or
    /// [`Error::OtherVersion`].
    fn set_tenant_cache(&mut self, tenant: &Tenant) -> Result<(), Error>;

    /// Counts memtables against the tenant whose cache the options have, and has RocksDB flush
    /// them as they near `limit` bytes in all. Zero sets no limit.
    ///
    /// Memtables displace cached blocks, so keep the limit well below the tenant's maximum. It is
    /// shared by all of the tenant's databases that are opened with these options or their clones,
    /// and takes the place of `set_write_buffer_manager` and `set_db_write_buffer_size`.
    ///
    /// # Errors
    ///
    /// [`Error::NoTenantCache`], or the error that says why the options cannot have one.
    fn charge_memtables(&mut self, limit: usize) -> Result<(), Error>;
}

impl OptionsExt for Options {
    fn set_tenant_cache(&mut self, tenant: &Tenant) -> Result<(), Error> {
        ffi::attach(self, || Store::new(tenant))
    }

    fn charge_memtables(&mut self, limit: usize) -> Result<(), Error> {
        ffi::charge_memtables(self, limit)
    }
}

/// Not exported, so that [`OptionsExt`] can gain methods.
pub trait Sealed {}

impl Sealed for Options {}
