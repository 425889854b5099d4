//! Borrows and handles of an object against the end of its link.

use std::sync::{Arc, Mutex};

use loom_tests::arena::{BlockOwner, Borrowed, ChargeGuard, Object, Pinned, Unlinked};
use loom_tests::sync::Witness;
use loom_tests::{model, race};

use crate::rig::{Bytes, KEY, NEW, Rig};

#[derive(Clone, Copy, Debug, PartialEq)]
enum End {
    Value,
    ChargeGuard,
}

/// What has been dropped, in order. The mutex is not loom's, so it orders nothing in the model.
#[derive(Default)]
struct Ends {
    seen: Mutex<Vec<End>>,
    /// Stands for the value's fields.
    fields: Witness,
}

struct Mortal(Arc<Ends>, End);

impl Drop for Mortal {
    fn drop(&mut self) {
        self.0.fields.write_all();
        self.0.seen.lock().unwrap().push(self.1);
    }
}

fn read(object: &Borrowed) {
    object.parts::<(), Mortal>().unwrap().1.0.fields.read(0);
}

struct Scene {
    rig: Rig,
    ends: Arc<Ends>,
}

impl Scene {
    fn new() -> (Self, Object) {
        let ends = Arc::<Ends>::default();
        ends.fields.write(0);
        let rig = Rig::new();
        let object =
            rig.index.arena().heap().allocator().make((), Mortal(Arc::clone(&ends), End::Value));
        (Self { rig, ends }, object)
    }

    fn linked() -> (Self, BlockOwner<Bytes>) {
        let (scene, object) = Self::new();
        let block = scene.rig.block_for(KEY, object);
        (scene, block)
    }

    /// The key's entry with a counted pin, which leaves this thread's one slot to the object.
    fn entry_beside_a_free_slot(&self) -> Pinned<'_, Bytes> {
        self.rig.block_of(&[(KEY + 1, NEW)]);
        let _takes_the_slot = self.rig.pin(KEY + 1).unwrap();
        self.rig.pin(KEY).unwrap()
    }

    fn remove(&self) -> Unlinked {
        let mut links = Unlinked::default();
        links.push(self.rig.key(KEY).write(|writer| writer.unlink()).unwrap());
        links
    }

    /// Returns the links that were announced, and whether the others took a charge guard.
    fn reap(&self, mut links: Unlinked) -> (Unlinked, bool) {
        let mut has_charge = false;
        let panics = Unlinked::confirm([&mut links]).unwrap()[0].end(|_| {
            has_charge = true;
            Some(Box::new(Mortal(Arc::clone(&self.ends), End::ChargeGuard)) as ChargeGuard)
        });
        assert_eq!(panics, 0, "the object was dropped while it was being read");
        (links, has_charge)
    }

    /// Finishes what a racing [`Self::reap`] could not, now that no reader is left.
    fn assert_dropped_once(&self, (announced, has_charge): (Unlinked, bool)) {
        let (left, has_late_charge) = self.reap(announced);
        assert!(left.is_empty() && !has_late_charge, "a borrow or a handle was never released");
        let expected = [End::Value, End::ChargeGuard];
        assert_eq!(*self.ends.seen.lock().unwrap(), expected[..=usize::from(has_charge)]);
    }
}

#[test]
fn borrow_never_reads_a_dropped_object() {
    model(3, || {
        let (scene, _block) = Scene::linked();
        let entry = scene.entry_beside_a_free_slot();
        let borrow = || {
            let object = entry.entry().object().inspect(read);
            assert!(object.is_none_or(|it| it.handles() == 0), "the borrow was counted");
        };
        scene.assert_dropped_once(race(borrow, || scene.reap(scene.remove())).1);
    });
}

/// The entry's pin has the one slot.
#[test]
fn thread_without_a_free_slot_counts_its_borrows() {
    model(2, || {
        let (scene, _block) = Scene::linked();
        let entry = scene.rig.pin(KEY).unwrap();
        let borrow_twice =
            || [(); 2].map(|()| entry.entry().object()).iter().flatten().for_each(read);
        scene.assert_dropped_once(race(borrow_twice, || scene.reap(scene.remove())).1);
    });
}

/// The reader comes through the old entry, and the link is taken out of the new one.
#[test]
fn borrow_and_handle_outlast_a_rescue_and_an_eviction() {
    model(3, || {
        let (scene, block) = Scene::linked();
        let (entry, (refuge, mut appender)) = (scene.entry_beside_a_free_slot(), scene.rig.open());
        let hold = || {
            let handle = entry.entry().object().inspect(read).map(|object| object.share());
            handle.map(Borrowed::from).inspect(read);
        };
        let wash_twice = || {
            let mut links = Unlinked::default();
            scene.rig.rescue_all(block, &mut appender);
            drop(appender);
            scene.rig.sweep(refuge, |entry| assert!(entry.evict(&mut links)));
            assert_eq!(links.len(), 1, "the rescue lost the link");
            scene.reap(links)
        };
        scene.assert_dropped_once(race(hold, wash_twice).1);
    });
}

#[test]
fn last_of_the_link_and_the_handles_drops_the_object_and_then_its_charge() {
    model(3, || {
        let (scene, object) = Scene::new();
        let [first, second] = [(); 2].map(|()| Borrowed::from(object.clone()));
        let _block = scene.rig.block_for(KEY, object);
        let links = scene.remove();
        let handles = || race(move || read(&first), move || read(&second));
        scene.assert_dropped_once(race(|| scene.reap(links), handles).0);
    });
}

#[test]
fn handle_goes_while_its_object_is_being_linked() {
    model(3, || {
        let (scene, object) = Scene::new();
        let handle = Borrowed::from(object.clone());
        let link_and_reclaim = || {
            scene.rig.block_for(KEY, object);
            scene.reap(scene.remove())
        };
        scene.assert_dropped_once(race(link_and_reclaim, move || read(&handle)).0);
    });
}
