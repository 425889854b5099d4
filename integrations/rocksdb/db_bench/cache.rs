//! A static library that gives `factory.cc` a cache. `run.sh` links both into `db_bench`.

use blockwash::{Pool, Quota};
use blockwash_rocksdb::OptionsExt;
use librocksdb_sys::rocksdb_options_t;
use rocksdb::{AsRawPtr, Options};

/// Options with the cache of the only tenant in a pool of `budget` bytes, for the rest of the
/// process. Null if that failed.
#[unsafe(no_mangle)]
extern "C" fn db_bench_options(budget: usize) -> *const rocksdb_options_t {
    match options(budget) {
        // SAFETY: the options are never dropped.
        Ok(options) => unsafe { Box::leak(Box::new(options)).as_raw_ptr() },
        Err(error) => {
            eprintln!("{error:#}");
            std::ptr::null()
        }
    }
}

fn options(budget: usize) -> anyhow::Result<Options> {
    let tenant = Pool::new(budget)?.add_tenant("db_bench", Quota::new(0, budget))?;
    let mut options = Options::default();
    options.set_tenant_cache(&tenant)?;
    Ok(options)
}
