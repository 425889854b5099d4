//! Priority multiplies reuse, and is no substitute for it.

use super::traffic::*;
use crate::workload::*;

#[test]
fn a_cache_that_is_never_hit_does_not_crowd_out_one_that_is_at_any_priority() {
    for priority in [10, 1000, u32::MAX] {
        for pool in without_and_with_thread(8 * MIB) {
            let rows = rows(&pool, "acme", UNLIMITED);
            let indexes: Rows =
                rows.tenant().cache_builder("indexes").priority(priority).create().unwrap();
            let (mut key, mut missed) = (zipf(5000, 0.0), 0);
            for step in 0..60_000 {
                missed += usize::from(misses(&rows, key(), KIB) && step >= 40_000);
                if step % 4 == 0 {
                    indexes.insert(&step, &ZEROS[..4 * KIB]).unwrap();
                }
            }
            assert!(missed < 1000, "{missed} of 20,000 at priority {priority}");
        }
    }
}

#[test]
fn a_tenant_gains_nothing_by_raising_the_priority_of_some_of_its_caches() {
    let bytes = |priority| {
        let pool = threadless(8 * MIB);
        let (plain, humble) = (rows(&pool, "plain", UNLIMITED), rows(&pool, "mixed", UNLIMITED));
        let proud: Rows =
            humble.tenant().cache_builder("proud").priority(priority).create().unwrap();
        let mut key = zipf(20_000, 0.7);
        for cache in [&plain, &proud, &plain, &humble].iter().cycle().take(150_000) {
            misses(cache, key(), KIB);
        }
        humble.tenant().stats().bytes()
    };
    let fair = bytes(1);
    for priority in [4, 1000, u32::MAX] {
        assert!(
            bytes(priority) <= fair + fair / 10,
            "{} against {fair} at {priority}",
            bytes(priority)
        );
    }
}
