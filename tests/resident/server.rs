//! What hundreds of threads and thousands of tenants cost the process.

use std::sync::Barrier;
use std::thread;

use blockwash::{Pool, Quota};

use super::process::{self, in_own_process, resident_bytes};
use crate::workload::*;

#[test]
fn threads_that_read_many_caches_are_counted_exactly_within_the_budget_and_the_minimums() {
    const THREADS: usize = 100;
    let pool = threadless(32 * MIB);
    let neighbour = rows(&pool, "neighbour", Quota::new(16 * MIB, 16 * MIB));
    fill(&neighbour, 0..14_000, KIB);
    let tenant = pool.add_tenant("acme", Quota::new(16 * MIB, usize::MAX)).unwrap();
    let caches: Vec<Rows> =
        (0..2000).map(|name| tenant.typed_cache(&name.to_string()).unwrap()).collect();
    caches.iter().for_each(|cache| fill(cache, 0..10, KIB));
    let all_there = Barrier::new(THREADS);
    let read = || {
        caches.iter().step_by(50).for_each(|cache| (0..40).for_each(|key| _ = cache.get(&key)));
        all_there.wait();
    };
    thread::scope(|scope| (0..THREADS).for_each(|_| drop(scope.spawn(read))));
    assert!(pool.stats().bytes() <= 32 * MIB, "{}", pool.stats().bytes());
    assert_eq!(tenant.stats().hits() + tenant.stats().misses(), (THREADS * 40 * 40) as u64);
    flood(&caches[0], 8 * MIB);
    assert_eq!(kept(&neighbour, 0..14_000), 14_000);
}

#[test]
fn mappings_do_not_grow_with_blocks_or_holes_and_freed_pages_go_back() {
    in_own_process(|| {
        let (pool, before) = (threadless(256 * MIB), process::mappings());
        let quota = Quota::new(0, 256 * KIB);
        let caches: Vec<_> = (0..600).map(|name| rows(&pool, &name.to_string(), quota)).collect();
        (0..70).for_each(|key| caches.iter().for_each(|cache| fill(cache, key..key + 1, 4 * KIB)));
        let full = resident_bytes();
        caches.iter().step_by(2).for_each(|cache| cache.clear());
        pool.wash();
        assert!(pool.stats().washer().blocks_freed() > 3000 && process::mappings() < before + 40);
        // The ends of these holes share their pages with the blocks beside them, and are counted.
        let (left, counted) = (resident_bytes(), pool.stats().bytes());
        assert!(left + 12 * MIB < full && left < counted + 8 * MIB, "{left} of {full}");
        caches.iter().skip(1).step_by(2).for_each(|cache| cache.clear());
        pool.wash();
        assert!(resident_bytes() < full / 4);
        fill(&rows(&pool, "large", UNLIMITED), 0..3, 70 * MIB);
        assert!(resident_bytes() < 256 * MIB + 8 * MIB);
    });
}

#[test]
fn a_charge_that_outlives_its_pool_keeps_no_block() {
    in_own_process(|| {
        let before = resident_bytes();
        let cache = rows(&Pool::new(32 * MIB).unwrap(), "acme", UNLIMITED);
        let mut charge = cache.tenant().charge(1).unwrap();
        flood(&cache, 32 * MIB);
        drop(cache);
        assert!(resident_bytes() < before + 2 * MIB);
        assert!(charge.resize(KIB).is_ok() && charge.bytes() == KIB);
    });
}

#[test]
fn a_child_that_is_forked_while_the_washer_works_uses_and_drops_its_pool() {
    in_own_process(|| {
        let (before, pool) = (resident_bytes(), Pool::new(16 * MIB).unwrap());
        let tenant = pool.add_tenant("acme", UNLIMITED).unwrap();
        let cache: Rows = tenant.cache_builder("rows").on_evict(|_, _, _| ()).create().unwrap();
        let mut handles = Some((pool, tenant, cache));
        for _ in 0..8 {
            flood(&handles.as_ref().unwrap().2, 17 * MIB);
            process::in_forked_child(|| {
                let (pool, tenant, cache) = handles.take().unwrap();
                flood(&cache, 20 * MIB);
                pool.wash();
                pool.validate();
                drop((pool, tenant, cache));
                assert!(resident_bytes() < before + 4 * MIB);
            });
        }
    });
}
