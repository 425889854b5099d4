//! blockwash with the entries that engines store: in groups, with a deadline, or as objects.

use std::sync::Arc;
use std::time::Duration;

use super::{Blockwash, Capacity, Contender, Key, touch};

/// Such a contender is compared with plain entries, and not with the peers.
pub fn is_variant(name: &str) -> bool {
    [Grouped::<64>::NAME, Grouped::<10_000>::NAME, Expiring::NAME].contains(&name)
}

/// Keys are scattered over so many groups, so that each insert goes to another.
pub struct Grouped<const GROUPS: u64>(Blockwash);

impl<const GROUPS: u64> Contender for Grouped<GROUPS> {
    const NAME: &str = if GROUPS == 64 { "groups-64" } else { "groups-10000" };

    fn new(capacity: Capacity) -> Self {
        const { assert!(GROUPS == 64 || GROUPS == 10_000) };
        Self(Blockwash::new(capacity))
    }

    #[inline]
    fn get(&self, key: &Key) -> bool {
        self.0.get(key)
    }

    #[inline]
    fn insert(&self, key: &Key, value: &[u8]) -> bool {
        let group = (u128::from_le_bytes(*key) >> 96) as u64 % GROUPS;
        self.0.cache.entry(&key[..]).group(group).insert(value).is_ok()
    }
}

/// It keeps the same `Arc`s as quick_cache and moka do, and has room for as many.
pub struct Objects(blockwash::ObjectCache<Key, Arc<[u8]>>);

impl Objects {
    /// What an object takes beyond an entry of bytes: its own allocation, the `Arc`'s counts, and a link.
    const EXTRA_BYTES: usize = 64 + 16 + 8;
}

impl Contender for Objects {
    const NAME: &str = "objects";

    fn new(capacity: Capacity) -> Self {
        let bytes = capacity.bytes + capacity.entries * Self::EXTRA_BYTES;
        let plain = Blockwash::<true>::new(Capacity { bytes, ..capacity });
        let weigher = |_: &Key, value: &Arc<[u8]>| 16 + value.len();
        Self(plain.cache.tenant().object_cache("objects", weigher).unwrap())
    }

    #[inline]
    fn get(&self, key: &Key) -> bool {
        self.0.get(key).map(|value| touch(&value)).is_some()
    }

    #[inline]
    fn insert(&self, key: &Key, value: &[u8]) -> bool {
        self.0.insert(*key, value.into()).is_ok()
    }
}

/// Its entries outlive the benchmark.
pub struct Expiring(Blockwash);

impl Contender for Expiring {
    const NAME: &str = "expiring";

    fn new(capacity: Capacity) -> Self {
        let plain = Blockwash::<true>::new(capacity);
        let builder = plain.cache.tenant().cache_builder("expiring");
        let cache = builder.time_to_live(Duration::from_secs(3600)).create().unwrap();
        Self(Blockwash { cache, ..plain })
    }

    #[inline]
    fn get(&self, key: &Key) -> bool {
        self.0.get(key)
    }

    #[inline]
    fn insert(&self, key: &Key, value: &[u8]) -> bool {
        self.0.insert(key, value)
    }
}
