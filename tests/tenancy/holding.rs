//! What a tenant holds is its own problem.

use std::hash::{Hash, Hasher};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Barrier, Mutex, mpsc};
use std::thread;

use blockwash::{Error, Pool, Quota, Refused};

use crate::workload::*;

#[test]
fn handles_on_objects_move_outside_the_budget_for_a_neighbours_minimum() {
    for pool in without_and_with_thread(32 * MIB) {
        let owed = rows(&pool, "owed", Quota::new(16 * MIB, 32 * MIB));
        let holder = pool.add_tenant("holder", UNLIMITED).unwrap();
        let objects = holder.object_cache::<u64, ()>("objects", |_, _| 64_000).unwrap();
        let held = Vec::from_iter((0..).map_while(|key| objects.insert_and_get(key, ()).ok()));
        assert!(held.len() > 480);

        fill(&owed, 0..3600, 4000);
        assert_eq!(kept(&owed, 0..3600), 3600);
        let stats = holder.stats();
        assert!(stats.outside_bytes() > 12 * MIB && pool.stats().bytes() <= 32 * MIB);
        assert!(stats.bytes() + stats.outside_bytes() >= held.len() * 64_000);
        assert!(matches!(objects.insert(1 << 40, ()), Err(Error::NoRoom { .. })));

        drop(held);
        (0..1000).for_each(|key| objects.insert(key + (1 << 40), ()).unwrap());
        assert_eq!((holder.stats().outside_bytes(), kept(&owed, 0..3600)), (0, 3600));
        pool.validate();
    }
}

#[test]
fn copies_and_refused_objects_count_as_outside_until_they_are_dropped() {
    let tenant = threadless(16 * MIB).add_tenant("acme", Quota::new(0, 2 * MIB)).unwrap();
    let rows: Rows = tenant.typed_cache("rows").unwrap();
    let objects = tenant.object_cache::<u64, ()>("objects", |_, _| 3 * MIB).unwrap();
    fill(&rows, 0..400, 4000);
    let handles = Vec::from_iter((0..400).map(|key| rows.get(&key).unwrap().to_handle()));
    let copies = handles.iter().filter(|handle| handle.is_copy()).count();
    assert!(copies > 100 && tenant.stats().outside_bytes() == copies * 4000);
    drop(handles);

    let loaded = rows.get_or_insert_with(&400, || vec![0; 3 * MIB]);
    let refused = objects.insert_and_get(0, ()).unwrap_or_else(Refused::into_handle);
    assert!((6 * MIB..6 * MIB + KIB).contains(&tenant.stats().outside_bytes()));
    drop((loaded, refused));
    assert_eq!(tenant.stats().outside_bytes(), 0);
}

#[test]
fn the_only_busy_tenant_may_pin_half_of_what_no_minimum_covers() {
    let pool = threadless(64 * MIB);
    let quota = Quota::new(256 * KIB, Quota::NO_MAX);
    let all = Vec::from_iter((0..50).map(|it| rows(&pool, &it.to_string(), quota)));
    assert_eq!(all[0].tenant().pin_limit(), (64 * MIB - 49 * 256 * KIB) / 2);

    fill(&all[0], 0..5000, 4000);
    let held = Vec::from_iter((0..5000).map(|key| all[0].get(&key).unwrap().to_handle()));
    assert!(held.iter().all(|handle| !handle.is_copy()));
    assert!((MIB / 2..7 * MIB).contains(&all[1].tenant().pin_limit()));
}

/// RocksDB always holds one handle, on its collector of statistics.
#[test]
fn one_held_object_does_not_keep_a_small_tenant_from_replacing_the_others() {
    let pool = Pool::new(50 * 400 * KIB).unwrap();
    let open = |number: u32| {
        let tenant = pool.add_tenant(&number.to_string(), Quota::new(400 * KIB, MIB)).unwrap();
        let blocks = tenant.object_cache::<u64, ()>("blocks", |_, _| 4200).unwrap();
        (blocks.insert_and_get(u64::MAX, ()).unwrap(), blocks)
    };
    let all = Vec::from_iter((0..50).map(open));
    (0..25_000).for_each(|key| all[key as usize * 7 % 50].1.insert(key, ()).unwrap());
    assert!(all.iter().all(|(_, blocks)| blocks.contains(&u64::MAX)));
}

#[test]
fn a_writer_that_is_stuck_in_a_comparison_holds_up_no_other() {
    /// The first comparison meets the test twice.
    struct Key<'a>(u64, &'a Mutex<Option<&'a Barrier>>);
    impl Hash for Key<'_> {
        fn hash<H: Hasher>(&self, state: &mut H) {
            self.0.hash(state);
        }
    }
    impl PartialEq for Key<'_> {
        fn eq(&self, other: &Self) -> bool {
            let meeting = self.1.lock().unwrap().take();
            meeting.inspect(|it| _ = (it.wait(), it.wait()));
            self.0 == other.0
        }
    }
    impl Eq for Key<'_> {}
    static MEETING: Barrier = Barrier::new(2);
    static GATE: Mutex<Option<&Barrier>> = Mutex::new(None);

    let tenant = Pool::new(64 * MIB).unwrap().add_tenant("acme", Quota::new(0, 8 * MIB)).unwrap();
    let cache = tenant.object_cache::<Key<'_>, usize>("c", |_, &weight| weight).unwrap();
    cache.insert(Key(0, &GATE), 8).unwrap();
    *GATE.lock().unwrap() = Some(&MEETING);
    thread::scope(|scope| {
        scope.spawn(|| cache.insert(Key(0, &GATE), 5 * MIB).unwrap());
        MEETING.wait();
        let outcomes = [5 * MIB, MIB].map(|weight| cache.insert(Key(1, &GATE), weight));
        MEETING.wait();
        assert!(matches!(outcomes, [Err(Error::NoRoom { .. }), Ok(())]), "{outcomes:?}");
    });
}

#[test]
fn a_charge_that_is_stuck_in_a_destructor_holds_up_no_writer_within_its_minimum() {
    /// The sixtieth to go reports that, and waits.
    struct File(Arc<(AtomicUsize, mpsc::Sender<()>, Mutex<mpsc::Receiver<()>>)>);
    impl Drop for File {
        fn drop(&mut self) {
            let (drops, enter, released) = &*self.0;
            if drops.fetch_add(1, Relaxed) == 60 {
                let _ = (enter.send(()), released.lock().unwrap().recv());
            }
        }
    }
    let pool = Pool::new(32 * MIB).unwrap();
    let large = pool.add_tenant("large", Quota::new(28 * MIB, 32 * MIB)).unwrap();
    let small = rows(&pool, "small", Quota::new(4 * MIB, 32 * MIB));
    let files = large.object_cache::<u64, File>("files", |_, _| 32_000).unwrap();
    let ((enter, entered), (release, released)) = (mpsc::channel(), mpsc::channel::<()>());
    let shared = Arc::new((0.into(), enter, released.into()));
    (0..850).for_each(|key| files.insert(key, File(Arc::clone(&shared))).unwrap());
    thread::scope(|scope| {
        let _release = release;
        scope.spawn(|| large.charge(20 * MIB).unwrap());
        entered.recv().unwrap();
        fill(&small, 0..2000, 4000);
        assert!(small.stats().bytes() > 3 * MIB, "{}", pool.stats());
    });
}
