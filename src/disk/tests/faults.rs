//! A slow or bad disk causes only misses.

use futures::FutureExt;
use futures::executor::block_on;
use futures::future::join_all;

use super::files::{Change, Fault};
use super::*;
use crate::{Error, ManualClock};

#[test]
fn a_disk_that_fails_is_turned_off_and_tried_again() {
    let (files, clock) = (Files::empty(), ManualClock::new());
    let pool = builder(&files).clock(clock.clone()).build().unwrap();
    let pages = pages(&pool, "t", Restart::immutable("v1"));
    fill(&pages, 0..300, 1);
    pool.wash();
    files.set_fault(Fault::Errors(1));
    fill(&pages, 100..2000, 2);
    assert!((0..100).all(|key| pages.get_or_load(&key, || Ok::<_, ()>([0u64])).is_ok()));
    let disk = pages.stats().disk();
    assert!(
        (1..=4).contains(&disk.errors())
            && disk.drops() > 1000
            && pool.stats().bytes() <= pool.budget(),
        "{disk:?}"
    );
    files.set_fault(Fault::None);
    clock.advance(Duration::from_secs(1));
    pool.wash();
    fill(&pages, 2000..2400, 3);
    assert!((2000..2400).all(|key| version_of(&pages, key) == Some(3)));
    assert!((100..300).all(|key| version_of(&pages, key) != Some(1)));
}

#[test]
fn errors_and_lost_writes_never_bring_an_old_value_back() {
    for fault in [Fault::Errors(5), Fault::LostWrites(5)] {
        let (files, clock, mut hits) = (Files::empty(), ManualClock::new(), 0);
        for life in 0..10 {
            let pool = builder(&files).clock(clock.clone()).build().unwrap();
            let pages = pages(&pool, "t", Restart::after_close("v1"));
            files.set_fault(fault);
            for version in 3 * life..3 * life + 3 {
                assert!(
                    (0..400).all(|key| version_of(&pages, key).is_none_or(|it| it + 1 == version)),
                    "{fault:?}"
                );
                fill(&pages, 0..400, version);
                clock.advance(Duration::from_secs(60));
            }
            hits += pages.stats().disk().hits();
            assert!(matches!(pool.close(AMPLE), Ok(()) | Err(Error::Disk { .. })));
            files.set_fault(Fault::None);
        }
        assert!(hits > 1000, "{hits} with {fault:?}");
    }
}

#[test]
fn a_hung_read_is_a_miss_after_the_timeout_and_the_next_loads_do_not_wait() {
    for is_async in [false, true] {
        let files = Files::empty();
        let disk = disk(&files).read_timeout(Duration::from_millis(20));
        let pool = builder(&files)
            .disk(disk)
            .background_washer(true)
            .clock(ManualClock::new())
            .build()
            .unwrap();
        let pages = pages(&pool, "t", Restart::cold());
        for step in 0..30 {
            fill(&pages, step * 10..step * 10 + 10, 1);
            pool.wash();
        }
        files.set_fault(Fault::HungReads);
        for key in (0..300).filter(|key| !pages.contains(key)).take(50) {
            let loaded = match is_async {
                true => block_on(pages.entry(&key).get_or_insert_with_async(async { [0u64] })),
                false => pages.get_or_insert_with(&key, || [0u64]),
            };
            assert_eq!(*loaded, [0]);
        }
        assert_eq!((pages.stats().disk().reads(), pages.stats().disk().errors()), (1, 1));
        files.set_fault(Fault::None);
    }
}

#[test]
fn a_hung_write_holds_up_no_insert_no_close_and_no_drop() {
    let files = Files::empty();
    let disk = disk(&files).read_timeout(Duration::from_millis(20));
    let pool = builder(&files).disk(disk).background_washer(true).build().unwrap();
    let pages = pages(&pool, "t", Restart::after_close("v1"));
    files.set_fault(Fault::HungWrites);
    fill(&pages, 0..3000, 1);
    let disk = pages.stats().disk();
    assert!(disk.drops() > 2000 && disk.memory_bytes() < 320 << 10, "{disk:?}");
    assert!(matches!(pool.close(Duration::ZERO), Err(Error::Disk { .. })));
    drop((pages, pool));
    files.set_fault(Fault::None);
}

#[test]
fn a_burst_that_awaits_the_disk_drops_no_write_and_waits_no_longer_than_it_says() {
    let files = Files::empty();
    let pool = builder(&files).disk(disk(&files)).background_washer(true).build().unwrap();
    let pages = pages(&pool, "t", Restart::cold());
    let has_caught_up = |limit| block_on(pages.tenant().await_disk(limit));
    // The disk keeps room throughout, so that it wants every entry.
    for key in 0..400 {
        assert!(has_caught_up(Duration::MAX));
        fill(&pages, key..key + 1, 1);
    }
    let disk = pages.stats().disk();
    assert!(disk.writes() > 300 && disk.drops() == 0, "{disk:?}");

    files.set_fault(Fault::HungWrites);
    fill(&pages, 400..600, 1);
    let while_hung = [Duration::ZERO, Duration::from_millis(1)].map(has_caught_up);
    files.set_fault(Fault::None);
    assert_eq!((while_hung, has_caught_up(Duration::MAX)), ([false; 2], true));
}

