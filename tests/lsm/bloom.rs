use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use blockwash::Tenant;
use blockwash::lsm::Prefix::{Bytes, WholeKey};
use blockwash::lsm::{BloomCache, MacroBlockId};

use super::fixture::{Calls, Tasks, ok, race, take_all_room, tenant, tenant_with_clock};

const BLOCK: MacroBlockId = MacroBlockId::new(1, 0);

fn with_tasks(tenant: &Tenant) -> (BloomCache, Tasks) {
    let tasks = Tasks::default();
    (BloomCache::builder(tenant, "filters").spawn_with(tasks.spawner()).create().unwrap(), tasks)
}

fn read_in_vain(filters: &BloomCache, block: MacroBlockId, times: u32, builds: &Calls) {
    for _ in 0..times {
        let builds = builds.clone();
        filters.record_empty_read(block, WholeKey, move |keys| {
            builds.note();
            keys.add(b"present");
            ok(())
        });
    }
}

fn has_filter(filters: &BloomCache, block: MacroBlockId) -> bool {
    assert!(filters.may_contain(block, WholeKey, b"present"));
    !filters.may_contain(block, WholeKey, b"absent")
}

#[test]
fn no_false_negatives_and_under_one_percent_false_positives() {
    let shapes: [fn(u64) -> Vec<u8>; 4] = [
        |number| number.to_be_bytes().to_vec(),
        |number| (number << 40).to_le_bytes().to_vec(),
        |number| format!("user{number:012}").into_bytes(),
        |number| format!("{number}{}", "/suffix".repeat(9)).into_bytes(),
    ];
    let filters = BloomCache::new(&tenant(), "filters").unwrap();
    for (key, count) in shapes.into_iter().flat_map(|key| [(key, 4800), (key, 48_000)]) {
        let present = || (0..count).map(|number| key(2 * number));
        filters.prewarm(BLOCK, WholeKey, present()).unwrap();
        assert!(present().all(|key| filters.may_contain(BLOCK, WholeKey, &key)));
        let passes = |number: &u64| filters.may_contain(BLOCK, WholeKey, &key(2 * number + 1));
        let percent = (0..100_000).filter(passes).count() as f64 / 1000.0;
        let bits = 8.0 * filters.stats().bytes() as f64 / count as f64;
        println!("{count} keys at {bits:.1} bits: {percent:.2}% false positives");
        assert!(percent <= 1.0 && bits < 13.0);
    }
}

#[test]
fn each_prefix_length_has_its_own_filter_and_short_keys_always_pass() {
    let filters = BloomCache::new(&tenant(), "filters").unwrap();
    filters.prewarm(BLOCK, Bytes(3), ["a", "ada/1", "ada/2"]).unwrap();
    for (prefix, key, expected) in [
        (Bytes(3), "ada", true),
        (Bytes(3), "ada/9", true),
        (Bytes(3), "bob/1", false),
        (Bytes(3), "b", true),
        (Bytes(4), "bob/1", true),
        (WholeKey, "bob/1", true),
    ] {
        assert_eq!(filters.may_contain(BLOCK, prefix, key.as_bytes()), expected, "{key}");
    }
}

#[test]
fn a_filter_is_built_past_the_threshold_once_and_not_by_the_reader() {
    let ((filters, tasks), builds) = (with_tasks(&tenant()), Calls::default());
    read_in_vain(&filters, BLOCK, 100, &builds);
    assert!(tasks.take().is_empty());
    read_in_vain(&filters, BLOCK, 1, &builds);
    assert!(builds.count() == 0 && !has_filter(&filters, BLOCK));
    tasks.run();
    assert!(has_filter(&filters, BLOCK) && !has_filter(&filters, MacroBlockId::new(1, 1)));
    read_in_vain(&filters, BLOCK, 500, &builds);
    assert!(builds.count() == 1 && tasks.take().is_empty());
}

#[test]
fn racing_readers_cause_one_build() {
    let (filters, builds) = (BloomCache::new(&tenant(), "filters").unwrap(), Calls::default());
    race(8, |_| read_in_vain(&filters, BLOCK, 1000, &builds));
    filters.wait_for_builds();
    assert!(builds.count() == 1 && has_filter(&filters, BLOCK));
}

