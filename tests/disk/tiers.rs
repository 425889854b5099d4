//! What passes between memory and disk while a pool runs.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use blockwash::{Claim, Hint, Pool, Restart};
use futures::executor::block_on;

use super::rig::*;
use crate::workload::{KIB, MIB, value};

fn never() -> Result<Vec<u8>, ()> {
    panic!("the loader ran")
}

/// A cache whose first hundred keys are on disk and not in memory.
fn spilled(rig: &Rig) -> Pages {
    let pages = rig.pages(Restart::cold());
    fill(&pages, 0..100);
    evict(pages.tenant());
    pages
}

#[test]
fn all_that_is_evicted_is_on_disk_while_that_has_room_and_is_written_once() {
    let rig = Rig::new(64 * MIB);
    let pages = rig.pages(Restart::cold());
    fill(&pages, 0..10_000);
    assert_eq!([(); 2].map(|()| count(&pages, 0..10_000)), [10_000; 2]);
    pages.tenant().pool().wash();
    let (disk, pool) = (pages.stats().disk(), pages.tenant().pool().stats());
    assert!(disk.writes() <= 10_000 && disk.drops() + disk.errors() == 0, "{disk:?}");
    assert!(disk.written_bytes() < 11_000 * LEN as u64 && disk.hits() > 10_000, "{disk:?}");
    assert!(
        pool.bytes() <= MEMORY && pool.disk().hits() == disk.hits() && pages.stats().loads() == 0
    );
}

#[test]
fn get_stays_in_memory_and_every_loader_looks_on_disk() {
    let rig = Rig::new(16 * MIB);
    let pages = spilled(&rig);
    assert!(pages.get(&0).is_none() && !pages.contains(&0) && pages.stats().disk().reads() == 0);
    let fill = |_: &mut [u8]| never().map(drop);
    let Claim::Load(load) = pages.entry(&9).claim() else { panic!() };
    let found = [
        pages.get_or_load(&0, never).unwrap(),
        pages.get_or_load_optional(&1, || never().map(Some)).unwrap().unwrap(),
        pages.get_or_insert_with(&2, || never().unwrap()),
        pages.entry(&3).get_or_fill(LEN, fill).unwrap(),
        block_on(pages.get_or_load_async(&4, async { never() })).unwrap(),
        block_on(pages.entry(&5).get_or_fill_async(LEN, async |room| fill(room))).unwrap(),
        block_on(pages.entry(&6).get_or_insert_with_async(async { never().unwrap() })),
        pages.fetch(&7).unwrap(),
        block_on(pages.fetch_async(&8)).unwrap(),
        load.fetch().unwrap(),
    ];
    assert!((0..).zip(found).all(|(key, it)| *it == *value(key, LEN) && pages.contains(&key)));
    assert!(pages.fetch(&100).is_none());
    assert_eq!((pages.stats().disk().reads(), pages.stats().failed_loads()), (10, 0));
}

#[test]
fn callers_of_one_key_share_its_read() {
    let rig = Rig::new(16 * MIB);
    let pages = spilled(&rig);
    let loads = (0..50).map(|_| pages.get_or_load_async(&7, async { never() }));
    assert!(
        block_on(futures::future::join_all(loads))
            .iter()
            .all(|it| **it.as_ref().unwrap() == *value(7, LEN))
    );
    assert_eq!(pages.stats().disk().reads(), 1);
}

#[test]
fn scans_and_caches_that_are_not_on_disk_leave_it_alone() {
    let rig = Rig::new(16 * MIB);
    let pages = rig.pages(Restart::immutable("v1"));
    let other = pages.tenant().typed_cache("other").unwrap();
    fill(&other, 0..5000);
    (0..5000).for_each(|key| pages.entry(&key).hint(Hint::Scan).insert(&[0; LEN]).unwrap());
    pages.tenant().pool().close(AMPLE).unwrap();
    assert_eq!(pages.tenant().stats().disk().written_bytes(), 0);
}

#[test]
fn a_write_ends_the_copy_whether_that_is_written_or_still_queued() {
    let rig = Rig::new(64 * MIB);
    let pages = rig.pages(Restart::cold());
    fill(&pages, 0..6000);
    assert!(pages.stats().disk().entries() > 3000);
    (0..6000).for_each(|key| {
        if key % 2 == 0 { _ = pages.remove(&key) } else { pages.insert(&key, b"new").unwrap() }
    });
    evict(pages.tenant());
    assert!((0..6000).all(|key| pages.fetch(&key).as_deref() == (key % 2 == 1).then_some(b"new")));
}

