//! The caches that blockwash is compared with.
//!
//! A peer stores sizes in place of values and is charged none of its own overhead, which
//! flatters it. All tenants share it, since no peer has quotas.

use std::fmt;

use anyhow::Result;
use clap::ValueEnum;
use foyer_memory::{EvictionConfig, LfuConfig, S3FifoConfig, SieveConfig};

use crate::interleave::interleave;
use crate::size::Size;
use crate::tally::Tally;
use crate::workload::Workload;

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Peer {
    Lru,
    #[value(name = "quick_cache", alias = "quick-cache")]
    QuickCache,
    Moka,
    FoyerS3fifo,
    FoyerTinylfu,
    FoyerSieve,
}

/// A tenant's number and a key of its trace.
type Key = (usize, u64);

/// Looks a key up, inserts it with the given weight on a miss, and says whether it was a hit.
type Access = Box<dyn FnMut(Key, u32) -> bool>;

impl Peer {
    /// Returns one tally for each workload.
    pub fn play(self, workloads: &[Workload], budget: Size) -> Result<Vec<Tally>> {
        let capacity = Capacity::new(workloads, budget);
        let mut access = match self {
            Self::Lru => lru(capacity),
            Self::QuickCache => quick_cache(capacity),
            Self::Moka => moka(capacity),
            Self::FoyerS3fifo => foyer(capacity, S3FifoConfig::default().into()),
            Self::FoyerTinylfu => foyer(capacity, LfuConfig::default().into()),
            Self::FoyerSieve => foyer(capacity, SieveConfig.into()),
        };
        let mut tallies = vec![Tally::default(); workloads.len()];
        interleave(workloads, format!("{self} at {budget}"), |tenant, turn| {
            for &request in turn {
                let weight = if capacity.in_bytes { request.size } else { 1 };
                // Some peers would empty themselves for an entry that can never fit.
                let hit =
                    u64::from(weight) <= capacity.weight && access((tenant, request.key), weight);
                tallies[tenant].record(request, hit);
            }
            Ok(())
        })?;
        Ok(tallies)
    }
}

impl fmt::Display for Peer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.to_possible_value().ok_or(fmt::Error)?.get_name())
    }
}

/// A budget in a peer's terms: entries if all have one size, and bytes if not.
#[derive(Clone, Copy)]
struct Capacity {
    in_bytes: bool,
    weight: u64,
}

impl Capacity {
    fn new(workloads: &[Workload], Size(budget): Size) -> Self {
        let size = workloads[0].survey.smallest;
        let in_bytes =
            (workloads.iter()).any(|w| (w.survey.smallest, w.survey.largest) != (size, size));
        let unit = if in_bytes { 1 } else { u64::from(size) };
        Self { in_bytes, weight: budget as u64 / unit }
    }
}

fn lru(capacity: Capacity) -> Access {
    let mut cache = lru::LruCache::unbounded();
    let mut held = 0;
    Box::new(move |key, weight| {
        if cache.get(&key).is_some() {
            return true;
        }
        cache.put(key, weight);
        held += u64::from(weight);
        while held > capacity.weight
            && let Some((_, evicted)) = cache.pop_lru()
        {
            held -= u64::from(evicted);
        }
        false
    })
}

fn quick_cache(capacity: Capacity) -> Access {
    #[derive(Clone)]
    struct ValueIsWeight;
    impl quick_cache::Weighter<Key, u32> for ValueIsWeight {
        fn weight(&self, _: &Key, weight: &u32) -> u64 {
            u64::from(*weight)
        }
    }
    // The unsharded cache has the same policy, and results that do not depend on the core count.
    let mut cache = quick_cache::unsync::Cache::with_weighter(capacity.weight, ValueIsWeight);
    Box::new(move |key, weight| {
        let hit = cache.get(&key).is_some();
        if !hit {
            cache.insert(key, weight);
        }
        hit
    })
}

fn moka(capacity: Capacity) -> Access {
    let mut builder = moka::sync::Cache::builder().max_capacity(capacity.weight);
    // With a weigher moka sizes its frequency sketch by estimate, so it gets one only if needed.
    if capacity.in_bytes {
        builder = builder.weigher(|_: &Key, weight: &u32| *weight);
    }
    let cache = builder.build_with_hasher(ahash::RandomState::new());
    Box::new(move |key, weight| {
        let hit = cache.get(&key).is_some();
        if !hit {
            cache.insert(key, weight);
        }
        hit
    })
}

fn foyer(capacity: Capacity, policy: EvictionConfig) -> Access {
    let cache: foyer_memory::Cache<Key, u32> =
        foyer_memory::CacheBuilder::new(capacity.weight as usize)
            .with_shards(1)
            .with_eviction_config(policy)
            .with_weighter(|_: &Key, weight: &u32| *weight as usize)
            .build();
    Box::new(move |key, weight| {
        let hit = cache.get(&key).is_some();
        if !hit {
            cache.insert(key, weight);
        }
        hit
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn hits(peer: Peer, budget: usize, requests: impl IntoIterator<Item = (u64, u32)>) -> u64 {
        peer.play(&[Workload::of(requests)], Size(budget)).unwrap()[0].hits
    }

    #[test]
    fn lru_holds_exactly_budget_over_entry_size() {
        let three_keys_twice = || (0..6).map(|n| (n % 3, 100));
        assert_eq!(hits(Peer::Lru, 300, three_keys_twice()), 3);
        assert_eq!(hits(Peer::Lru, 299, three_keys_twice()), 0);
    }

    #[test]
    fn lru_evicts_the_least_recent_bytes() {
        let requests = [(1, 100), (2, 100), (3, 100), (1, 100), (4, 200), (1, 100), (3, 100)];
        assert_eq!(hits(Peer::Lru, 300, requests), 2);
    }

    #[test]
    fn every_peer_keeps_what_fits_and_little_more() {
        for &peer in Peer::value_variants() {
            for sizes in [[100, 100], [50, 150]] {
                let two_laps = || (0..20_000).map(|n| (n % 10_000, sizes[n as usize % 2]));
                assert_eq!(hits(peer, 20_000_000, two_laps()), 10_000, "{peer}");
                assert!(hits(peer, 100_000, two_laps()) <= 2_500, "{peer}");
                assert_eq!(hits(peer, 10, two_laps()), 0, "{peer}");
            }
        }
    }

    #[test]
    fn tenants_do_not_share_keys() {
        let workloads = [Workload::of([(1, 8)]), Workload::of([(1, 8)])];
        let tallies = Peer::Lru.play(&workloads, Size(1000)).unwrap();
        assert_eq!(tallies.into_iter().sum::<Tally>().hits, 0);
    }
}
