//! A snapshot as series of the `metrics` crate.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use metrics::{Label, counter, gauge};

use super::stats::{CacheStats, PoolStats, TenantStats};
use super::usage::Usage;
use crate::store::DiskStats;
use crate::sync::{Mutex, lock};

/// How many removed tenants and caches have their counts remembered, in case their names return.
const MOST_REMEMBERED: usize = 4096;

pub(super) fn next_serial() -> u64 {
    static SERIAL: AtomicU64 = AtomicU64::new(0);
    SERIAL.fetch_add(1, Relaxed)
}

/// The values of the labels `pool`, `tenant` and `cache`, as far as they apply.
type Names = Vec<String>;

/// The series of one pool, washer, tenant or cache.
struct Series {
    level: &'static str,
    names: Names,
    /// Tells it from earlier owners of those names.
    serial: u64,
    gauges: Vec<(&'static str, f64)>,
    counters: Vec<(&'static str, u64)>,
}

impl Series {
    fn new(level: &'static str, names: &[&str], serial: u64) -> Self {
        let names = names.iter().map(|&name| name.to_owned()).collect();
        Self { level, names, serial, gauges: Vec::new(), counters: Vec::new() }
    }

    fn of_pool(stats: &PoolStats, pool: &str) -> Self {
        let mut series = Self::new("pool", &[pool], 0);
        series.add_gauges([
            ("budget", stats.budget()),
            ("bytes", stats.bytes()),
            ("index_bytes", stats.index_bytes()),
        ]);
        if let Some(size) = stats.disk_size() {
            series.add_gauges([("disk_size", size)]);
            series.add_disk_gauges(stats.disk());
        }
        series
    }

    fn of_washer(stats: &PoolStats, pool: &str) -> Self {
        let work = stats.washer();
        let counters = vec![
            ("blocks_washed", work.blocks_washed()),
            ("blocks_washed_by_writers", work.blocks_washed_by_writers()),
            ("blocks_freed", work.blocks_freed()),
            ("freed_bytes", work.freed_bytes()),
            ("entries_examined", work.entries_examined()),
            ("rescued_bytes", work.rescued_bytes()),
        ];
        Self { counters, ..Self::new("washer", &[pool], 0) }
    }

    fn of_tenant(stats: &PoolStats, pool: &str, tenant: &TenantStats) -> Self {
        let (mut series, quota) =
            (Self::new("tenant", &[pool, tenant.name()], tenant.serial.0), tenant.quota());
        series.add_gauges([
            ("min_bytes", quota.min()),
            ("max_bytes", quota.max().min(stats.budget())),
            ("weight", quota.weight() as usize),
            ("charged_bytes", tenant.charged_bytes()),
            ("outside_bytes", tenant.outside_bytes()),
        ]);
        if let Some(size) = stats.disk_size() {
            let (min, max) = (quota.disk_min(), quota.disk_max().min(size));
            series.add_gauges([("disk_min_bytes", min), ("disk_max_bytes", max)]);
        }
        let curve = tenant.miss_curve().map(|it| [it.at_half(), it.at_twice(), it.at_four_times()]);
        let ratios = ["miss_ratio_at_half", "miss_ratio_at_twice", "miss_ratio_at_four_times"];
        series.gauges.extend(ratios.into_iter().zip(curve.unwrap_or([f64::NAN; 3])));
        series
            .counters
            .push(("room_wait_microseconds", tenant.room_wait_time().as_micros() as u64));
        series.add_usage(&tenant.usage, stats.disk_size().is_some());
        series
    }

    fn of_cache(stats: &PoolStats, [pool, tenant]: [&str; 2], cache: &CacheStats) -> Self {
        let mut series = Self::new("cache", &[pool, tenant, cache.name()], cache.serial.0);
        series.add_gauges([("priority", cache.priority() as usize)]);
        series.add_usage(&cache.usage, stats.disk_size().is_some());
        series
    }

    fn add_gauges<const N: usize>(&mut self, gauges: [(&'static str, usize); N]) {
        self.gauges.extend(gauges.map(|(figure, value)| (figure, value as f64)));
    }

    fn add_disk_gauges(&mut self, disk: DiskStats) {
        self.add_gauges([
            ("disk_bytes", disk.bytes),
            ("disk_memory_bytes", disk.memory_bytes),
            ("disk_entries", disk.entries),
        ]);
    }

    fn add_usage(&mut self, usage: &Usage, has_disk: bool) {
        let Usage { bytes, entries, pinned_bytes, counts, disk } = *usage;
        self.add_gauges([("bytes", bytes), ("entries", entries), ("pinned_bytes", pinned_bytes)]);
        self.counters.extend([
            ("hits", counts.hits),
            ("misses", counts.misses),
            ("inserts", counts.inserts),
            ("refusals", counts.refusals),
            ("loads", counts.loads),
            ("failed_loads", counts.failed_loads),
            ("load_microseconds", counts.load_time.0.as_micros() as u64),
            ("waits", counts.waits),
            ("evictions", counts.evictions),
            ("eviction_age_seconds", counts.total_eviction_age.0.as_secs()),
            ("expiries", counts.expiries),
            ("rescued_bytes", counts.rescued_bytes),
            ("listener_panics", counts.listener_panics),
        ]);
        if has_disk {
            self.add_disk_gauges(disk);
            self.counters.extend([
                ("disk_hits", disk.hits),
                ("disk_reads", disk.reads),
                ("disk_writes", disk.writes),
                ("disk_written_bytes", disk.written_bytes),
                ("disk_drops", disk.drops),
                ("disk_errors", disk.errors),
            ]);
        }
    }

    fn record(self) {
        let Self { level, names, gauges, counters, .. } = self;
        let labels = ["pool", "tenant", "cache"].into_iter().zip(names);
        let labels = Vec::from_iter(labels.map(|(label, name)| Label::new(label, name)));
        for (figure, value) in gauges {
            gauge!(format!("blockwash_{level}_{figure}"), labels.clone()).set(value);
        }
        for (figure, value) in counters {
            counter!(format!("blockwash_{level}_{figure}_total"), labels.clone()).absolute(value);
        }
    }
}

/// What one pool has exported. A recorder's counter never falls, so a tenant or cache that takes
/// over a name has to count on from there.
#[derive(Default)]
pub(super) struct Exports(Mutex<(BTreeMap<Names, Exported>, u64)>);

#[derive(Default)]
struct Exported {
    serial: u64,
    /// For each counter, what earlier owners of the name came to, and what this one has.
    counts: Vec<(u64, u64)>,
    /// The last export that had it.
    round: u64,
    /// Its level and its gauges, until those have been set to zero.
    gauges: Option<(&'static str, Vec<&'static str>)>,
}

impl Exported {
    /// Adds the earlier owners' counts to `series`.
    fn update(&mut self, series: &mut Series, round: u64) {
        if series.serial > self.serial {
            self.serial = series.serial;
            self.counts.iter_mut().for_each(|it| *it = (it.0.wrapping_add(it.1), 0));
        }
        // A snapshot of an earlier owner has been counted already.
        if series.serial == self.serial {
            self.counts.resize(series.counters.len(), (0, 0));
            for ((before, own), (_, value)) in self.counts.iter_mut().zip(&mut series.counters) {
                (*own, *value) = (*value, value.wrapping_add(*before));
            }
        }
        self.round = round;
        self.gauges
            .get_or_insert_with(|| (series.level, series.gauges.iter().map(|it| it.0).collect()));
    }

    /// The first time that its name is found to have gone.
    fn zeroes(&mut self, names: &Names) -> Option<Series> {
        let (level, gauges) = self.gauges.take()?;
        let gauges = gauges.into_iter().map(|figure| (figure, 0.0)).collect();
        Some(Series { names: names.clone(), gauges, ..Series::new(level, &[], self.serial) })
    }
}

impl Exports {
    pub fn export(&self, stats: &PoolStats, pool: &str) {
        let mut present = Vec::new();
        for tenant in stats.tenants() {
            let of_cache = |cache| Series::of_cache(stats, [pool, tenant.name()], cache);
            present.push(Series::of_tenant(stats, pool, tenant));
            present.extend(tenant.caches().iter().map(of_cache));
        }
        let gone = self.carry_over(pool, &mut present);
        // A recorder is user code, so it is called after the lock has been given up.
        let own = [Series::of_pool(stats, pool), Series::of_washer(stats, pool)];
        own.into_iter().chain(gone).chain(present).for_each(Series::record);
    }

    /// Adds the earlier counts to each of `present`. Returns zeroes for the names that have just gone.
    fn carry_over(&self, pool: &str, present: &mut [Series]) -> Vec<Series> {
        let (known, round) = &mut *lock(&self.0);
        *round += 1;
        for series in present {
            known.entry(series.names.clone()).or_default().update(series, *round);
        }
        let absent = known.iter_mut().filter(|(names, it)| names[0] == pool && it.round < *round);
        let (mut gone, mut rounds) = (Vec::new(), Vec::new());
        for (names, it) in absent {
            rounds.push(it.round);
            gone.extend(it.zeroes(names));
        }
        if let Some(excess) = rounds.len().checked_sub(MOST_REMEMBERED + 1) {
            let (_, &mut last, _) = rounds.select_nth_unstable(excess);
            known.retain(|names, it| names[0] != pool || it.round > last);
        }
        gone
    }
}
