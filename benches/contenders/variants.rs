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

/// An object cache with room for as many entries as the peers. Where they keep an `Arc` of each value,
/// it keeps the value, since its handles do what an `Arc` does. `Objects<Arc<[u8]>>` keeps both.
pub struct Objects<V = [u8; 100]>(blockwash::ObjectCache<Key, V>);

pub trait ObjectValue: AsRef<[u8]> + Send + Sync + 'static {
    const NAME: &str;
    /// What such an object takes beyond an entry of bytes.
    const EXTRA_BYTES: usize;

    fn of(bytes: &[u8]) -> Self;

    fn heap_bytes(&self) -> usize;
}

impl ObjectValue for [u8; 100] {
    const NAME: &str = "objects";
    const EXTRA_BYTES: usize = 56;

    fn of(bytes: &[u8]) -> Self {
        bytes.try_into().expect("a workload with values of 100 bytes")
    }

    fn heap_bytes(&self) -> usize {
        0
    }
}

impl ObjectValue for Arc<[u8]> {
    const NAME: &str = "objects-in-arcs";
    const EXTRA_BYTES: usize = 88;

    fn of(bytes: &[u8]) -> Self {
        bytes.into()
    }

    fn heap_bytes(&self) -> usize {
        2 * size_of::<usize>() + self.len()
    }
}

impl<V: ObjectValue> Contender for Objects<V> {
    const NAME: &str = V::NAME;

    fn new(capacity: Capacity) -> Self {
        let bytes = capacity.bytes + capacity.entries * V::EXTRA_BYTES;
        let plain = Blockwash::<true>::new(Capacity { bytes, ..capacity });
        Self(
            plain
                .cache
                .tenant()
                .object_cache("objects", |_, value: &V| value.heap_bytes())
                .unwrap(),
        )
    }

    #[inline]
    fn get(&self, key: &Key) -> bool {
        self.0.get(key).map(|value| touch(V::as_ref(&value))).is_some()
    }

    #[inline]
    fn insert(&self, key: &Key, value: &[u8]) -> bool {
        self.0.insert(*key, V::of(value)).is_ok()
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
