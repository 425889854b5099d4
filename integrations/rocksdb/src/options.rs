//! The calls that tie a database's options to a tenant.

use std::path::Path;

use blockwash::Tenant;
use rocksdb::{ColumnFamilyDescriptor, DB, Options};

use crate::ffi::Stall;
use crate::store::Store;
use crate::{Error, families, ffi};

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
    /// Makes a new cache in `tenant`, and uses it for the options' blocks and blobs in place of
    /// their own. A row cache, if they have one, is replaced by one in the tenant too.
    ///
    /// The other table options are kept, except that indexes and filters which would be outside
    /// the cache are pinned in it. It sets `uncache_aggressiveness` to 300 if that is zero, so that
    /// the blocks of a compacted file are removed with it.
    ///
    /// Call it after `set_block_based_table_factory`, `optimize_for_point_lookup`, `set_blob_cache`
    /// and `set_row_cache`, which replace a cache. Clones of the options share the cache. It ends when
    /// they have all been dropped and their databases closed, and keeps the pool alive until then.
    ///
    /// If the options [charge memtables](Self::charge_memtables) to another tenant, they charge
    /// them to this one from now on, under a limit of their own of the same size.
    ///
    /// # Errors
    ///
    /// [`Error::NotBlockBased`], [`Error::CacheDisabled`], [`Error::Pool`] or
    /// [`Error::OtherVersion`].
    fn set_tenant_cache(&mut self, tenant: &Tenant) -> Result<(), Error>;

    /// Like [`set_tenant_cache`](Self::set_tenant_cache), and keeps the blocks and blobs that memory
    /// evicts on the pool's [disk](blockwash::Disk), if it has one.
    ///
    /// After a restart or a crash, the blocks are found again by the tenant's name and `name`. When
    /// the cache ends it waits until those in memory have been written, unless its pool has been
    /// [closed](blockwash::Pool::close). They are written uncompressed and not encrypted.
    ///
    /// # Errors
    ///
    /// The same. [`Error::Pool`] also if the tenant still has a cache of this name.
    fn set_tenant_cache_on_disk(&mut self, tenant: &Tenant, name: &str) -> Result<(), Error>;

    /// Counts memtables against the tenant whose cache the options have, and has RocksDB flush
    /// them as they near `limit` bytes in all. At the limit, writers wait for a flush that is running,
    /// and a write with `set_no_slowdown` fails. Zero sets no limit.
    ///
    /// Memtables displace cached blocks, so keep the limit well below the tenant's maximum. It is
    /// shared by all of the tenant's databases that are opened with these options or their clones,
    /// and takes the place of `set_write_buffer_manager` and `set_db_write_buffer_size`.
    ///
    /// # Errors
    ///
    /// [`Error::NoTenantCache`], or the error that says why the options cannot have one.
    fn charge_memtables(&mut self, limit: usize) -> Result<(), Error>;

    /// Like [`charge_memtables`](Self::charge_memtables), but writers wait at the limit even if no
    /// flush is running, as while theirs is queued behind another tenant's.
    ///
    /// Waiting starts no flush. So they wait for good if the limit is filled by the memtables of idle
    /// databases or families, or by those that their own iterator keeps.
    /// Give each database a limit of its own, above its families' write buffers and largest batch together.
    ///
    /// # Errors
    ///
    /// The same.
    fn charge_memtables_strictly(&mut self, limit: usize) -> Result<(), Error>;

    /// Opens a database as `DB::open_cf` does, but every column family has these options and so
    /// their cache: `default`, those that the database has, and those in `names`.
    ///
    /// # Errors
    ///
    /// [`Error::Open`], or as for [`cf_descriptors`](Self::cf_descriptors).
    fn open_cf(&self, path: impl AsRef<Path>, names: &[&str]) -> Result<DB, Error>;

    /// Every column family of the database at `path`, for any of the `rocksdb` crate's
    /// `open_cf_descriptors` calls.
    ///
    /// The families in `own` keep their options, and get the cache of these unless they have a
    /// tenant's already, or have tables without a block cache. `default` and the others that the
    /// database has get clones of these options.
    ///
    /// # Errors
    ///
    /// [`Error::NulInName`], [`Error::NoTenantCache`], or the error that says why these options cannot have one.
    fn cf_descriptors(
        &self,
        path: impl AsRef<Path>,
        own: &[(&str, Options)],
    ) -> Result<Vec<ColumnFamilyDescriptor>, Error>;
}

impl OptionsExt for Options {
    fn set_tenant_cache(&mut self, tenant: &Tenant) -> Result<(), Error> {
        // The first name that is free, so that a database keeps its names in metrics when it is
        // opened again.
        let (mut name, mut number) = ("rocksdb".to_owned(), 1);
        loop {
            match attach(self, tenant, &name, false) {
                Err(Error::Pool(blockwash::Error::DuplicateCache { .. })) => number += 1,
                outcome => return outcome,
            }
            name = format!("rocksdb-{number}");
        }
    }

    fn set_tenant_cache_on_disk(&mut self, tenant: &Tenant, name: &str) -> Result<(), Error> {
        attach(self, tenant, name, true)
    }

    fn charge_memtables(&mut self, limit: usize) -> Result<(), Error> {
        ffi::charge_memtables(self, limit, Stall::WhileFlushing)
    }

    fn charge_memtables_strictly(&mut self, limit: usize) -> Result<(), Error> {
        ffi::charge_memtables(self, limit, Stall::Always)
    }

    fn open_cf(&self, path: impl AsRef<Path>, names: &[&str]) -> Result<DB, Error> {
        let own = Vec::from_iter(names.iter().map(|&name| (name, self.clone())));
        DB::open_cf_descriptors(self, &path, self.cf_descriptors(&path, &own)?).map_err(Error::Open)
    }

    fn cf_descriptors(
        &self,
        path: impl AsRef<Path>,
        own: &[(&str, Options)],
    ) -> Result<Vec<ColumnFamilyDescriptor>, Error> {
        families::descriptors(self, path.as_ref(), own)
    }
}

fn attach(options: &mut Options, tenant: &Tenant, name: &str, on_disk: bool) -> Result<(), Error> {
    ffi::attach(options, |has_rows| {
        let blocks = Store::new(tenant, name, on_disk)?;
        Ok((blocks, has_rows.then(|| Store::for_rows(tenant, name)).transpose()?))
    })
}

/// Not exported, so that [`OptionsExt`] can gain methods.
pub trait Sealed {}

impl Sealed for Options {}
