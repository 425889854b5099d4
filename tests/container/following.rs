//! What a pool does with its readings.

use std::panic::resume_unwind;
use std::sync::{Arc, Barrier, Mutex};
use std::thread;
use std::time::Duration;

use blockwash::{Clock, Error, Pool, Quota};

use super::host::*;
use crate::workload::*;

/// A container of 1,000 MiB and its pool, whose budget others' usage has brought down to 50.
fn squeezed() -> (Host, Pool) {
    let host = Host::container(1000);
    let pool = host.pool();
    host.v2(TOP, [Some(1000), None], 800);
    assert_eq!(host.budget_after(&pool, 0), 50);
    (host, pool)
}

#[test]
fn the_share_is_from_1_to_100_and_the_ceiling_and_the_smallest_budget_bound_it() {
    let host = Host::container(1000);
    let budget = |percent| host.builder().follow_container(percent).build().map(|it| it.budget());
    assert_eq!([1, 100].map(|percent| budget(percent).unwrap() / MIB), [10, 850]);
    for percent in [0, 101] {
        assert!(matches!(budget(percent), Err(Error::InvalidSetting { .. })));
    }
    let small = Pool::builder(64 * MIB).container_root(host.path("")).follow_container(50);
    assert_eq!(small.build().unwrap().budget(), 64 * MIB);
    host.v2(TOP, [None, Some(0)], 0);
    assert_eq!(host.pool().budget(), Pool::MIN_BUDGET);
}

#[test]
fn a_pool_follows_only_if_it_is_told_to() {
    let host = Host::container(10);
    let pool = Pool::builder(64 * MIB).container_root(host.path("")).build().unwrap();
    assert_eq!(host.budget_after(&pool, 0), 64);
}

#[test]
fn a_full_pool_gives_memory_back_at_once_rests_and_takes_it_again_slowly() {
    let host = Host::container(100);
    let pool = host.pool();
    let (guarded, busy) =
        (rows(&pool, "a", Quota::new(8 * MIB, 8 * MIB)), rows(&pool, "b", UNLIMITED));
    fill(&guarded, 0..4000, KIB);
    flood(&busy, 60 * MIB);
    let second = |others: usize| {
        flood(&busy, MIB);
        host.v2(TOP, [Some(100), None], others + pool.stats().bytes() / MIB);
        host.advance(1);
        host.budget_after(&pool, 0)
    };
    assert!((0..40).all(|_| second(38) == 50));
    assert_eq!(second(62), 23);
    assert!(pool.stats().bytes() <= pool.budget());
    assert!((0..60).all(|_| second(62) == 23));

    let rise: Vec<_> = (0..60).map(|_| second(10)).collect();
    assert!(rise[0] <= 24 && rise.windows(2).all(|it| it[0] == it[1] || it[0] + 1 == it[1]));
    assert!(pool.budget() == 50 * MIB && pool.stats().bytes() > 45 * MIB);
    assert_eq!(kept(&guarded, 0..4000), 4000);
    pool.validate();
}

#[test]
fn a_cut_that_usage_does_not_show_is_not_repeated() {
    let host = Host::container(100);
    let pool = host.pool();
    flood(&rows(&pool, "a", UNLIMITED), 60 * MIB);
    host.v2(TOP, [Some(100), None], 93);
    let cut = host.budget_after(&pool, 0);
    assert!((40..=42).contains(&cut), "{cut}");
    assert_eq!(host.budget_after(&pool, 100), cut);
}

#[test]
fn a_changed_limit_is_followed_down_at_once_and_up_by_the_clock() {
    let host = Host::container(1000);
    let pool = host.pool();
    host.v2(TOP, [Some(1000), Some(400)], 0);
    assert_eq!(host.budget_after(&pool, 0), 200);
    host.v2(TOP, [Some(2000), None], 0);
    assert_eq!(host.budget_after(&pool, 30), 200);
    assert_eq!(host.budget_after(&pool, 5), 250);
    assert_eq!(host.budget_after(&pool, 100), 1000);
}

#[test]
fn minimums_lift_a_lowered_budget_at_once_and_are_refused_only_above_the_ceiling() {
    let (host, pool) = squeezed();
    let at_least = |min| Quota::new(min * MIB, usize::MAX);
    let tenant = pool.add_tenant("a", at_least(80)).unwrap();
    assert_eq!(pool.budget(), 80 * MIB);
    tenant.set_quota(at_least(600)).unwrap();
    pool.add_tenant("b", at_least(20)).unwrap();
    assert_eq!(pool.budget(), 620 * MIB);
    assert_eq!(host.budget_after(&pool, 50), 620);

    let refusals =
        [tenant.set_quota(at_least(CEILING)), pool.add_tenant("c", at_least(CEILING)).map(drop)];
    for refusal in refusals {
        assert!(
            matches!(refusal, Err(Error::MinimumsExceedBudget { budget, .. }) if budget == CEILING * MIB)
        );
    }
    assert_eq!(pool.budget(), 620 * MIB);
    pool.remove_tenant("a");
    assert_eq!(host.budget_after(&pool, 0), 50);
    pool.validate();
}

