//! Atomic updates lose nothing, and entries are never served past their time.

use std::sync::RwLock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use blockwash::{ManualClock, Pool};
use rand::RngExt;

use super::objects::Key;
use crate::workload::*;
use crate::{Role, crowd};

const COUNTERS: u64 = 8;

/// Threads add to counters and collect them, in a pool that compacts but never evicts.
macro_rules! assert_no_count_is_lost {
    ($cache:expr, $key:expr, $as_argument:expr) => {{
        let (cache, added, collected) = ($cache, AtomicU64::new(0), AtomicU64::new(0));
        let work: Role<'_> = &|random| {
            let key = $key(random.random_range(0..COUNTERS));
            let (entry, seen) = (cache.entry(&key), cache.get(&key).map_or(0, |count| *count));
            let is_seen = |count: &u64| *count == seen;
            let (more, taken) = match random.random_range(0..8) {
                0 => (false, entry.remove_if(is_seen)),
                1..4 => (entry.replace_if($as_argument(&(seen + 1)), is_seen).unwrap(), false),
                _ => (entry.compute(|old| Some(old.unwrap_or(&0) + 1)).unwrap().is_some(), false),
            };
            added.fetch_add(more.into(), Relaxed);
            collected.fetch_add(if taken { seen } else { 0 }, Relaxed);
        };
        crowd(5000, &[work], &[&|_| cache.tenant().pool().wash()]);
        let left: u64 = cache.iter().map(|(_, count)| *count).sum();
        assert_eq!(
            (collected.into_inner() + left, cache.stats().evictions()),
            (added.into_inner(), 0)
        );
        cache.tenant().pool().validate();
    }};
}

#[test]
fn no_update_of_bytes_is_lost() {
    for pool in without_and_with_thread(64 * MIB) {
        let cache = pool.add_tenant("acme", UNLIMITED).unwrap().typed_cache::<u64, u64>("counts");
        assert_no_count_is_lost!(cache.unwrap(), u64::from, std::convert::identity);
    }
}

#[test]
fn no_update_of_objects_with_equal_hashes_is_lost() {
    for pool in without_and_with_thread(64 * MIB) {
        let tenant = pool.add_tenant("acme", UNLIMITED).unwrap();
        let cache = tenant.object_cache::<Key, u64>("counts", |_, _| 0);
        assert_no_count_is_lost!(cache.unwrap(), Key, u64::clone);
    }
}

/// Each value is the end of its own time to live, which the hits that renew it must not pass.
#[test]
fn no_entry_is_served_past_its_own_time_to_live_however_often_it_is_hit() {
    for has_thread in [false, true] {
        let (clock, idle) = (ManualClock::new(), Duration::from_secs(10));
        let builder = Pool::builder(4 * MIB).background_washer(has_thread).clock(clock.clone());
        let (pool, stopped_clock) = (builder.build().unwrap(), RwLock::new(()));
        let tenant = pool.add_tenant("acme", UNLIMITED).unwrap();
        let bytes = tenant.cache_builder::<u64, u64>("bytes").time_to_idle(idle).create().unwrap();
        let objects = tenant.object_cache_builder::<u64, u64>("objects", |_, _| 2 * KIB);
        let objects = objects.time_to_idle(idle).create().unwrap();
        let work: Role<'_> = &|random| {
            let key = random.random_range(0..8u64) * random.random_range(0..1000);
            let now = pool.now().as_secs();
            let ends = [bytes.get(&key).map(|end| *end), objects.get(&key).map(|end| *end)];
            assert!(ends.iter().flatten().all(|&end| now < end), "{ends:?} at {now}");
            if ends.contains(&None) {
                let _stopped = stopped_clock.read().unwrap();
                let life = Duration::from_secs(random.random_range(0..30));
                let end = (pool.now() + life).as_secs();
                bytes.entry(&key).time_to_live(life).insert(&end).unwrap();
                objects.entry(&key).time_to_live(life).insert(end).unwrap();
            }
            if random.random_ratio(1, 200) {
                let _moving = stopped_clock.write().unwrap();
                clock.advance(Duration::from_secs(1));
            }
        };
        crowd(5000, &[work], &[&|_| pool.wash()]);
        for stats in [bytes.stats(), objects.stats()] {
            assert!(stats.hits() > 1000 && stats.expiries() > 1000, "{}", pool.stats());
        }
        pool.validate();
    }
}
