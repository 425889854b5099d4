//! Pins of both kinds against the freeing of their block.

use loom_tests::arena::{Held, Pinned, Retired};
use loom_tests::{model, race};

use crate::rig::{Bytes, KEY, NEW, OLD, Rig, value_of};

/// An entry that is pinned by a hazard slot of this thread, and its block, already retired.
fn pinned_and_retired(rig: &Rig) -> (Pinned<'_, Bytes>, Retired<Bytes>) {
    let block = rig.block_of(&[(KEY, OLD)]);
    let entry = rig.pin(KEY).unwrap();
    assert!(!entry.block().has_counted_pins());
    (entry, rig.evict_all(block))
}

/// Changes the pin to a counted one.
fn hold(entry: Pinned<'_, Bytes>) -> Held<'static, Bytes, [u8]> {
    entry.into_value().share()
}

fn read(held: Held<'static, Bytes, [u8]>) -> u8 {
    held.block().unwrap().meta().0.read(0);
    held[0]
}

#[test]
fn hazard_keeps_its_block() {
    model(4, || {
        let rig = Rig::new();
        let (entry, block) = pinned_and_retired(&rig);
        let (seen, freed) = race(move || value_of(&entry), || rig.free(block));
        assert_eq!(seen, OLD);
        rig.assert_freed(freed);
    });
}

#[test]
fn block_stays_while_a_hazard_becomes_a_count() {
    model(4, || {
        let rig = Rig::new();
        let (entry, block) = pinned_and_retired(&rig);
        let (seen, freed) = race(|| read(hold(entry)), || rig.free(block));
        assert_eq!(seen, OLD);
        rig.assert_freed(freed);
    });
}

#[test]
fn block_stays_until_the_last_count_goes() {
    model(3, || {
        let rig = Rig::new();
        let (entry, block) = pinned_and_retired(&rig);
        let held = hold(entry);
        let copy = held.share();
        let (freed, seen) = race(|| rig.free(block), || race(|| read(held), || read(copy)));
        assert_eq!(seen, (OLD, OLD));
        rig.assert_freed(freed);
    });
}

#[test]
fn thread_without_a_free_slot_counts_its_pins() {
    model(2, || {
        let rig = Rig::new();
        let (_, block) = (rig.block_of(&[(KEY + 1, NEW)]), rig.block_of(&[(KEY, OLD)]));
        let _takes_the_slot = rig.pin(KEY + 1).unwrap();
        let pin_twice = || [rig.pin(KEY), rig.pin(KEY)].map(|entry| entry.as_ref().map(value_of));
        let (seen, freed) = race(pin_twice, || rig.free(rig.evict_all(block)));
        assert!(matches!(seen, [None, None] | [Some(OLD), None | Some(OLD)]));
        rig.assert_freed(freed);
    });
}

/// The washer may see only the slot's next use, which has to carry the other thread's reads.
#[test]
fn slot_released_on_another_thread_is_used_again() {
    model(2, || {
        let rig = Rig::new();
        rig.block_of(&[(KEY + 1, NEW)]);
        let (entry, block) = pinned_and_retired(&rig);
        let (next, (seen, freed)) =
            race(|| rig.pin(KEY + 1), || race(move || value_of(&entry), || rig.free(block)));
        assert_eq!((seen, next.as_ref().map(value_of)), (OLD, Some(NEW)));
        rig.assert_freed(freed);
    });
}
