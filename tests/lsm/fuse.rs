use std::convert::Infallible;
use std::ops::RangeInclusive;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use blockwash::lsm::{FuseRowCache, ReadView};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use super::fixture::{never, ok, race, tenant, tenant_with_clock};

const VIEW: ReadView = ReadView::new(1, 1, 25, 5..=20);

/// Each version writes to every row, by adding itself to a sum. So a write that is lost, or that
/// is merged twice, shows.
fn merge(row: Option<&[u8]>, versions: RangeInclusive<u64>) -> Result<Option<Vec<u8>>, Infallible> {
    ok(Some((sum_in(row) + versions.sum::<u64>()).to_le_bytes().to_vec()))
}

fn sum_in(row: Option<&[u8]>) -> u64 {
    row.map_or(0, |row| u64::from_le_bytes(row.try_into().unwrap()))
}

fn check_read(cache: &FuseRowCache, view: ReadView, key: &[u8]) {
    let in_sstables = |row: Option<&[u8]>, versions: RangeInclusive<u64>| {
        assert!(*versions.end() <= view.flushed());
        assert!(*versions.start() == 0 || *versions.start() > view.oldest_kept());
        merge(row, versions)
    };
    let fused = cache.get_or_merge(&view, key, in_sstables).unwrap();
    let (row, newer) = fused.parts();
    assert!(newer.is_empty() || *newer.start() > view.flushed());
    assert_eq!(sum_in(row) + newer.sum::<u64>(), (0..=view.snapshot()).sum());
}

fn filled() -> FuseRowCache {
    let cache = FuseRowCache::new(&tenant(), "fused_rows").unwrap();
    check_read(&cache, VIEW, b"key");
    cache
}

#[test]
fn a_row_is_served_only_to_readers_that_can_use_it() {
    let cache = filled();
    for (view, served) in [
        (VIEW, true),
        (ReadView::new(1, 1, 20, 5..=20), true),
        (ReadView::new(1, 1, 19, 5..=20), false),
        (ReadView::new(1, 1, 25, 20..=20), true),
        (ReadView::new(1, 1, 25, 21..=21), false),
        (ReadView::new(1, 0, 25, 5..=20), false),
        (ReadView::new(1, 2, 25, 5..=20), false),
        (ReadView::new(2, 1, 25, 5..=20), false),
    ] {
        let hits = cache.stats().hits();
        assert_eq!(cache.get(&view, b"key").is_some(), served, "{view:?}");
        assert_eq!(cache.stats().hits() - hits, served.into());
        check_read(&filled(), view, b"key");
    }
}

#[test]
fn after_a_flush_only_the_newly_flushed_writes_are_merged_and_only_once() {
    let (cache, later) = (filled(), ReadView::new(1, 1, 40, 5..=30));
    assert_eq!(cache.get(&later, b"key").unwrap().parts().1, 21..=40);
    let fused = cache.get_or_merge(&later, b"key", |row, versions| {
        assert_eq!((sum_in(row), versions.clone()), ((0..=20).sum(), 21..=30));
        merge(row, versions)
    });
    assert_eq!(fused.unwrap().version(), 30);
    assert_eq!(cache.get_or_merge(&later, b"key", |_, _| never()).unwrap().parts().1, 31..=40);
}

#[test]
fn a_slow_fill_that_lands_after_newer_writes_and_fills_loses_none() {
    let cache = FuseRowCache::new(&tenant(), "fused_rows").unwrap();
    let later = ReadView::new(1, 1, 40, 5..=30);
    let slow = |row: Option<&[u8]>, versions| {
        race(1, |_| check_read(&cache, later, b"key"));
        merge(row, versions)
    };
    assert_eq!(cache.get_or_merge(&VIEW, b"key", slow).unwrap().version(), 20);
    check_read(&cache, later, b"key");
}

#[test]
fn an_old_snapshot_does_not_displace_the_newer_row() {
    let cache = filled();
    check_read(&cache, ReadView::new(1, 1, 10, 5..=20), b"key");
    assert_eq!(cache.get(&VIEW, b"key").unwrap().version(), 20);
}

#[test]
fn no_row_an_empty_row_and_a_failed_merge_differ() {
    let cache = FuseRowCache::new(&tenant(), "fused_rows").unwrap();
    for (key, row) in [(b"a", None), (b"b", Some(vec![]))] {
        drop(cache.get_or_merge(&VIEW, key, |_, _| ok(row.clone())));
        assert_eq!(cache.get(&VIEW, key).unwrap().parts().0, row.as_deref());
    }
    assert_eq!(cache.get_or_merge(&VIEW, b"c", |_, _| Err("no disk")).unwrap_err(), "no disk");
    assert!(cache.get(&VIEW, b"c").is_none());
}

#[test]
fn the_highest_version_has_nothing_newer() {
    let cache = FuseRowCache::new(&tenant(), "fused_rows").unwrap();
    let view = ReadView::new(1, 1, u64::MAX, 5..=u64::MAX);
    assert!(cache.get_or_merge(&view, b"key", |_, _| ok(None)).unwrap().parts().1.is_empty());
}

#[test]
fn dropping_a_table_drops_only_its_rows() {
    let (cache, other) = (filled(), ReadView::new(2, 1, 25, 5..=20));
    check_read(&cache, other, b"key");
    cache.drop_table(VIEW.table());
    assert!(cache.get(&VIEW, b"key").is_none() && cache.get(&other, b"key").is_some());
}

#[test]
fn readers_that_race_writes_flushes_compactions_and_washing_lose_no_write() {
    let cache = FuseRowCache::new(&tenant_with_clock(128 << 10).0, "fused_rows").unwrap();
    let steps = AtomicU64::new(0);
    race(4, |thread| {
        let mut random = SmallRng::seed_from_u64(thread as u64);
        for _ in 0..20_000 {
            let version = steps.fetch_add(1, Relaxed) / 100;
            let (flushed, oldest_kept) = (version / 10 * 10, version / 50 * 50);
            let snapshot = random.random_range(oldest_kept..=version);
            let key = [random.random_range(0..100u8) / random.random_range(1..20); 1000];
            check_read(&cache, ReadView::new(1, 1, snapshot, oldest_kept..=flushed), &key);
        }
    });
    assert!(cache.stats().hits() > 1000 && cache.stats().evictions() > 100);
}
