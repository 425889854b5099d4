//! Query results over two regions that are being written to.

use std::future::ready;
use std::time::Duration;

use blockwash::query::{Computed, KeyRange, Query, QueryCache, Region, Task};
use blockwash::{Error, Tenant};
use futures::executor::block_on;
use rand::RngExt;
use rand::rngs::SmallRng;

use super::{Traffic, pick};
use crate::faults::from_storage;
use crate::versions::{Name, Record};

pub struct Queries {
    cache: QueryCache,
    name: Name,
    regions: [Region; 2],
    data: [Record; 2],
}

impl Queries {
    pub fn new(tenant: &Tenant, name: Name) -> Result<Self, Error> {
        let cache = QueryCache::builder(tenant, "queries").min_compute_time(Duration::ZERO);
        let left = Region::new(tenant, KeyRange::new(b"", b"m").expect("bounds in order"))?;
        let regions = [left, Region::new(tenant, KeyRange::starting_at(b"m"))?];
        Ok(Self { cache: cache.create()?, name, regions, data: Default::default() })
    }
}

impl Traffic for Queries {
    fn step(&self, random: &mut SmallRng) {
        if random.random_ratio(1, 200) {
            let region = random.random_range(0..2);
            let _applying = self.regions[region].begin_apply().expect("a region that stays");
            return self.data[region].write(|_| ());
        }
        let (plan, reads) = (pick(random, 500), self.data.each_ref().map(Record::begin_read));
        let name = |region: usize| self.name.child(plan).child(region as u64);
        let compute = |task: Task| {
            let version = self.data[task.region()].stored();
            from_storage(|| Computed::new(name(task.region()).value(version)))
        };
        let plan = plan.to_be_bytes();
        let query = Query::new(&plan, &[KeyRange::ALL], 1);
        let parts = match random.random() {
            true => self.cache.run(query, &self.regions, compute),
            false => {
                block_on(self.cache.run_async(query, &self.regions, |task| ready(compute(task))))
            }
        };
        let Ok(parts) = parts else { return };
        assert_eq!(parts.len(), reads.len());
        for (region, part) in parts.iter().enumerate() {
            reads[region].found(name(region).version_of(part));
        }
    }
}
