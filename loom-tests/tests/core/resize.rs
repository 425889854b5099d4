//! A growing index against everything that uses it. The first table has two home buckets, so a
//! resize of one bucket stops half way, and one of two also discards and frees that table.

use loom_tests::index::Cursor;
use loom_tests::{model, race};

use crate::rig::{NEW, OLD, Rig, value_of};

/// An index that is due to grow, and a key of the bucket that moves first.
fn due_to_grow() -> (Rig, u8) {
    let rig = Rig::new();
    rig.expect(12);
    let [key] = rig.keys_at_home(0);
    (rig, key)
}

#[test]
fn get_does_not_miss_during_a_resize() {
    model(2, || {
        let (rig, key) = due_to_grow();
        rig.block_of(&[(key, OLD)]);
        let ((), seen) = race(|| rig.resize(2), || rig.get(key));
        assert_eq!(seen, Some(OLD));
    });
}

#[test]
fn fast_lookup_does_not_report_absence_during_a_resize() {
    model(2, || {
        let (rig, key) = due_to_grow();
        rig.block_of(&[(key, OLD)]);
        let (seen, ()) = race(|| rig.fast_lookup(key), || rig.resize(2));
        assert!(matches!(seen, None | Some(Some(OLD))));
    });
}

/// The resizer may see the slot only once the second table guard has announced the new table.
#[test]
fn next_guard_lets_go_of_the_old_table() {
    model(2, || {
        let (rig, key) = due_to_grow();
        let (seen, ()) = race(|| [rig.get(key), rig.get(key)], || rig.resize(2));
        assert_eq!(seen, [None, None]);
    });
}

/// A reader that began in the first table has announced only that one.
#[test]
fn get_follows_two_resizes() {
    model(2, || {
        let (rig, key) = due_to_grow();
        rig.block_of(&[(key, OLD)]);
        let grow_twice = || {
            rig.resize(2);
            rig.expect(23);
            rig.resize(8);
        };
        let ((), seen) = race(grow_twice, || rig.get(key));
        assert_eq!(seen, Some(OLD));
    });
}

#[test]
fn insert_is_not_lost_in_a_resize() {
    model(2, || {
        let (rig, key) = due_to_grow();
        let (_, mut appender) = rig.open();
        race(|| rig.resize(2), || rig.insert(&mut appender, key, NEW));
        assert_eq!(rig.get(key), Some(NEW));
    });
}

#[test]
fn resize_does_not_undo_a_remove() {
    model(2, || {
        let (rig, key) = due_to_grow();
        rig.block_of(&[(key, OLD)]);
        race(|| rig.resize(2), || rig.remove(key));
        assert_eq!(rig.get(key), None);
    });
}

/// The old table keeps its copy of the link after the entry's block has been freed.
fn distrusts_a_link_left_in_the_old_table(look_up: fn(&Rig, u8) -> Option<u8>) {
    model(2, move || {
        let (rig, key) = due_to_grow();
        let block = rig.block_of(&[(key, OLD)]);
        let move_remove_and_free = || {
            rig.resize(1);
            rig.remove(key);
            rig.free(rig.evict_all(block))
        };
        let (seen, freed) = race(|| look_up(&rig, key), move_remove_and_free);
        assert!(matches!(seen, None | Some(OLD)));
        rig.assert_freed(freed);
    });
}

#[test]
fn get_distrusts_a_link_left_in_the_old_table() {
    distrusts_a_link_left_in_the_old_table(Rig::get);
}

#[test]
fn fast_lookup_distrusts_a_link_left_in_the_old_table() {
    distrusts_a_link_left_in_the_old_table(|rig, key| rig.fast_lookup(key).flatten());
}

/// A sweep that overlooked a link would free the block under it.
#[test]
fn sweep_overlooks_nothing_during_a_resize() {
    model(2, || {
        let (rig, key) = due_to_grow();
        let block = rig.block_of(&[(key, OLD)]);
        let ((), freed) = race(|| rig.resize(2), || rig.free(rig.evict_all(block)));
        rig.assert_freed(freed);
        assert_eq!(rig.get(key), None);
    });
}

#[test]
fn scan_finds_each_entry_once_during_a_resize() {
    model(2, || {
        let (rig, first) = due_to_grow();
        // The new table has five homes, so the mark comes to lie inside the third, before this key.
        rig.expect(23);
        let [second] = rig.keys_within(51..60);
        rig.block_of(&[(first, OLD), (second, NEW)]);
        let scan = || {
            let mut cursor = Cursor::default();
            let entries = std::iter::from_fn(|| rig.index.scan(&mut cursor, None)).flatten();
            entries.map(|entry| value_of(&entry)).collect::<Vec<_>>()
        };
        let ((), seen) = race(|| rig.resize(1), scan);
        assert_eq!(seen, [OLD, NEW]);
    });
}
