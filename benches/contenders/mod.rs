//! blockwash and its peers behind one interface, so that every benchmark gives them the same work.
//!
//! The caller has a key and a value as borrowed bytes, as an engine does after a read. A cache
//! that stores owned values therefore allocates and copies inside its insert.

#![allow(dead_code, reason = "each benchmark compiles this module and uses a part of it")]

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use blockwash::{Pool, Quota};

mod variants;

#[allow(unused_imports, reason = "only one benchmark has these")]
pub use variants::{Expiring, Grouped, Objects, is_variant};

pub const KEY_BYTES: usize = 16;
pub type Key = [u8; KEY_BYTES];

/// The id is left readable, so that a bare array can stand in for a cache.
#[inline]
pub fn key(id: u64) -> Key {
    (u128::from(id.wrapping_mul(0x9e37_79b9_7f4a_7c15)) << 64 | u128::from(id)).to_le_bytes()
}

/// Reads a value's first and last byte, so that no cache is credited for a bare pointer.
#[inline]
pub fn touch(value: &[u8]) {
    std::hint::black_box(value[0] ^ value[value.len() - 1]);
}

/// One capacity in the two units that caches are sized in.
#[derive(Clone, Copy, Debug)]
pub struct Capacity {
    pub entries: usize,
    pub bytes: usize,
}

impl Capacity {
    /// What a cache sized in bytes is allowed for each entry's header and index slot.
    const OVERHEAD: usize = 32;
    /// Below this, a cache of 1 or 2 MiB units has too few of them to work with.
    const LEAST_BYTES: usize = 16 << 20;

    pub fn of_entries(entries: usize, value_bytes: usize) -> Self {
        let bytes = entries * (KEY_BYTES + value_bytes + Self::OVERHEAD);
        Self { entries, bytes: bytes.max(Self::LEAST_BYTES).next_multiple_of(2 << 20) }
    }

    pub fn of_bytes(bytes: usize, value_bytes: usize) -> Self {
        Self { entries: bytes / (KEY_BYTES + value_bytes + Self::OVERHEAD), bytes }
    }
}

pub trait Contender: Send + Sync + 'static {
    const NAME: &str;

    fn new(capacity: Capacity) -> Self;

    /// Touches the value, and says whether there was one.
    fn get(&self, key: &Key) -> bool;

    /// Says whether the cache took the entry.
    fn insert(&self, key: &Key, value: &[u8]) -> bool;

    /// Returns the number of hits. No peer has a batched call.
    #[inline]
    fn get_many(&self, keys: &[Key]) -> usize {
        keys.iter().filter(|key| self.get(key)).count()
    }

    /// Finishes any upkeep that the cache has put off.
    fn settle(&self) {}

    /// Inserts the keys of these ids. A few may be refused, as segcache does when a bucket is full.
    fn fill(&self, ids: Range<u64>, value: &[u8]) {
        let tolerated = (ids.end - ids.start) / 200;
        let refused = ids.filter(|&id| !self.insert(&key(id), value)).count() as u64;
        assert!(refused <= tolerated, "{} refused {refused} inserts", Self::NAME);
        self.settle();
    }
}

/// Without the background washer, the inserting threads do all of the washing themselves.
pub struct Blockwash<const BACKGROUND_WASHER: bool = true> {
    cache: blockwash::Cache,
    _owners: (blockwash::Tenant, Pool),
}

impl<const BACKGROUND_WASHER: bool> Contender for Blockwash<BACKGROUND_WASHER> {
    const NAME: &str = if BACKGROUND_WASHER { "blockwash" } else { "blockwash-inline" };

    fn new(Capacity { bytes, .. }: Capacity) -> Self {
        let pool = Pool::builder(bytes).background_washer(BACKGROUND_WASHER).build().unwrap();
        let tenant = pool.add_tenant("bench", Quota::new(0, bytes)).unwrap();
        Self { cache: tenant.cache("entries").unwrap(), _owners: (tenant, pool) }
    }

    #[inline]
    fn get(&self, key: &Key) -> bool {
        self.cache.get(&key[..]).map(|value| touch(&value)).is_some()
    }

