//! The region cache beside `RwLock<BTreeMap>`: lookups while regions split, and the cost of a split.
//!
//! Both hold the same regions and return an owned handle on the one that contains a key. The map
//! does nothing else: it reads no clock, checks no store and keeps no heat.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::hint::black_box;
use std::ops::Bound::{Included, Unbounded};
use std::sync::{Arc, Barrier, RwLock};
use std::thread;
use std::time::{Duration, Instant};

use blockwash::region::{Driver, Epoch, KeyRange, Locator, Peer, RegionCache, RegionInfo};
use blockwash::{Pool, Quota};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

const SIZES: [u64; 4] = [1_000, 10_000, 100_000, 1_000_000];
/// Lookups are measured from this size on.
const LARGE: u64 = 100_000;
const THREADS: u64 = 2;
const ROUNDS: u64 = 7;
const LOOKUPS: u64 = 400_000;
const LOOKUPS_PER_SPLIT: u64 = 1_000;
const ROWS_PER_REGION: u64 = 1 << 20;
const REGIONS_PER_TABLE: u64 = 1_000;

/// A row key as TiDB writes it: `t`, the table's id, `_r`, the row's id.
fn key(row: u64) -> [u8; 19] {
    let rows_per_table = ROWS_PER_REGION * REGIONS_PER_TABLE;
    let mut key = *b"t--------_r--------";
    key[1..9].copy_from_slice(&(row / rows_per_table).to_be_bytes());
    key[11..].copy_from_slice(&(row % rows_per_table).to_be_bytes());
    key
}

fn region(id: u64, start: u64, end: u64, version: u64) -> RegionInfo {
    let peers = [0, 1, 2].map(|place| Peer::voter(3 * id + place, (id + place) % 64));
    let range = KeyRange::new(key(start), key(end));
    RegionInfo::new(id, range, Epoch::new(1, version), peers).led_by(3 * id)
}

/// The two halves of one of `size` original regions. The left is a new region, as in TiKV.
fn halves(number: u64, size: u64) -> [RegionInfo; 2] {
    let start = number * ROWS_PER_REGION;
    let (middle, end) = (start + ROWS_PER_REGION / 2, start + ROWS_PER_REGION);
    [region(size + number, start, middle, 2), region(number, middle, end, 2)]
}

/// The original region that is the `nth` to split. The prime spreads them, and none comes twice.
fn victim(nth: u64, size: u64) -> u64 {
    assert!(nth < size);
    nth * 2_654_435_761 % size
}

trait Router: Sync {
    fn locate(&self, key: &[u8]) -> Option<u64>;
    fn insert_all(&self, regions: &[RegionInfo]);
}

/// The benchmark inserts every region itself.
struct NoDriver;

impl Driver for NoDriver {
    type Error = Infallible;

    async fn region(&self, _: Locator<'_>) -> Result<Option<RegionInfo>, Infallible> {
        Ok(None)
    }

    async fn scan(&self, _: &[KeyRange], _: usize) -> Result<Vec<RegionInfo>, Infallible> {
        Ok(Vec::new())
    }

    async fn store_address(&self, _: u64) -> Result<Option<String>, Infallible> {
        Ok(None)
    }

    async fn sleep(&self, _: Duration) {}
}

impl Router for RegionCache<NoDriver> {
    fn locate(&self, key: &[u8]) -> Option<u64> {
        self.cached(key).map(|region| black_box(region).id())
    }

    fn insert_all(&self, regions: &[RegionInfo]) {
        assert_eq!(self.insert(regions), Ok(regions.len()));
    }
}

type Locked = RwLock<BTreeMap<Vec<u8>, Arc<RegionInfo>>>;

impl Router for Locked {
    fn locate(&self, key: &[u8]) -> Option<u64> {
        let map = self.read().unwrap();
        let (_, region) = map.range::<[u8], _>((Unbounded, Included(key))).next_back()?;
        let region = region.range().contains(key).then(|| Arc::clone(region));
        drop(map);
        region.map(|region| black_box(region).id())
    }

