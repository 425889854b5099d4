//! A snapshot as series of the `metrics` crate.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use metrics::{Label, counter, gauge};

use super::stats::{PoolStats, Usage};
use crate::store::DiskStats;
use crate::sync::{Mutex, lock};

/// How many removed tenants and caches have their counts remembered, in case their names return.
const MOST_REMEMBERED: usize = 4096;

pub(super) fn next_serial() -> u64 {
    static SERIAL: AtomicU64 = AtomicU64::new(0);
    SERIAL.fetch_add(1, Relaxed)
}

/// The labels `pool`, `tenant` and `cache`.
type Names = (String, String, Option<String>);

/// What one pool has exported. A recorder's counter never falls, so a tenant or cache that takes
/// over a name has to count on from there.
#[derive(Default)]
pub(super) struct Exports(Mutex<(BTreeMap<Names, Exported>, u64)>);

#[derive(Default)]
struct Exported {
    serial: u64,
    /// What earlier owners of the name came to, and what this one has.
    before: Usage,
    own: Usage,
    /// The last export that had it, and whether its gauges have been set to zero since.
    round: u64,
    is_gone: bool,
}

impl Exports {
    /// Adds the earlier counts to each of `present`. Returns the names that have just gone.
    fn carry_over(&self, pool: &str, present: &mut [(Names, u64, Usage)]) -> Vec<Names> {
        let (known, round) = &mut *lock(&self.0);
        *round += 1;
        for (names, serial, usage) in present {
            let it = known.entry(names.clone()).or_default();
            if *serial > it.serial {
                (it.serial, it.before) = (*serial, it.before.plus(it.own));
            }
            // A snapshot of an earlier owner has been counted already.
            if *serial == it.serial {
                (it.own, *usage) = (usage.counts_only(), usage.plus(it.before));
            }
            (it.round, it.is_gone) = (*round, false);
        }
        let absent = known.iter_mut().filter(|(names, it)| names.0 == pool && it.round < *round);
        let (mut gone, mut rounds) = (Vec::new(), Vec::new());
        for (names, it) in absent {
            rounds.push(it.round);
            gone.extend((!std::mem::replace(&mut it.is_gone, true)).then(|| names.clone()));
        }
        if let Some(excess) = rounds.len().checked_sub(MOST_REMEMBERED + 1) {
            let (_, &mut last, _) = rounds.select_nth_unstable(excess);
            known.retain(|names, it| names.0 != pool || it.round > last);
        }
        gone
    }
}

impl PoolStats {
    /// Sets gauges and counters in the current `metrics` recorder. Call it before each scrape.
    ///
    /// The series are `blockwash_pool_*`, `blockwash_washer_*`, `blockwash_tenant_*` and
    /// `blockwash_cache_*`, named after the snapshot's methods, with `_total` after counters. They
    /// are labelled `pool` with the name given here, and `tenant` and `cache` where those apply.
    /// A pool with a disk has the methods of [`DiskStats`] too, after `disk_`.
    ///
    /// The gauges of a tenant or cache that has been removed are set to zero. If its name is used
    /// again, the counters go on from where they were.
    ///
    /// ```
    /// # let pool = blockwash::Pool::new(64 << 20)?;
    /// pool.stats().export("main");
    /// # Ok::<(), blockwash::Error>(())
    /// ```
    pub fn export(&self, pool: &str) {
        let (name, mut present) = (pool, Vec::new());
        let pool = Series { level: "pool", labels: Vec::new() }.child("pool", pool);
        pool.gauge("budget", self.budget());
        pool.gauge("bytes", self.bytes());
        pool.gauge("index_bytes", self.index_bytes());

        let has_disk = self.disk_size().is_some();
        if let Some(size) = self.disk_size() {
            pool.gauge("disk_size", size);
            pool.disk_gauges(self.disk());
        }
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
            let names = |cache: Option<&str>| {
                (name.to_owned(), stats.name().to_owned(), cache.map(str::to_owned))
            };
            present.push((names(None), stats.serial.0, stats.usage));
            tenant.gauge("min_bytes", stats.quota().min());
            tenant.gauge("max_bytes", stats.quota().max().min(self.budget()));
            if let Some(size) = self.disk_size() {
                tenant.gauge("disk_min_bytes", stats.quota().disk_min());
                tenant.gauge("disk_max_bytes", stats.quota().disk_max().min(size));
            }
            tenant.gauge("weight", stats.quota().weight() as usize);
            tenant.gauge("charged_bytes", stats.charged_bytes());
            tenant.gauge("outside_bytes", stats.outside_bytes());
            let curve = stats.miss_curve();
            tenant.miss_curve(curve.map(|it| [it.at_half(), it.at_twice(), it.at_four_times()]));
            for stats in stats.caches() {
                let cache = tenant.child("cache", stats.name());
                present.push((names(Some(stats.name())), stats.serial.0, stats.usage));
                cache.gauge("priority", stats.priority() as usize);
            }
        }

