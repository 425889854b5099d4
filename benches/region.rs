//! The region cache beside `RwLock<BTreeMap>`: lookups while regions split, and the cost of a split.
//!
//! Both hold the same regions and return an owned handle on the one that contains a key. The map
//! does nothing else: it reads no clock, checks no store and keeps no heat.

mod load;

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::hint::black_box;
use std::ops::Bound::{Included, Unbounded};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, RwLock};
use std::thread;
use std::time::{Duration, Instant};

use blockwash::region::{Driver, Epoch, KeyRange, Locator, Peer, RegionCache, RegionInfo};
use blockwash::{Pool, Quota};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

const SIZES: [u64; 4] = [1_000, 10_000, 100_000, 1_000_000];
/// Lookups are measured from this size on.
const LARGE: u64 = 100_000;
const ROUNDS: u64 = 7;
const LOOKUPS: u64 = 400_000;
const LOOKUPS_PER_SPLIT: u64 = 1_000;
const SPLITS_PER_SECOND: u64 = 1_000;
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

/// The halves that the `nth` split makes of one of `size` original regions. The left is a new
/// region, as in TiKV. The prime spreads the splits, and none comes twice until all have come once.
fn halves(nth: u64, size: u64) -> [RegionInfo; 2] {
    let (id, version) = (nth * 2_654_435_761 % size, 2 + nth / size);
    let start = id * ROWS_PER_REGION;
    let (middle, end) = (start + ROWS_PER_REGION / 2, start + ROWS_PER_REGION);
    [region(size + id, start, middle, version), region(id, middle, end, version)]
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

/// Who splits regions during the lookups.
#[derive(Clone, Copy, PartialEq)]
enum Splitter {
    /// Each reader, once in `LOOKUPS_PER_SPLIT`.
    Readers,
    /// A third thread, at `SPLITS_PER_SECOND`.
    OwnThread,
}

struct Contender<'a> {
    router: &'a dyn Router,
    size: u64,
    splits: AtomicU64,
}

impl<'a> Contender<'a> {
    /// Loads `size` regions, a scan's worth at a time.
    fn filled(router: &'a dyn Router, size: u64) -> Self {
        let whole = |id| region(id, id * ROWS_PER_REGION, (id + 1) * ROWS_PER_REGION, 1);
        for first in (0..size).step_by(128) {
            router.insert_all(&(first..size.min(first + 128)).map(whole).collect::<Vec<_>>());
        }
        Self { router, size, splits: AtomicU64::new(0) }
    }

    fn split(&self) {
        self.router.insert_all(&halves(self.splits.fetch_add(1, Relaxed), self.size));
    }

    /// Microseconds for one split, with no other thread running.
    fn time_splits(&self) -> f64 {
        let start = Instant::now();
        (0..100).for_each(|_| self.split());
        start.elapsed().as_secs_f64() * 1e6 / 100.0
    }

    fn read(&self, seed: u64, splitter: Splitter) {
        let mut rng = SmallRng::seed_from_u64(seed);
        for count in 0..LOOKUPS {
            let row = rng.random_range(0..self.size * ROWS_PER_REGION);
            let id = self.router.locate(&key(row)).expect("every key is in a cached region");
            assert!(id == row / ROWS_PER_REGION || id == self.size + row / ROWS_PER_REGION);
            if splitter == Splitter::Readers && count % LOOKUPS_PER_SPLIT == 0 {
                self.split();
            }
        }
    }

    /// Million lookups of random keys a second.
    fn time_lookups(&self, splitter: Splitter) -> f64 {
        let (start, seed) = (Instant::now(), self.splits.load(Relaxed));
        thread::scope(|scope| {
            let spawn = |at| scope.spawn(move || self.read(seed + at, splitter));
            let (readers, mut done): (Vec<_>, u64) =
                ((0..load::threads() as u64).map(spawn).collect(), 0);
            while splitter == Splitter::OwnThread && !readers.iter().all(|it| it.is_finished()) {
                self.split();
                done += 1;
                let due = Duration::from_micros(done * 1_000_000 / SPLITS_PER_SECOND);
                thread::sleep(due.saturating_sub(start.elapsed()));
            }
        });
        (load::threads() as u64 * LOOKUPS) as f64 / start.elapsed().as_secs_f64() / 1e6
    }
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
    println!("{:>9}  {:<42}{:>8}{:>8}{:>8}", "regions", "", "cache", "map", "ratio");
    for size in SIZES {
        let tenant = Pool::new(1 << 30)?.add_tenant("client", Quota::new(0, 1 << 30))?;
        let (cache, map) = (RegionCache::new(&tenant, "regions", NoDriver)?, Locked::default());
        let both = [Contender::filled(&cache, size), Contender::filled(&map, size)];
        let bytes = tenant.stats().bytes() as u64 / size;
        let print = |what: &str, [ours, theirs]: [f64; 2]| {
            println!("{size:>9}  {what:<42}{ours:>8.2}{theirs:>8.2}{:>8.2}", ours / theirs);
        };
        print("one split, us", medians(|at| both[at].time_splits()));
        if size >= LARGE {
            let rates = |splitter| medians(|at| both[at].time_lookups(splitter));
            print("lookups, M/s, while the readers split", rates(Splitter::Readers));
            print("lookups, M/s, while a third thread splits", rates(Splitter::OwnThread));
            println!("{size:>9}  {:<42}{bytes:>8}", "bytes of the quota for each region");
        }
    }
    Ok(())
}
