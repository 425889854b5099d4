//! When and where values are dropped, and user code that misbehaves.

use std::hash::{Hash, Hasher};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex, mpsc};
use std::time::Duration;

use blockwash::{Cause, ObjectCache, Quota};

use super::rig::{MIB, Thing, both_ways, flood, tenant, things};

struct OnDrop(Box<dyn Fn() + Send + Sync>);

impl Drop for OnDrop {
    fn drop(&mut self) {
        self.0();
    }
}

fn on_drop(work: impl Fn() + Send + Sync + 'static) -> OnDrop {
    OnDrop(Box::new(work))
}

#[test]
fn a_rare_removal_or_overwrite_drops_the_value_before_it_returns() {
    both_ways(16 * MIB, |_, things, census| {
        things.insert(1, census.thing(1, 100)).unwrap();
        things.insert(1, census.thing(2, 100)).unwrap();
        assert_eq!(census.alive(), 1);
        assert!(things.remove(&1) && !things.remove(&1));
        assert_eq!(census.alive(), 0);
    });
}

#[test]
fn every_way_out_of_the_cache_drops_the_value_and_refunds_its_weight() {
    both_ways(64 * MIB, |tenant, things, census| {
        let expect = |alive| {
            tenant.pool().wash();
            assert_eq!((census.alive(), things.stats().entries()), (alive, alive));
        };
        let fill = || {
            (0..5000).for_each(|id| {
                things.entry(&id).group(id % 100).insert(census.thing(id, 999)).unwrap()
            });
        };
        fill();
        things.drop_group(7);
        expect(4950);
        fill();
        expect(5000);
        (0..1000).for_each(|id| assert!(things.remove(&id)));
        expect(4000);
        things.clear();
        expect(0);
        fill();
        tenant.remove_cache("things");
        expect(0);
        assert!(tenant.stats().bytes() < 8 << 10, "{}", tenant.stats().bytes());
    });
}

#[test]
fn the_background_thread_drops_what_no_later_call_would() {
    let cache = tenant(16 * MIB, true).object_cache::<u64, OnDrop>("c", |_, _| 10).unwrap();
    let (dropped, drops) = mpsc::channel();
    for id in 0..1000 {
        let dropped = dropped.clone();
        cache.insert(id, on_drop(move || dropped.send(id).unwrap())).unwrap();
    }
    let borrowed = cache.get(&0).unwrap();
    (0..500).for_each(|id| assert!(cache.remove(&id)));
    cache.clear();
    let next = || drops.recv_timeout(Duration::from_secs(30)).unwrap();
    assert!((1..1000).all(|_| next() != 0));
    drop(borrowed);
    assert_eq!(next(), 0);
}

#[test]
fn a_borrowed_value_keeps_only_itself_alive_however_many_are_borrowed() {
    both_ways(16 * MIB, |tenant, things, census| {
        (0..100).for_each(|id| things.insert(id, census.thing(id, 100)).unwrap());
        let borrowed: Vec<_> = (0..30).map(|id| things.get(&id).unwrap()).collect();
        things.clear();
        tenant.pool().wash();
        assert_eq!(census.alive(), 30);
        assert!(borrowed.iter().map(|thing| thing.id).eq(0..30));
        drop(borrowed);
        tenant.pool().wash();
        assert_eq!(census.alive(), 0);
    });
}

#[test]
fn a_listener_sees_each_object_once_with_its_cause() {
    both_ways(8 * MIB, |tenant, _, census| {
        let heard = Arc::new(Mutex::new(Vec::new()));
        let ears = Arc::clone(&heard);
        let cache = (tenant.object_cache_builder("heard", |_, thing: &Thing| thing.weight))
            .on_evict(move |&key: &u64, thing, cause| {
                ears.lock().unwrap().push((key, thing.id, cause))
            })
            .create()
            .unwrap();
        cache.insert(1, census.thing(10, 100)).unwrap();
        cache.insert(1, census.thing(11, 100)).unwrap();
        cache.remove(&1);
        assert_eq!(*heard.lock().unwrap(), [(1, 10, Cause::Replaced), (1, 11, Cause::Removed)]);
        (100..10_000).for_each(|id| cache.insert(id, census.thing(id, 4000)).unwrap());
        assert!(census.peak() <= 8 * MIB);
        cache.clear();
        tenant.pool().wash();
        let mut ids: Vec<_> = heard.lock().unwrap()[2..].iter().map(|it| it.1).collect();
        ids.sort_unstable();
        assert!(ids.into_iter().eq(100..10_000));
    });
}

