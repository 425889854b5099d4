//! Writers of a thousand tenants, while the budget of their full pool is cut to a quarter.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use blockwash::{Cache, Pool, Quota};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use crate::load::scaled;

const BUDGET: usize = 512 << 20;
const WRITERS: u64 = 16;
const KEYS: u64 = 2000;
const VALUE: [u8; 1000] = [0; _];
const ROUNDS: u64 = 5;

/// What the writers saw while something else went on.
#[derive(Clone, Copy)]
struct Seen {
    time: Duration,
    requests_a_second: f64,
    slowest: Duration,
}

/// Reads through the caches on many threads, for as long as `meanwhile` takes.
fn serve(caches: &[Cache<u64, [u8]>], seed: u64, meanwhile: impl FnOnce()) -> Seen {
    let (is_over, start) = (&AtomicBool::new(false), Instant::now());
    let write = |writer| {
        let mut rng = SmallRng::seed_from_u64(seed * WRITERS + writer);
        let (mut requests, mut slowest) = (0, Duration::ZERO);
        while !is_over.load(Relaxed) {
            let (cache, began) = (&caches[rng.random_range(..caches.len())], Instant::now());
            crate::request(cache, rng.random_range(..KEYS), &VALUE);
            (requests, slowest) = (requests + 1, slowest.max(began.elapsed()));
        }
        (requests, slowest)
    };
    thread::scope(|scope| {
        let writers: Vec<_> = (0..WRITERS).map(|it| scope.spawn(move || write(it))).collect();
        meanwhile();
        is_over.store(true, Relaxed);
        let time = start.elapsed();
        let (requests, waits): (Vec<u64>, Vec<_>) =
            writers.into_iter().map(|it| it.join().unwrap()).unzip();
        let requests_a_second = requests.iter().sum::<u64>() as f64 / time.as_secs_f64();
        Seen { time, requests_a_second, slowest: waits.into_iter().max().unwrap_or_default() }
    })
}

pub fn run() -> anyhow::Result<()> {
    let (budget, tenants) = (scaled(BUDGET).max(4 * Pool::MIN_BUDGET), scaled(1000));
    let pool = Pool::new(budget)?;
    let cache =
        |it| pool.add_tenant(&format!("{it}"), Quota::new(16 << 10, budget))?.typed_cache("rows");
    let caches: Vec<_> = (0..tenants).map(cache).collect::<Result<_, _>>()?;
    println!(
        "\n{WRITERS} writers of {tenants} tenants, while {} MiB are cut to a quarter",
        budget >> 20
    );
    for round in 0..ROUNDS {
        pool.set_budget(budget)?;
        serve(&caches, 3 * round, || {
            while pool.stats().bytes() < budget - budget / 32 {
                thread::sleep(Duration::from_millis(50));
            }
        });
        let before = serve(&caches, 3 * round + 1, || thread::sleep(Duration::from_secs(1)));
        let during = serve(&caches, 3 * round + 2, || pool.set_budget(budget / 4).unwrap());
        println!(
            "  in {:.2?}, at {:.2} x the rate before; the slowest request took {:.0?}, and {:.0?} before",
            during.time,
            during.requests_a_second / before.requests_a_second,
            during.slowest,
            before.slowest,
        );
    }
    Ok(())
}
