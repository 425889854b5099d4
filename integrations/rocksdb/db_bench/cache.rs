//! A static library that gives `factory.cc` a cache. `run.sh` links both into `db_bench`.

use std::ffi::{CStr, c_char};

use blockwash::{Disk, Pool, Quota};
use blockwash_rocksdb::OptionsExt;
use librocksdb_sys::rocksdb_options_t;
use rocksdb::{AsRawPtr, Options};

/// The disk is so many times the memory.
const DISK_RATIO: usize = 8;

/// Options with the cache of the only tenant in a pool of `budget` bytes, for the rest of the
/// process. It has a disk in `folder`, unless that is empty. Null if that failed.
///
/// # Safety
///
/// `folder` is a C string.
#[unsafe(no_mangle)]
unsafe extern "C" fn db_bench_options(
    budget: usize,
    folder: *const c_char,
) -> *const rocksdb_options_t {
    // SAFETY: the caller has promised so.
    match options(budget, unsafe { CStr::from_ptr(folder) }) {
        // SAFETY: the options are never dropped.
        Ok(options) => unsafe { Box::leak(Box::new(options)).as_raw_ptr() },
        Err(error) => {
            eprintln!("{error:#}");
            std::ptr::null()
        }
    }
}

fn options(budget: usize, folder: &CStr) -> anyhow::Result<Options> {
    let mut pool = Pool::builder(budget);
    if !folder.is_empty() {
        pool = pool.disk(Disk::new(folder.to_str()?, budget.saturating_mul(DISK_RATIO)));
    }
    let tenant = pool.build()?.add_tenant("db_bench", Quota::new(0, budget))?;
    let mut options = Options::default();
    options.set_tenant_cache_on_disk(&tenant, "db_bench")?;
    Ok(options)
}
