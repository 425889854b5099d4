//! Writers against each other, against readers, and against the sealing of their block.

use loom_tests::{model, race};

use crate::rig::{KEY, NEW, OLD, Rig};

#[test]
fn two_inserts_of_one_key_leave_one_link() {
    model(3, || {
        let rig = Rig::new();
        let ((_, mut ours), (_, mut theirs)) = (rig.open(), rig.open());
        race(|| rig.insert(&mut ours, KEY, OLD), || rig.insert(&mut theirs, KEY, NEW));
        assert!(matches!(rig.get(KEY), Some(OLD | NEW)));
        rig.remove(KEY);
        assert_eq!(rig.get(KEY), None);
    });
}

#[test]
fn get_sees_one_whole_value_during_an_overwrite() {
    model(3, || {
        let rig = Rig::new();
        rig.block_of(&[(KEY, OLD)]);
        let (_, seen) = race(|| rig.block_of(&[(KEY, NEW)]), || [rig.get(KEY), rig.get(KEY)]);
        assert!(matches!(seen, [Some(first), Some(second)] if first <= second));
    });
}

#[test]
fn sweep_waits_for_an_insert_in_flight() {
    model(3, || {
        let rig = Rig::new();
        let (block, mut appender) = rig.open();
        let insert = || {
            let pending = rig.pending(&mut appender, KEY, NEW);
            drop(appender);
            rig.link(KEY, pending);
        };
        let wash = || block.is_settled().then(|| rig.free(rig.evict_all(block)));
        let (freed, ()) = race(wash, insert);
        assert_eq!(rig.get(KEY), freed.is_none().then_some(NEW));
    });
}
