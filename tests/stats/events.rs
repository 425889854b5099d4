//! The `tracing` feature.

use std::panic::resume_unwind;

use blockwash::Quota;

use crate::subscriber::Events;
use crate::workload::*;

#[test]
fn rare_things_are_events_with_names_as_text_and_ordinary_traffic_is_silent() {
    let pool = threadless(4 * MIB);
    let same_pool = pool.clone();
    // This would never return if an event were sent under one of the pool's locks.
    let events = Events::of_this_thread(move || drop(same_pool.stats()));

    let cache = rows(&pool, "007", UNLIMITED);
    events.expect(&["INFO", "added", r#"tenant="007""#]);
    read_through(&cache, (0..10_000).flat_map(|key| [key, key]), KIB);
    cache.tenant().set_quota(Quota::new(0, 2_000_000)).unwrap();
    events.expect(&["quota", r#"tenant="007""#, "max=2000000"]);
    pool.set_budget(5_000_000).unwrap();
    events.expect(&["budget=5000000"]);

    let panics = |_: &u64, _: &[u8], _| resume_unwind(Box::new(()));
    let broken = cache.tenant().cache_builder("1e3").on_evict(panics).create().unwrap();
    fill(&broken, 0..1, 10);
    broken.remove(&0);
    events.expect(&["ERROR", "panicked", r#"cache="1e3""#]);
    pool.remove_tenant("007");
    events.expect(&["removed", r#"tenant="007""#]);
}
