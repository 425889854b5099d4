//! Objects are never wrong, stay while they have handles, and are dropped once.

use std::convert::Infallible;
use std::hash::{Hash, Hasher};
use std::sync::atomic::{AtomicIsize, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Barrier};
use std::thread;
use std::time::Duration;

use blockwash::{ObjectCache, ObjectEntry, Quota, Tenant};
use futures::executor::block_on;
use rand::RngExt;
use rand::rngs::SmallRng;

use super::versions::{GROUPS, Record};
use crate::workload::*;
use crate::{Role, crowd};

/// The first sixteen have four hashes between them.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Key(pub u64);

impl Hash for Key {
    fn hash<H: Hasher>(&self, state: &mut H) {
        (if self.0 < 16 { self.0 / 4 } else { self.0 }).hash(state);
    }
}

/// It only claims its weight. Its fields are boxed, so that a sanitizer sees a second drop.
struct Thing {
    key_and_version: Box<(u64, u64)>,
    weight: usize,
    alive: Arc<AtomicIsize>,
}

impl Drop for Thing {
    fn drop(&mut self) {
        *self.key_and_version = (u64::MAX, 0);
        self.alive.fetch_sub(1, Relaxed);
    }
}

struct Engine {
    cache: ObjectCache<Key, Thing>,
    records: Vec<Record>,
    alive: Arc<AtomicIsize>,
    hits: AtomicUsize,
}

impl Engine {
    fn new(tenant: &Tenant, has_listener: bool) -> Self {
        let mut builder = tenant.object_cache_builder("things", |_, thing: &Thing| thing.weight);
        if has_listener {
            builder = builder.on_evict(|key: &Key, it, _| assert_eq!(it.key_and_version.0, key.0));
        }
        let records = (0..4000).map(|_| Record::default()).collect();
        Self { cache: builder.create().unwrap(), records, alive: Arc::default(), hits: 0.into() }
    }

    fn pick(&self, random: &mut SmallRng) -> (Key, &Record) {
        let keys = if random.random() { 24 } else { self.records.len() };
        let key = random.random_range(0..keys);
        (Key(key as u64), &self.records[key])
    }

    fn entry<'k>(&self, key: &'k Key) -> ObjectEntry<'_, 'k, Key, Key, Thing> {
        self.cache.entry(key).group(key.0 % GROUPS)
    }

    fn thing(&self, Key(key): Key, version: u64, weight: usize) -> Thing {
        self.alive.fetch_add(1, Relaxed);
        Thing { key_and_version: Box::new((key, version)), weight, alive: Arc::clone(&self.alive) }
    }

    fn any_thing(&self, key: Key, version: u64, random: &mut SmallRng) -> Thing {
        let heaviest = if random.random_ratio(1, 256) { 300 * KIB } else { 3 * KIB };
        self.thing(key, version, random.random_range(0..heaviest))
    }

    #[track_caller]
    fn check(&self, Key(key): Key, settled: u64, found: &Thing) {
        let (owner, version) = *found.key_and_version;
        assert_eq!(owner, key, "a foreign or dropped object");
        assert!(version >= settled, "key {key} has version {version} after {settled}");
        self.hits.fetch_add(1, Relaxed);
    }

    /// A refusal has to settle the write too.
    fn write(&self, random: &mut SmallRng) {
        let (key, record) = self.pick(random);
        record.write(|version| {
            let (entry, thing) = (self.entry(&key), self.any_thing(key, version, random));
            match random.random_range(0..8) {
                0 => _ = self.cache.remove(&key),
                1 => self.cache.take(&key).iter().for_each(|old| self.check(key, 0, old)),
                2 => {
                    let held = entry.insert_and_get(thing).unwrap_or_else(|it| it.into_handle());
                    self.check(key, version, &held);
                }
                3 => _ = entry.compute(|_| Some(self.thing(key, version, thing.weight))),
                _ => _ = entry.insert(thing),
            }
        });
    }

    fn read(&self, random: &mut SmallRng) {
        let ((key, record), way) = (self.pick(random), random.random_range(0..4));
        let (settled, entry) = (record.settled(), self.entry(&key));
        let mut load = || Ok::<_, Infallible>(self.any_thing(key, record.stored(), random));
        let found = match way {
            0 => entry.get(),
            1 => entry
                .get_or_load_optional(|| load().map(|it| (key.0 % 8 > 0).then_some(it)))
                .unwrap(),
            2 => Some(entry.get_or_load(load).unwrap()),
            _ => Some(block_on(entry.get_or_load_async(async { load() })).unwrap()),
        };
        found.inspect(|found| self.check(key, settled, found));
    }

    /// Holds more objects than a thread has hazard slots, and lets go of them on another thread.
    fn stall(&self, random: &mut SmallRng) {
        let keys = (0..random.random_range(1..32)).map(|_| self.pick(random).0);
        let mut held: Vec<_> = keys.filter_map(|key| Some((key, self.cache.get(&key)?))).collect();
        let owned = held.pop().map(|(key, found)| (key, found.to_handle()));
        thread::sleep(Duration::from_millis(random.random_range(0..10)));
        thread::scope(|scope| {
            scope.spawn(move || {
                held.iter().for_each(|(key, found)| self.check(*key, 0, found));
                owned.iter().for_each(|(key, found)| self.check(*key, 0, found));
            });
        });
    }

    fn iterate(&self) {
        let settled: Vec<_> = self.records.iter().map(Record::settled).collect();
        self.cache.iter().for_each(|(key, it)| self.check(*key, settled[key.0 as usize], &it));
    }

    fn invalidate(&self, random: &mut SmallRng) {
        let group = random.random_range(0..GROUPS);
        Record::write_group(&self.records, group, || match random.random_range(0..16) {
            0 => self.cache.clear(),
            _ => self.cache.drop_group(group),
        });
    }

    /// The pool outlives this, so its end cannot be what drops the objects.
    fn assert_ends_with_nothing_left(&self) {
        let tenant = self.cache.tenant();
        tenant.pool().validate();
        tenant.pool().remove_tenant(tenant.name());
        wait_until(|| {
            tenant.pool().wash();
            tenant.stats().bytes() == 0
        });
        assert_eq!((self.alive.load(Relaxed), self.cache.stats().listener_panics()), (0, 0));
    }
}

