//! The calls into C++ that change a database's options in place.

use std::ffi::c_void;
use std::ptr;

use librocksdb_sys::rocksdb_options_t;
use rocksdb::{AsRawPtr, Options};

use crate::Error;
use crate::store::Store;

/// When writers wait at the limit on memtables.
#[repr(C)]
pub enum Stall {
    WhileFlushing,
    Always,
}

#[expect(dead_code, reason = "C++ makes them")]
#[repr(C)]
enum Verdict {
    Ok,
    OtherVersion,
    NotBlockBased,
    CacheDisabled,
    NoTenantCache,
}

impl Verdict {
    fn into_result(self) -> Result<(), Error> {
        match self {
            Self::Ok => Ok(()),
            Self::OtherVersion => Err(Error::OtherVersion),
            Self::NotBlockBased => Err(Error::NotBlockBased),
            Self::CacheDisabled => Err(Error::CacheDisabled),
            Self::NoTenantCache => Err(Error::NoTenantCache),
        }
    }
}

unsafe extern "C" {
    safe fn blockwash_rocksdb_version() -> u32;
    fn blockwash_rocksdb_check(options: *const rocksdb_options_t) -> Verdict;
    fn blockwash_rocksdb_check_tenant_cache(options: *const rocksdb_options_t) -> Verdict;
    fn blockwash_rocksdb_has_row_cache(options: *const rocksdb_options_t) -> bool;
    fn blockwash_rocksdb_attach(
        options: *mut rocksdb_options_t,
        blocks: *mut c_void,
        rows: *mut c_void,
    );
    fn blockwash_rocksdb_share(family: *mut rocksdb_options_t, from: *const rocksdb_options_t);
    fn blockwash_rocksdb_charge_memtables(
        options: *mut rocksdb_options_t,
        limit: usize,
        stall: Stall,
    ) -> Verdict;
}

/// A thousand times RocksDB's major version, and its minor one.
pub fn rocksdb_release() -> u32 {
    blockwash_rocksdb_version()
}

/// Makes stores, if the options can take them, and gives them to the options as their caches.
/// `stores` is told whether one is needed for rows.
pub fn attach(
    options: &mut Options,
    stores: impl FnOnce(bool) -> Result<(Store, Option<Store>), blockwash::Error>,
) -> Result<(), Error> {
    // SAFETY: the pointer is valid while `options` is borrowed.
    unsafe { blockwash_rocksdb_check(options.as_raw_ptr()) }.into_result()?;
    // SAFETY: as above.
    let (blocks, rows) = stores(unsafe { blockwash_rocksdb_has_row_cache(options.as_raw_ptr()) })?;
    let give = |store: Store| Box::into_raw(Box::new(store)).cast();
    let (blocks, rows) = (give(blocks), rows.map_or(ptr::null_mut(), give));
    // SAFETY: the options have passed the check, and the borrow is exclusive. C++ owns each store
    // until it calls `blockwash_rocksdb_close`.
    unsafe { blockwash_rocksdb_attach(options.as_raw_ptr(), blocks, rows) };
    Ok(())
}

pub fn check_tenant_cache(options: &Options) -> Result<(), Error> {
    // SAFETY: the pointer is valid while `options` is borrowed.
    unsafe { blockwash_rocksdb_check_tenant_cache(options.as_raw_ptr()) }.into_result()
}

/// Gives a family the tenant's cache that `from` has, unless it has a tenant's already.
pub fn share_cache(family: &mut Options, from: &Options) -> Result<(), Error> {
    check_tenant_cache(from)?;
    // SAFETY: both are borrowed, the first exclusively, and the second has passed the check.
    unsafe { blockwash_rocksdb_share(family.as_raw_ptr(), from.as_raw_ptr()) };
    Ok(())
}

pub fn charge_memtables(options: &mut Options, limit: usize, stall: Stall) -> Result<(), Error> {
    // SAFETY: the pointer is valid while `options` is borrowed, and the borrow is exclusive.
    unsafe { blockwash_rocksdb_charge_memtables(options.as_raw_ptr(), limit, stall) }.into_result()
}
