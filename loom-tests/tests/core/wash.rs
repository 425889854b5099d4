//! The washer against readers and writers of the entries that it sweeps.

use loom_tests::arena::Unlinked;
use loom_tests::{model, race};

use crate::rig::{KEY, NEW, OLD, Rig, value_of};

#[test]
fn get_never_reads_a_washed_block() {
    model(2, || {
        let rig = Rig::new();
        let block = rig.block_of(&[(KEY, OLD)]);
        let (freed, seen) = race(|| rig.free(rig.evict_all(block)), || rig.get(KEY));
        assert!(matches!(seen, None | Some(OLD)));
        rig.assert_freed(freed);
    });
}

/// The fast lookup is on this thread, because a thread's first lookup is never one.
#[test]
fn fast_lookup_never_reads_a_washed_block() {
    model(2, || {
        let rig = Rig::new();
        let block = rig.block_of(&[(KEY, OLD)]);
        let (seen, freed) = race(|| rig.fast_lookup(KEY), || rig.free(rig.evict_all(block)));
        assert!(matches!(seen.flatten(), None | Some(OLD)));
        rig.assert_freed(freed);
    });
}

/// The new entry gets the old one's block id, offset and slot, so the two links look the same.
#[test]
fn get_reads_a_reused_block_as_its_new_entry() {
    model(2, || {
        let rig = Rig::new();
        let block = rig.block_of(&[(KEY, OLD)]);
        let wash_and_reuse = || {
            if let Ok(extent) = rig.free(rig.evict_all(block)) {
                rig.insert(&mut rig.reopen(extent).1, KEY, NEW);
            }
        };
        let ((), seen) = race(wash_and_reuse, || rig.get(KEY));
        assert!(matches!(seen, None | Some(OLD | NEW)));
    });
}

#[test]
fn get_does_not_miss_an_entry_being_rescued() {
    model(2, || {
        let rig = Rig::new();
        let (block, (_, mut refuge)) = (rig.block_of(&[(KEY, OLD)]), rig.open());
        let (freed, seen) = race(|| rig.free(rig.rescue_all(block, &mut refuge)), || rig.get(KEY));
        assert_eq!(seen, Some(OLD));
        rig.assert_freed(freed);
    });
}

#[test]
fn rescue_does_not_undo_an_overwrite() {
    model(2, || {
        let rig = Rig::new();
        let block = rig.block_of(&[(KEY, OLD)]);
        let ((_, mut refuge), (_, mut appender)) = (rig.open(), rig.open());
        let (freed, ()) = race(
            || rig.free(rig.rescue_all(block, &mut refuge)),
            || rig.insert(&mut appender, KEY, NEW),
        );
        assert_eq!(rig.get(KEY), Some(NEW));
        rig.assert_freed(freed);
    });
}

#[test]
fn rescue_does_not_undo_a_remove() {
    model(2, || {
        let rig = Rig::new();
        let (block, (_, mut refuge)) = (rig.block_of(&[(KEY, OLD)]), rig.open());
        let (freed, ()) = race(|| rig.free(rig.rescue_all(block, &mut refuge)), || rig.remove(KEY));
        assert_eq!(rig.get(KEY), None);
        rig.assert_freed(freed);
    });
}

#[test]
fn eviction_spares_an_overwrite() {
    model(2, || {
        let rig = Rig::new();
        let (block, (_, mut appender)) = (rig.block_of(&[(KEY, OLD)]), rig.open());
        let (freed, ()) =
            race(|| rig.free(rig.evict_all(block)), || rig.insert(&mut appender, KEY, NEW));
        assert_eq!(rig.get(KEY), Some(NEW));
        rig.assert_freed(freed);
    });
}

/// This is how a listener gets the value that was removed.
#[test]
fn writer_reads_the_entry_that_it_unlinked() {
    model(2, || {
        let rig = Rig::new();
        let block = rig.block_of(&[(KEY, OLD)]);
        let take = || {
            let old = rig.key(KEY).write(|writer| (writer.current(), writer.unlink()).0);
            old.map(|old| value_of(&old))
        };
        let wash = || {
            let (mut evicted, links) = (false, &mut Unlinked::default());
            (rig.free(rig.sweep(block, |entry| evicted = entry.evict(links))), evicted)
        };
        let ((freed, evicted), taken) = race(wash, take);
        assert_eq!(taken, (!evicted).then_some(OLD));
        rig.assert_freed(freed);
    });
}
