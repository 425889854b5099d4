//! Never wrong: no torn value, no other key's, and none older than a write that has returned.

use std::convert::Infallible;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

use blockwash::{Entry, Error, Pool, Quota};
use futures::executor::block_on;
use rand::RngExt;
use rand::rngs::SmallRng;

use crate::workload::*;
use crate::{Role, crowd};

pub const GROUPS: u64 = 4;

/// A key in the engine's storage, which the cache follows.
#[derive(Default)]
pub struct Record {
    /// What a loader would read.
    stored: AtomicU64,
    /// The version of the last write that has returned. Its Release pairs with readers' Acquire.
    settled: AtomicU64,
    /// Puts the writes to one key in an order.
    writing: Mutex<()>,
}

impl Record {
    pub fn stored(&self) -> u64 {
        self.stored.load(Relaxed)
    }

    pub fn settled(&self) -> u64 {
        self.settled.load(Acquire)
    }

    /// Stores a new version. Once `tell_cache` has returned, no older one may be served.
    pub fn write(&self, tell_cache: impl FnOnce(u64)) {
        let _writing = self.writing.lock().unwrap();
        let version = self.stored.fetch_add(1, Relaxed) + 1;
        tell_cache(version);
        self.settled.store(version, Release);
    }

    /// Changes some keys of one group in storage, and tells the cache in one call.
    pub fn write_group(records: &[Self], group: u64, tell_cache: impl FnOnce()) {
        let records = records.iter().skip(group as usize).step_by(GROUPS as usize).take(64);
        let locked: Vec<_> =
            records.filter_map(|record| Some((record, record.writing.try_lock().ok()?))).collect();
        locked.iter().for_each(|(record, _)| _ = record.stored.fetch_add(1, Relaxed));
        tell_cache();
        for (record, _writing) in locked {
            record.settled.store(record.stored(), Release);
        }
    }
}

struct Engine {
    cache: Rows,
    /// Sets its values apart from other tenants'.
    number: u64,
    records: Vec<Record>,
    hits: AtomicUsize,
}

impl Engine {
    fn new(pool: &Pool, number: u64, quota: Quota, keys: usize) -> Self {
        let records = (0..keys).map(|_| Record::default()).collect();
        Self { cache: rows(pool, &number.to_string(), quota), number, records, hits: 0.into() }
    }

    /// A few keys are so hot that threads meet on them.
    fn pick(&self, random: &mut SmallRng) -> (u64, &Record) {
        let keys = if random.random() { 8 } else { self.records.len() };
        let key = random.random_range(0..keys);
        (key as u64, &self.records[key])
    }

    fn entry<'k>(&self, key: &'k u64) -> Entry<'_, 'k> {
        self.cache.entry(key).group(key % GROUPS)
    }

    /// Both the bytes and the length follow from the tenant, the key and the version.
    fn value(&self, key: u64, version: u64) -> Vec<u8> {
        let mixed = (key + version).wrapping_mul(0x9E37_79B9_7F4A_7C15) >> 40;
        let longest = if mixed.is_multiple_of(256) { 300 * KIB } else { 3 * KIB };
        value(self.number << 56 | key << 32 | version, 8 + (mixed >> 4) as usize % longest)
    }

    #[track_caller]
    fn check(&self, key: u64, settled: u64, found: &[u8]) {
        let version = u32::from_le_bytes(found[..4].try_into().unwrap()).into();
        assert!(found == self.value(key, version), "key {key} has a torn or foreign value");
        assert!(version >= settled, "key {key} has version {version} after {settled}");
        self.hits.fetch_add(1, Relaxed);
    }

    fn settled(&self, key: u64) -> u64 {
        self.records[key as usize].settled()
    }

    fn write(&self, random: &mut SmallRng) {
        let (key, record) = self.pick(random);
        record.write(|version| self.store(key, version, random));
    }

    fn store(&self, key: u64, version: u64, random: &mut SmallRng) {
        let value = self.value(key, version);
        let outcome = match random.random_range(0..8) {
            0 => {
                self.cache.remove(&key);
                Ok(())
            }
            1 => self.entry(&key).insert_and_get(&value).map(|got| assert!(*got == *value)),
            2 => self.entry(&key).reserve(value.len()).and_then(|mut room| {
                room.copy_from_slice(&value);
                room.publish().map(drop)
            }),
            _ => self.entry(&key).insert(&value),
        };
        // A refusal has to settle the write too.
        assert!(matches!(outcome, Ok(()) | Err(Error::NoRoom { .. } | Error::TooLarge { .. })));
    }

    fn read(&self, random: &mut SmallRng) {
        let keys = [(); 4].map(|()| self.pick(random).0);
        let settled = keys.map(|key| self.settled(key));
        let found: Vec<_> = match random.random() {
            true => self.cache.get_many(&keys).collect(),
            false => keys.iter().map(|key| self.cache.get(key)).collect(),
        };
        for (at, found) in found.iter().enumerate() {
            found.iter().for_each(|found| self.check(keys[at], settled[at], found));
        }
    }

    fn load(&self, random: &mut SmallRng) {
        let ((key, record), is_slow) = (self.pick(random), random.random_ratio(1, 64));
        let settled = self.settled(key);
        let read = || {
            let value = self.value(key, record.stored.load(Relaxed));
            if is_slow {
                thread::yield_now();
            }
            Ok::<_, Infallible>(value)
        };
        let found = match random.random() {
            true => self.entry(&key).get_or_load(read),
            false => block_on(self.entry(&key).get_or_load_async(async { read() })),
        };
        self.check(key, settled, &found.unwrap());
    }

    /// Holds values, borrowed and owned, while their blocks would be reused.
    fn stall(&self, random: &mut SmallRng) {
        let keys = (0..random.random_range(1..16)).map(|_| self.pick(random).0);
        let mut held: Vec<_> = keys.filter_map(|key| Some((key, self.cache.get(&key)?))).collect();
        let owned = held.pop().map(|(key, found)| (key, found.to_handle()));
        thread::sleep(Duration::from_millis(random.random_range(0..20)));
        held.iter().for_each(|(key, found)| self.check(*key, 0, found));
        owned.iter().for_each(|(key, found)| self.check(*key, 0, found));
    }

    fn iterate(&self) {
        let settled: Vec<_> = (0..self.records.len() as u64).map(|key| self.settled(key)).collect();
        self.cache.iter().for_each(|(key, found)| self.check(*key, settled[*key as usize], &found));
    }

    fn invalidate(&self, random: &mut SmallRng) {
        let group = random.random_range(0..GROUPS);
        Record::write_group(&self.records, group, || match random.random_range(0..16) {
            0 => self.cache.tenant().pool().clear(),
            1 => self.cache.clear(),
            _ => self.cache.drop_group(group),
        });
    }
}

