//! The `metrics` feature.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use metrics::{
    Counter, Gauge, Histogram, Key, KeyName, Label, Metadata, Recorder, SharedString, Unit,
};

use crate::workload::*;
use crate::{NAMES, pool_with_awkward_names};

#[derive(Default)]
struct Series(Mutex<BTreeMap<Key, Arc<AtomicU64>>>);

impl Series {
    fn cell(&self, key: &Key) -> Arc<AtomicU64> {
        Arc::clone(self.0.lock().unwrap().entry(key.clone()).or_default())
    }

    #[track_caller]
    fn read(&self, name: &str, labels: &[(&'static str, &'static str)]) -> f64 {
        let labels: Vec<_> = labels.iter().map(Label::from).collect();
        let bits = self.0.lock().unwrap()[&Key::from_parts(name.to_owned(), labels)].load(Relaxed);
        if name.ends_with("_total") { bits as f64 } else { f64::from_bits(bits) }
    }
}

impl Recorder for Series {
    fn describe_counter(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}
    fn describe_gauge(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}
    fn describe_histogram(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}

    fn register_counter(&self, key: &Key, _: &Metadata<'_>) -> Counter {
        Counter::from_arc(self.cell(key))
    }

    fn register_gauge(&self, key: &Key, _: &Metadata<'_>) -> Gauge {
        Gauge::from_arc(self.cell(key))
    }

    fn register_histogram(&self, _: &Key, _: &Metadata<'_>) -> Histogram {
        Histogram::noop()
    }
}

#[test]
fn exporting_twice_counts_once_and_names_are_labels_as_they_were_given() {
    let (pool, series) = (pool_with_awkward_names(), Series::default());
    metrics::with_local_recorder(&series, || (0..2).for_each(|_| pool.stats().export("01")));
    assert_eq!(series.read("blockwash_pool_budget", &[("pool", "01")]), (8 * MIB) as f64);
    assert_eq!(series.read("blockwash_washer_blocks_washed_total", &[("pool", "01")]), 0.0);
    let figures = [
        ("entries", 5.0),
        ("pinned_bytes", 0.0),
        ("hits_total", 4.0),
        ("misses_total", 2.0),
        ("inserts_total", 5.0),
        ("refusals_total", 0.0),
        ("evictions_total", 0.0),
        ("rescued_bytes_total", 0.0),
    ];
    for name in NAMES {
        let labels = [("pool", "01"), ("tenant", name), ("cache", name)];
        assert_eq!(series.read("blockwash_cache_priority", &labels), 3.0);
        assert!(series.read("blockwash_cache_bytes", &labels) > 500.0);
        for (figure, expected) in figures {
            assert_eq!(series.read(&format!("blockwash_tenant_{figure}"), &labels[..2]), expected);
            assert_eq!(series.read(&format!("blockwash_cache_{figure}"), &labels), expected);
        }
    }
}

#[test]
fn series_go_to_zero_with_their_tenant_and_count_on_when_its_name_returns() {
    let (pool, series) = (threadless(8 * MIB), Series::default());
    let labels = [("pool", "main"), ("tenant", "acme"), ("cache", "rows")];
    let export = |figure: &str| {
        metrics::with_local_recorder(&series, || pool.stats().export("main"));
        [("tenant", 2), ("cache", 3)]
            .map(|(level, len)| series.read(&format!("blockwash_{level}_{figure}"), &labels[..len]))
    };
    for (hits, total) in [(100, 100.0), (5, 105.0), (300, 405.0)] {
        pool.remove_tenant("acme");
        read_through(&rows(&pool, "acme", UNLIMITED), (0..=hits).map(|_| 1), KIB);
        assert_eq!((export("hits_total"), export("entries")), ([total; 2], [1.0; 2]));
    }
    pool.remove_tenant("acme");
    assert_eq!((export("bytes"), export("hits_total")), ([0.0; 2], [405.0; 2]));
}

#[test]
fn times_are_exported_in_the_units_that_their_names_say() {
    let (cache, series) = (lone_rows(4 * MIB), Series::default());
    (0..20_000).for_each(|key| _ = cache.get_or_insert_with(&key, || [0; KIB]));
    let stats = cache.tenant().pool().stats();
    metrics::with_local_recorder(&series, || stats.export("main"));
    let tenant = &stats.tenants()[0];
    for (figure, expected) in [
        ("load_microseconds", tenant.load_time().as_micros()),
        ("room_wait_microseconds", tenant.room_wait_time().as_micros()),
        ("eviction_age_seconds", tenant.total_eviction_age().as_secs().into()),
    ] {
        let labels = [("pool", "main"), ("tenant", "acme")];
        let found = series.read(&format!("blockwash_tenant_{figure}_total"), &labels);
        assert!(expected > 0 && found == expected as f64, "{figure}: {found}");
    }
}
