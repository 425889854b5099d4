//! The pool, the tenants that come and go, and the changes of their limits.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use blockwash::{Pool, Quota};
use rand::RngExt;
use rand::rngs::SmallRng;

use crate::engine::{Engine, unless_refused};
use crate::faults::{self, FaultyClock};
use crate::traffic::leaked_bytes;
use crate::versions::{Name, lock};

pub const MIB: usize = 1 << 20;
pub const BUDGET: usize = 128 * MIB;
/// The tenant in the first place is never removed, so that slow leaks have time to show.
const PLACES: usize = 4;

pub struct Host {
    pool: Pool,
    start: Instant,
    places: [Mutex<Option<Arc<Engine>>>; PLACES],
    tenants: AtomicU64,
    /// Of the tenants that have gone, by the name of the cache.
    hits: Mutex<BTreeMap<String, u64>>,
}

impl Host {
    pub fn new() -> Result<Self> {
        let start = Instant::now();
        let pool = Pool::builder(BUDGET).clock(FaultyClock(start)).build()?;
        let (places, tenants, hits) = Default::default();
        Ok(Self { pool, start, places, tenants, hits })
    }

    pub fn tenants_so_far(&self) -> u64 {
        self.tenants.load(Relaxed)
    }

    /// A few requests to one tenant, which may be removed in the middle of them.
    pub fn serve(&self, random: &mut SmallRng) {
        let engine = lock(&self.places[random.random_range(0..PLACES)]).clone();
        match engine {
            Some(engine) => (0..32).for_each(|_| engine.serve(random)),
            None => thread::yield_now(),
        }
    }

    /// One change of a tenant or a limit.
    pub fn administer(&self, random: &mut SmallRng) {
        (0..PLACES).for_each(|place| self.fill(place));
        thread::sleep(Duration::from_millis(50));
        // Three seconds in every four have the full budget, at which memory is compared.
        let is_cut = self.start.elapsed().as_secs() % 4 == 3;
        let budget = if is_cut { random.random_range(BUDGET / 4..BUDGET) } else { BUDGET };
        self.pool.set_budget(budget).expect("room for the minimums");

        let place = random.random_range(0..PLACES);
        let Some(tenant) = self.pool.tenant(&place.to_string()) else { return };
        match random.random_range(0..100) {
            0..6 if place > 0 => self.vacate(place),
            6 => tenant.clear(),
            7 if is_cut => self.pool.clear(),
            8..30 => {
                let _memtable = unless_refused(tenant.charge(random.random_range(0..8 * MIB)));
            }
            30..60 => {
                let max = random.random_range(4 * MIB..2 * BUDGET);
                let min = random.random_range(0..4 * MIB);
                tenant.set_quota(Quota::new(min, max)).expect("a quota that fits");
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
        let tenant = self.pool.add_tenant(&place.to_string(), Quota::new(MIB, BUDGET));
        let name = Name(self.tenants.fetch_add(1, Relaxed));
        let engine = unless_refused(tenant.and_then(|tenant| Engine::open(&tenant, name)));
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
        for place in 0..PLACES {
            while faults::survive(|| self.vacate(place)).is_none() {}
        }
        for (cache, hits) in &*lock(&self.hits) {
            println!("{cache:16} {hits:11} hits");
            ensure!(*hits > 0, "the cache {cache} was never hit");
        }
        // The washer's thread may still be at work on the last blocks.
        let (allowed, began) = (leaked_bytes() + MIB, Instant::now());
        while self.pool.stats().bytes() > allowed {
            ensure!(began.elapsed().as_secs() < 10, "memory is left over:\n{}", self.pool.stats());
            faults::survive(|| self.pool.wash());
        }
        self.pool.validate();
        println!("emptied: {} KiB left, with what leaks pin", self.pool.stats().bytes() >> 10);
        Ok(())
    }
}
