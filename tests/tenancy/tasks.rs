//! Async calls, which run no code of evicted entries on their executor's thread.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex, mpsc};
use std::task::{Context, Waker};
use std::thread::{self, ThreadId};
use std::time::Duration;

use blockwash::{Error, ManualClock, Pool, Quota};
use futures::executor::block_on;

use crate::workload::*;

/// Counts calls on the thread that made it, and on others.
struct Calls(ThreadId, [AtomicUsize; 2]);

impl Calls {
    fn new() -> Arc<Self> {
        Arc::new(Self(thread::current().id(), Default::default()))
    }

    fn count(&self) {
        self.1[usize::from(thread::current().id() != self.0)].fetch_add(1, Relaxed);
    }

    #[track_caller]
    fn assert_all_elsewhere(&self) {
        let [here, elsewhere] = self.1.each_ref().map(|it| it.load(Relaxed));
        assert!(here == 0 && elsewhere > 1000, "{here} here, and {elsewhere} elsewhere");
    }
}

#[test]
fn async_writes_leave_listeners_to_the_pools_threads_and_are_all_cached() {
    let (pool, calls) = (Pool::new(16 * MIB).unwrap(), Calls::new());
    let (tenant, heard) = (pool.add_tenant("acme", Quota::new(0, 2 * MIB)).unwrap(), calls.clone());
    let rows: Rows =
        tenant.cache_builder("rows").on_evict(move |_, _, _| heard.count()).create().unwrap();
    block_on(async {
        for key in 0..4000 {
            let (entry, bytes) = (rows.entry(&key), &value(key, 4000)[..]);
            match key % 4 {
                0 => entry.insert_async(bytes).await.unwrap(),
                1 => drop(entry.get_or_insert_with_async(async { bytes }).await),
                2 => drop(entry.get_or_fill_async(4000, async |_| Ok::<_, ()>(())).await.unwrap()),
                _ => drop(tenant.charge_async(20_000).await.unwrap()),
            }
        }
    });
    calls.assert_all_elsewhere();
    assert_eq!((rows.stats().inserts(), rows.stats().refusals()), (3000, 0));
}

#[test]
fn async_writes_leave_destructors_to_the_pools_threads() {
    struct Thing(Arc<Calls>);
    impl Drop for Thing {
        fn drop(&mut self) {
            self.0.count();
        }
    }
    let (pool, calls) = (Pool::new(16 * MIB).unwrap(), Calls::new());
    let tenant = pool.add_tenant("acme", Quota::new(0, 2 * MIB)).unwrap();
    let things = tenant.object_cache::<u64, Thing>("things", |_, _| 4000).unwrap();
    block_on(async {
        for key in 0..2000 {
            things.insert_async(key % 1500, Thing(calls.clone())).await.unwrap();
            things
                .entry(&(key + 2000))
                .get_or_insert_with_async(async { Thing(calls.clone()) })
                .await;
        }
    });
    calls.assert_all_elsewhere();
}

#[test]
fn behind_its_own_stuck_listener_a_task_is_pending_and_a_write_that_cannot_wait_is_refused() {
    let tenant = Pool::new(16 * MIB).unwrap().add_tenant("acme", Quota::new(0, MIB)).unwrap();
    let (release, released) = mpsc::channel::<()>();
    let released = Mutex::new(released);
    let listener = move |_: &_, _: &_, _| _ = released.lock().unwrap().recv();
    let rows: Rows = tenant.cache_builder("rows").on_evict(listener).create().unwrap();
    let (release, bytes) = (release, [0; 4000]);
    let refusal = (0..1000).find_map(|key| rows.entry(&key).without_waiting().insert(&bytes).err());
    assert!(matches!(refusal, Some(Error::NoRoom { .. })));

    let large = vec![0; 100 * KIB];
    let mut insert = std::pin::pin!(rows.entry(&1000).insert_async(&large));
    assert!(insert.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_pending());
    drop(release);
    block_on(insert).unwrap();
    assert_eq!((rows.contains(&1000), rows.stats().refusals()), (true, 1));
}

#[test]
fn a_listener_hears_of_an_expired_entry_before_its_loader_runs() {
    let clock = Arc::new(ManualClock::new());
    let pool = Pool::builder(16 * MIB).clock(Arc::clone(&clock)).build().unwrap();
    let (tenant, heard) =
        (pool.add_tenant("acme", UNLIMITED).unwrap(), Arc::new(AtomicUsize::new(0)));
    let counted = Arc::clone(&heard);
    let builder = tenant.cache_builder::<u8, usize>("files").time_to_live(Duration::from_secs(1));
    let files =
        builder.on_evict(move |_, _, _| _ = counted.fetch_add(1, Relaxed)).create().unwrap();
    for round in 0..200 {
        let loaded = match round % 2 {
            0 => files.get_or_insert_with(&0, || heard.load(Relaxed)),
            _ => block_on(files.entry(&0).get_or_insert_with_async(async { heard.load(Relaxed) })),
        };
        assert_eq!(*loaded, round);
        clock.advance(Duration::from_secs(1));
    }
}

#[test]
fn a_task_that_is_not_polled_again_keeps_no_room() {
    let (pool, (gate, gated)) = (Pool::new(32 * MIB).unwrap(), mpsc::channel::<()>());
    let owed = rows(&pool, "owed", Quota::new(24 * MIB, 32 * MIB));
    let (tenant, gated) = (pool.add_tenant("stalled", UNLIMITED).unwrap(), Mutex::new(gated));
    let listener = move |_: &u64, _: &[u8], _| _ = gated.lock().unwrap().recv();
    let rows: Rows = tenant.cache_builder("rows").on_evict(listener).create().unwrap();
    fill(&rows, 0..6500, 4000);
    let mut charge = Box::pin(tenant.charge_async(7 * MIB));
    assert!(charge.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_pending());
    drop(gate);
    // It returns once no request has credit.
    pool.validate();
    drop(charge);
    fill(&owed, 0..5500, 4000);
    assert_eq!(kept(&owed, 0..5500), 5500);
}

#[test]
fn a_task_waits_for_room_that_others_have_set_on_its_way() {
    struct Slow;
    impl Drop for Slow {
        fn drop(&mut self) {
            thread::yield_now();
        }
    }
    let pool = Pool::new(16 * MIB).unwrap();
    let owed = rows(&pool, "owed", Quota::new(12 * MIB, 16 * MIB));
    let neighbour = pool.add_tenant("neighbour", UNLIMITED).unwrap();
    let objects = neighbour.object_cache::<u64, Slow>("objects", |_, _| 16_000).unwrap();
    (0..2000).for_each(|key| objects.insert(key, Slow).unwrap());
    for key in 0..2500 {
        block_on(owed.entry(&key).insert_async(&value(key, 4000))).unwrap();
    }
    assert_eq!(kept(&owed, 0..2500), 2500);
}
