//! Eviction listeners, well-behaved and otherwise.

use std::panic::resume_unwind;
use std::sync::mpsc::{Receiver, channel};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

use blockwash::{Cause, ManualClock, Pool, Quota, Tenant};

use crate::workload::*;

const LIFE: Duration = Duration::from_secs(10);

fn listened_to(tenant: &Tenant) -> (Rows, Receiver<(u64, Vec<u8>, Cause)>) {
    let (sender, heard) = channel();
    let listener =
        move |key: &u64, value: &[u8], cause| _ = sender.send((*key, value.to_vec(), cause));
    (tenant.cache_builder("rows").time_to_live(LIFE).on_evict(listener).create().unwrap(), heard)
}

#[test]
fn a_listener_is_given_the_entry_and_the_cause_once() {
    type Event = fn(&Rows, &ManualClock);
    let events: [(Event, Cause); 9] = [
        (|cache, _| wash_out(cache.tenant()), Cause::Washed),
        (|_, clock| clock.advance(LIFE), Cause::Expired),
        (|cache, _| cache.insert(&1, b"").unwrap(), Cause::Replaced),
        (|cache, _| _ = cache.remove(&1), Cause::Removed),
        (|cache, _| _ = cache.entry(&1).reserve(usize::MAX), Cause::Removed),
        (|cache, _| cache.drop_group(7), Cause::Dropped),
        (|cache, _| cache.clear(), Cause::Dropped),
        (|cache, _| _ = cache.tenant().remove_cache("rows"), Cause::Dropped),
        (|cache, _| _ = cache.tenant().pool().remove_tenant("acme"), Cause::Dropped),
    ];
    for (event, cause) in events {
        let clock = ManualClock::new();
        let pool = Pool::builder(4 * MIB).background_washer(false).clock(clock.clone());
        let pool = pool.build().unwrap();
        let (cache, heard) = listened_to(&pool.add_tenant("acme", UNLIMITED).unwrap());
        cache.entry(&1).group(7).insert(b"rows").unwrap();
        event(&cache, &clock);
        match cache.tenant().typed_cache("flood") {
            Ok(flooded) => flood(&flooded, 12 * MIB),
            Err(_) => pool.wash(),
        }
        let heard: Vec<_> = heard.try_iter().filter(|(_, value, _)| !value.is_empty()).collect();
        assert_eq!(heard, [(1, b"rows".to_vec(), cause)]);
    }
}

#[test]
fn a_cleared_entry_is_reported_as_dropped_even_if_a_late_reservation_replaces_it() {
    let (cache, heard) = listened_to(&lone_tenant(4 * MIB));
    cache.insert(&1, b"rows").unwrap();
    let late = cache.entry(&1).reserve(1).unwrap();
    cache.clear();
    late.publish().unwrap();
    assert_eq!(heard.try_recv(), Ok((1, b"rows".to_vec(), Cause::Dropped)));
}

#[test]
fn a_panicking_listener_stops_neither_writers_nor_the_washer() {
    let pool = Pool::new(4 * MIB).unwrap();
    let tenant = pool.add_tenant("acme", UNLIMITED).unwrap();
    let panics = |_: &u64, _: &[u8], _| resume_unwind(Box::new("without the noise of a message"));
    let cache = tenant.cache_builder("rows").on_evict(panics).create().unwrap();
    for round in 1..=3 {
        fill(&cache, 0..1, 300 * KIB);
        fill(&cache, 0..29, 300 * KIB);
        cache.clear();
        // Only the thread can report what is left.
        wait_until(|| cache.stats().listener_panics() == round * 30);
    }
    assert_eq!(cache.stats().refusals(), 0);
    pool.validate();
}

#[test]
fn a_listener_may_use_the_whole_api_of_its_own_pool() {
    for pool in without_and_with_thread(4 * MIB) {
        let tenant = pool.add_tenant("acme", Quota::new(0, 2 * MIB)).unwrap();
        let (own, (sender, heard)) = (tenant.clone(), channel());
        let listener = move |&key: &u64, value: &[u8], _| {
            // The tenant is removed in the end, and room is not promised to a listener.
            let Ok(cache) = own.typed_cache::<u64, [u8]>("rows") else { return };
            _ = (cache.get(&key), cache.remove(&(key + 1)), own.pool().stats(), own.charge(KIB));
            _ = own.typed_cache("second tier").and_then(|tier: Rows| tier.insert(&key, value));
            _ = own.set_quota(Quota::new(0, 2 * MIB - key as usize % 2 * 100 * KIB));
            _ = (own.pool().add_tenant("brief", UNLIMITED), own.pool().remove_tenant("brief"));
            cache.drop_group(key);
            own.pool().wash();
            _ = sender.send(key);
        };
        let cache = tenant.cache_builder("rows").on_evict(listener).create().unwrap();
        fill(&cache, 0..1000, 8 * KIB);
        assert!(heard.iter().take(500).count() == 500);
        assert_eq!(cache.stats().listener_panics(), 0);
        pool.remove_tenant("acme");
        pool.wash();
        pool.validate();
    }
}

#[test]
fn a_listener_that_puts_every_washed_entry_back_does_not_recurse_or_loop_without_end() {
    let tenant = threadless(4 * MIB).add_tenant("acme", Quota::new(0, 512 * KIB)).unwrap();
    let own = tenant.clone();
    let put_back = move |key: &u64, value: &[u8], cause| {
        if cause == Cause::Washed {
            _ = own.typed_cache("rows").and_then(|cache: Rows| cache.insert(key, value));
        }
    };
    let cache: Rows = tenant.cache_builder("rows").on_evict(put_back).create().unwrap();
    for key in 0..1000 {
        _ = cache.insert(&key, &value(key, KIB));
    }
    assert!(cache.iter().all(|(key, found)| *found == *value(*key, KIB)));
    assert!(tenant.stats().bytes() <= 512 * KIB && cache.stats().evictions() > 0);
    tenant.pool().remove_tenant("acme");
    tenant.pool().wash();
}

