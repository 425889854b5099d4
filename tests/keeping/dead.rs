//! Dead bytes go before live ones, and also when no room is needed.

use std::sync::mpsc;
use std::time::Duration;

use blockwash::{Cause, ManualClock, Pool, Quota};

use super::traffic::*;
use crate::workload::*;

const LIFE: Duration = Duration::from_secs(60);

fn clocked(budget: usize, has_thread: bool) -> (Pool, ManualClock) {
    let clock = ManualClock::new();
    (
        Pool::builder(budget).background_washer(has_thread).clock(clock.clone()).build().unwrap(),
        clock,
    )
}

#[test]
fn a_set_that_fills_nine_tenths_of_the_budget_survives_being_overwritten() {
    for (len, exponent) in [(224, 0.0), (224, 0.99), (4 * KIB, 0.0)] {
        for pool in without_and_with_thread(32 * MIB) {
            let (cache, keys) =
                (rows(&pool, "acme", UNLIMITED), (32 * MIB / 10 * 9 / (len + OVERHEAD)) as u64);
            let mut key = zipf(keys, exponent);
            for key in (0..keys).chain((0..keys).map(|_| key())) {
                cache.insert(&key, &ZEROS[..len]).unwrap();
            }
            assert!(kept(&cache, 0..keys) as u64 >= keys / 100 * 99, "{}", pool.stats());
        }
    }
}

#[test]
fn a_small_set_under_churn_does_not_grow_to_the_budget() {
    for pool in without_and_with_thread(256 * MIB) {
        let (cache, mut key) = (rows(&pool, "acme", UNLIMITED), zipf(1000, 0.5));
        for step in 0..100_000 {
            // Entries that stay are spread among the others, so that no block dies whole.
            let key = if step % 200 == 0 { 1000 + step } else { key() };
            cache.insert(&key, &ZEROS[..KIB]).unwrap();
        }
        wait_until(|| cache.tenant().stats().bytes() < 12 * MIB);
        assert_eq!(cache.stats().evictions(), 0);
    }
}

#[test]
fn another_tenants_expired_entries_go_before_live_ones_even_within_its_minimum() {
    for has_thread in [false, true] {
        let (pool, clock) = clocked(8 * MIB, has_thread);
        let first = pool.add_tenant("first", Quota::new(6 * MIB, usize::MAX)).unwrap();
        let expiring: Rows = first.cache_builder("rows").time_to_live(LIFE).create().unwrap();
        read_through(&expiring, (0..6000).cycle().take(30_000), KIB);
        clock.advance(LIFE);
        let lasting = rows(&pool, "second", UNLIMITED);
        fill(&lasting, 0..6000, KIB);
        assert_eq!(kept(&lasting, 0..6000), 6000);
        pool.validate();
    }
}

#[test]
fn expired_entries_leave_an_idle_cache_and_spare_their_neighbours() {
    for has_thread in [false, true] {
        let ((pool, clock), (sender, heard)) = (clocked(16 * MIB, has_thread), mpsc::channel());
        let lasting = rows(&pool, "acme", UNLIMITED);
        let [soon, later] = [1, 100].map(|lives| {
            let (builder, sender) =
                (lasting.tenant().cache_builder(&lives.to_string()), sender.clone());
            let listener = move |_: &u64, _: &[u8], cause| sender.send((lives, cause)).unwrap();
            builder.time_to_live(lives * LIFE).on_evict(listener).create().unwrap()
        });
        for key in 0..4000 {
            clock.advance(LIFE / 8000);
            [&soon, &later].iter().for_each(|cache| fill(cache, key..key + 1, KIB));
            fill(&lasting, key..key + 1, 8);
        }
        for (lives, cache) in [(1, &soon), (100, &later)] {
            clock.advance(lives * LIFE);
            if !has_thread {
                pool.wash();
            }
            let wait = |_| heard.recv_timeout(LIFE).unwrap();
            assert!((0..4000).map(wait).all(|call| call == (lives, Cause::Expired)));
            wait_until(|| cache.stats().entries() == 0);
        }
        wait_until(|| lasting.tenant().stats().bytes() < MIB);
        assert_eq!(kept(&lasting, 0..4000), 4000);
        pool.validate();
    }
}

#[test]
fn the_thread_wakes_for_a_deadline_on_the_default_clock() {
    let tenant = Pool::new(8 * MIB).unwrap().add_tenant("acme", UNLIMITED).unwrap();
    let [far, near]: [Rows; 2] = [LIFE * 100, Duration::from_millis(1)].map(|life| {
        tenant.cache_builder(&format!("{life:?}")).time_to_live(life).create().unwrap()
    });
    [&far, &near].iter().for_each(|cache| fill(cache, 0..10, 100));
    wait_until(|| near.stats().entries() == 0);
    assert_eq!(far.stats().entries(), 10);
}
