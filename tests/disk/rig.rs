//! A folder, and pools on it that have no thread, so that nothing is dropped for want of time.

use std::ops::Range;
use std::time::Duration;

use blockwash::{Cache, Disk, ManualClock, ObjectCache, Pool, PoolBuilder, Quota, Restart, Tenant};
use tempfile::TempDir;

use crate::workload::{MIB, value};

pub const MEMORY: usize = 4 * MIB;
pub const LEN: usize = 2000;
pub const AMPLE: Duration = Duration::from_secs(600);
pub const ANY: Quota = Quota::new(0, Quota::NO_MAX);

pub type Pages = Cache<u64, [u8]>;

pub struct Rig {
    pub folder: TempDir,
    pub size: usize,
    pub clock: ManualClock,
}

impl Rig {
    pub fn new(size: usize) -> Self {
        Self { folder: tempfile::tempdir().unwrap(), size, clock: ManualClock::new() }
    }

    pub fn disk(&self) -> Disk {
        Disk::new(self.folder.path(), self.size).read_timeout(AMPLE)
    }

    pub fn builder(&self) -> PoolBuilder {
        Pool::builder(MEMORY).disk(self.disk()).background_washer(false).clock(self.clock.clone())
    }

    pub fn pool(&self) -> Pool {
        self.builder().build().unwrap()
    }

    /// The one cache of a new pool.
    pub fn pages(&self, restart: Restart) -> Pages {
        pages(&self.pool().add_tenant("t", ANY).unwrap(), restart)
    }
}

pub fn pages(tenant: &Tenant, restart: Restart) -> Pages {
    tenant.cache_builder("pages").on_disk(restart).create().unwrap()
}

pub fn objects(tenant: &Tenant, restart: Restart) -> ObjectCache<u64, Vec<u8>> {
    let builder = tenant.object_cache_builder("objects", |_, value: &Vec<u8>| value.len());
    let decode = |bytes: &[u8]| {
        bytes.split_first_chunk().map(|(key, value)| (u64::from_le_bytes(*key), value.to_vec()))
    };
    builder
        .on_disk(
            restart,
            |key: &u64, value, out| out.extend(key.to_le_bytes().iter().chain(value)),
            decode,
        )
        .create()
        .unwrap()
}

pub fn close(pages: Pages) {
    pages.tenant().pool().close(AMPLE).unwrap();
}

pub fn fill(pages: &Pages, keys: Range<u64>) {
    keys.for_each(|key| pages.insert(&key, &value(key, LEN)).unwrap());
}

/// Pushes all of a tenant's entries out of memory.
pub fn evict(tenant: &Tenant) {
    let flood = tenant.typed_cache::<u64, [u8]>("flood").unwrap();
    flood.set_priority(1_000_000).unwrap();
    let others = || tenant.stats().entries() - flood.stats().entries();
    for key in (0..).take_while(|key| key % 64 != 0 || others() > 0) {
        flood.insert(&key, &[0; LEN]).unwrap();
        [key, key.saturating_sub(200)].iter().for_each(|key| _ = flood.get(key));
    }
    tenant.remove_cache("flood");
    tenant.pool().wash();
}

/// How many of the keys either tier has. Each has to have the value that `fill` gives it.
pub fn count(pages: &Pages, keys: Range<u64>) -> usize {
    keys.filter(|&key| {
        pages.fetch(&key).inspect(|it| assert!(**it == *value(key, LEN), "key {key}")).is_some()
    })
    .count()
}