/// Runs readers, writers and loaders of two tenants beside `disturb`, with and without the thread.
fn run_beside(budget: usize, disturb: impl Fn(&Engine, &mut SmallRng) + Sync) {
    for pool in without_and_with_thread(budget) {
        let quotas = [Quota::new(MIB, 2 * MIB), UNLIMITED];
        let engines =
            [0, 1].map(|number| Engine::new(&pool, number, quotas[number as usize], 4000));
        let any = |random: &mut SmallRng| &engines[random.random_range(0..2)];
        let work: Role<'_> = &|random| match random.random_range(0..3) {
            0 => any(random).write(random),
            1 => any(random).read(random),
            _ => any(random).load(random),
        };
        let stall: Role<'_> = &|random| any(random).stall(random);
        crowd(10_000, &[work], &[stall, stall, &|random| disturb(any(random), random)]);
        engines.iter().for_each(Engine::iterate);
        assert!(engines.iter().all(|engine| engine.hits.load(Relaxed) > 5000));
        assert!(pool.stats().washer().blocks_freed() > 20, "{}", pool.stats());
        pool.validate();
    }
}

#[test]
fn values_are_right_under_washing_and_iteration() {
    run_beside(4 * MIB, |engine, _| engine.iterate());
}

#[test]
fn values_are_right_under_group_drops_and_clears() {
    run_beside(4 * MIB, |engine, random| {
        engine.invalidate(random);
        thread::sleep(Duration::from_micros(100));
    });
}

#[test]
fn values_are_right_while_limits_change() {
    run_beside(8 * MIB, |engine, random| {
        let (tenant, pool) = (engine.cache.tenant(), engine.cache.tenant().pool());
        let max = random.random_range(Quota::SMALLEST_MAX..8 * MIB);
        tenant.set_quota(Quota::new(max / 4, max)).unwrap();
        pool.set_budget(random.random_range(4 * MIB..12 * MIB)).unwrap();
        engine.cache.set_priority(random.random_range(1..1000)).unwrap();
        let _memtable = tenant.charge(max / 4);
        assert_eq!(pool.stats().tenants().len(), 2);
    });
}

#[test]
fn values_are_right_while_other_tenants_and_caches_come_and_go() {
    run_beside(6 * MIB, |engine, random| {
        let pool = engine.cache.tenant().pool();
        let Ok(guest) = pool.add_tenant("guest", Quota::new(MIB, 2 * MIB)) else { return };
        let capped =
            engine.cache.tenant().cache_builder("guest").cap(MIB).remove_on_drop().create();
        for cache in [guest.typed_cache("rows"), capped].into_iter().flatten() {
            assert_eq!(kept(&cache, 0..200), 0);
            (0..random.random_range(0..200)).for_each(|key| _ = cache.insert(&key, &[0xEE; KIB]));
        }
        pool.remove_tenant("guest");
    });
}

