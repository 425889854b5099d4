//! Objects that count themselves.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use blockwash::{ObjectCache, Pool, Quota, Tenant};

pub const MIB: usize = 1 << 20;

#[derive(Default)]
pub struct Census {
    alive: AtomicUsize,
    weight: AtomicUsize,
    peak: AtomicUsize,
}

impl Census {
    pub fn thing(self: &Arc<Self>, id: u64, weight: usize) -> Thing {
        self.alive.fetch_add(1, Relaxed);
        self.peak.fetch_max(self.weight.fetch_add(weight, Relaxed) + weight, Relaxed);
        Thing { id, weight, census: Arc::clone(self) }
    }

    pub fn alive(&self) -> usize {
        self.alive.load(Relaxed)
    }

    pub fn peak(&self) -> usize {
        self.peak.load(Relaxed)
    }
}

/// It only claims its weight, and is not `Clone`.
pub struct Thing {
    pub id: u64,
    pub weight: usize,
    census: Arc<Census>,
}

impl Drop for Thing {
    fn drop(&mut self) {
        self.census.alive.fetch_sub(1, Relaxed);
        self.census.weight.fetch_sub(self.weight, Relaxed);
    }
}

pub type Things = ObjectCache<u64, Thing>;

pub fn tenant(budget: usize, has_thread: bool) -> Tenant {
    let pool = Pool::builder(budget).background_washer(has_thread).build().unwrap();
    pool.add_tenant("tenant", Quota::new(0, Quota::NO_MAX)).unwrap()
}

pub fn things(tenant: &Tenant) -> Things {
    tenant.object_cache("things", |_, thing: &Thing| thing.weight).unwrap()
}

/// Runs `test` in a pool with the background thread and in one without.
pub fn both_ways(budget: usize, test: impl Fn(&Tenant, &Things, &Arc<Census>)) {
    for has_thread in [false, true] {
        let (tenant, census) = (tenant(budget, has_thread), Arc::default());
        test(&tenant, &things(&tenant), &census);
        tenant.pool().validate();
        drop(tenant);
        assert_eq!(census.alive(), 0, "objects outlived their pool");
    }
}

/// Inserts three times the budget, under keys that no test uses.
pub fn flood(things: &Things, census: &Arc<Census>) {
    for id in 0..3 * things.tenant().pool().budget() as u64 / 4000 {
        things.insert(1 << 40 | id, census.thing(id, 4000)).unwrap();
    }
}