#[test]
fn a_listener_stuck_on_the_washers_thread_stops_no_reader_or_writer() {
    let pool = Pool::new(4 * MIB).unwrap();
    let (other, tenant) =
        (rows(&pool, "other", UNLIMITED), pool.add_tenant("acme", UNLIMITED).unwrap());
    let (gate, (sender, entered)) = (Arc::new(Mutex::new(())), channel());
    let closed = gate.lock().unwrap();
    let stuck = {
        let gate = Arc::clone(&gate);
        move |_: &u64, _: &[u8], _| drop((sender.send(()), gate.lock()))
    };
    let cache = tenant.cache_builder("rows").on_evict(stuck).create().unwrap();
    fill(&cache, 0..1, 300 * KIB);
    cache.clear();
    entered.recv().unwrap();
    flood(&other, 12 * MIB);
    read_through(&other, 0..100, KIB);
    assert_eq!(read_through(&other, 0..100, KIB), 1.0);
    assert_eq!(other.stats().refusals(), 0);
    drop(closed);
}

#[test]
fn a_listener_may_own_things_whose_drop_uses_the_pool() {
    struct Owned(Tenant, std::sync::mpsc::Sender<()>);
    impl Drop for Owned {
        fn drop(&mut self) {
            drop((self.0.pool().stats(), self.0.cache("other"), self.0.charge(KIB)));
            self.1.send(()).unwrap();
        }
    }
    for pool in without_and_with_thread(4 * MIB) {
        let (tenant, (sender, dropped)) = (pool.add_tenant("acme", UNLIMITED).unwrap(), channel());
        let create = || {
            let owned = Owned(tenant.clone(), sender.clone());
            let builder = tenant.cache_builder::<u64, [u8]>("rows");
            builder.on_evict(move |_, _, _| _ = &owned).create()
        };
        let cache = create().unwrap();
        create().unwrap_err();
        dropped.try_recv().unwrap();
        (0..100).for_each(|key| cache.entry(&key).group(key % 3).insert(&[0; KIB]).unwrap());
        drop(cache);
        tenant.remove_cache("rows");
        flood(&tenant.typed_cache("flood").unwrap(), 12 * MIB);
        dropped.recv_timeout(Duration::from_secs(60)).unwrap();
    }
}

#[test]
fn a_listener_may_drop_the_last_handle_on_its_pool_on_the_washers_thread() {
    let pool = Pool::new(4 * MIB).unwrap();
    let (last, (sender, done)) = (Arc::new(Mutex::new(Some(pool.clone()))), channel());
    let (slot, not_yet) = (Arc::clone(&last), last.lock().unwrap());
    let listener = move |_: &u64, _: &[u8], _| {
        drop(slot.lock().unwrap().take());
        sender.send(thread::current().id()).unwrap();
    };
    let tenant = pool.add_tenant("acme", UNLIMITED).unwrap();
    let cache = tenant.cache_builder("rows").on_evict(listener).create().unwrap();
    fill(&cache, 0..1, 300 * KIB);
    cache.clear();
    drop((cache, tenant, pool));
    drop(not_yet);
    assert_ne!(done.recv().unwrap(), thread::current().id());
    // The listener goes with the pool.
    assert!(done.recv().is_err());
}

#[test]
fn a_listener_can_ask_for_the_key_whose_load_is_washing() {
    let tenant = lone_tenant(16 * MIB);
    let meta: Rows = tenant.typed_cache("meta").unwrap();
    let (armed, own_loads) = (Arc::new(Mutex::new(None::<Rows>)), Arc::new(Mutex::new(0)));
    let (seen, loads) = (Arc::clone(&armed), Arc::clone(&own_loads));
    let listener = move |_: &u64, _: &[u8], _| {
        if let Some(meta) = seen.lock().unwrap().take() {
            *loads.lock().unwrap() += meta.get_or_load(&1, || Ok::<_, ()>(vec![1])).unwrap().len();
        }
    };
    fill(&tenant.cache_builder("pages").on_evict(listener).create().unwrap(), 0..8000, 4 * KIB);

    *armed.lock().unwrap() = Some(meta.clone());
    assert_eq!(meta.get_or_load(&1, || Ok::<_, ()>(vec![0; 4 * MIB])).unwrap().len(), 4 * MIB);
    assert_eq!(*own_loads.lock().unwrap(), 1);
}

#[test]
fn a_panic_whose_payload_panics_on_drop_is_contained() {
    struct Bomb;
    impl Drop for Bomb {
        fn drop(&mut self) {
            resume_unwind(Box::new(()));
        }
    }
    let tenant = lone_tenant(4 * MIB);
    let listener = |_: &u64, _: &[u8], _| resume_unwind(Box::new(Bomb));
    let cache = tenant.cache_builder("pages").on_evict(listener).create().unwrap();
    fill(&cache, 0..100, 64 * KIB);
    assert!(cache.stats().listener_panics() > 0);
    tenant.pool().validate();
}

#[test]
fn cleared_entries_in_a_block_that_is_still_open_are_reported_by_the_next_wash() {
    let (tenant, (causes, seen)) = (lone_tenant(4 * MIB), channel());
    let listener = move |_: &u64, _: &[u8], cause| causes.send(cause).unwrap();
    let cache = tenant.cache_builder("pages").on_evict(listener).create().unwrap();
    fill(&cache, 0..10, 8);
    cache.clear();
    tenant.pool().wash();
    assert_eq!(seen.try_iter().collect::<Vec<_>>(), [Cause::Dropped; 10]);
}
