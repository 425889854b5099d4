//! A listener delays only its own tenant, and nests only so deep.

use std::cell::Cell;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex, mpsc};
use std::thread;

use blockwash::{Error, Pool, Quota};

use crate::workload::*;

#[test]
fn a_stuck_listener_holds_up_no_other_tenants_writers_or_listeners() {
    let (pool, gate) = (Pool::new(8 * MIB).unwrap(), Arc::new(Mutex::new(())));
    let (closed, (calls, heard)) = (gate.lock().unwrap(), mpsc::channel());
    let [stuck, prompt]: [Rows; 2] = [("stuck", Arc::clone(&gate)), ("prompt", Arc::default())]
        .map(|(name, gate)| {
            let (tenant, calls) = (pool.add_tenant(name, UNLIMITED).unwrap(), calls.clone());
            let listener = move |_: &u64, _: &[u8], _| drop((calls.send(name), gate.lock()));
            tenant.cache_builder("rows").on_evict(listener).create().unwrap()
        });
    fill(&stuck, 0..5000, KIB);
    let busy = rows(&pool, "busy", UNLIMITED);
    // Were this thread to call the listener, it would wait for itself.
    while stuck.stats().evictions() == 0 {
        crowd_out(&busy, MIB);
    }
    assert_eq!(heard.recv(), Ok("stuck"));
    crowd_out(&busy, 16 * MIB);
    assert!(pool.stats().bytes() <= 8 * MIB && stuck.tenant().stats().pinned_bytes() > 0);
    fill(&prompt, 0..1, 300 * KIB);
    prompt.clear();
    assert_eq!(heard.recv(), Ok("prompt"));

    drop(closed);
    stuck.clear();
    assert_eq!(heard.iter().take(4999).filter(|&name| name == "stuck").count(), 4999);
    pool.validate();
}

#[test]
fn a_tenants_wash_drops_its_objects_and_does_not_wait_for_a_stuck_neighbour() {
    let (pool, gate) = (Pool::new(8 * MIB).unwrap(), Arc::new(Mutex::new(())));
    let [stuck, own] = ["stuck", "own"].map(|name| pool.add_tenant(name, UNLIMITED).unwrap());
    let (closed, (calls, heard), waiting) = (gate.lock().unwrap(), mpsc::channel(), gate.clone());
    let listener = move |_: &u64, _: &[u8], _| drop((calls.send(()), waiting.lock()));
    let stuck: Rows = stuck.cache_builder("rows").on_evict(listener).create().unwrap();
    fill(&stuck, 0..1, 300 * KIB);
    stuck.clear();
    heard.recv().unwrap();

    let (things, thing) =
        (own.object_cache::<u64, Arc<()>>("things", |_, _| 100).unwrap(), Arc::new(()));
    (0..1000).for_each(|key| things.insert(key, thing.clone()).unwrap());
    things.clear();
    own.wash();
    assert_eq!(Arc::strong_count(&thing), 1);
    drop(closed);
}

#[test]
fn a_tenant_at_its_maximum_is_refused_although_anothers_listener_is_running() {
    let pool = threadless(16 * MIB);
    let full = rows(&pool, "full", Quota::new(0, MIB));
    let stored = |key| full.entry(&key).insert_and_get(&[0; 100 * KIB]).ok();
    let _held: Vec<_> = (0..).map_while(stored).collect();
    let (other, (sender, outcome)) = (full.clone(), mpsc::channel());
    let insert_elsewhere = move |_: &u64, _: &[u8], _| {
        let insert = || other.insert(&99, &[0; 100 * KIB]);
        sender.send(thread::scope(|scope| scope.spawn(insert).join().unwrap())).unwrap();
    };
    let tenant = pool.add_tenant("slow", UNLIMITED).unwrap();
    let slow = tenant.cache_builder("rows").on_evict(insert_elsewhere).create().unwrap();
    fill(&slow, 0..1, KIB);
    slow.clear();
    pool.wash();
    assert!(matches!(outcome.try_recv(), Ok(Err(Error::NoRoom { .. }))));
    pool.remove_tenant("slow");
    pool.wash();
}

#[test]
fn listeners_that_wash_or_remove_in_turn_nest_only_a_few_deep_and_miss_no_call() {
    thread_local!(static DEPTH: Cell<usize> = const { Cell::new(0) });
    type Act = fn(&Rows, u64);
    let acts: [(Act, Act, usize); 2] = [
        (|cache, _| cache.tenant().pool().wash(), |cache, _| cache.clear(), 20 * KIB),
        (|cache, key| _ = cache.remove(&(key + 1)), |cache, key| _ = cache.remove(&key), 8),
    ];
    for (act, begin, len) in acts {
        let (tenant, counts) = (lone_tenant(32 * MIB), Arc::<[AtomicUsize; 2]>::default());
        let (own, counted) = (tenant.clone(), Arc::clone(&counts));
        let listener = move |&key: &u64, found: &[u8], _| {
            counted[0].fetch_add(usize::from(*found == value(key, len)), Relaxed);
            counted[1].fetch_max(DEPTH.replace(DEPTH.get() + 1) + 1, Relaxed);
            own.typed_cache("rows").iter().for_each(|cache| act(cache, key));
            DEPTH.set(DEPTH.get() - 1);
        };
        let cache = tenant.cache_builder("rows").on_evict(listener).create().unwrap();
        fill(&cache, 0..1000, len);
        begin(&cache, 0);
        tenant.pool().wash();
        assert!(counts[0].load(Relaxed) == 1000 && (2..=5).contains(&counts[1].load(Relaxed)));
        tenant.pool().remove_tenant("acme");
        tenant.pool().wash();
    }
}
