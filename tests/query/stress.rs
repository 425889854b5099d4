//! Writers and queries on threads, over a small multi-version store with two-phase commits. Every
//! answer is compared with a recomputation from the final history.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Mutex, RwLock};
use std::thread;

use blockwash::query::{Computed, KeyRange, Outcome, Query, Region, Target, Task};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::engine::{Engine, ok, range, slow};

const REGIONS: u8 = 6;
const KEYS: u8 = 10 * REGIONS;
const QUERIES: usize = 400;

#[derive(Default)]
struct Cell {
    /// Commit timestamps, ascending. Each is its version's value too.
    versions: Vec<u64>,
    locked: bool,
}

impl Cell {
    fn value_at(&self, timestamp: u64) -> u64 {
        self.versions.iter().rfind(|&&version| version <= timestamp).copied().unwrap_or(0)
    }
}

struct Store {
    engine: Engine,
    /// Not locked together, so that a scan can see half of an apply.
    cells: Vec<RwLock<Cell>>,
    /// Keeps each key to one transaction at a time.
    latches: Vec<Mutex<()>>,
    /// By region: how many changes its cells have had.
    data_versions: Vec<AtomicU64>,
    /// Timestamps are totally ordered with everything, as those of a real oracle are.
    oracle: AtomicU64,
    hooks: bool,
}

struct Answer {
    weight: u8,
    keys: [u8; 2],
    timestamp: u64,
    total: u64,
    hits: usize,
}

impl Store {
    fn new(hooks: bool) -> Self {
        Self {
            engine: Engine::new(REGIONS),
            cells: (0..KEYS).map(|_| RwLock::default()).collect(),
            latches: (0..KEYS).map(|_| Mutex::default()).collect(),
            data_versions: (0..REGIONS).map(|_| AtomicU64::new(0)).collect(),
            oracle: AtomicU64::new(100),
            hooks,
        }
    }

    /// Locks two keys, takes a timestamp, and commits to both.
    fn transact(&self, rng: &mut StdRng) {
        let first = rng.random_range(0..usize::from(KEYS) - 1);
        let keys = [first, first + 1];
        let _latches = keys.map(|key| self.latches[key].lock().unwrap());
        self.apply(keys, |cell| cell.locked = true);
        let timestamp = self.oracle.fetch_add(1, SeqCst);
        self.apply(keys, |cell| {
            cell.versions.push(timestamp);
            cell.locked = false;
        });
    }

    fn apply(&self, keys: [usize; 2], change: impl Fn(&mut Cell)) {
        let _applying = keys.map(|key| self.engine.regions[key / 10].begin_apply().unwrap());
        for key in keys {
            let mut cell = self.cells[key].write().unwrap();
            change(&mut cell);
            self.data_versions[key / 10].fetch_add(1, SeqCst);
            drop(cell);
            thread::yield_now();
        }
    }

    fn compute(&self, task: &Task<'_>, weight: u8, timestamp: u64) -> Computed {
        let (mut total, mut met_newer_data) = (0, false);
        for key in (0..KEYS).filter(|&key| task.ranges().iter().any(|at| at.contains(&[key]))) {
            // A lock may turn into a commit below the timestamp, so the scan waits for it.
            let cell = loop {
                let cell = self.cells[usize::from(key)].read().unwrap();
                if !cell.locked {
                    break cell;
                }
                drop(cell);
                met_newer_data = true;
                thread::yield_now();
            };
            met_newer_data |= cell.versions.last().is_some_and(|&latest| latest > timestamp);
            total += u64::from(weight) * cell.value_at(timestamp);
        }
        // Lets applies in between the scan and the store.
        thread::yield_now();
        slow(total.to_le_bytes()).met_newer_data(met_newer_data)
    }

    fn query(&self, rng: &mut StdRng) -> Answer {
        let weight = rng.random_range(1..3);
        let keys = [5 * rng.random_range(0..3), KEYS - 5 * rng.random_range(0..3)];
        let age = if rng.random_bool(0.2) { rng.random_range(0..50) } else { 0 };
        let timestamp = self.oracle.fetch_add(1, SeqCst) - age;

        let (plan, ranges): (_, [KeyRange; 1]) = ([weight], [range(&keys[..1], &keys[1..])]);
        let targets =
            self.engine.regions.iter().enumerate().map(|(at, region)| self.target(at, region));
        let query = Query::new(&plan, &ranges, timestamp);
        let compute = |task| ok(self.compute(&task, weight, timestamp));
        let Ok(parts) = if rng.random_bool(0.5) {
            self.engine.cache.run(query, targets, compute)
        } else {
            let compute = |task| async { compute(task) };
            futures::executor::block_on(self.engine.cache.run_async(query, targets, compute))
        };
        let total = parts.iter().map(|part| u64::from_le_bytes(part[..].try_into().unwrap())).sum();
        let hits = parts.iter().filter(|part| part.outcome() == Outcome::Hit).count();
        Answer { weight, keys, timestamp, total, hits }
    }

    fn target<'a>(&self, at: usize, region: &'a Region) -> Target<'a> {
        if self.hooks {
            return region.into();
        }
        Target::versioned(at as u64, region.bounds(), self.data_versions[at].load(SeqCst))
    }

    fn disturb(&self, rng: &mut StdRng) {
        match rng.random_range(0..100) {
            0 => self.engine.tenant.clear(),
            1 => {
                self.engine.cache.set_enabled(false);
                self.transact(rng);
                self.engine.cache.set_enabled(true);
            }
            2..5 => self.engine.regions[rng.random_range(0..usize::from(REGIONS))].invalidate(),
            _ => self.transact(rng),
        }
    }

    fn recompute(&self, answer: &Answer) -> u64 {
        let cells = &self.cells[answer.keys[0].into()..answer.keys[1].into()];
        let values = cells.iter().map(|cell| cell.read().unwrap().value_at(answer.timestamp));
        u64::from(answer.weight) * values.sum::<u64>()
    }
}

/// Every thread both writes and queries, so that the mix does not depend on the scheduler.
fn check(hooks: bool, seed: u64) {
    let store = &Store::new(hooks);
    let work = |thread: u64| {
        let mut rng = StdRng::seed_from_u64(4 * seed + thread);
        let step = |_| {
            if rng.random_bool(0.25) {
                store.disturb(&mut rng);
            }
            store.query(&mut rng)
        };
        (0..QUERIES).map(step).collect::<Vec<_>>()
    };
    let answers: Vec<_> = thread::scope(|scope| {
        let threads = [0, 1, 2, 3].map(|thread| scope.spawn(move || work(thread)));
        threads.into_iter().flat_map(|thread| thread.join().unwrap()).collect()
    });
    for answer in &answers {
        assert_eq!(answer.total, store.recompute(answer), "seed {seed} at {}", answer.timestamp);
    }
    let hits: usize = answers.iter().map(|answer| answer.hits).sum();
    assert!(hits > answers.len(), "only {hits} hits: the cache was hardly tried");
}

#[test]
fn with_hooks_every_answer_equals_a_recomputation() {
    (0..3).for_each(|seed| check(true, seed));
}

#[test]
fn with_data_versions_every_answer_equals_a_recomputation() {
    (0..3).for_each(|seed| check(false, seed));
}
