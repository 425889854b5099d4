//! Adding, changing and removing tenants and caches, with good settings and bad.

use std::sync::{Arc, Barrier, Once};
use std::thread;

use blockwash::{Error, Pool, Quota};

use crate::workload::*;

/// Asserts that a call failed in this way, with a message that has all of these in it.
macro_rules! assert_refused {
    ($outcome:expr, $variant:ident $(, $part:expr)*) => {{
        let error = $outcome.unwrap_err();
        assert!(matches!(error, Error::$variant { .. }), "{error:?}");
        $(assert!(error.to_string().contains(&$part.to_string()), "{error}");)*
    }};
}

#[test]
fn a_budget_that_cannot_work_is_an_error_that_names_the_numbers() {
    let pool = threadless(Pool::MIN_BUDGET);
    for budget in [0, 1234, Pool::MIN_BUDGET - 1] {
        assert_refused!(Pool::new(budget), BudgetTooSmall, budget, Pool::MIN_BUDGET);
        assert_refused!(pool.set_budget(budget), BudgetTooSmall, budget, Pool::MIN_BUDGET);
    }
    assert_refused!(Pool::new(usize::MAX), BudgetTooLarge, usize::MAX, Pool::MAX_BUDGET);
    assert_refused!(pool.set_budget(Pool::MAX_BUDGET + 1), BudgetTooLarge);
    assert_eq!(pool.budget(), Pool::MIN_BUDGET);
}

#[test]
fn the_smallest_and_the_largest_settings_work() {
    for budget in [Pool::MIN_BUDGET, Pool::MIN_BUDGET + 1, Pool::MAX_BUDGET] {
        for quota in [Quota::new(0, Quota::SMALLEST_MAX), Quota::new(budget, usize::MAX)] {
            let cache = rows(&Pool::new(budget).unwrap(), "acme", quota);
            flood(&cache, 6 * MIB);
            assert!(cache.stats().entries() > 0);
        }
    }
}

#[test]
fn a_quota_that_cannot_work_is_an_error_that_names_the_numbers_and_changes_nothing() {
    let pool = threadless(10_000_000);
    pool.add_tenant("first", Quota::new(6_000_000, 6_000_000)).unwrap();
    let second = pool.add_tenant("second", UNLIMITED).unwrap();
    let add = |quota| pool.add_tenant("third", quota).map(drop);
    for apply in [&add as &dyn Fn(_) -> _, &|quota| second.set_quota(quota)] {
        assert_refused!(apply(Quota::new(900_000, 800_000)), MinimumAboveMaximum, 900_000, 800_000);
        assert_refused!(apply(Quota::new(0, 77)), MaximumTooSmall, 77, Quota::SMALLEST_MAX);
        let greedy = Quota::new(4_000_001, usize::MAX);
        assert_refused!(apply(greedy), MinimumsExceedBudget, 10_000_001, 10_000_000);
        assert_refused!(apply(Quota::new(usize::MAX, usize::MAX)), MinimumsExceedBudget);
    }
    assert_refused!(pool.set_budget(5_000_000), MinimumsExceedBudget, 6_000_000, 5_000_000);
    assert_refused!(pool.add_tenant("first", UNLIMITED), DuplicateTenant, "first");
    assert_eq!((second.quota(), pool.budget()), (UNLIMITED, 10_000_000));
    add(Quota::new(4_000_000, usize::MAX)).unwrap();
    pool.validate();
}

#[test]
fn a_cache_setting_that_cannot_work_is_an_error_and_takes_no_name() {
    let tenant = threadless(8 * MIB).add_tenant("acme", Quota::new(0, 3_000_000)).unwrap();
    tenant.cache_builder::<u8, u8>("first").floor(2_000_000).create().unwrap();
    let builder = || tenant.cache_builder::<u8, u8>("second");
    assert_refused!(builder().priority(0).create(), InvalidSetting, "priority");
    assert_refused!(builder().cap_percent(0).create(), InvalidSetting, "cap_percent");
    assert_refused!(builder().cap_percent(101).create(), InvalidSetting, "cap_percent");
    assert_refused!(builder().cap(77).create(), MaximumTooSmall, 77);
    assert_refused!(builder().floor(900_000).cap(800_000).create(), MinimumAboveMaximum, 900_000);
    assert_refused!(builder().floor(1_000_001).create(), FloorsExceedMaximum, 3_000_001, 3_000_000);
    assert_refused!(tenant.set_quota(Quota::new(0, 1_500_000)), FloorsExceedMaximum, 2_000_000);
    builder().floor(1_000_000).create().unwrap();
    assert_refused!(builder().create(), DuplicateCache, "second");
}

