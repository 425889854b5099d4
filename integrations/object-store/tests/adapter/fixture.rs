//! A store with small parts, over a [`Remote`].

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use blockwash::{CacheStats, Disk, ManualClock, Pool, Quota, Tenant};
use blockwash_object_store::{Access, CachingStore, CachingStoreBuilder};
use bytes::Bytes;
use object_store::memory::InMemory;
use object_store::path::Path;
use object_store::{GetOptions, ObjectStore, ObjectStoreExt, Result};
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

pub const PART: usize = 1000;
pub const WINDOW: usize = 10 * PART;
pub const GAP: usize = 2 * PART;
pub const PATIENCE: Duration = Duration::from_secs(60);

pub fn content(seed: u64, len: usize) -> Bytes {
    let mut bytes = vec![0; len];
    SmallRng::seed_from_u64(seed).fill_bytes(&mut bytes);
    bytes.into()
}

pub fn tenant(max: usize) -> Tenant {
    Pool::new(64 << 20).unwrap().add_tenant("t", Quota::new(0, max)).unwrap()
}

pub fn disk(folder: &std::path::Path) -> Disk {
    // A read that times out on a busy machine would be a miss.
    Disk::new(folder, 128 << 20).read_timeout(PATIENCE)
}

/// The only tenant of a pool of 8 MiB, whose disk is in `folder`.
pub fn tenant_on_disk(folder: &std::path::Path, max: usize) -> Tenant {
    let pool = Pool::builder(8 << 20).disk(disk(folder)).build().unwrap();
    pool.add_tenant("t", Quota::new(0, max)).unwrap()
}

/// Outlasts the tick of the kernel's clock for files, which a test cannot replace.
pub fn await_next_tick() {
    std::thread::sleep(Duration::from_millis(50));
}

pub fn builder(
    tenant: &Tenant,
    inner: Arc<dyn ObjectStore>,
    access: Access,
) -> CachingStoreBuilder<'_> {
    let builder = CachingStore::builder(tenant, "object_store", inner).policy(move |_, _| access);
    builder.part_size(PART).window(WINDOW).coalesce_gap(GAP)
}

pub fn small_parts(tenant: &Tenant, inner: Arc<dyn ObjectStore>, access: Access) -> CachingStore {
    builder(tenant, inner, access).create().unwrap()
}

pub fn part_stats(tenant: &Tenant) -> CacheStats {
    let stats = tenant.stats();
    stats.caches().iter().find(|cache| cache.name() == "object_store.parts").unwrap().clone()
}

pub struct Fixture {
    pub clock: ManualClock,
    pub tenant: Tenant,
    pub remote: Arc<crate::remote::Remote>,
    pub store: CachingStore,
    pub path: Path,
    /// What is at `path` to begin with.
    pub data: Bytes,
}

impl Fixture {
    pub async fn new(access: Access, len: usize) -> Self {
        Self::with(access, len, |store| store).await
    }

    pub async fn with(
        access: Access,
        len: usize,
        set: impl FnOnce(CachingStoreBuilder) -> CachingStoreBuilder,
    ) -> Self {
        let clock = ManualClock::new();
        let pool = Pool::builder(64 << 20).clock(clock.clone()).build().unwrap();
        let tenant = pool.add_tenant("t", Quota::new(0, 64 << 20)).unwrap();
        let remote = crate::remote::Remote::new(InMemory::new());
        let store = set(builder(&tenant, remote.clone(), access)).create().unwrap();
        let (path, data) = (Path::from("dir/object"), content(0, len));
        remote.put(&path, data.clone().into()).await.unwrap();
        Self { clock, tenant, remote, store, path, data }
    }

    pub async fn read(&self, range: Range<usize>) -> Result<Bytes> {
        self.store.get_range(&self.path, range.start as u64..range.end as u64).await
    }

    pub async fn read_with(&self, options: GetOptions) -> Result<Bytes> {
        self.store.get_opts(&self.path, options).await?.bytes().await
    }

    pub async fn read_all(&self) -> Result<Bytes> {
        self.read_with(GetOptions::new()).await
    }

    /// Checks that a read returns the first content, and returns the requests since the last call.
    pub async fn cost(&self, range: Range<usize>) -> Vec<String> {
        assert_eq!(self.read(range.clone()).await.unwrap(), self.data.slice(range));
        self.remote.requests()
    }

    /// Writes other bytes of the same length through `store`.
    pub async fn overwrite(&self, store: &impl ObjectStore) -> Bytes {
        let new = content(1, self.data.len());
        store.put(&self.path, new.clone().into()).await.unwrap();
        new
    }
}

pub const FREE: [&str; 0] = [];
