//! A snapshot as series of the `metrics` crate.

use metrics::{Label, counter, gauge};

use super::stats::{PoolStats, Usage};

impl PoolStats {
    /// Sets gauges and counters in the current `metrics` recorder. Call it before each scrape.
    ///
    /// The series are `blockwash_pool_*`, `blockwash_washer_*`, `blockwash_tenant_*` and
    /// `blockwash_cache_*`, named after the snapshot's methods, with `_total` after counters. They
    /// are labelled `pool` with the name given here, and `tenant` and `cache` where those apply.
    ///
    /// ```
    /// # let pool = blockwash::Pool::new(64 << 20)?;
    /// pool.stats().export("main");
    /// # Ok::<(), blockwash::Error>(())
    /// ```
    pub fn export(&self, pool: &str) {
        let pool = Series { level: "pool", labels: Vec::new() }.child("pool", pool);
        pool.gauge("budget", self.budget());
        pool.gauge("bytes", self.bytes());
        pool.gauge("index_bytes", self.index_bytes());

        let (washer, work) =
            (Series { level: "washer", labels: pool.labels.clone() }, self.washer());
        washer.counter("blocks_washed", work.blocks_washed());
        washer.counter("blocks_washed_by_writers", work.blocks_washed_by_writers());
        washer.counter("blocks_freed", work.blocks_freed());
        washer.counter("freed_bytes", work.freed_bytes());
        washer.counter("entries_examined", work.entries_examined());
        washer.counter("rescued_bytes", work.rescued_bytes());

        for stats in self.tenants() {
            let tenant = pool.child("tenant", stats.name());
            tenant.usage(&stats.usage);
            tenant.gauge("min_bytes", stats.quota().min());
            tenant.gauge("max_bytes", stats.quota().max().min(self.budget()));
            tenant.gauge("charged_bytes", stats.charged_bytes());
            for stats in stats.caches() {
                let cache = tenant.child("cache", stats.name());
                cache.usage(&stats.usage);
                cache.gauge("priority", stats.priority() as usize);
            }
        }
    }
}

/// The series of one pool, tenant or cache.
struct Series {
    level: &'static str,
    labels: Vec<Label>,
}

impl Series {
    fn child(&self, level: &'static str, name: &str) -> Self {
        let own = Label::new(level, name.to_owned());
        Self { level, labels: self.labels.iter().cloned().chain([own]).collect() }
    }

    fn gauge(&self, figure: &str, value: usize) {
        gauge!(format!("blockwash_{}_{figure}", self.level), self.labels.clone()).set(value as f64);
    }

    fn counter(&self, figure: &str, value: u64) {
        counter!(format!("blockwash_{}_{figure}_total", self.level), self.labels.clone())
            .absolute(value);
    }

    fn usage(&self, usage: &Usage) {
        self.gauge("bytes", usage.bytes);
        self.gauge("entries", usage.entries);
        self.gauge("pinned_bytes", usage.pinned_bytes);
        self.counter("hits", usage.hits);
        self.counter("misses", usage.misses);
        self.counter("inserts", usage.inserts);
        self.counter("refusals", usage.refusals);
        self.counter("evictions", usage.evictions);
        self.counter("rescued_bytes", usage.rescued_bytes);
        self.counter("listener_panics", usage.listener_panics);
    }
}
