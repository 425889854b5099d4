//! Values and listeners that refer to their own caches.

use std::sync::{Arc, OnceLock};

use blockwash::{WeakCache, WeakObjectCache};

use crate::workload::*;

#[test]
fn values_and_listeners_with_weak_handles_end_with_their_pool() {
    struct Node(WeakObjectCache<u64, Node>, Arc<()>);
    impl Drop for Node {
        fn drop(&mut self) {
            self.0.upgrade().inspect(|nodes| _ = (nodes.contains(&0), &self.1));
        }
    }
    for pool in without_and_with_thread(8 * MIB) {
        let (tenant, alive) = (pool.add_tenant("acme", UNLIMITED).unwrap(), Arc::new(()));
        let nodes = tenant.object_cache("nodes", |_, _| KIB).unwrap();
        let node = || Node(nodes.downgrade(), Arc::clone(&alive));
        (0..20_000).for_each(|key| _ = nodes.insert(key, node()));

        let own = Arc::new(OnceLock::<WeakCache<u64>>::new());
        let known = Arc::clone(&own);
        let listener = move |key: &u64, _: &[u8], _| {
            known.get().and_then(WeakCache::upgrade).inspect(|rows| _ = rows.contains(key));
        };
        let rows: Rows = tenant.cache_builder("rows").on_evict(listener).create().unwrap();
        own.get_or_init(|| rows.downgrade());
        fill(&rows, 0..100, KIB);

        drop((rows, nodes, tenant, pool));
        // One of the pool's threads may have had the last handle.
        wait_until(|| Arc::strong_count(&alive) == 1 && Arc::strong_count(&own) == 1);
    }
}

#[test]
fn a_weak_handle_works_for_as_long_as_its_cache_is_in_its_tenant() {
    let tenant = lone_tenant(8 * MIB);
    let rows: Rows = tenant.typed_cache("rows").unwrap();
    fill(&rows, 0..1, KIB);
    let weak = { rows }.downgrade();
    let stale = weak.upgrade().unwrap();
    assert!(stale.contains(&0) && tenant.remove_cache("rows"));
    let _successor: Rows = tenant.typed_cache("rows").unwrap();
    assert!(weak.upgrade().is_none());

    let owned: Rows = tenant.cache_builder("owned").remove_on_drop().create().unwrap();
    let weak = owned.downgrade();
    let upgraded = weak.upgrade().unwrap();
    drop(owned);
    fill(&upgraded, 0..1, KIB);
    drop(upgraded);
    assert!(weak.upgrade().is_none() && !tenant.remove_cache("owned"));
}
