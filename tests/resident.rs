//! What a pool costs its process: allocations, resident pages, address space and a thread.
//!
//! These are figures of the whole process, so each test runs again in a process of its own.

#![cfg(target_os = "linux")]

mod workload;

mod resident {
    pub mod allocator;
    pub mod process;
    mod refusals;
    mod server;
}

use std::convert::Infallible;
use std::thread;
use std::time::Duration;

use blockwash::{Pool, Quota};

use resident::allocator::{allocations_during, heap_bytes};
use resident::process::{self, in_own_process, resident_bytes};
use workload::*;

#[test]
fn a_hit_allocates_nothing() {
    let tenant = Pool::new(16 * MIB).unwrap().add_tenant("acme", UNLIMITED).unwrap();
    let expiring = tenant.cache_builder("expiring").time_to_live(Duration::MAX).create().unwrap();
    for cache in [tenant.typed_cache("plain").unwrap(), expiring] {
        let keys = Vec::from_iter(0..1000u64);
        fill(&cache, 0..500, 100);
        (500..1000).for_each(|key| cache.entry(&key).group(key % 7).insert(b"rows").unwrap());
        let allocations = allocations_during(|| {
            for key in keys.iter().cycle().take(5000) {
                assert!(cache.contains(key) && !cache.get(key).unwrap().to_handle().is_copy());
                assert!(cache.get_or_load(key, || Err::<Vec<u8>, _>(())).is_ok());
            }
            assert_eq!(cache.get_many(&keys).flatten().count(), 1000);
            let held: [_; 40] = std::array::from_fn(|at| cache.get(&keys[at]));
            assert!(held.iter().all(Option::is_some) && cache.get(&1000).is_none());
        });
        assert_eq!(allocations, 0);
        assert!(allocations_during(|| _ = cache.stats()) > 0, "the allocator counts nothing");
    }
}

#[test]
fn resident_memory_stays_within_three_percent_of_the_budget_as_entry_sizes_swing() {
    in_own_process(|| {
        let (budget, source) = (64 * MIB, vec![7; 5 * MIB]);
        let before = resident_bytes();
        let cache = rows(&Pool::new(budget).unwrap(), "acme", UNLIMITED);
        // Tiny entries after large ones make the index grow in a pool that is already full.
        let lens = [5 * MIB, 8, 5 * MIB, 300 * KIB, 200, 2 * MIB + 1, 0, 4 * KIB];
        for (phase, len) in (0..).zip(lens) {
            for number in 0..(budget / (len + 40)) as u64 {
                cache.insert(&(phase << 32 | number), &source[..len]).unwrap();
                cache.get(&(phase << 32 | (number / 2)));
            }
        }
        let peak = process::peak_resident_bytes() - before;
        assert!((budget * 85 / 100..=budget * 103 / 100).contains(&peak), "{peak} of {budget}");
    });
}

#[test]
fn caches_that_are_cleared_or_replaced_often_leave_nothing_uncounted() {
    in_own_process(|| {
        let (before, pool) = (resident_bytes(), Pool::new(32 * MIB).unwrap());
        let (rows, value) = (rows(&pool, "acme", UNLIMITED), [0; 100]);
        let open = || rows.tenant().typed_cache::<u64, [u8]>("scratch").unwrap();
        for key in 0..150_000 {
            rows.insert(&key, &value).unwrap();
            open().insert(&key, &value[..8]).unwrap();
            if key < 100_000 {
                open().clear()
            } else {
                _ = rows.tenant().remove_cache("scratch")
            }
            assert!(key % 10_000 > 0 || resident_bytes() - before <= 33 * MIB, "{}", pool.stats());
        }
    });
}

#[test]
fn a_deep_cut_takes_back_the_counters_of_many_threads_and_keeps_their_counts() {
    let pool = Pool::new(1024 * MIB).unwrap();
    let tenant = pool.add_tenant("acme", UNLIMITED).unwrap();
    let caches = Vec::from_iter((0..2048).map(|it| tenant.typed_cache(&it.to_string()).unwrap()));
    let all = std::sync::Barrier::new(150);
    let read = || {
        caches.iter().step_by(64).for_each(|cache: &Rows| _ = read_through(cache, [0; 50], 8));
        all.wait();
    };
    thread::scope(|scope| (0..150).for_each(|_| _ = scope.spawn(read)));
    let before = pool.stats();
    assert!(before.bytes() > 6 * MIB, "{}", before.bytes());
    pool.set_budget(4 * MIB).unwrap();
    let after = pool.stats();
    assert!(after.bytes() <= 4 * MIB, "{}", after.bytes());
    assert_eq!(after.tenants()[0].hits() + after.tenants()[0].misses(), 150 * 32 * 50);
}

#[test]
fn a_pool_takes_memory_only_as_it_fills() {
    in_own_process(|| {
        let before = resident_bytes();
        let pool = Pool::new(1 << 30).unwrap();
        (0..10).for_each(|name| fill(&rows(&pool, &name.to_string(), UNLIMITED), 0..10, 100));
        assert!(resident_bytes() < before + 2 * MIB, "{}", resident_bytes() - before);
    });
}

#[test]
fn shrinking_and_dropping_a_pool_return_its_pages() {
    in_own_process(|| {
        let before = resident_bytes();
        let cache = rows(&Pool::new(96 * MIB).unwrap(), "acme", UNLIMITED);
        fill(&cache, 0..400_000, 200);
        assert!(resident_bytes() > before + 80 * MIB);
        cache.tenant().pool().set_budget(16 * MIB).unwrap();
        assert!(resident_bytes() < before + 17 * MIB, "{}", resident_bytes() - before);
        let handle = cache.entry(&0).insert_and_get(b"rows").unwrap().to_handle();
        drop(cache);
        assert!(resident_bytes() < before + 3 * MIB, "{}", resident_bytes() - before);
        assert_eq!(*handle, *b"rows");
    });
}

