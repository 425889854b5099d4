//! blockwash with the entries that engines store: in groups, or with a deadline.

use std::time::Duration;

use super::{Blockwash, Capacity, Contender, Key};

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
