//! Each peer's own calls behind one interface. A peer stores an entry's weight as its value.

use foyer_memory::EvictionConfig;

use super::{Capacity, Key};

pub trait PeerCache {
    fn get(&mut self, key: Key) -> bool;
    fn insert(&mut self, key: Key, weight: u32);
    fn remove(&mut self, key: Key);
}

struct Lru {
    entries: lru::LruCache<Key, u32>,
    held: u64,
    capacity: u64,
}

pub fn lru(capacity: Capacity) -> Box<dyn PeerCache> {
    Box::new(Lru { entries: lru::LruCache::unbounded(), held: 0, capacity: capacity.weight })
}

impl PeerCache for Lru {
    fn get(&mut self, key: Key) -> bool {
        self.entries.get(&key).is_some()
    }

    fn insert(&mut self, key: Key, weight: u32) {
        self.held += u64::from(weight);
        self.held -= self.entries.put(key, weight).map_or(0, u64::from);
        while self.held > self.capacity
            && let Some((_, evicted)) = self.entries.pop_lru()
        {
            self.held -= u64::from(evicted);
        }
    }

    fn remove(&mut self, key: Key) {
        self.held -= self.entries.pop(&key).map_or(0, u64::from);
    }
}

#[derive(Clone)]
struct ValueIsWeight;

impl quick_cache::Weighter<Key, u32> for ValueIsWeight {
    fn weight(&self, _: &Key, weight: &u32) -> u64 {
        u64::from(*weight)
    }
}

/// The unsharded cache has the same policy, and results that do not depend on the core count.
pub fn quick_cache(capacity: Capacity) -> Box<dyn PeerCache> {
    Box::new(quick_cache::unsync::Cache::with_weighter(capacity.weight, ValueIsWeight))
}

impl PeerCache for quick_cache::unsync::Cache<Key, u32, ValueIsWeight> {
    fn get(&mut self, key: Key) -> bool {
        Self::get(self, &key).is_some()
    }

    fn insert(&mut self, key: Key, weight: u32) {
        Self::insert(self, key, weight);
    }

    fn remove(&mut self, key: Key) {
        Self::remove(self, &key);
    }
}

pub fn moka(capacity: Capacity) -> Box<dyn PeerCache> {
    let mut builder = moka::sync::Cache::builder().max_capacity(capacity.weight);
    // With a weigher moka sizes its frequency sketch by estimate, so it gets one only if needed.
    if capacity.in_bytes {
        builder = builder.weigher(|_: &Key, weight: &u32| *weight);
    }
    Box::new(builder.build_with_hasher(ahash::RandomState::new()))
}

impl PeerCache for moka::sync::Cache<Key, u32, ahash::RandomState> {
    fn get(&mut self, key: Key) -> bool {
        Self::get(self, &key).is_some()
    }

    fn insert(&mut self, key: Key, weight: u32) {
        Self::insert(self, key, weight);
    }

    fn remove(&mut self, key: Key) {
        self.invalidate(&key);
    }
}

pub fn foyer(capacity: Capacity, policy: EvictionConfig) -> Box<dyn PeerCache> {
    let cache: foyer_memory::Cache<Key, u32> =
        foyer_memory::CacheBuilder::new(capacity.weight as usize)
            .with_shards(1)
            .with_eviction_config(policy)
            .with_weighter(|_: &Key, weight: &u32| *weight as usize)
            .build();
    Box::new(cache)
}

impl PeerCache for foyer_memory::Cache<Key, u32> {
    fn get(&mut self, key: Key) -> bool {
        Self::get(self, &key).is_some()
    }

    fn insert(&mut self, key: Key, weight: u32) {
        Self::insert(self, key, weight);
    }

    fn remove(&mut self, key: Key) {
        Self::remove(self, &key);
    }
}
