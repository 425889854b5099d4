//! Times in the statistics. They are the system's, so each is checked against readings on either side of it.

use std::time::{Duration, Instant};

use blockwash::{Claim, Quota};
use futures::executor::block_on;

use crate::workload::*;

/// Long beside the calls around it, so that a time which missed it would show.
const WHILE: Duration = Duration::from_millis(5);

fn take_a_while() {
    std::thread::sleep(WHILE);
}

/// How much a figure grew during `work`, which is no more than that took.
fn growth(figure: impl Fn() -> Duration, work: impl FnOnce()) -> Duration {
    let (before, start) = (figure(), Instant::now());
    work();
    let (grown, elapsed) = (figure() - before, start.elapsed());
    assert!(grown <= elapsed, "{grown:?} in {elapsed:?}");
    grown
}

#[test]
fn load_time_has_the_loads_that_ended_and_no_hit_insert_or_cancellation() {
    let cache = lone_rows(4 * MIB);
    let tenant = cache.tenant().clone();
    let objects = tenant.object_cache::<u64, ()>("objects", |_, _| 0).unwrap();
    let time = || tenant.stats().load_time();
    let slowly = |outcome: Result<Vec<u8>, ()>| (take_a_while(), outcome).1;
    assert!(growth(time, || _ = cache.get_or_load(&1, || slowly(Ok(vec![])))) >= WHILE);
    assert!(growth(time, || _ = cache.get_or_load(&2, || slowly(Err(())))) >= WHILE);
    let task = cache.get_or_load_async(&3, async { slowly(Ok(vec![])) });
    assert!(growth(time, || _ = block_on(task)) >= WHILE);
    assert!(growth(time, || _ = objects.get_or_insert_with(&1, take_a_while)) >= WHILE);
    let no_load = || {
        cache.get_or_load(&1, || slowly(Err(()))).unwrap();
        fill(&cache, 10..20, KIB);
        let Claim::Load(load) = cache.entry(&4).claim() else { panic!() };
        load.cancel();
    };
    assert_eq!(growth(time, no_load), Duration::ZERO);
    let sum = cache.stats().load_time() + objects.stats().load_time();
    tenant.remove_cache("objects");
    assert_eq!(time(), sum);
}

#[test]
fn only_the_tenant_that_lacks_room_waits_and_its_time_has_the_listeners_that_it_runs() {
    let pool = threadless(8 * MIB);
    let (roomy, tight) = (rows(&pool, "roomy", UNLIMITED), Quota::new(0, MIB));
    let tenant = pool.add_tenant("tight", tight).unwrap();
    let slow = tenant.cache_builder::<u64, [u8]>("slow").on_evict(|_, _, _| take_a_while());
    let (slow, time) = (slow.create().unwrap(), || tenant.stats().room_wait_time());
    assert_eq!(growth(time, || fill(&slow, 0..1, 600 * KIB)), Duration::ZERO);
    assert!(growth(time, || fill(&slow, 1..2, 600 * KIB)) >= WHILE);
    assert!(growth(time, || drop(tenant.charge(600 * KIB).unwrap())) >= WHILE);
    fill(&slow, 2..3, 600 * KIB);
    let large = value(3, 600 * KIB);
    assert!(growth(time, || block_on(slow.entry(&3).insert_async(&large)).unwrap()) >= WHILE);
    let cut = || tenant.set_quota(tight.with_max(Quota::SMALLEST_MAX)).unwrap();
    assert_eq!((growth(time, cut), slow.stats().evictions()), (Duration::ZERO, 4));
    fill(&roomy, 0..1000, KIB);
    assert_eq!(roomy.tenant().stats().room_wait_time(), Duration::ZERO);
}

#[test]
fn an_evictions_age_is_the_time_since_it_was_stored_with_or_without_a_listener() {
    for has_listener in [false, true] {
        let (tenant, start) = (lone_tenant(4 * MIB), Instant::now());
        let builder = tenant.cache_builder("old");
        let builder = if has_listener { builder.on_evict(|_, _, _| ()) } else { builder };
        let (old, young): (Rows, Rows) =
            (builder.create().unwrap(), tenant.typed_cache("young").unwrap());
        fill(&old, 0..1000, KIB);
        old.remove(&0);
        take_a_while();
        let middle = Instant::now();
        // It gets a block of its own.
        fill(&young, 0..1, 512 * KIB);
        assert_eq!(tenant.stats().total_eviction_age(), Duration::ZERO);
        wash_out(&tenant);
        let (old, young) = (old.stats(), young.stats());
        assert_eq!((old.evictions(), young.evictions()), (999, 1));
        assert!((WHILE..start.elapsed()).contains(&(old.total_eviction_age() / 999)), "{old:?}");
        assert!(young.total_eviction_age() < middle.elapsed());
        let sum = old.total_eviction_age() + young.total_eviction_age();
        assert_eq!(tenant.stats().total_eviction_age(), sum);
    }
}
