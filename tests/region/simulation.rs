//! Many seeds of the simulated cluster.

use std::time::Duration;

use blockwash::region::{Backoff, KeyRange, Locator, RegionCache, Role};
use blockwash::{Pool, Quota};
use futures::future::join_all;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use crate::example::cluster::Cluster;
use crate::example::cluster::fault::{Faults, StoreFault};
use crate::example::world::{KEYS, key};
use crate::example::{client, drill};

const SEEDS: u64 = 200;
const MOST_TRIES: u32 = 25;

type Regions = RegionCache<Cluster>;

/// Sends one request, checks who served it, and returns its tries.
async fn request(regions: &Regions, number: u32, role: Role, seed: u64) -> u32 {
    let backoff = Backoff::default().jitter_seed(seed);
    let served = client::with_cache(regions, &key(number), role, backoff).await.unwrap();
    let world = regions.driver().world();
    let shard = world.shard_of(number);
    let allowed = if role == Role::Leader { shard.leader.as_slice() } else { &shard.peers };
    assert!(allowed.iter().any(|peer| peer.id() == served.by.id()));
    assert!(served.tries <= MOST_TRIES, "{} tries", served.tries);
    served.tries
}

/// The parts have to tile the range, each inside its region.
async fn scan(regions: &Regions, range: KeyRange) {
    let mut reached = range.start().to_vec();
    for (region, parts) in regions.split_ranges_async(std::slice::from_ref(&range)).await.unwrap() {
        assert_eq!(parts, [range.intersection(region.range()).unwrap()]);
        assert_eq!(parts[0].start(), reached);
        reached = parts[0].end().to_vec();
    }
    assert_eq!(reached, range.end());
}

/// Returns its retries.
async fn task(regions: &Regions, seed: u64) -> u32 {
    let (mut rng, mut retries) = (StdRng::seed_from_u64(seed), 0);
    for _ in 0..150 {
        let number = rng.random_range(1..KEYS);
        match rng.random_range(0..20) {
            0 => scan(regions, KeyRange::new(key(number), key(number + KEYS / 4))).await,
            1 => {
                let region = regions.locate_async(Locator::EndKey(&key(number))).await.unwrap();
                assert!(region.range().contains(&key(number - 1)));
            }
            2..6 => retries += request(regions, number, Role::Follower, rng.random()).await - 1,
            _ => retries += request(regions, number, Role::Leader, rng.random()).await - 1,
        }
        regions.driver().time.sleep(Duration::from_millis(rng.random_range(0..20))).await;
    }
    retries
}

/// Sends a request to every peer of every region, and returns whether any had to be retried.
async fn tour(regions: &Regions) -> bool {
    let mut retries = 0;
    for shard in &regions.driver().world().shards {
        for role in [Role::Leader, Role::Follower, Role::Follower] {
            retries += request(regions, shard.start, role, 0).await - 1;
        }
    }
    retries > 0
}

/// Returns the retries and the driver calls while the cluster was changing.
async fn history(cluster: Cluster, seed: u64) -> (u32, u64) {
    let pool = Pool::builder(4 << 20).background_washer(false).clock(cluster.time.clone());
    let tenant = pool.build().unwrap().add_tenant("t", Quota::new(0, 4 << 20)).unwrap();
    let regions = (RegionCache::builder(&tenant, "regions", cluster.clone()).jitter_seed(seed))
        .driver_backoff(Backoff::default().jitter_seed(seed))
        .scan_batch(4)
        .store_limit(4)
        .create()
        .unwrap();
    let retries = join_all((0..8).map(|at| task(&regions, seed * 8 + at))).await.iter().sum();
    let calls = cluster.driver_calls();

    cluster.settle();
    cluster.time.sleep(Duration::from_secs(90)).await;
    assert!(!(tour(&regions).await && tour(&regions).await && tour(&regions).await));
    let settled = cluster.driver_calls();
    assert_eq!((task(&regions, seed).await, cluster.driver_calls()), (0, settled), "seed {seed}");
    (retries, calls)
}

fn run(seed: u64) -> (u32, u64) {
    let cluster = Cluster::new(seed);
    cluster.time.run(history(cluster.clone(), seed))
}

#[test]
fn every_request_reaches_its_leader_in_bounded_tries_and_a_settled_cluster_needs_no_driver() {
    for seed in 0..SEEDS {
        println!("seed {seed}");
        assert!(run(seed).0 > 10, "the cluster gave no trouble");
    }
}

#[test]
fn every_request_is_served_under_faults_of_a_store_and_the_driver_that_never_end() {
    for seed in 0..SEEDS {
        let store = StoreFault::ALL[seed as usize % StoreFault::ALL.len()];
        for &driver in store.driver_faults() {
            let faults = Faults { store, driver, has_checks: seed % 2 == 0 };
            let log = drill::run(faults, seed).unwrap();
            let retried = log.iter().filter(|&&(tries, _)| tries > 1).count();
            assert!(
                (1..log.len() / 2).contains(&retried),
                "{retried} under {faults:?}, seed {seed}"
            );
        }
    }
}

#[test]
fn one_seed_gives_one_history() {
    assert_eq!(run(7), run(7));
}

#[test]
fn a_client_without_a_cache_asks_the_driver_twice_for_each_try() {
    let cluster = Cluster::new(1);
    cluster.settle();
    let client = cluster.clone();
    let request = async move { client::without_cache(&client, &key(7), Backoff::default()).await };
    assert_eq!((cluster.time.run(request).unwrap().tries, cluster.driver_calls()), (1, 2));
}