/// Runs readers, writers and loaders of two tenants beside `disturb`, with and without the thread.
fn run_beside(disturb: impl Fn(&Engine, &mut SmallRng) + Sync) {
    for pool in without_and_with_thread(4 * MIB) {
        let engines = [("capped", Quota::new(MIB, 2 * MIB), true), ("free", UNLIMITED, false)].map(
            |(name, quota, listens)| Engine::new(&pool.add_tenant(name, quota).unwrap(), listens),
        );
        let any = |random: &mut SmallRng| &engines[random.random_range(0..2)];
        let work: Role<'_> = &|random| match random.random_range(0..3) {
            0 => any(random).write(random),
            _ => any(random).read(random),
        };
        let stall: Role<'_> = &|random| any(random).stall(random);
        crowd(8000, &[work], &[stall, &|random| disturb(any(random), random)]);
        assert!(engines.iter().all(|engine| engine.hits.load(Relaxed) > 5000));
        assert!(pool.stats().washer().blocks_freed() > 20, "{}", pool.stats());
        engines.iter().for_each(Engine::assert_ends_with_nothing_left);
    }
}

#[test]
fn objects_are_right_under_washing_and_iteration() {
    run_beside(|engine, _| engine.iterate());
}

#[test]
fn objects_are_right_under_group_drops_and_clears() {
    run_beside(|engine, random| {
        engine.invalidate(random);
        thread::sleep(Duration::from_micros(500));
    });
}

#[test]
fn objects_with_handles_stay_findable_and_charged_in_a_flood() {
    for pool in without_and_with_thread(8 * MIB) {
        let engine = Engine::new(&pool.add_tenant("acme", UNLIMITED).unwrap(), false);
        let (cache, keys) = (&engine.cache, AtomicUsize::new(0));
        let next_key = || Key(keys.fetch_add(1, Relaxed) as u64);
        let insert = |weight| {
            let key = next_key();
            (key, cache.insert_and_get(key, engine.thing(key, 0, weight)).unwrap())
        };
        // These have left the cache, so nothing but their charge keeps the flood out of their room.
        let removed: Vec<_> = (0..30).map(|_| insert(100 * KIB)).collect();
        assert!(removed.iter().all(|(key, _)| cache.remove(key)));
        let kept: Vec<_> = (0..100).map(|_| insert(4 * KIB)).collect();
        let flood: Role<'_> = &|_| {
            let (key, _handle) = insert(8 * KIB);
            assert!(cache.contains(&key));
        };
        let look: Role<'_> = &|_| kept.iter().for_each(|(key, _)| assert!(cache.contains(key)));
        crowd(1000, &[flood], &[look]);
        assert!(cache.stats().bytes() < 8 * MIB - 3000 * KIB && cache.stats().evictions() > 4000);
        drop((removed, kept));
        engine.assert_ends_with_nothing_left();
    }
}

#[test]
fn a_wash_drops_the_objects_that_were_cleared_while_they_were_being_rescued() {
    let tenant = lone_tenant(64 * MIB);
    let (engine, start) = (Engine::new(&tenant, false), Barrier::new(2));
    for round in 0..200 {
        let keys = (100..300).map(Key);
        keys.clone().for_each(|key| engine.cache.insert(key, engine.thing(key, 0, KIB)).unwrap());
        // That leaves the blocks sparse enough to be compacted.
        keys.filter(|key| key.0 % 64 > 0).for_each(|key| _ = engine.cache.remove(&key));
        thread::scope(|scope| {
            scope.spawn(|| (start.wait(), tenant.pool().wash()));
            start.wait();
            (0..round * 20).for_each(|_| std::hint::spin_loop());
            engine.cache.clear();
        });
        tenant.pool().wash();
        assert_eq!(engine.alive.load(Relaxed), 0, "in round {round}");
    }
}
