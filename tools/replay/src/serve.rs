//! What a request does. blockwash and every peer go through here, so they get the same operations.

use anyhow::Result;

use crate::tally::Tally;
use crate::trace::{Op, Request};

/// A cache under test.
pub trait Store {
    /// Moves the clock to `now`, unless it is there or beyond.
    fn advance_to(&mut self, now: u64);

    fn get(&mut self, request: Request) -> Result<bool>;

    /// Returns false if the entry is refused. The key then has no value.
    fn insert(&mut self, request: Request) -> bool;

    fn remove(&mut self, request: Request);
}

pub fn serve(store: &mut impl Store, request: Request, tally: &mut Tally) -> Result<()> {
    store.advance_to(request.time);
    let inserts = match request.op {
        Op::Read | Op::ReadOnly => {
            let is_hit = store.get(request)?;
            tally.record_read(request.size, is_hit);
            !is_hit && request.op == Op::Read
        }
        Op::Write => {
            tally.writes += 1;
            true
        }
        Op::Delete => {
            tally.deletes += 1;
            store.remove(request);
            false
        }
        Op::Skip => false,
    };
    tally.refused += u64::from(inserts && !store.insert(request));
    Ok(())
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;
    use std::num::NonZeroU64;

    use clap::ValueEnum;
    use rand::rngs::SmallRng;
    use rand::{RngExt, SeedableRng};

    use super::*;
    use crate::peers::Peer;
    use crate::player::{Player, Setup};
    use crate::size::Size;
    use crate::workload::Plan;

    /// With room for everything, no policy has a say, so each cache has to agree with a plain map.
    #[test]
    fn every_cache_hits_exactly_what_is_written_and_neither_deleted_nor_expired() {
        const SECOND: u64 = 1_000_000_000;
        let mut random = SmallRng::seed_from_u64(1);
        let ops = [Op::Read, Op::Read, Op::ReadOnly, Op::Write, Op::Delete];
        let requests = Vec::from_iter((0..20_000).map(|step| Request {
            op: ops[random.random_range(0..ops.len())],
            tenant: if step < 3 { step as usize } else { random.random_range(0..3) },
            key: random.random_range(0..50),
            size: if random.random_ratio(1, 20) { 5 << 30 } else { random.random_range(8..500) },
            time: step / 50 * SECOND,
            ttl: NonZeroU64::new(random.random_range(0..6) * SECOND),
        }));

        let (mut deadlines, mut expected) = (HashMap::new(), [(0, 0); 3]);
        for request in &requests {
            let (key, (hits, refused)) =
                ((request.tenant, request.key), &mut expected[request.tenant]);
            let is_live = deadlines.get(&key).is_some_and(|&deadline| request.time < deadline);
            match request.op {
                Op::Read | Op::ReadOnly if is_live => *hits += 1,
                Op::Read | Op::Write if request.size > 500 => {
                    *refused += 1;
                    deadlines.remove(&key);
                }
                Op::Read | Op::Write => {
                    deadlines
                        .insert(key, request.ttl.map_or(u64::MAX, |ttl| request.time + ttl.get()));
                }
                Op::Delete => _ = deadlines.remove(&key),
                Op::ReadOnly | Op::Skip => {}
            }
        }

        let (plan, budget) = (Plan::listed([requests]), Size(64 << 20));
        let counts =
            |tallies: Vec<Tally>| Vec::from_iter(tallies.iter().map(|t| (t.hits, t.refused)));
        for objects in [false, true] {
            let setup = Setup { objects, ..Setup::default() };
            let (outcomes, _) = Player::new(&plan, budget, setup).unwrap().play().unwrap();
            let tallies = outcomes.iter().map(|outcome| outcome.tally).collect();
            assert_eq!(counts(tallies), expected, "{setup:?}");
        }
        for &peer in Peer::value_variants() {
            assert_eq!(counts(peer.play(&plan, budget).unwrap()), expected, "{peer}");
        }
    }
}
