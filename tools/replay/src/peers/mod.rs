//! The caches that blockwash is compared with.
//!
//! A peer stores sizes in place of values and is charged none of its own overhead, which
//! flatters it. So does losing each entry at the moment when it expires, at no cost. All tenants
//! share it, since no peer has quotas.

mod caches;
mod deadlines;
pub mod hybrid;

use std::fmt;

use anyhow::{Result, bail};
use clap::ValueEnum;
use foyer_memory::{LfuConfig, S3FifoConfig, SieveConfig};

use self::caches::PeerCache;
use self::deadlines::Deadlines;
use crate::interleave::interleave;
use crate::serve::{Store, serve};
use crate::size::Size;
use crate::tally::Tally;
use crate::trace::Request;
use crate::workload::Plan;

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Peer {
    Lru,
    #[value(name = "quick_cache", alias = "quick-cache")]
    QuickCache,
    Moka,
    FoyerS3fifo,
    FoyerTinylfu,
    FoyerSieve,
    /// It comes with `--disk`.
    #[value(skip)]
    FoyerHybrid,
}

/// A tenant's number and a key of its trace.
type Key = (usize, u64);

impl Peer {
    /// Returns one tally for each workload.
    pub fn play(self, plan: &Plan, budget: Size) -> Result<Vec<Tally>> {
        let capacity = Capacity::new(plan, budget);
        let cache = match self {
            Self::Lru => caches::lru(capacity),
            Self::QuickCache => caches::quick_cache(capacity),
            Self::Moka => caches::moka(capacity),
            Self::FoyerS3fifo => caches::foyer(capacity, S3FifoConfig::default().into()),
            Self::FoyerTinylfu => caches::foyer(capacity, LfuConfig::default().into()),
            Self::FoyerSieve => caches::foyer(capacity, SieveConfig.into()),
            Self::FoyerHybrid => bail!("{self} needs a disk"),
        };
        self.play_with(cache, capacity, (plan, budget))
    }

    fn play_with(
        self,
        cache: Box<dyn PeerCache>,
        capacity: Capacity,
        (plan, budget): (&Plan, Size),
    ) -> Result<Vec<Tally>> {
        let mut store = PeerStore { cache, capacity, deadlines: Deadlines::default() };
        let mut tallies = vec![Tally::default(); plan.workloads.len()];
        interleave(plan, format!("{self} at {budget}"), |turn| {
            turn.iter().try_for_each(|&each| serve(&mut store, each, &mut tallies[each.tenant]))
        })?;
        Ok(tallies)
    }
}

impl fmt::Display for Peer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.to_possible_value().as_ref().map_or("foyer-hybrid", |it| it.get_name()))
    }
}

/// A budget in a peer's terms: entries if all have one size, and bytes if not.
#[derive(Clone, Copy)]
struct Capacity {
    in_bytes: bool,
    weight: u64,
}

impl Capacity {
    fn new(plan: &Plan, Size(budget): Size) -> Self {
        let one_size = plan.survey().sizes.filter(|sizes| sizes.smallest == sizes.largest);
        let unit = one_size.map_or(1, |sizes| sizes.smallest);
        Self { in_bytes: one_size.is_none(), weight: budget as u64 / unit }
    }
}

struct PeerStore {
    cache: Box<dyn PeerCache>,
    capacity: Capacity,
    deadlines: Deadlines,
}

impl Store for PeerStore {
    fn advance_to(&mut self, now: u64) {
        while let Some(key) = self.deadlines.pop_due(now) {
            self.cache.remove(key);
        }
    }

    fn get(&mut self, request: Request) -> Result<bool> {
        Ok(self.cache.get((request.tenant, request.key)))
    }

    fn insert(&mut self, request: Request) -> bool {
        let weight = if self.capacity.in_bytes { request.size } else { 1 };
        // Some peers would empty themselves for an entry that can never fit.
        let Some(weight) = u32::try_from(weight).ok().filter(|_| weight <= self.capacity.weight)
        else {
            self.remove(request);
            return false;
        };
        let key = (request.tenant, request.key);
        self.cache.insert(key, weight);
        self.deadlines.set(key, request.ttl.map(|ttl| request.time.saturating_add(ttl.get())));
        true
    }

    fn remove(&mut self, request: Request) {
        let key = (request.tenant, request.key);
        self.cache.remove(key);
        self.deadlines.set(key, None);
    }
}

#[cfg(test)]
mod tests {
    use std::num::NonZeroU64;

    use super::*;
    use crate::trace::Op;

    fn hits(peer: Peer, budget: usize, requests: impl IntoIterator<Item = (u64, u64)>) -> u64 {
        peer.play(&Plan::of(requests), Size(budget)).unwrap()[0].hits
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
    fn room_follows_a_write_that_changes_the_size_and_an_entry_that_expires() {
        let write = |key, size| Request { op: Op::Write, ..Request::read(key, size) };
        let hits = |requests| Peer::Lru.play(&Plan::listed([requests]), Size(300)).unwrap()[0].hits;
        let read = Request::read(1, 100);
        assert_eq!(hits(vec![read, write(2, 100), write(2, 200), read]), 1);
        assert_eq!(hits(vec![read, write(2, 100), write(2, 201), read]), 0);
        let brief = Request { ttl: NonZeroU64::new(5), ..write(2, 200) };
        for (time, expected) in [(4, 0), (5, 1)] {
            let later = [write(3, 200), read].map(|request| Request { time, ..request });
            assert_eq!(hits([[read, brief], later].concat()), expected);
        }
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
        let plan = Plan::listed([vec![Request::read(1, 8)], vec![Request::read(1, 8)]]);
        let tallies = Peer::Lru.play(&plan, Size(1000)).unwrap();
        assert_eq!(tallies.into_iter().sum::<Tally>().hits, 0);
    }
}
