//! Sends requests through a cluster whose faults never end.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use blockwash::region::{Backoff, KeyRange, RegionCache, Role};
use blockwash::{Clock, Pool, Quota};
use futures::future::try_join_all;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::client;
use super::cluster::Cluster;
use super::cluster::fault::Faults;
use super::world::{KEYS, key};

const TASKS: u64 = 8;
const REQUESTS: usize = 40;

/// The tries and the time of each request. It is an error if any is not served.
pub fn run(faults: Faults, seed: u64) -> Result<Vec<(u32, Duration)>> {
    let cluster = Cluster::new(seed);
    let log = cluster.time.run(drill(cluster.clone(), faults, seed));
    log.with_context(|| format!("under {faults:?}, with the seed {seed}"))
}

async fn drill(cluster: Cluster, faults: Faults, seed: u64) -> Result<Vec<(u32, Duration)>> {
    let pool = Pool::builder(4 << 20).background_washer(false).clock(cluster.time.clone());
    let tenant = pool.build()?.add_tenant("client", Quota::new(0, 4 << 20))?;
    let regions = (RegionCache::builder(&tenant, "regions", cluster.clone()).jitter_seed(seed))
        .driver_backoff(Backoff::default().jitter_seed(seed))
        .create()?;
    cluster.time.sleep(Duration::from_secs(1)).await;
    cluster.settle();
    regions.locate_ranges_async(&[KeyRange::new("", "")]).await?;
    cluster.afflict(faults);
    Ok(try_join_all((0..TASKS).map(|at| task(&regions, seed.wrapping_mul(TASKS) + at)))
        .await?
        .concat())
}

async fn task(regions: &RegionCache<Cluster>, seed: u64) -> Result<Vec<(u32, Duration)>> {
    let (cluster, mut rng, mut log) = (regions.driver(), StdRng::seed_from_u64(seed), Vec::new());
    for _ in 0..REQUESTS {
        // The tasks get in each other's way in the first region, whose leader has been struck.
        let number = if rng.random() { 0 } else { rng.random_range(0..KEYS) };
        let role = if rng.random_ratio(1, 4) { Role::Follower } else { Role::Leader };
        let (backoff, start) = (Backoff::default().jitter_seed(rng.random()), cluster.time.now());
        if rng.random_ratio(1, 4) {
            regions.group_keys_async([key(number), key(KEYS - 1 - number)]).await?;
        }
        let served = client::with_cache(regions, &key(number), role, backoff).await?;
        let leads = cluster.world().shard_of(number).leader == Some(served.by);
        ensure!(leads || role != Role::Leader, "a peer that does not lead served a request");
        log.push((served.tries, cluster.time.now() - start));
        cluster.time.sleep(Duration::from_millis(rng.random_range(0..20))).await;
    }
    Ok(log)
}