    /// A left half replaces its parent, which has the same start.
    fn insert_all(&self, regions: &[RegionInfo]) {
        let entry = |region: &RegionInfo| (region.range().start().into(), Arc::new(region.clone()));
        let entries: Vec<_> = regions.iter().map(entry).collect();
        self.write().unwrap().extend(entries);
    }
}

/// Loads `size` regions, a scan's worth at a time.
fn fill(router: &dyn Router, size: u64) {
    let whole = |id| region(id, id * ROWS_PER_REGION, (id + 1) * ROWS_PER_REGION, 1);
    for first in (0..size).step_by(128) {
        router.insert_all(&(first..size.min(first + 128)).map(whole).collect::<Vec<_>>());
    }
}

/// Nanoseconds for one split, with no other thread running.
fn time_splits(router: &dyn Router, size: u64, splits: &mut impl Iterator<Item = u64>) -> f64 {
    let all: Vec<_> = splits.take(100).map(|nth| halves(victim(nth, size), size)).collect();
    let start = Instant::now();
    all.iter().for_each(|halves| router.insert_all(halves));
    start.elapsed().as_secs_f64() * 1e9 / all.len() as f64
}

/// Million lookups of random keys a second, on threads that also split regions.
fn time_lookups(router: &dyn Router, size: u64, splits: &mut impl Iterator<Item = u64>) -> f64 {
    let gate = Barrier::new(THREADS as usize + 1);
    let work = |splits: Vec<u64>| {
        let mut rng = SmallRng::seed_from_u64(splits[0]);
        gate.wait();
        for nth in splits {
            for _ in 0..LOOKUPS_PER_SPLIT {
                let row = rng.random_range(0..size * ROWS_PER_REGION);
                let id = router.locate(&key(row)).expect("every key is in a cached region");
                assert!(id == row / ROWS_PER_REGION || id == size + row / ROWS_PER_REGION);
            }
            router.insert_all(&halves(victim(nth, size), size));
        }
    };
    let start = thread::scope(|scope| {
        for _ in 0..THREADS {
            let splits = splits.take((LOOKUPS / LOOKUPS_PER_SPLIT) as usize).collect();
            scope.spawn(|| work(splits));
        }
        gate.wait();
        Instant::now()
    });
    (THREADS * LOOKUPS) as f64 / start.elapsed().as_secs_f64() / 1e6
}

/// The median of each contender's rounds. They alternate, so that noise falls on both.
fn medians(mut round: impl FnMut(usize) -> f64) -> [f64; 2] {
    let rounds: Vec<_> = (0..ROUNDS).map(|_| [0, 1].map(&mut round)).collect();
    [0, 1].map(|contender| {
        let mut figures: Vec<_> = rounds.iter().map(|round| round[contender]).collect();
        figures.sort_by(f64::total_cmp);
        figures[figures.len() / 2]
    })
}

fn main() -> anyhow::Result<()> {
    println!("{:>9}{:>33}{:>42}", "", "one split, ns", "lookups on 2 threads, M/s");
    println!(
        "  regions      cache    / log2 n       map     cache       map     ratio   bytes/region"
    );
    for size in SIZES {
        let tenant = Pool::new(1 << 30)?.add_tenant("client", Quota::new(0, 1 << 30))?;
        let (cache, map) = (RegionCache::new(&tenant, "regions", NoDriver)?, Locked::default());
        let (routers, mut splits): ([&dyn Router; 2], _) = ([&cache, &map], [0.., 0..]);
        routers.iter().for_each(|&router| fill(router, size));
        let bytes = tenant.stats().bytes() as u64 / size;

        let [ours, theirs] = medians(|at| time_splits(routers[at], size, &mut splits[at]));
        print!("{size:>9}{ours:>11.0}{:>12.0}{theirs:>10.0}", ours / (size as f64).log2());
        if size >= LARGE {
            let [ours, theirs] = medians(|at| time_lookups(routers[at], size, &mut splits[at]));
            print!("{ours:>10.2}{theirs:>10.2}{:>9.2}x{bytes:>15}", ours / theirs);
        }
        println!();
    }
    Ok(())
}