#[test]
fn a_tenant_and_its_entries_outlive_their_handles() {
    let pool = threadless(4 * MIB);
    fill(&rows(&pool, "acme", UNLIMITED), 0..10, 10);
    assert_eq!(kept(&pool.tenant("acme").unwrap().typed_cache("rows").unwrap(), 0..10), 10);
    assert!(pool.tenant("ACME").is_none());
}

#[test]
fn a_new_tenant_with_an_old_name_shares_nothing_with_the_old_one() {
    let (pool, quota) = (threadless(4 * MIB), Quota::new(3 * MIB, 4 * MIB));
    let old = rows(&pool, "acme", quota);
    fill(&old, 0..100, KIB);
    let charge = old.tenant().charge(KIB).unwrap();
    assert!(pool.remove_tenant("acme") && !pool.remove_tenant("acme"));

    let new = rows(&pool, "acme", quota);
    assert_eq!((kept(&new, 0..100), new.iter().count(), new.tenant().stats().inserts()), (0, 0, 0));
    fill(&new, 0..10, 10);
    assert_refused!(old.insert(&0, b"old"), Removed);
    assert_refused!(old.tenant().cache("other"), Removed);
    assert_refused!(old.tenant().charge(1), Removed);
    assert_refused!(old.tenant().set_quota(UNLIMITED), Removed);
    assert!(!old.remove(&1) && !old.tenant().remove_cache("rows"));
    old.tenant().clear();
    drop(charge);
    assert_eq!((kept(&old, 0..100), read_through(&new, 0..10, 10)), (0, 1.0));
    assert_eq!(new.tenant().quota(), quota);
    pool.validate();
}

#[test]
fn a_new_cache_with_an_old_name_shares_nothing_with_the_old_one() {
    let tenant = lone_tenant(4 * MIB);
    let old: Rows = tenant.cache_builder("rows").remove_on_drop().create().unwrap();
    fill(&old, 0..10, 10);
    assert!(tenant.remove_cache("rows") && !tenant.remove_cache("rows"));
    let new: Rows = tenant.typed_cache("rows").unwrap();
    fill(&new, 5..6, 10);
    assert_refused!(old.insert(&5, b"old"), Removed);
    old.clear();
    drop(old);
    assert_eq!(kept(&new, 0..10), 1);
}

#[test]
fn a_cache_can_end_with_the_last_clone_of_its_handle() {
    let tenant = lone_tenant(4 * MIB);
    let first: Rows = tenant.cache_builder("rows").remove_on_drop().create().unwrap();
    let clone = first.clone();
    fill(&first, 0..10, 10);
    drop(first);
    assert_eq!(kept(&clone, 0..10), 10);
    drop(clone);
    assert!(tenant.stats().caches().is_empty());
}

#[test]
fn of_threads_that_race_for_a_name_one_adds_the_tenant_and_all_share_one_cache() {
    let (pool, start) = (threadless(64 * MIB), Barrier::new(4));
    let race = |me: u64| {
        let add = |name: &String| {
            start.wait();
            let won = pool.add_tenant(name, Quota::new(KIB, MIB)).is_ok();
            fill(&pool.tenant(name).unwrap().typed_cache("rows").unwrap(), me..me + 1, 10);
            won
        };
        (0..200).map(|number| number.to_string()).filter(add).count()
    };
    let wins: usize = thread::scope(|scope| {
        let racers = [0, 1, 2, 3].map(|me| scope.spawn(move || race(me)));
        racers.into_iter().map(|racer| racer.join().unwrap()).sum()
    });
    assert_eq!(wins, 200);
    assert!(pool.stats().tenants().iter().all(|tenant| tenant.entries() == 4));
    // The losers have given their minimums back.
    pool.add_tenant("rest", Quota::new(64 * MIB - 200 * KIB, usize::MAX)).unwrap();
}

#[test]
fn a_lowered_maximum_holds_when_the_call_returns_and_a_raised_one_can_be_used() {
    for pool in without_and_with_thread(16 * MIB) {
        let cache = rows(&pool, "acme", UNLIMITED);
        flood(&cache, 16 * MIB);
        for max in [6 * MIB, Quota::SMALLEST_MAX, 10 * MIB] {
            cache.tenant().set_quota(Quota::new(0, max)).unwrap();
            assert!(cache.tenant().stats().bytes() <= max, "{}", pool.stats());
            flood(&cache, 2 * max);
            assert!((max / 3..=max).contains(&cache.tenant().stats().bytes()), "{}", pool.stats());
        }
    }
}