#[test]
fn a_threshold_of_zero_builds_nothing() {
    let filters = BloomCache::builder(&tenant(), "filters").threshold(0).create().unwrap();
    read_in_vain(&filters, BLOCK, 1000, &Calls::default());
    filters.wait_for_builds();
    assert!(!has_filter(&filters, BLOCK));
}

#[test]
fn a_trickle_of_empty_reads_ages_away() {
    let (tenant, clock) = tenant_with_clock(1 << 20);
    let (filters, tasks) = with_tasks(&tenant);
    for _ in 0..50 {
        read_in_vain(&filters, BLOCK, 40, &Calls::default());
        clock.advance(Duration::from_secs(60));
    }
    assert!(tasks.take().is_empty());
}

#[test]
fn a_crowd_of_cold_blocks_takes_no_memory_gets_no_filter_and_hides_no_hot_one() {
    let (tenant, builds) = (tenant(), Calls::default());
    let (filters, tasks) = with_tasks(&tenant);
    let before = tenant.stats().bytes();
    for number in 0..100_000 {
        read_in_vain(&filters, MacroBlockId::new(2, number), 1, &builds);
        read_in_vain(&filters, BLOCK, u32::from(number % 200 == 0), &builds);
    }
    assert_eq!(tenant.stats().bytes(), before);
    tasks.run();
    assert!(builds.count() == 1 && has_filter(&filters, BLOCK));
}

#[test]
fn a_build_that_fails_panics_or_never_runs_leaves_no_filter_and_is_tried_again() {
    let (filters, tasks) = with_tasks(&tenant());
    for (reads, panics) in [(101, false), (201, true)] {
        for _ in 0..reads {
            filters.record_empty_read(BLOCK, WholeKey, move |keys| {
                keys.add(b"only the first key");
                if panics { panic!("corrupt block") } else { Err("disk on fire") }
            });
        }
        tasks.run();
        assert!(!has_filter(&filters, BLOCK));
    }
    read_in_vain(&filters, BLOCK, 401, &Calls::default());
    assert_eq!(tasks.take().len(), 1);
    filters.wait_for_builds();
    read_in_vain(&filters, BLOCK, 401, &Calls::default());
    tasks.run();
    assert!(has_filter(&filters, BLOCK));
}

#[test]
fn a_filter_that_keeps_being_washed_is_rebuilt_ever_later_until_time_has_passed() {
    let (tenant, clock) = tenant_with_clock(64 << 20);
    let (filters, tasks) = with_tasks(&tenant);
    for (minutes, threshold) in [(0, 100), (0, 200), (0, 400), (3, 100)] {
        clock.advance(Duration::from_secs(60 * minutes));
        read_in_vain(&filters, BLOCK, threshold, &Calls::default());
        assert!(tasks.take().is_empty());
        read_in_vain(&filters, BLOCK, 1, &Calls::default());
        tasks.run();
        assert!(has_filter(&filters, BLOCK));
        drop(take_all_room(&tenant));
        assert!(!has_filter(&filters, BLOCK));
    }
}

#[test]
fn the_queue_of_builds_is_bounded_and_a_dropped_file_leaves_it() {
    let ((filters, tasks), builds) = (with_tasks(&tenant()), Calls::default());
    for number in 0..200 {
        read_in_vain(&filters, MacroBlockId::new(number % 2, number), 101, &builds);
    }
    filters.drop_file(0);
    tasks.run();
    assert_eq!(builds.count(), 32);
    assert!(!has_filter(&filters, MacroBlockId::new(0, 0)));
}

#[test]
fn a_build_that_its_files_drop_overtakes_cannot_hide_a_new_files_keys() {
    let filters = BloomCache::builder(&tenant(), "filters").threshold(1).create().unwrap();
    let ((started, has_started), (go_on, may_go_on)) = (mpsc::channel(), mpsc::channel());
    read_in_vain(&filters, BLOCK, 1, &Calls::default());
    filters.record_empty_read(BLOCK, WholeKey, move |keys| {
        keys.add(b"of the old file");
        started.send(thread::current().id()).unwrap();
        may_go_on.recv()
    });
    assert_ne!(has_started.recv().unwrap(), thread::current().id());
    filters.drop_file(BLOCK.file());
    go_on.send(()).unwrap();
    filters.wait_for_builds();
    assert!(filters.may_contain(BLOCK, WholeKey, b"of the new file"));
}