        // A recorder is user code, so it is called after the lock has been given up.
        let series = |(_, tenant, cache): &Names| {
            let tenant = pool.child("tenant", tenant);
            cache.as_ref().map(|cache| tenant.child("cache", cache)).unwrap_or(tenant)
        };
        for names in self.exports.0.carry_over(name, &mut present) {
            let own: &[_] = if names.2.is_some() {
                &["priority"]
            } else {
                &["min_bytes", "max_bytes", "weight", "charged_bytes", "outside_bytes"]
            };
            let gauges = ["bytes", "entries", "pinned_bytes"].iter().chain(own);
            gauges.for_each(|figure| series(&names).gauge(figure, 0));
            if has_disk {
                series(&names).disk_gauges(DiskStats::default());
            }
            if names.2.is_none() {
                for figure in ["disk_min_bytes", "disk_max_bytes"].iter().filter(|_| has_disk) {
                    series(&names).gauge(figure, 0);
                }
                series(&names).miss_curve(Some([0.0; 3]));
            }
        }
        present.iter().for_each(|(names, _, usage)| series(names).usage(usage, has_disk));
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

    /// Not a number while there is no estimate.
    fn miss_curve(&self, ratios: Option<[f64; 3]>) {
        for (at, ratio) in
            ["half", "twice", "four_times"].iter().zip(ratios.unwrap_or([f64::NAN; 3]))
        {
            gauge!(format!("blockwash_tenant_miss_ratio_at_{at}"), self.labels.clone()).set(ratio);
        }
    }

    fn counter(&self, figure: &str, value: u64) {
        counter!(format!("blockwash_{}_{figure}_total", self.level), self.labels.clone())
            .absolute(value);
    }

    fn usage(&self, usage: &Usage, has_disk: bool) {
        self.gauge("bytes", usage.bytes);
        self.gauge("entries", usage.entries);
        self.gauge("pinned_bytes", usage.pinned_bytes);
        self.counter("hits", usage.hits);
        self.counter("misses", usage.misses);
        self.counter("inserts", usage.inserts);
        self.counter("refusals", usage.refusals);
        self.counter("loads", usage.loads);
        self.counter("failed_loads", usage.failed_loads);
        self.counter("waits", usage.waits);
        self.counter("evictions", usage.evictions);
        self.counter("expiries", usage.expiries);
        self.counter("rescued_bytes", usage.rescued_bytes);
        self.counter("listener_panics", usage.listener_panics);
        if has_disk {
            self.disk_gauges(usage.disk);
            self.counter("disk_hits", usage.disk.hits);
            self.counter("disk_reads", usage.disk.reads);
            self.counter("disk_writes", usage.disk.writes);
            self.counter("disk_written_bytes", usage.disk.written_bytes);
            self.counter("disk_drops", usage.disk.drops);
            self.counter("disk_errors", usage.disk.errors);
        }
    }

    fn disk_gauges(&self, disk: DiskStats) {
        self.gauge("disk_bytes", disk.bytes);
        self.gauge("disk_memory_bytes", disk.memory_bytes);
        self.gauge("disk_entries", disk.entries);
    }
}