#[test]
fn a_cut_budget_holds_when_the_call_returns_and_spares_the_minimums() {
    for pool in without_and_with_thread(32 * MIB) {
        let owner = rows(&pool, "owner", Quota::new(3 * MIB, 32 * MIB));
        let borrower = rows(&pool, "borrower", UNLIMITED);
        fill(&owner, 0..2000, KIB);
        fill(&borrower, 0..150_000, 100);
        pool.set_budget(4 * MIB).unwrap();
        assert!(pool.stats().bytes() <= 4 * MIB, "{}", pool.stats());
        assert_eq!(kept(&owner, 0..2000), 2000);
        pool.set_budget(64 * MIB).unwrap();
        fill(&borrower, 0..40_000, KIB);
        assert_eq!(kept(&borrower, 0..40_000), 40_000);
    }
}

#[test]
fn a_thousand_small_tenants_keep_every_entry_inside_the_budget() {
    let pool = Pool::new(256 * MIB).unwrap();
    let tenants = (0..1000).map(|name| pool.add_tenant(&name.to_string(), UNLIMITED).unwrap());
    let caches: Vec<Rows> = tenants
        .flat_map(|tenant| (0..8).map(move |name| tenant.typed_cache(&name.to_string()).unwrap()))
        .collect();
    caches.iter().for_each(|cache| fill(cache, 0..20, 200));
    assert!(caches.iter().all(|cache| kept(cache, 0..20) == 20));
    assert!(pool.stats().bytes() <= pool.budget());
}

#[test]
fn a_cut_that_pins_held_up_is_completed_once_they_are_gone() {
    let cache = lone_rows(16 * MIB);
    let (tenant, pool) = (cache.tenant(), cache.tenant().pool());
    fill(&cache, 0..3000, 4 * KIB);
    let pins: Vec<_> = cache.iter().collect();
    pool.set_budget(8 * MIB).unwrap();
    tenant.set_quota(Quota::new(0, 2 * MIB)).unwrap();
    drop(pins);
    pool.wash();
    assert!(
        tenant.stats().bytes() <= 2 * MIB && pool.stats().bytes() <= 8 * MIB,
        "{}",
        pool.stats()
    );
}

#[test]
fn blocks_that_were_cleared_while_pinned_are_freed_without_further_traffic() {
    let pool = Pool::new(16 * MIB).unwrap();
    let cache = rows(&pool, "acme", UNLIMITED);
    fill(&cache, 0..2000, 4 * KIB);
    let held: Vec<_> = (0..2000).filter_map(|key| cache.get(&key)).collect();
    cache.clear();
    pool.wash();
    assert!(cache.tenant().stats().bytes() > 7 * MIB);
    drop(held);
    wait_until(|| cache.tenant().stats().bytes() < MIB);
}

#[test]
fn a_writer_helps_a_cut_of_the_budget_along_without_waiting_for_its_end() {
    let (pool, meeting) = (threadless(64 * MIB), Arc::new(Barrier::new(2)));
    let (first_call, cutter) = (Once::new(), Arc::clone(&meeting));
    let stop_the_cut = move |_: &u64, _: &[u8], _| {
        if thread::current().name() == Some("cutter") {
            first_call.call_once(|| _ = [cutter.wait(), cutter.wait()]);
        }
    };
    let full = pool.add_tenant("full", UNLIMITED).unwrap();
    flood(&full.cache_builder("rows").on_evict(stop_the_cut).create().unwrap(), 64 * MIB);
    let writer = rows(&pool, "writer", UNLIMITED);
    let [before, after] = thread::scope(|scope| {
        let cut = || pool.set_budget(8 * MIB).unwrap();
        thread::Builder::new().name("cutter".into()).spawn_scoped(scope, cut).unwrap();
        meeting.wait();
        let before = pool.stats().bytes();
        flood(&writer, 64 * KIB);
        let after = pool.stats().bytes();
        meeting.wait();
        [before, after]
    });
    assert!(32 * MIB < after && after < before, "from {before} to {after}");
    assert!(pool.stats().bytes() <= 8 * MIB);
    pool.validate();
}
