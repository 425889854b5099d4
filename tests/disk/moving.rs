//! Objects that their owner moves to disk, or decodes itself.

use std::sync::{Arc, Mutex};

use blockwash::{Cause, ObjectCache, Pool, Restart};

use super::rig::*;
use crate::workload::{MIB, value};

fn filled(pool: &Pool, restart: Restart) -> ObjectCache<u64, Vec<u8>> {
    let cache = objects(&pool.add_tenant("t", ANY).unwrap(), restart);
    (0..1000).for_each(|key| cache.insert(key, value(key, LEN)).unwrap());
    cache
}

fn has(cache: &ObjectCache<u64, Vec<u8>>, key: u64) -> bool {
    cache.fetch(&key).inspect(|it| assert!(**it == value(key, LEN))).is_some()
}

#[test]
fn moved_objects_leave_memory_and_outlast_their_pool_though_they_exceed_the_queue() {
    let rig = Rig::new(32 * MIB);
    let cache = filled(&rig.pool(), Restart::immutable("v1"));
    assert_eq!(cache.move_to_disk(100..1100), 900);
    let stats = cache.stats();
    assert_eq!((stats.entries(), stats.disk().drops()), (100, 0));
    assert!(stats.disk().written_bytes() > 900 * LEN as u64);
    drop(cache);
    let cache = objects(&rig.pool().add_tenant("t", ANY).unwrap(), Restart::immutable("v1"));
    assert!((100..1000).all(|key| has(&cache, key)));
}

#[test]
fn a_write_ends_a_moved_object_and_an_unchanged_one_is_written_once() {
    let rig = Rig::new(32 * MIB);
    let cache = filled(&rig.pool(), Restart::cold());
    assert_eq!(cache.move_to_disk(0..3), 3);
    cache.remove(&0);
    cache.insert(1, vec![1]).unwrap();
    assert!(!has(&cache, 0) && has(&cache, 2));
    assert_eq!((cache.move_to_disk(0..3), cache.stats().disk().writes()), (2, 4));
    assert_eq!(*cache.fetch(&1).unwrap(), [1]);
}

#[test]
fn objects_stay_in_memory_without_a_disk_and_after_a_close() {
    let rig = Rig::new(32 * MIB);
    let closed = rig.pool();
    closed.close(AMPLE).unwrap();
    for pool in [Pool::new(MEMORY).unwrap(), closed] {
        let cache = filled(&pool, Restart::immutable("v1"));
        assert_eq!((cache.move_to_disk(0..1000), cache.stats().entries()), (0, 1000));
    }
}

#[test]
fn a_listener_hears_of_a_move_as_an_eviction() {
    let (rig, heard) = (Rig::new(32 * MIB), Arc::new(Mutex::new(Vec::new())));
    let (tenant, log) = (rig.pool().add_tenant("t", ANY).unwrap(), Arc::clone(&heard));
    let cache = (tenant.object_cache_builder::<u8, ()>("c", |_, _| 0))
        .on_disk(
            Restart::cold(),
            |key, _, out| out.extend(Some(key).filter(|it| **it > 0)),
            |_| None,
        )
        .on_evict(move |key, _, cause| log.lock().unwrap().push((*key, cause)))
        .create()
        .unwrap();
    (0..2).for_each(|key| cache.insert(key, ()).unwrap());
    assert_eq!(cache.move_to_disk(0..2), 1);
    assert!(cache.contains(&0), "its encoder has kept it off the disk");
    assert_eq!(*heard.lock().unwrap(), [(1, Cause::Washed)]);
}

#[test]
fn a_readers_own_decoder_is_used_only_for_a_copy_and_only_for_its_key() {
    let rig = Rig::new(32 * MIB);
    let cache = filled(&rig.pool(), Restart::cold());
    cache.move_to_disk([1]);
    let fetch = |key: u64, claimed| {
        cache
            .entry(&key)
            .fetch_with(|bytes| Some((claimed, bytes[..8].to_vec())))
            .map(|it| it.len())
    };
    assert_eq!([fetch(0, 0), fetch(5000, 5000), fetch(1, 2)], [Some(LEN), None, None]);
    assert!(cache.entry(&1).fetch_with(|_| panic!("a miss")).is_none());
    assert_eq!((fetch(1, 1), cache.get(&1).map(|it| it.len())), (Some(8), Some(8)));
}
