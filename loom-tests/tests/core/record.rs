//! Threads taking and returning the records that hold their hazard slots.

use std::cell::Cell;

use loom_tests::arena::{
    Hazards, TableGuard, thread_number, while_numbers_are_unused, with_thread_number,
};
use loom_tests::sync::{AtomicPtr, Local, Witness};
use loom_tests::{model, race};

use crate::rig::{KEY, NEW, OLD, Rig, value_of};

/// Stands for an index table. A table guard only announces its address.
static TABLE: u8 = 0;

fn current_table() -> AtomicPtr<u8> {
    // The first use of a static orders its thread before later users, so make it here.
    Hazards::read();
    AtomicPtr::new((&raw const TABLE).cast_mut())
}

/// Writes to what belongs to this thread's number, as the per-thread counters do.
fn use_own_number(table: &AtomicPtr<u8>, by_number: &Witness) {
    drop(TableGuard::begin(table));
    by_number.write(thread_number().unwrap());
}

/// Either may come after the other has ended, and then takes over its record.
#[test]
fn record_has_one_owner_at_a_time() {
    model(3, || {
        let (table, by_number) = (current_table(), Witness::default());
        let work = || use_own_number(&table, &by_number);
        race(|| race(|| (), work), work);
    });
}

#[test]
fn free_record_goes_to_one_of_two_takers() {
    model(3, || {
        let (table, by_number) = (current_table(), Witness::default());
        let work = || use_own_number(&table, &by_number);
        race(|| (), work);
        race(work, work);
    });
}

#[test]
fn what_belongs_to_a_number_is_changed_only_while_its_thread_does_not_use_it() {
    model(3, || {
        let (table, by_number) = (current_table(), Witness::default());
        let count = || {
            drop(TableGuard::begin(&table));
            (0..2).for_each(|_| with_thread_number(|it| _ = (it == 0).then(|| by_number.write(0))));
        };
        let take_back = |done: &[bool]| _ = (done == [true]).then(|| by_number.write(0));
        race(count, || while_numbers_are_unused(take_back).unwrap());
    });
}

#[test]
fn pin_outlives_the_thread_that_made_it() {
    model(2, || {
        let rig = Rig::new();
        let (block, _) = (rig.block_of(&[(KEY, OLD)]), rig.block_of(&[(KEY + 1, NEW)]));
        let ((), entry) = race(|| (), || rig.pin(KEY).unwrap());
        let (freed, next) = race(|| rig.free(rig.evict_all(block)), || rig.get(KEY + 1));
        assert_eq!((value_of(&entry), next), (OLD, Some(NEW)));
        drop(entry);
        rig.assert_freed(freed);
    });
}

#[test]
fn nested_guard_leaves_the_outer_table_announced() {
    model(3, || {
        let table = current_table();
        let _outer = TableGuard::begin(&table);
        let (_, hazards) = race(|| drop(TableGuard::begin(&table)), Hazards::confirmed);
        assert!(hazards.unwrap().contains(&TABLE));
    });
}

/// The destructor runs after its thread has returned its record, which another may have by then.
#[test]
fn thread_local_destructor_borrows_a_record() {
    struct ReadOnDrop(Cell<Option<AtomicPtr<u8>>>);
    impl Drop for ReadOnDrop {
        fn drop(&mut self) {
            assert_guard_is_announced(&self.0.take().unwrap());
        }
    }
    fn assert_guard_is_announced(current: &AtomicPtr<u8>) {
        let (_guard, table) = TableGuard::begin(current);
        assert!(Hazards::read().contains(table));
    }
    static LAST_WORDS: Local<ReadOnDrop> = Local::new(|| ReadOnDrop(Cell::new(None)));
    static OTHER_TABLE: u8 = 0;

    model(2, || {
        let table = current_table();
        let read_and_end = || {
            let other = AtomicPtr::new((&raw const OTHER_TABLE).cast_mut());
            LAST_WORDS.with(|last| last.0.set(Some(other)));
            drop(TableGuard::begin(&table));
        };
        race(|| assert_guard_is_announced(&table), read_and_end);
    });
}