#[test]
fn conditional_writes_judge_the_copy() {
    let rig = Rig::new(16 * MIB);
    let pages = spilled(&rig);
    assert!(!pages.entry(&0).insert_if_absent(b"new").unwrap());
    assert!(pages.entry(&1).replace_if(b"new", |old| *old == *value(1, LEN)).unwrap());
    assert!(
        pages.entry(&2).remove_if(|old| *old == *value(2, LEN))
            && !pages.entry(&3).remove_if(|_| false)
    );
    assert_eq!(
        *pages.entry(&4).compute(|old| Some(old?[..1].to_vec())).unwrap().unwrap(),
        value(4, LEN)[..1]
    );
    // Without a look at the disk, the copy has to go.
    assert!(!pages.entry(&5).without_waiting().remove_if(|_| true));
    evict(pages.tenant());
    let lens = [0, 1, 2, 3, 4, 5].map(|key| pages.fetch(&key).map(|it| it.len()));
    assert_eq!(lens, [Some(LEN), Some(3), None, Some(LEN), Some(1), None]);
}

#[test]
fn a_group_is_dropped_on_disk_and_a_promoted_entry_is_still_in_it() {
    let rig = Rig::new(16 * MIB);
    let pages = rig.pages(Restart::cold());
    (0..100).for_each(|key| pages.entry(&key).group(key / 50).insert(&value(key, LEN)).unwrap());
    evict(pages.tenant());
    pages.drop_group(0);
    assert_eq!((count(&pages, 0..50), count(&pages, 50..75)), (0, 25));
    pages.drop_group(1);
    pages.entry(&7).group(0).insert(&value(7, LEN)).unwrap();
    evict(pages.tenant());
    assert_eq!(count(&pages, 0..100), 1);
}

#[test]
fn a_copy_expires_with_its_entry_and_a_promotion_does_not_lengthen_its_life() {
    let rig = Rig::new(16 * MIB);
    let pages = rig.pages(Restart::cold());
    (0..100).for_each(|key| {
        pages.entry(&key).time_to_live(Duration::from_secs(10)).insert(&value(key, LEN)).unwrap()
    });
    evict(pages.tenant());
    rig.clock.advance(Duration::from_millis(9999));
    assert_eq!(count(&pages, 0..50), 50);
    rig.clock.advance(Duration::from_millis(1));
    assert_eq!(count(&pages, 0..100), 0);
}

#[test]
fn keys_with_one_fingerprint_never_get_each_others_values() {
    // Among so many, a few dozen pairs have the same 32 bits.
    let (rig, keys) = (Rig::new(256 * MIB), 0..400_000u64);
    let pool = Pool::builder(32 * MIB).disk(rig.disk()).background_washer(false).build().unwrap();
    let open = |pool: Pool| {
        pool.add_tenant("t", ANY)?
            .cache_builder::<u64, u64>("c")
            .on_disk(Restart::after_close(""))
            .create()
    };
    let cache = open(pool.clone()).unwrap();
    keys.clone().for_each(|key| cache.insert(&key, &key).unwrap());
    pool.close(AMPLE).unwrap();
    assert!((399_900..400_000).contains(&cache.stats().disk().entries()));
    let cache =
        open(Pool::builder(32 * MIB).disk(rig.disk()).background_washer(false).build().unwrap())
            .unwrap();
    let strangers = 1 << 40..(1 << 40) + 200_000;
    assert!(strangers.into_iter().all(|key| cache.fetch(&key).is_none()));
    let disk = cache.stats().disk();
    assert!(disk.reads() > 0 && disk.memory_bytes() < 14 * disk.entries(), "{disk:?}");
}

#[test]
fn large_and_strictly_aligned_values_come_back_whole() {
    #[derive(Clone, Copy, bytemuck::Pod, bytemuck::Zeroable)]
    #[repr(C, align(64))]
    struct Line([u64; 8]);
    let rig = Rig::new(16 * MIB);
    let pages = rig.pages(Restart::cold());
    let lines = pages
        .tenant()
        .cache_builder::<u8, Line>("lines")
        .on_disk(Restart::cold())
        .create()
        .unwrap();
    lines.insert(&1, &Line([7; 8])).unwrap();
    let lens = [0, 1, 4095, 4096, 65_537, 150 * KIB];
    (0..).zip(lens).for_each(|(key, len)| pages.insert(&key, &value(key, len)).unwrap());
    evict(pages.tenant());
    assert!((0..).zip(lens).all(|(key, len)| *pages.fetch(&key).unwrap() == *value(key, len)));
    assert_eq!(lines.fetch(&1).unwrap().0, [7; 8]);
}

#[test]
fn objects_are_encoded_under_no_lock_and_a_panic_is_a_miss() {
    let rig = Rig::new(16 * MIB);
    let (tenant, own) = (rig.pool().add_tenant("t", ANY).unwrap(), Arc::new(Mutex::new(None)));
    let known: Arc<Mutex<Option<blockwash::WeakObjectCache<u8, u8>>>> = Arc::clone(&own);
    let encode = move |&key: &u8, &value: &u8, out: &mut Vec<u8>| {
        let cache = known.lock().unwrap().as_ref().unwrap().upgrade().unwrap();
        match key {
            0 => panic!("the encoder fails"),
            1 => _ = cache.remove(&1),
            2 => return,
            _ => {}
        }
        out.extend([key, value]);
    };
    let decode = |bytes: &[u8]| {
        assert!(bytes[0] != 3, "the decoder fails");
        (bytes[0] != 4).then(|| (bytes[0], bytes[1]))
    };
    let cache = tenant
        .object_cache_builder("c", |_, _| 0)
        .on_disk(Restart::cold(), encode, decode)
        .create()
        .unwrap();
    *own.lock().unwrap() = Some(cache.downgrade());
    (0..8).for_each(|key| cache.insert(key, 10 + key).unwrap());
    evict(&tenant);
    assert!(cache.remove_if(&6, |&value| value == 16) && !cache.remove_if(&7, |_| false));
    let found: Vec<_> = (0..8).filter_map(|key| cache.fetch(&key).map(|it| *it)).collect();
    assert_eq!(found, [15, 17]);
}