#[test]
fn a_drop_that_a_slow_disk_outlasts_loses_nothing_that_was_kept() {
    let files = Files::empty();
    let disk = disk(&files).read_timeout(Duration::from_millis(20));
    let pool = builder(&files).disk(disk).background_washer(true).build().unwrap();
    let pages = pages(&pool, "t", Restart::immutable("v1"));
    fill(&pages, 0..20, 1);
    pool.wash();
    files.set_fault(Fault::HungWrites);
    fill(&pages, 20..1000, 1);
    drop((pages, pool));
    files.set_fault(Fault::None);
    while Arc::strong_count(&files) > 1 {
        std::thread::yield_now();
    }
    let pages = super::pages(&builder(&files).build().unwrap(), "t", Restart::immutable("v1"));
    assert!((0..20).all(|key| version_of(&pages, key) == Some(1)));
}

#[test]
fn a_close_writes_the_most_valuable_entries_first() {
    let files = Files::empty();
    let pool = builder(&files).build().unwrap();
    let tenant = pool.add_tenant("t", Quota::new(0, Quota::NO_MAX)).unwrap();
    let pages: Pages =
        tenant.cache_builder("pages").on_disk(Restart::after_close("v1")).create().unwrap();
    fill(&pages, 0..500, 1);
    // A small entry saves as many misses in less room.
    (500..510).for_each(|key| pages.insert(&key, &[u64::from_le_bytes(*b"valuable")]).unwrap());
    pool.close(AMPLE).unwrap();
    let state = files.state();
    let first = state.history.iter().find_map(|it| match it {
        (crate::disk::device::Part::Data, Change::Write(_, bytes)) => Some(bytes),
        _ => None,
    });
    assert_eq!(first.unwrap().chunks(8).filter(|it| it == b"valuable").count(), 10);
}

#[test]
fn more_clears_than_the_manifest_has_room_for_stay_durable() {
    let files = Files::empty();
    let pool = Pool::builder(64 << 20).background_washer(false).disk(disk(&files)).build().unwrap();
    let tenant = pool.add_tenant("t", Quota::new(0, Quota::NO_MAX)).unwrap();
    let open = |name: &str| {
        tenant.cache_builder::<u8, u8>(name).on_disk(Restart::immutable("")).create().unwrap()
    };
    let caches = Vec::from_iter((0..2100).map(|number| open(&number.to_string())));
    caches[..20].iter().for_each(|cache| cache.insert(&1, &1).unwrap());
    pool.wash();
    let entries = || {
        let copy = Files::new(files.state().contents.clone());
        Pool::builder(64 << 20).disk(disk(&copy)).build().unwrap().recovery().unwrap().entries()
    };
    assert!(entries() > 0);
    caches.iter().for_each(Cache::clear);
    assert_eq!(entries(), 0);
}

#[test]
fn a_clear_that_the_disk_has_refused_is_recorded_once_it_can_be() {
    for is_dropped in [false, true] {
        let files = Files::empty();
        let pool = builder(&files).clock(ManualClock::new()).build().unwrap();
        let pages = pages(&pool, "t", Restart::immutable("v1"));
        fill(&pages, 0..300, 1);
        pool.wash();
        files.set_fault(Fault::ReadOnly);
        pages.clear();
        // For long enough to turn the disk off.
        (0..if is_dropped { 8 } else { 0 }).for_each(|_| pool.wash());
        files.set_fault(Fault::None);
        if is_dropped {
            drop((pages, pool))
        } else {
            pool.wash()
        }
        let copy = Files::new(files.state().contents.clone());
        assert_eq!(builder(&copy).build().unwrap().recovery().unwrap().entries(), 0);
    }
}

#[test]
fn an_opening_reads_the_journal_and_no_record() {
    let files = Files::empty();
    let pool = builder(&files).build().unwrap();
    fill(&pages(&pool, "t", Restart::immutable("v1")), 0..800, 1);
    pool.close(AMPLE).unwrap();
    let copy = Files::new(files.state().contents.clone());
    let recovery = builder(&copy).build().unwrap().recovery().unwrap();
    assert!(recovery.bytes() > 3 << 20 && copy.state().bytes_read < 400 << 10, "{recovery}");
}

#[test]
fn a_hung_disk_is_given_a_bounded_number_of_reads() {
    let files = Files::empty();
    let pool = builder(&files).background_washer(true).build().unwrap();
    let tenant = pool.add_tenant("t", Quota::new(0, 1 << 20)).unwrap();
    let pages: Pages = tenant.cache_builder("pages").on_disk(Restart::cold()).create().unwrap();
    for key in 0..12_000 {
        pages.insert(&key, &[key; 16]).unwrap();
        if key % 100 == 0 {
            pool.wash();
        }
    }
    pool.wash();
    files.set_fault(Fault::HungReads);
    let keys = Vec::from_iter((0..12_000).filter(|key| !pages.contains(key)));
    let mut fetches = Vec::from_iter(keys.iter().map(|key| Box::pin(pages.fetch_async(key))));
    fetches.retain_mut(|fetch| fetch.now_or_never().is_none());
    assert!(keys.len() > 6000 && (4000..=4096 + 64).contains(&fetches.len()), "{}", fetches.len());
    files.set_fault(Fault::None);
    assert!(block_on(join_all(fetches)).iter().all(Option::is_some));
}

#[test]
fn an_object_that_the_disk_fails_to_take_stays_in_memory() {
    let files = Files::empty();
    let tenant = builder(&files).build().unwrap().add_tenant("t", Quota::new(0, 1 << 20)).unwrap();
    let levels = (tenant.object_cache_builder::<u8, u8>("levels", |_, _| 0))
        .on_disk(
            Restart::cold(),
            |id, level, out| out.extend([id, level]),
            |it| Some((it[0], it[1])),
        )
        .create()
        .unwrap();
    levels.insert(7, 3).unwrap();
    files.set_fault(Fault::Errors(1));
    assert_eq!((levels.move_to_disk([7]), levels.contains(&7)), (0, true));
}
