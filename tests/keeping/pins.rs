//! Reads that overlap keep every block pinned at every instant, and yet defeat no limit.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use blockwash::{Pool, Quota, Ref};

use super::traffic::*;
use crate::workload::*;

const KEYS: u64 = 3600;

fn borrower(pool: &Pool) -> Rows {
    let cache = rows(pool, "borrower", UNLIMITED);
    fill(&cache, 0..KEYS, 4000);
    cache
}

/// Several values from every block.
fn batch(cache: &Rows) -> Vec<Ref<'_, [u8]>> {
    (0..KEYS).step_by(7).filter_map(|key| cache.get(&key)).collect()
}

#[test]
fn a_minimum_comes_back_although_each_insert_finds_every_block_pinned() {
    for pool in without_and_with_thread(16 * MIB) {
        let (lent, owner) = (borrower(&pool), rows(&pool, "owner", Quota::new(8 * MIB, 16 * MIB)));
        let mut held = batch(&lent);
        for key in 0..1700 {
            drop(std::mem::replace(&mut held, batch(&lent)));
            owner.insert(&key, &ZEROS[..4000]).unwrap();
        }
        assert_eq!(kept(&owner, 0..1700), 1700);
    }
}

#[test]
fn a_lower_budget_and_a_lower_quota_take_effect_once_the_pins_of_their_moment_have_gone() {
    let cuts: [fn(&Rows); 2] = [
        |cache| cache.tenant().pool().set_budget(6 * MIB).unwrap(),
        |cache| cache.tenant().set_quota(Quota::new(0, 6 * MIB)).unwrap(),
    ];
    for cut in cuts {
        for pool in without_and_with_thread(16 * MIB) {
            let cache = borrower(&pool);
            let mut held = batch(&cache);
            cut(&cache);
            for _ in 0..3 {
                drop(std::mem::replace(&mut held, batch(&cache)));
                pool.wash();
            }
            assert!(cache.tenant().stats().bytes() <= 6 * MIB, "{}", pool.stats());
            assert!(held.len() > 100, "{}", pool.stats());
        }
    }
}

#[test]
fn large_values_get_their_minimum_back_from_threads_that_read_without_a_pause() {
    let (pool, stop) = (Pool::new(16 * MIB).unwrap(), AtomicBool::new(false));
    let (lent, owner) = (borrower(&pool), rows(&pool, "owner", Quota::new(8 * MIB, 16 * MIB)));
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let mut held = batch(&lent);
            while !stop.load(Relaxed) {
                drop(std::mem::replace(&mut held, batch(&lent)));
            }
        });
        // A reader that the system keeps off its core for long is a long pin, so try again.
        (0..20).for_each(|key| wait_until(|| owner.insert(&key, &ZEROS[..300 * KIB]).is_ok()));
        stop.store(true, Relaxed);
    });
    assert_eq!(kept(&owner, 0..20), 20);
}
