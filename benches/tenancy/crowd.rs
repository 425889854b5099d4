//! A thousand small tenants of eight caches each, beside one large tenant.

use std::thread;
use std::time::{Duration, Instant};

use blockwash::{Cache, Pool, Quota};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use crate::load::{scaled, threads};

const BUDGET: usize = 256 << 20;
const CACHES: usize = 8;
const VALUE: [u8; 200 - size_of::<u64>()] = [0; _];
const ROUNDS: u64 = 5;

/// Which cache a thread writes to next.
#[derive(Clone, Copy, Debug)]
enum Order {
    /// Twenty entries to one cache, then to another.
    Bursts,
    /// Another cache for every entry, so that none of its state is in the processor's caches.
    Scattered,
}

/// Zero unless the library was built with `RUSTFLAGS="--cfg blockwash_profile"`.
fn time_under_locks() -> Duration {
    #[cfg(blockwash_profile)]
    return blockwash::time_under_locks();
    #[cfg(not(blockwash_profile))]
    Duration::ZERO
}

struct Crowd {
    pool: Pool,
    caches: Vec<Cache<u64, [u8]>>,
}

impl Crowd {
    fn new(tenants: usize, minimum: usize) -> anyhow::Result<Self> {
        let (pool, mut caches) = (Pool::new(BUDGET)?, Vec::new());
        for tenant in 0..tenants {
            let tenant =
                pool.add_tenant(&format!("tenant {tenant}"), Quota::new(minimum, BUDGET))?;
            for cache in 0..CACHES {
                caches.push(tenant.typed_cache(&format!("cache {cache}"))?);
            }
        }
        Ok(Self { pool, caches })
    }

    /// Millions of inserts of new keys a second, and the percentage of the writers' time for which
    /// a lock that tenants share was held. Each call needs another `round`.
    fn write(&self, order: Order, round: u64) -> (f64, f64) {
        let (threads, locked) = (threads() as u64, time_under_locks());
        let burst = if matches!(order, Order::Bursts) { 20 } else { 1 };
        let (bursts, start) = (scaled(700_000) / burst, Instant::now());
        thread::scope(|scope| {
            for thread in 0..threads {
                let mut rng = SmallRng::seed_from_u64(round * threads + thread);
                scope.spawn(move || {
                    for _ in 0..bursts {
                        let cache = &self.caches[rng.random_range(..self.caches.len())];
                        (0..burst).for_each(|_| cache.insert(&rng.random(), &VALUE).unwrap());
                    }
                });
            }
        });
        let (time, locked) = (start.elapsed(), time_under_locks() - locked);
        let rate = (threads as usize * bursts * burst) as f64 / time.as_secs_f64() / 1e6;
        (rate, 100.0 * locked.div_duration_f64(time) / threads as f64)
    }
}

pub fn run() -> anyhow::Result<()> {
    let tenants = scaled(1000);
    let (one, many) = (Crowd::new(1, 64 << 10)?, Crowd::new(tenants, 64 << 10)?);
    let entries = || many.caches.iter().flat_map(|cache| (0..20).map(move |key| (cache, key)));
    entries().try_for_each(|(cache, key)| cache.insert(&key, &VALUE))?;
    let kept = entries().filter(|(cache, key)| cache.contains(key)).count();
    println!(
        "\n{} tenants x {CACHES} caches x 20 entries of 200 bytes",
        many.caches.len() / CACHES
    );
    println!(
        "  {kept} of {} kept, in {} MiB of {}",
        entries().count(),
        many.pool.stats().bytes() >> 20,
        BUDGET >> 20
    );

    for order in [Order::Bursts, Order::Scattered] {
        let [(one, one_locked), (many, many_locked)] = compare([&one, &many], order);
        println!("  {order:?}: {many:.2} M inserts/s, {:.2} x one tenant's {one:.2}", many / one);
        if cfg!(blockwash_profile) {
            println!(
                "    under shared locks: {many_locked:.2}% of the time, and {one_locked:.2}% with one"
            );
        }
    }
    drop((one, many));

    let [half, all] = [2, 1].map(|part| Crowd::new(tenants, BUDGET / tenants / part));
    let [(half, _), (all, _)] = compare([&half?, &all?], Order::Bursts);
    println!(
        "  An insert costs {:.2} x as much if minimums fill the budget as if they fill half",
        half / all
    );
    Ok(())
}

/// The two take turns. Returns their figures from the round with the median ratio.
fn compare(crowds: [&Crowd; 2], order: Order) -> [(f64, f64); 2] {
    let round = |round| crowds.map(|crowd| crowd.write(order, 2 * round + order as u64));
    // Fills both pools, so that every timed insert evicts.
    round(0);
    let mut rates: Vec<_> = (1..=ROUNDS).map(round).collect();
    rates.sort_by(|a, b| (a[1].0 / a[0].0).total_cmp(&(b[1].0 / b[0].0)));
    rates[rates.len() / 2]
}
