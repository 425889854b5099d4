//! Routes requests through a simulated cluster that splits, merges, moves leaders and peers, loses
//! stores and changes addresses, with a region cache and without one. It then strikes a store and
//! the driver with faults that never end, and checks that every request is served all the same.
//!
//! The retry loop to copy is in `client.rs`.

mod client;
mod cluster;
mod drill;
mod time;
mod world;

use std::time::Duration;

use anyhow::{Result, ensure};
use blockwash::region::{Backoff, Peer, RegionCache, Role};
use blockwash::{Clock, Pool, Quota};
use clap::Parser;
use futures::future::try_join_all;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use self::cluster::Cluster;
use self::cluster::fault::{Faults, StoreFault};
use self::world::{KEYS, key};

/// Routes requests through a simulated cluster, with a region cache and without one.
#[derive(Clone, Copy, Parser)]
struct Options {
    /// Decides all that happens.
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// Tasks that send requests side by side.
    #[arg(long, default_value_t = 16, value_parser = clap::value_parser!(u64).range(1..=10_000))]
    tasks: u64,
    /// The requests of each task, in each phase.
    #[arg(long, default_value_t = 5000, value_parser = clap::value_parser!(u32).range(1..))]
    requests: u32,
}

/// The tries and the time of each request of one task.
async fn task(
    cluster: &Cluster,
    regions: Option<&RegionCache<Cluster>>,
    seed: u64,
    requests: u32,
) -> Result<Vec<(u32, Duration)>> {
    let (mut rng, mut log) = (StdRng::seed_from_u64(seed), Vec::new());
    for _ in 0..requests {
        let (number, start) = (rng.random_range(0..KEYS), cluster.time.now());
        let backoff = Backoff::default().jitter_seed(rng.random());
        let served = match regions {
            Some(regions) => client::with_cache(regions, &key(number), Role::Leader, backoff).await,
            None => client::without_cache(cluster, &key(number), backoff).await,
        }?;
        let leader = cluster.world().shard_of(number).leader.map(Peer::id);
        ensure!(leader == Some(served.by.id()), "a peer that does not lead served a request");
        log.push((served.tries, cluster.time.now() - start));
    }
    Ok(log)
}

async fn compare(cluster: Cluster, has_cache: bool, options: Options) -> Result<()> {
    let pool = Pool::builder(16 << 20).clock(cluster.time.clone()).build()?;
    let tenant = pool.add_tenant("client", Quota::new(0, 16 << 20))?;
    let regions = (RegionCache::builder(&tenant, "regions", cluster.clone())
        .jitter_seed(options.seed))
    .driver_backoff(Backoff::default().jitter_seed(options.seed))
    .create()?;
    let (name, regions) = if has_cache { ("cache", Some(&regions)) } else { ("no cache", None) };
    for phase in ["changing", "settling", "settled"] {
        let before = cluster.driver_calls();
        let tasks = (0..options.tasks).map(|seed| task(&cluster, regions, seed, options.requests));
        let (tries, mut times): (Vec<_>, Vec<_>) =
            try_join_all(tasks).await?.concat().into_iter().unzip();
        times.sort_unstable();
        println!(
            "{name:<10}{phase:<10}{:>9}{:>14}{:>9}{:>12}{:>9.2}{:>11.2}",
            tries.len(),
            cluster.driver_calls() - before,
            tries.iter().map(|&tries| u64::from(tries - 1)).sum::<u64>(),
            tries.iter().max().unwrap_or(&0),
            times.iter().sum::<Duration>().as_secs_f64() * 1e3 / times.len() as f64,
            times[times.len() / 2].as_secs_f64() * 1e3,
        );
        cluster.settle();
        // Long enough for the regions that were loaded with a down peer to be due.
        cluster.time.sleep(Duration::from_secs(90)).await;
    }
    Ok(())
}

/// One line for each fault of a store, over all faults of the driver.
fn drills(seed: u64) -> Result<()> {
    println!("\nlasting fault  requests  retried  most tries  longest s");
    for store in StoreFault::ALL {
        let mut log = Vec::new();
        for &driver in store.driver_faults() {
            for has_checks in [false, true] {
                log.extend(drill::run(Faults { store, driver, has_checks }, seed)?);
            }
        }
        println!(
            "{:<14}{:>9}{:>9}{:>12}{:>11.1}",
            format!("{store:?}"),
            log.len(),
            log.iter().filter(|&&(tries, _)| tries > 1).count(),
            log.iter().map(|&(tries, _)| tries).max().unwrap_or(0),
            log.iter().map(|&(_, time)| time).max().unwrap_or_default().as_secs_f64(),
        );
    }
    Ok(())
}

fn main() -> Result<()> {
    let options = Options::parse();
    println!(
        "client    cluster    requests  driver calls  retries  most tries  mean ms  median ms"
    );
    for has_cache in [true, false] {
        let cluster = Cluster::new(options.seed);
        cluster.time.run(compare(cluster.clone(), has_cache, options))?;
    }
    drills(options.seed)
}
