//! What an owned handle keeps, and what it does not.

use std::sync::Arc;
use std::thread;

use blockwash::{Error, ObjectHandle, Refused};

use super::rig::{Census, MIB, both_ways, flood, tenant, things};

#[test]
fn held_objects_stay_findable_and_pin_no_block_until_their_handles_go() {
    both_ways(16 * MIB, |tenant, things, census| {
        let hold = |id| things.insert_and_get(id, census.thing(id, 4000)).unwrap();
        let handles: Vec<_> = (0..2800).map(hold).collect();
        flood(things, census);
        assert!((0..2800).all(|id| things.contains(&id)));
        assert!(census.peak() <= 16 * MIB && tenant.stats().pinned_bytes() == 0);
        drop(handles);
        for id in (10_000..13_000).cycle().take(100_000) {
            things.get_or_insert_with(&id, || census.thing(id, 4000));
        }
        assert!((0..2800).filter(|id| things.contains(id)).count() < 1200);
    });
}

#[test]
fn a_removed_object_stays_charged_until_its_last_handle_goes_on_any_thread() {
    both_ways(16 * MIB, |tenant, things, census| {
        let ways: [&dyn Fn(); 3] = [
            &|| assert!(things.remove(&1)),
            &|| things.insert(1, census.thing(2, 0)).unwrap(),
            &|| things.clear(),
        ];
        for unlink in ways {
            things.insert(1, census.thing(1, 4 * MIB)).unwrap();
            let handle = things.get(&1).unwrap().to_handle();
            let second = handle.clone();
            unlink();
            tenant.pool().wash();
            assert_eq!(ObjectHandle::count(&handle), 2);
            drop(handle);
            assert!(tenant.stats().bytes() > 4 * MIB && second.id == 1);
            thread::spawn(move || drop(second)).join().unwrap();
            assert!(tenant.stats().bytes() < MIB);
        }
    });
}

#[test]
fn a_tenant_full_of_handles_refuses_objects_and_still_gives_handles_on_them() {
    both_ways(8 * MIB, |_, things, census| {
        let insert = |id| things.insert_and_get(id, census.thing(id, 20_000));
        let handles: Vec<_> = (0..).map_while(|id| insert(id).ok()).collect();
        assert!((380..420).contains(&handles.len()), "{}", handles.len());
        let refused: Refused<_> = (1000..1010).find_map(|id| insert(id).err()).unwrap();
        assert!(matches!(refused.error(), Error::NoRoom { .. }));
        assert!(!things.contains(&refused.into_handle().id));
        assert_eq!(things.get_or_insert_with(&2000, || census.thing(2000, MIB)).id, 2000);
        assert!(handles.iter().all(|thing| things.contains(&thing.id)));
        drop(handles);
        flood(things, census);
    });
}

#[test]
fn a_handle_outlives_its_pool_and_keeps_no_other_object_alive() {
    let (things, census) = (things(&tenant(16 * MIB, true)), Arc::<Census>::default());
    (0..1000).for_each(|id| things.insert(id, census.thing(id, 100)).unwrap());
    let handles = [things.get(&1).unwrap().to_handle(), things.take(&2).unwrap()];
    drop(things);
    assert_eq!((census.alive(), handles[0].id, handles[1].id), (2, 1, 2));
    drop(handles);
    assert_eq!(census.alive(), 0);
}
