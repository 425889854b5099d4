//! Time to live, and dropping many entries in one call.

use std::time::Duration;

use blockwash::{ManualClock, Pool};

use crate::workload::*;

const SECOND: Duration = Duration::from_secs(1);

fn expiring(life: Duration) -> (Rows, ManualClock) {
    let clock = ManualClock::new();
    let pool =
        Pool::builder(4 * MIB).background_washer(false).clock(clock.clone()).build().unwrap();
    let tenant = pool.add_tenant("acme", UNLIMITED).unwrap();
    (tenant.cache_builder("rows").time_to_live(life).create().unwrap(), clock)
}

#[track_caller]
fn assert_absent_by_every_means(cache: &Rows, key: u64) {
    assert!(cache.get(&key).is_none() && !cache.contains(&key));
    assert!(cache.entry(&key).peek().is_none() && cache.entry(&key).get_if(|_| true).is_none());
    assert!(cache.get_many([&key]).all(|found| found.is_none()));
    assert!(cache.iter().all(|(other, _)| *other != key));
}

#[test]
fn an_entry_is_served_for_exactly_its_time_to_live_however_often_it_is_read() {
    let (cache, clock) = expiring(10 * SECOND);
    let lasting: Rows = cache.tenant().typed_cache("lasting").unwrap();
    clock.advance(100 * SECOND);
    fill(&cache, 0..3, 10);
    fill(&lasting, 0..1, 10);
    clock.advance(10 * SECOND - Duration::from_nanos(1));
    let held = cache.get(&0).unwrap();
    clock.advance(Duration::from_nanos(1));
    assert_absent_by_every_means(&cache, 0);
    assert!(!cache.remove(&1));
    assert!(cache.entry(&2).insert_if_absent(b"new").unwrap());
    assert!(*held == *value(0, 10) && lasting.contains(&0));
}

#[test]
fn an_overwrite_starts_a_new_life_and_a_rescue_does_not() {
    let (cache, clock) = expiring(10 * SECOND);
    fill(&cache, 0..2, 10);
    clock.advance(6 * SECOND);
    fill(&cache, 1..2, 10);
    for _ in 0..100 {
        assert_eq!(read_through(&cache, 0..2, 10), 1.0);
        crowd_out(&cache, 100 * KIB);
    }
    assert!(cache.stats().rescued_bytes() > 0);
    clock.advance(6 * SECOND);
    assert_eq!((cache.contains(&0), cache.contains(&1)), (false, true));
}

#[test]
fn a_life_of_zero_serves_nothing_and_the_longest_does_not_wrap() {
    for (life, served) in [(Duration::ZERO, 0), (Duration::MAX, 1)] {
        let (cache, clock) = expiring(life);
        clock.advance(SECOND);
        fill(&cache, 0..1, 10);
        assert_eq!(kept(&cache, 0..1), served);
        clock.advance(100 * 365 * 86_400 * SECOND);
        assert_eq!(kept(&cache, 0..1), served);
    }
}

#[test]
fn expired_entries_are_not_rescued_however_hot_they_were() {
    let (cache, clock) = expiring(SECOND);
    for _ in 0..5 {
        read_through(&cache, 0..1000, KIB);
    }
    clock.advance(SECOND);
    flood(&cache.tenant().typed_cache("lasting").unwrap(), 16 * MIB);
    assert_eq!((cache.stats().entries(), cache.stats().rescued_bytes()), (0, 0));
}

#[test]
fn dropping_a_group_drops_its_entries_and_no_others() {
    let cache = lone_rows(4 * MIB);
    let sibling: Rows = cache.tenant().typed_cache("sibling").unwrap();
    let groups = [0, 1, 1 << 32, u64::MAX];
    for (key, group) in (0..).zip(groups) {
        cache.entry(&key).group(group).insert(b"rows").unwrap();
        sibling.entry(&key).group(group).insert(b"rows").unwrap();
    }
    fill(&cache, 4..5, 10);
    cache.drop_group(2);
    for (key, group) in (0..).zip(groups) {
        cache.drop_group(group);
        assert_absent_by_every_means(&cache, key);
        assert_eq!(kept(&cache, 0..5) as u64, 4 - key);
    }
    assert_eq!(kept(&sibling, 0..4), 4);
}

#[test]
fn an_entry_belongs_to_the_group_of_its_last_insert() {
    let cache = lone_rows(4 * MIB);
    (0..3).for_each(|key| cache.entry(&key).group(1).insert(b"first").unwrap());
    cache.entry(&0).group(2).insert(b"second").unwrap();
    cache.insert(&1, b"second").unwrap();
    cache.drop_group(1);
    assert_eq!([0, 1, 2].map(|key| cache.contains(&key)), [true, true, false]);
}

#[test]
fn a_rescued_entry_stays_in_its_group() {
    let cache = lone_rows(4 * MIB);
    cache.entry(&0).group(7).insert(b"rows").unwrap();
    for _ in 0..100 {
        assert!(cache.get(&0).is_some());
        crowd_out(&cache, 100 * KIB);
    }
    assert!(cache.stats().rescued_bytes() > 0);
    cache.drop_group(7);
    assert_absent_by_every_means(&cache, 0);
}

#[test]
fn no_number_of_drops_brings_an_old_entry_back() {
    let cache = lone_rows(4 * MIB);
    // Held, so that their block is never washed.
    let _pin = cache.entry(&0).group(7).insert_and_get(b"first").unwrap();
    for key in 1..70_000 {
        if key % 2 == 0 {
            cache.clear()
        } else {
            cache.drop_group(7)
        }
        cache.entry(&key).group(7).insert(b"later").unwrap();
        assert!(cache.contains(&key) && !cache.contains(&(key - 1)) && !cache.contains(&0));
    }
}

#[test]
fn clearing_reaches_one_cache_one_tenant_or_everything() {
    let pool = threadless(4 * MIB);
    let (first, neighbour) = (rows(&pool, "acme", UNLIMITED), rows(&pool, "other", UNLIMITED));
    let second = first.tenant().cache_builder("second").cap(MIB).create().unwrap();
    let caches = [&first, &second, &neighbour];
    let after = |clear: &dyn Fn()| {
        caches.iter().for_each(|cache| fill(cache, 0..10, 10));
        clear();
        caches.map(|cache| kept(cache, 0..10))
    };
    assert_eq!(after(&|| first.clear()), [0, 10, 10]);
    assert_eq!(after(&|| first.tenant().clear()), [0, 0, 10]);
    assert_eq!(after(&|| pool.clear()), [0, 0, 0]);
    assert_eq!(after(&|| ()), [10, 10, 10]);
}

#[test]
fn a_drop_looks_at_no_entry_on_the_callers_thread() {
    let drops: [fn(&Rows); 5] = [
        |cache| cache.drop_group(7),
        |cache| cache.clear(),
        |cache| cache.tenant().pool().clear(),
        |cache| _ = cache.tenant().remove_cache("rows"),
        |cache| _ = cache.tenant().pool().remove_tenant("acme"),
    ];
    for drop_entries in drops {
        let cache = lone_rows(16 * MIB);
        let pool = cache.tenant().pool();
        (0..10_000).for_each(|key| cache.entry(&key).group(7).insert(&[0; 500]).unwrap());
        drop_entries(&cache);
        assert_eq!((kept(&cache, 0..10_000), cache.stats().entries()), (0, 0));
        assert_eq!(pool.stats().washer().entries_examined(), 0);
        pool.wash();
        assert!(pool.stats().washer().entries_examined() > 9000);
    }
}