#[test]
fn a_full_disk_keeps_what_is_read_again_and_stops_writing_what_is_not() {
    let rig = Rig::new(16 * MIB);
    let (pages, loads) = (rig.pages(Restart::cold()), AtomicUsize::new(0));
    let mut written = 0;
    for round in 0..12 {
        loads.store(0, Relaxed);
        written = pages.stats().disk().written_bytes();
        for key in 0..5000 {
            pages.get_or_insert_with(&key, || (loads.fetch_add(1, Relaxed), value(key, LEN)).1);
            fill(&pages, (round + 1) * 10_000 + key..(round + 1) * 10_000 + key + 1);
        }
    }
    // A log that wrote everything would miss all of them, and write 20 MB in each round.
    let written = pages.stats().disk().written_bytes() - written;
    assert!(loads.load(Relaxed) < 500 && written < 5_000_000, "{loads:?} loads, {written} bytes");
}

#[test]
fn many_threads_never_read_a_value_older_than_a_write_that_has_returned() {
    const KEYS: u64 = 4000;
    let rig = Rig::new(8 * MIB);
    let pages = pages(
        &rig.builder().background_washer(true).build().unwrap().add_tenant("t", ANY).unwrap(),
        Restart::cold(),
    );
    let [source, settled] =
        [(); 2].map(|()| Vec::from_iter((0..KEYS).map(|_| AtomicUsize::new(0))));
    let work = |thread: u64| {
        use rand::prelude::*;
        use std::sync::atomic::Ordering::SeqCst;
        let mut random = SmallRng::seed_from_u64(thread);
        let read = |key: u64| [source[key as usize].load(SeqCst).to_le_bytes(); LEN / 8].concat();
        for _ in 0..3000 {
            let key = random.random_range(0..KEYS);
            if random.random_ratio(1, 8) {
                // Each key has one writer, and is a group of its own.
                let key = key / 16 * 16 + thread;
                let version = source[key as usize].fetch_add(1, SeqCst) + 1;
                match version % 3 {
                    0 => _ = pages.entry(&key).group(key).insert(&read(key)),
                    1 => _ = pages.remove(&key),
                    _ => pages.drop_group(key),
                }
                settled[key as usize].store(version, SeqCst);
            } else {
                let least = settled[key as usize].load(SeqCst);
                let found = pages.entry(&key).group(key).get_or_insert_with(|| read(key));
                assert!(
                    usize::from_le_bytes(found[LEN - 8..].try_into().unwrap()) >= least,
                    "key {key}"
                );
            }
        }
    };
    std::thread::scope(|scope| (0..16).for_each(|thread| _ = scope.spawn(move || work(thread))));
    let disk = pages.stats().disk();
    assert!(disk.hits() > 100 && disk.errors() == 0, "{disk:?}");
}

#[test]
fn a_conditional_write_judges_the_copy_beside_a_load_and_one_that_has_come_meanwhile() {
    let rig = Rig::new(16 * MIB);
    let pages = spilled(&rig);
    let _load = pages.entry(&0).claim();
    assert!(!pages.entry(&0).insert_if_absent(b"new").unwrap());
    let mut seen = Vec::new();
    let update = |old: Option<&[u8]>| {
        if old.is_none() {
            pages.insert(&100, b"other").unwrap();
            evict(pages.tenant());
        }
        seen.push(old.map(<[u8]>::to_vec));
        Some(*b"own")
    };
    pages.entry(&100).compute(update).unwrap();
    assert_eq!(seen, [None, Some(b"other".to_vec())]);
}

#[test]
fn an_object_on_disk_is_removed_by_one_caller() {
    let rig = Rig::new(16 * MIB);
    let objects = objects(&rig.pool().add_tenant("t", ANY).unwrap(), Restart::cold());
    objects.insert(7, vec![1]).unwrap();
    evict(objects.tenant());
    assert!(
        !objects.remove_if(&7, |_| objects.remove_if(&7, |_| true)) && objects.fetch(&7).is_none()
    );
}

#[test]
fn a_removal_of_an_object_that_may_not_wait_drops_the_copy_unread() {
    let rig = Rig::new(16 * MIB);
    let objects = objects(&rig.pool().add_tenant("t", ANY).unwrap(), Restart::cold());
    objects.insert(7, vec![1]).unwrap();
    evict(objects.tenant());
    assert!(!objects.entry(&7).without_waiting().remove_if(|_| true));
    assert_eq!((objects.stats().disk().reads(), objects.fetch(&7).is_some()), (0, false));
}