#[test]
fn destructors_that_panic_are_each_run_once_and_free_their_room() {
    both_ways(8 * MIB, |tenant, _, _| {
        let cache = tenant.object_cache::<u64, OnDrop>("c", |_, _| 100_000).unwrap();
        let drops = Arc::new(AtomicUsize::new(0));
        for id in 0..300 {
            let drops = Arc::clone(&drops);
            let explode = move || {
                drops.fetch_add(1, Relaxed);
                std::panic::resume_unwind(Box::new("in a destructor"));
            };
            cache.insert(id % 200, on_drop(explode)).unwrap();
        }
        tenant.remove_cache("c");
        tenant.pool().wash();
        assert_eq!(drops.load(Relaxed), 300);
    });
}

#[test]
fn destructors_may_use_the_cache_also_in_long_chains() {
    both_ways(8 * MIB, |tenant, things, census| {
        let chain = tenant.object_cache::<u64, OnDrop>("chain", |_, _| 0).unwrap();
        for id in 0..10_000 {
            let (cache, things, census) = (chain.clone(), things.clone(), Arc::clone(census));
            let pull = move || {
                cache.remove(&(id + 1));
                let _ = things.insert(id, census.thing(id, 4000));
                things.get(&id);
            };
            chain.insert(id, on_drop(pull)).unwrap();
        }
        chain.remove(&0);
        while chain.stats().entries() > 0 {
            tenant.pool().wash();
        }
        tenant.pool().wash();
        assert!(things.stats().inserts() > 5000);
    });
}

#[test]
fn a_stuck_destructor_holds_up_no_other_tenant() {
    let stuck = tenant(16 * MIB, true);
    let cache = stuck.object_cache::<u64, OnDrop>("c", |_, _| 4000).unwrap();
    let gate = Arc::new(Mutex::new(()));
    let closed = gate.lock().unwrap();
    for id in 0..1000 {
        let gate = Arc::clone(&gate);
        cache.insert(id, on_drop(move || drop(gate.lock()))).unwrap();
    }
    let other = stuck.pool().add_tenant("other", Quota::new(0, Quota::NO_MAX)).unwrap();
    cache.clear();
    flood(&things(&other), &Arc::default());
    drop(closed);
    assert!(other.stats().bytes() > 8 * MIB);
}

#[test]
fn a_panic_in_hash_eq_or_the_weigher_changes_nothing() {
    static FAULTS: [AtomicBool; 3] = [const { AtomicBool::new(false) }; 3];
    fn trip(fault: usize) {
        if FAULTS[fault].load(Relaxed) {
            std::panic::resume_unwind(Box::new("in a key"));
        }
    }
    #[derive(Clone)]
    struct Key;
    impl Hash for Key {
        fn hash<H: Hasher>(&self, _: &mut H) {
            trip(0);
        }
    }
    impl PartialEq for Key {
        fn eq(&self, _: &Self) -> bool {
            trip(1);
            true
        }
    }
    impl Eq for Key {}

    both_ways(8 * MIB, |tenant, _, census| {
        let cache: ObjectCache<Key, Thing> =
            tenant.object_cache("c", |_, _| (trip(2), 100).1).unwrap();
        cache.insert(Key, census.thing(1, 0)).unwrap();
        for (number, fault) in FAULTS.iter().enumerate() {
            let fails = |call: &dyn Fn()| catch_unwind(AssertUnwindSafe(call)).is_err();
            fault.store(true, Relaxed);
            assert!(fails(&|| drop(cache.insert(Key, census.thing(2, 0)))));
            assert!(fails(&|| drop(cache.entry(&Key).compute(|_| Some(census.thing(2, 0))))));
            assert!(
                number == 2
                    || fails(&|| drop(cache.get(&Key))) && fails(&|| _ = cache.remove(&Key))
            );
            fault.store(false, Relaxed);
            assert_eq!((cache.get(&Key).unwrap().id, census.alive()), (1, 1));
        }
    });
}
