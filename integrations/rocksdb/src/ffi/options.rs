//! The calls into C++ that change a database's options in place.

use std::ffi::c_void;

use librocksdb_sys::rocksdb_options_t;
use rocksdb::{AsRawPtr, Options};

use crate::Error;
use crate::store::Store;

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
    fn blockwash_rocksdb_check(options: *const rocksdb_options_t) -> Verdict;
    fn blockwash_rocksdb_attach(options: *mut rocksdb_options_t, store: *mut c_void);
    fn blockwash_rocksdb_charge_memtables(options: *mut rocksdb_options_t, limit: usize)
    -> Verdict;
}

/// Makes a store, if the options can take one, and gives it to them as their block cache.
pub fn attach(
    options: &mut Options,
    store: impl FnOnce() -> Result<Store, blockwash::Error>,
) -> Result<(), Error> {
    // SAFETY: the pointer is valid while `options` is borrowed.
    unsafe { blockwash_rocksdb_check(options.as_raw_ptr()) }.into_result()?;
    let store = Box::into_raw(Box::new(store()?));
    // SAFETY: the options have passed the check, and the borrow is exclusive. C++ owns the store
    // until it calls `blockwash_rocksdb_close`.
    unsafe { blockwash_rocksdb_attach(options.as_raw_ptr(), store.cast()) };
    Ok(())
}

pub fn charge_memtables(options: &mut Options, limit: usize) -> Result<(), Error> {
    // SAFETY: the pointer is valid while `options` is borrowed, and the borrow is exclusive.
    unsafe { blockwash_rocksdb_charge_memtables(options.as_raw_ptr(), limit) }.into_result()
}