/// Asserts that `cycles` calls leave no more behind than the first tenth of them did.
fn leaks_nothing(cycles: u64, cycle: impl Fn(u64)) {
    let usage = || (heap_bytes(), resident_bytes(), process::mapped_bytes());
    (0..cycles / 10).for_each(&cycle);
    let before = usage();
    (cycles / 10..cycles).for_each(&cycle);
    let after = usage();
    assert!(
        after.0 <= before.0 + 4 * KIB && after.1 <= before.1 + MIB && after.2 <= before.2 + MIB,
        "heap, resident and mapped bytes went from {before:?} to {after:?}"
    );
}

fn tenant_cycles_leak_nothing(cycles: u64) {
    let pool = threadless(4 * MIB);
    let lasting = rows(&pool, "lasting", UNLIMITED);
    leaks_nothing(cycles, |number| {
        let name = format!("{number:07}");
        let cache = rows(&pool, &name, Quota::new(MIB, 2 * MIB));
        let builder = lasting.tenant().cache_builder::<u64, [u8]>(&name).cap(MIB);
        let capped = builder.on_evict(|_, _, _| ()).remove_on_drop().create().unwrap();
        for cache in [&cache, &capped] {
            let load = || Ok::<_, Infallible>(value(number, 100));
            cache.entry(&number).group(number).get_or_load(load).unwrap().to_handle();
        }
        drop(capped);
        assert!(pool.remove_tenant(&name));
        pool.wash();
    });
    pool.validate();
}

#[test]
fn adding_and_removing_tenants_and_caches_leaks_nothing() {
    in_own_process(|| tenant_cycles_leak_nothing(10_000));
}

#[test]
#[ignore = "takes about a minute"]
fn a_million_cycles_of_adding_and_removing_leak_nothing() {
    in_own_process(|| tenant_cycles_leak_nothing(1_000_000));
}

#[test]
fn pools_and_reader_threads_that_come_and_go_leak_nothing() {
    in_own_process(|| {
        leaks_nothing(500, |_| {
            let cache = rows(&Pool::new(4 * MIB).unwrap(), "acme", UNLIMITED);
            thread::spawn(move || read_through(&cache, [1, 1], KIB)).join().unwrap();
        });
    });
}

#[test]
fn threads_that_come_and_go_leave_nothing_in_a_pool_that_stays() {
    in_own_process(|| {
        let cache = lone_rows(4 * MIB);
        fill(&cache, 0..1, KIB);
        let visit = || {
            // More than its hazard slots, and released by another thread after it has ended.
            let held: Vec<_> = (0..20).map(|_| cache.get(&0).unwrap()).collect();
            assert!(!cache.remove(&1));
            held
        };
        let churn = |_| drop(thread::scope(|scope| scope.spawn(visit).join().unwrap()));
        (0..10).for_each(churn);
        let charged = cache.tenant().pool().stats().bytes();
        leaks_nothing(1000, churn);
        let stats = cache.tenant().pool().stats();
        assert_eq!((stats.bytes(), cache.tenant().stats().pinned_bytes()), (charged, 0));
        assert_eq!(cache.stats().hits(), 20 * 1010);
    });
}

#[test]
fn waiters_that_give_up_on_a_stuck_load_leak_nothing() {
    in_own_process(|| {
        let cache = lone_rows(4 * MIB);
        let _stuck = cache.entry(&1).claim();
        leaks_nothing(10_000, |_| {
            let waiter = cache.get_or_load_async(&1, async { Err::<Vec<u8>, _>(()) });
            assert!(futures::FutureExt::now_or_never(waiter).is_none());
        });
    });
}

#[test]
fn the_thread_sleeps_when_idle_and_ends_with_the_last_handle() {
    in_own_process(|| {
        let _without = threadless(4 * MIB);
        let cache = rows(&Pool::new(4 * MIB).unwrap(), "acme", UNLIMITED);
        flood(&cache, 12 * MIB);
        let _pin = cache.entry(&1).insert_and_get(b"rows").unwrap().to_handle();
        cache.clear();
        wait_until(|| process::washers().len() == 1);
        // One that polls or spins never gets through a quarter of a second unscheduled.
        wait_until(|| {
            let before = process::washers();
            thread::sleep(Duration::from_millis(250));
            process::washers() == before
        });
        drop(cache);
        wait_until(|| process::washers().is_empty());
    });
}

#[test]
fn the_records_of_many_tenants_caches_and_groups_are_inside_the_budget() {
    in_own_process(|| {
        let (budget, before) = (64 * MIB, resident_bytes());
        let pool = Pool::new(budget).unwrap();
        let tenants = (0..500).map(|name| pool.add_tenant(&name.to_string(), UNLIMITED).unwrap());
        let caches: Vec<Rows> = tenants
            .flat_map(|tenant| {
                (0..8).map(move |name| tenant.typed_cache(&name.to_string()).unwrap())
            })
            .collect();
        for (key, cache) in (0..1_000_000).zip(caches.iter().cycle()) {
            cache.entry(&key).group(key).insert(&[7; 8]).unwrap();
        }
        let peak = process::peak_resident_bytes() - before;
        assert!(pool.stats().washer().blocks_freed() > 0);
        assert!(peak <= budget * 103 / 100, "{peak} of {budget}");
    });
}