#[test]
fn set_budget_moves_the_ceiling() {
    let (host, pool) = squeezed();
    pool.add_tenant("a", Quota::new(10 * MIB, usize::MAX)).unwrap();
    assert!(matches!(pool.set_budget(9 * MIB), Err(Error::MinimumsExceedBudget { .. })));
    pool.set_budget(20 * MIB).unwrap();
    assert_eq!(pool.budget(), 20 * MIB);
    assert!(pool.add_tenant("b", Quota::new(11 * MIB, usize::MAX)).is_err());
    host.v2(TOP, [Some(1000), None], 0);
    assert_eq!(host.budget_after(&pool, 100), 20);

    pool.set_budget(200 * MIB).unwrap();
    assert_eq!(host.budget_after(&pool, 0), 20);
    assert_eq!(host.budget_after(&pool, 10), 40);
    assert_eq!(host.budget_after(&pool, 100), 200);
}

#[test]
fn the_budget_covers_the_minimums_while_threads_change_both() {
    let (host, pool) = squeezed();
    let start = Barrier::new(3);
    thread::scope(|scope| {
        for name in ["a", "b"] {
            let (pool, start) = (&pool, &start);
            scope.spawn(move || {
                start.wait();
                for min in (1..300).map(|it| it * MIB) {
                    pool.add_tenant(name, Quota::new(min, usize::MAX)).unwrap();
                    pool.wash();
                    assert!(pool.budget() >= min);
                    pool.remove_tenant(name);
                }
            });
        }
        start.wait();
        for turn in 0..300 {
            pool.set_budget((600 + turn) * MIB).unwrap();
            host.budget_after(&pool, 1);
        }
    });
    assert!(host.budget_after(&pool, 0) <= 100);
    pool.validate();
}

#[test]
fn an_idle_pools_thread_cuts_while_the_clock_stands_still_and_raises_when_it_moves() {
    let host = Host::container(1000);
    let pool = host.builder().background_washer(true).build().unwrap();
    host.write("sys/fs/cgroup/memory.high", (400 * MIB).to_string());
    wait_until(|| pool.budget() == 200 * MIB);
    host.write("sys/fs/cgroup/memory.high", "max");
    host.advance(32);
    wait_until(|| pool.budget() == 210 * MIB);
}

#[test]
fn a_clock_that_washes_and_then_panics_does_not_prevent_a_cut() {
    struct Unruly(Mutex<Option<Pool>>);
    impl Clock for Unruly {
        fn now(&self) -> Duration {
            let pool = self.0.lock().unwrap().clone();
            pool.inspect(|pool| pool.wash());
            resume_unwind(Box::new(()))
        }
    }
    let (host, clock) = (Host::container(1000), Arc::new(Unruly(Mutex::default())));
    let pool = host.builder().clock(Arc::clone(&clock)).build().unwrap();
    *clock.0.lock().unwrap() = Some(pool.clone());
    host.v2(TOP, [Some(400), None], 0);
    assert_eq!(host.budget_after(&pool, 0), 200);
    clock.0.lock().unwrap().take();
}

#[test]
fn a_listener_may_use_the_pool_during_a_cut() {
    let host = Host::container(40);
    let pool = host.pool();
    let (tenant, same) = (pool.add_tenant("a", UNLIMITED).unwrap(), pool.clone());
    let seen = Arc::new(Mutex::new(0));
    let budget = Arc::clone(&seen);
    let listener = move |_: &u64, _: &[u8], _| {
        same.wash();
        *budget.lock().unwrap() = same.budget();
    };
    fill(&tenant.cache_builder("rows").on_evict(listener).create().unwrap(), 0..1000, 16 * KIB);
    host.v2(TOP, [Some(16), None], 0);
    assert_eq!(host.budget_after(&pool, 0), 8);
    assert!(*seen.lock().unwrap() == 8 * MIB && pool.stats().bytes() <= 8 * MIB);
    pool.remove_tenant("a");
}

#[test]
#[cfg(target_os = "linux")]
fn a_forked_child_follows_when_it_washes() {
    crate::process::in_own_process(|| {
        let host = Host::container(1000);
        let mut pool = Some(host.builder().background_washer(true).build().unwrap());
        crate::process::in_forked_child(|| {
            host.write("sys/fs/cgroup/memory.max", (400 * MIB).to_string());
            assert_eq!(host.budget_after(&pool.take().unwrap(), 0), 200);
        });
        wait_until(|| pool.as_ref().unwrap().budget() == 200 * MIB);
    });
}