    #[inline]
    fn insert(&self, key: &Key, value: &[u8]) -> bool {
        self.cache.insert(&key[..], value).is_ok()
    }

    #[inline]
    fn get_many(&self, keys: &[Key]) -> usize {
        let values = self.cache.get_many(keys.iter().map(|key| &key[..]));
        values.flatten().map(|value| touch(&value)).count()
    }
}

/// A get clones the value, so its docs advise an `Arc`. Shards and hasher are its defaults.
pub struct QuickCache(quick_cache::sync::Cache<Key, Arc<[u8]>>);

impl Contender for QuickCache {
    const NAME: &str = "quick_cache";

    fn new(capacity: Capacity) -> Self {
        Self(quick_cache::sync::Cache::new(capacity.entries))
    }

    #[inline]
    fn get(&self, key: &Key) -> bool {
        self.0.get(key).map(|value| touch(&value)).is_some()
    }

    #[inline]
    fn insert(&self, key: &Key, value: &[u8]) -> bool {
        self.0.insert(*key, value.into());
        true
    }
}

/// Its docs advise an `Arc` around the value, and aHash where SipHash is too slow.
pub struct Moka(moka::sync::Cache<Key, Arc<[u8]>, ahash::RandomState>);

impl Contender for Moka {
    const NAME: &str = "moka";

    fn new(capacity: Capacity) -> Self {
        let builder = moka::sync::Cache::builder().max_capacity(capacity.entries as u64);
        Self(builder.build_with_hasher(ahash::RandomState::new()))
    }

    #[inline]
    fn get(&self, key: &Key) -> bool {
        self.0.get(key).map(|value| touch(&value)).is_some()
    }

    #[inline]
    fn insert(&self, key: &Key, value: &[u8]) -> bool {
        self.0.insert(*key, value.into());
        true
    }

    fn settle(&self) {
        self.0.run_pending_tasks();
    }
}

/// It counts references to its entries, so a value needs no `Arc`. Under S3-FIFO a get takes the
/// shard's read lock, where the default policy takes the write lock. The hasher is moka's.
pub struct Foyer(foyer_memory::Cache<Key, Box<[u8]>, ahash::RandomState>);

impl Contender for Foyer {
    const NAME: &str = "foyer";

    fn new(capacity: Capacity) -> Self {
        let builder = foyer_memory::CacheBuilder::new(capacity.entries)
            .with_eviction_config(foyer_memory::S3FifoConfig::default())
            .with_hash_builder(ahash::RandomState::new());
        Self(builder.build())
    }

    #[inline]
    fn get(&self, key: &Key) -> bool {
        self.0.get(key).map(|entry| touch(entry.value())).is_some()
    }

    #[inline]
    fn insert(&self, key: &Key, value: &[u8]) -> bool {
        self.0.insert(*key, value.into());
        true
    }
}

/// FIFO evicts without moving entries, which favours its speed. Its table cannot grow and refuses
/// inserts when crowded, so it gets two to four slots an entry, on top of the bytes.
pub struct Segcache(segcache::Segcache);

impl Contender for Segcache {
    const NAME: &str = "segcache";

    fn new(capacity: Capacity) -> Self {
        let slots = (2 * capacity.entries).max(1 << 18).next_power_of_two();
        let builder = segcache::Segcache::builder()
            .heap_size(capacity.bytes)
            .hash_power(slots.ilog2() as u8)
            .eviction(segcache::Policy::Fifo);
        Self(builder.build().unwrap())
    }

    #[inline]
    fn get(&self, key: &Key) -> bool {
        let touch_item = |item: segcache::Item| match item.value() {
            segcache::Value::Bytes(value) => touch(value),
            segcache::Value::U64(_) => unreachable!("only bytes are inserted"),
        };
        self.0.get(key).map(touch_item).is_some()
    }

    #[inline]
    fn insert(&self, key: &Key, value: &[u8]) -> bool {
        let never_expires = Duration::ZERO;
        self.0.insert(key, value, None, never_expires).is_ok()
    }
}