#[test]
fn no_key_is_ever_missed_while_the_index_grows_and_shrinks() {
    for pool in without_and_with_thread(256 * MIB) {
        let engine = Engine::new(&pool, 0, UNLIMITED, 500);
        (0..500).for_each(|key| engine.cache.insert(&key, &engine.value(key, 0)).unwrap());
        let passing = rows(&pool, "passing", UNLIMITED);
        let (smallest, largest) = (AtomicUsize::new(usize::MAX), AtomicUsize::new(0));
        let swing: Role<'_> = &|random| {
            let first = random.random_range(0..u64::MAX / 2);
            fill(&passing, first..first + 30_000, 0);
            largest.fetch_max(pool.stats().index_bytes(), Relaxed);
            passing.clear();
            pool.wash();
            smallest.fetch_min(pool.stats().index_bytes(), Relaxed);
        };
        let visit: Role<'_> = &|random| {
            for _ in 0..500 {
                let (key, record) = engine.pick(random);
                if let Some(_writing) =
                    record.writing.try_lock().ok().filter(|_| random.random_ratio(1, 50))
                {
                    let version = record.stored.fetch_add(1, Relaxed) + 1;
                    engine.cache.insert(&key, &engine.value(key, version)).unwrap();
                    record.settled.store(version, Release);
                }
                let settled = engine.settled(key);
                engine.check(key, settled, &engine.cache.get(&key).expect("a key that stays"));
            }
        };
        let count: Role<'_> = &|_| assert_eq!(engine.cache.iter().count(), 500);
        crowd(2, &[swing], &[visit, visit, count, &|random| engine.stall(random)]);
        assert!(smallest.into_inner() < largest.into_inner());
        pool.validate();
    }
}

#[test]
fn writers_to_tenants_that_are_being_replaced_never_reach_their_successors() {
    let (pool, generations) = (Pool::new(4 * MIB).unwrap(), AtomicU64::new(0));
    let current = Mutex::new((0, rows(&pool, "acme", UNLIMITED)));
    let work: Role<'_> = &|random| {
        let (generation, cache) = current.lock().unwrap().clone();
        for key in (0..20).map(|_| random.random_range(0..50)) {
            let own = value(generation << 8 | key, 2 * KIB);
            assert!(cache.get(&key).is_none_or(|found| *found == *own));
            let outcome = cache.entry(&key).group(key % GROUPS).insert(&own);
            assert!(matches!(outcome, Ok(()) | Err(Error::Removed)), "{outcome:?}");
        }
    };
    let replace: Role<'_> = &|_| {
        pool.remove_tenant("acme");
        let successor = (generations.fetch_add(1, Relaxed) + 1, rows(&pool, "acme", UNLIMITED));
        *current.lock().unwrap() = successor;
    };
    crowd(500, &[work], &[replace]);
    pool.remove_tenant("acme");
    // No block of any generation is left behind.
    wait_until(|| {
        pool.wash();
        pool.stats().bytes() < MIB
    });
    pool.validate();
}

#[test]
fn a_listener_sees_each_entry_leave_once_when_unordered_writers_share_keys() {
    for pool in without_and_with_thread(4 * MIB) {
        // Sums of the serial numbers that went in and that came out.
        let (serials, stored, left) =
            (AtomicU64::new(1), AtomicU64::new(0), Arc::new(AtomicU64::new(0)));
        let heard = Arc::clone(&left);
        let listener = move |_: &u64, found: &[u8], _| {
            let serial = u64::from_le_bytes(found[..8].try_into().unwrap());
            assert!(found == value(serial, KIB));
            heard.fetch_add(serial, Relaxed);
        };
        let tenant = pool.add_tenant("acme", Quota::new(0, MIB)).unwrap();
        let cache = tenant.cache_builder("rows").on_evict(listener).create().unwrap();
        let work: Role<'_> = &|random| {
            let key = random.random_range(0..40u64) * random.random_range(0..100);
            match random.random_range(0..1000) {
                0 => cache.clear(),
                1..4 => cache.drop_group(key % GROUPS),
                4..100 => _ = cache.remove(&key),
                100..500 => _ = cache.get(&key),
                _ => {
                    let serial = serials.fetch_add(1, Relaxed);
                    cache.entry(&key).group(key % GROUPS).insert(&value(serial, KIB)).unwrap();
                    stored.fetch_add(serial, Relaxed);
                }
            }
        };
        crowd(15_000, &[work], &[]);
        pool.validate();
        pool.remove_tenant("acme");
        wait_until(|| {
            pool.wash();
            tenant.stats().bytes() == 0
        });
        assert_eq!((left.load(Relaxed), cache.stats().listener_panics()), (stored.into_inner(), 0));
    }
}
