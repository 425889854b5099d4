//! Entries that lie past their home bucket, because it was full.

use loom_tests::{model, race};

use crate::rig::{NEW, OLD, Rig};

/// Fills the first bucket's seven slots. Returns one of those keys, and two more of that home.
fn chain(rig: &Rig) -> [u8; 3] {
    let [residents @ .., first, second] = rig.keys_at_home::<9>(0);
    rig.block_of(&residents.map(|key| (key, OLD)));
    [residents[0], first, second]
}

#[test]
fn get_finds_a_displaced_entry_while_others_go() {
    model(2, || {
        let rig = Rig::new();
        let [resident, leaving, staying] = chain(&rig);
        rig.block_of(&[(leaving, OLD), (staying, NEW)]);
        let (_, seen) =
            race(|| [leaving, resident].map(|key| rig.remove(key)), || rig.get(staying));
        assert_eq!(seen, Some(NEW));
    });
}

#[test]
fn displaced_insert_shares_a_bucket_with_its_residents() {
    model(2, || {
        let rig = Rig::new();
        let ([_, displaced, _], [neighbour]) = (chain(&rig), rig.keys_at_home(1));
        let ((_, mut ours), (_, mut theirs)) = (rig.open(), rig.open());
        race(|| rig.insert(&mut ours, displaced, OLD), || rig.insert(&mut theirs, neighbour, NEW));
        assert_eq!([rig.get(displaced), rig.get(neighbour)], [Some(OLD), Some(NEW)]);
    });
}

/// The neighbour may take the very slot that the displaced entry leaves.
#[test]
fn displaced_remove_shares_a_bucket_with_its_residents() {
    model(2, || {
        let rig = Rig::new();
        let ([_, displaced, _], [neighbour]) = (chain(&rig), rig.keys_at_home(1));
        rig.block_of(&[(displaced, OLD)]);
        let (_, mut appender) = rig.open();
        race(|| rig.remove(displaced), || rig.insert(&mut appender, neighbour, NEW));
        assert_eq!([rig.get(displaced), rig.get(neighbour)], [None, Some(NEW)]);
    });
}

#[test]
fn displaced_entry_moves_with_its_home() {
    model(2, || {
        let rig = Rig::new();
        let ([_, displaced, _], [neighbour]) = (chain(&rig), rig.keys_at_home(1));
        rig.block_of(&[(displaced, OLD)]);
        let (_, mut appender) = rig.open();
        rig.expect(12);
        race(|| rig.resize(1), || rig.insert(&mut appender, neighbour, NEW));
        assert_eq!([rig.get(displaced), rig.get(neighbour)], [Some(OLD), Some(NEW)]);
    });
}
