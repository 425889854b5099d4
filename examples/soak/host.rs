//! The pool, the tenants that come and go, and the changes of their limits.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use blockwash::{Disk, Pool, PoolBuilder, Quota};
use rand::RngExt;
use rand::rngs::SmallRng;

use crate::engine::{Engine, unless_refused};
use crate::faults::{self, FaultyClock};
use crate::traffic::{leaked_bytes, living_objects};
use crate::versions::{Name, lock};

pub const MIB: usize = 1 << 20;
/// So many tenants have every kind of cache, and share the least budget. The first is never
/// removed, so that slow leaks have time to show.
pub const LARGE_TENANTS: usize = 4;
const LEAST_BUDGET: usize = 128 * MIB;
const BUDGET_PER_SMALL_TENANT: usize = 384 << 10;

pub struct Host {
    pub pool: Pool,
    start: Instant,
    pub budget: usize,
    places: Vec<Mutex<Option<Arc<Engine>>>>,
    tenants: AtomicU64,
    /// Of the tenants that have gone, by the name of the cache.
    hits: Mutex<BTreeMap<String, u64>>,
}

fn minimum(place: usize) -> usize {
    if place < LARGE_TENANTS { MIB } else { 16 << 10 }
}

impl Host {
    pub fn new(tenants: usize, disk: Option<Disk>) -> Result<Self> {
        let start = Instant::now();
        let budget = LEAST_BUDGET + (tenants - LARGE_TENANTS) * BUDGET_PER_SMALL_TENANT;
        let pool = disk
            .into_iter()
            .fold(Pool::builder(budget), PoolBuilder::disk)
            .clock(FaultyClock(start))
            .build()?;
        let places = (0..tenants).map(|_| Mutex::default()).collect();
        let host = Self { pool, start, budget, places, tenants: 0.into(), hits: Mutex::default() };
        (0..tenants).for_each(|place| _ = faults::survive(|| host.fill(place)));
        Ok(host)
    }

    /// Before the first request. The room that a disk's queue has is counted from the start, but is not resident yet.
    pub fn pool_bytes(&self) -> usize {
        let stats = self.pool.stats();
        stats.bytes() - stats.disk_size().map_or(0, |_| (self.budget / 16).min(64 * MIB))
    }

    /// One of the large tenants as often as one of all.
    fn pick(&self, random: &mut SmallRng) -> usize {
        let among = if random.random() { LARGE_TENANTS } else { self.places.len() };
        random.random_range(0..among)
    }

    pub fn tenants_so_far(&self) -> u64 {
        self.tenants.load(Relaxed)
    }

    /// A few requests to one tenant, which may be removed in the middle of them.
    pub fn serve(&self, random: &mut SmallRng) {
        let engine = lock(&self.places[self.pick(random)]).clone();
        match engine {
            Some(engine) => (0..32).for_each(|_| engine.serve(random)),
            None => thread::yield_now(),
        }
    }

    /// One change of a tenant or a limit.
    pub fn administer(&self, random: &mut SmallRng) {
        (0..self.places.len()).for_each(|place| self.fill(place));
        thread::sleep(Duration::from_millis(50));
        // Three periods in every four have the full budget. A larger pool needs longer ones to fill.
        let is_cut =
            self.start.elapsed().as_secs() as usize / (self.budget / LEAST_BUDGET) % 4 == 3;
        let budget =
            random.random_range(if is_cut { self.budget / 4 } else { self.budget }..=self.budget);
        self.pool.set_budget(budget).expect("room for the minimums");

        let place = self.pick(random);
        let Some(tenant) = self.pool.tenant(&place.to_string()) else { return };
        match random.random_range(0..100) {
            0..6 if place > 0 => self.vacate(place),
            6 => tenant.clear(),
            7 if is_cut => self.pool.clear(),
            8..30 => {
                let _memtable = unless_refused(tenant.charge(random.random_range(0..8 * MIB)));
            }
            30..60 => {
                let max = random.random_range(4 * MIB..2 * self.budget);
                let min = random.random_range(0..4 * minimum(place));
                let quota =
                    Quota::new(min, max).with_disk(0, random.random_range(MIB..4 * self.budget));
                tenant.set_quota(quota).expect("a quota that fits");
            }
            _ => {}
        }
    }

    fn fill(&self, place: usize) {
        if lock(&self.places[place]).is_some() {
            return;
        }
        // Opening the last one may have been refused halfway.
        self.pool.remove_tenant(&place.to_string());
        let tenant =
            self.pool.add_tenant(&place.to_string(), Quota::new(minimum(place), self.budget));
        let name = Name(self.tenants.fetch_add(1, Relaxed));
        let open = if place < LARGE_TENANTS { Engine::open } else { Engine::small };
        let engine = unless_refused(tenant.and_then(|tenant| open(&tenant, name)));
        *lock(&self.places[place]) = engine.map(Arc::new);
    }

    fn vacate(&self, place: usize) {
        if let Some(tenant) = self.pool.tenant(&place.to_string()) {
            for cache in tenant.stats().caches() {
                *lock(&self.hits).entry(cache.name().to_owned()).or_default() += cache.hits();
            }
        }
        self.pool.remove_tenant(&place.to_string());
        let _dropped_outside_the_lock = lock(&self.places[place]).take();
    }

    /// Checks that every cache did serve values, and that an emptied pool keeps only what leaked.
    pub fn close(&self) -> Result<()> {
        let (stats, disk) = (self.pool.stats(), self.pool.stats().disk());
        if stats.disk_size().is_some() {
            println!("{disk:?}");
            ensure!(disk.hits() > 0 && disk.errors() == 0, "the disk was never hit, or had errors");
        }
        for place in 0..self.places.len() {
            while faults::survive(|| self.vacate(place)).is_none() {}
        }
        for (cache, hits) in &*lock(&self.hits) {
            println!("{cache:16} {hits:11} hits");
            ensure!(*hits > 0, "the cache {cache} was never hit");
        }
        // The washer's thread may still be at work on the last blocks.
        let (allowed, began) = (leaked_bytes() + self.budget / 32, Instant::now());
        while self.pool.stats().bytes() > allowed || living_objects() != 0 {
            let (objects, stats) = (living_objects(), self.pool.stats());
            ensure!(began.elapsed().as_secs() < 10, "{objects} objects are left, and:\n{stats}");
            faults::survive(|| self.pool.wash());
        }
        self.pool.validate();
        println!("emptied: {} KiB left, with what leaks pin", self.pool.stats().bytes() >> 10);
        Ok(())
    }
}
