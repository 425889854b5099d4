//! Lookups that the index leads straight to an object, against its end, its rescue and its move.

use loom_tests::arena::{Allocator, BlockOwner, Borrowed, Drain, Object, Part, Unlinked};
use loom_tests::index::Cursor;
use loom_tests::os::{EXTENT_ALIGN, Pages};
use loom_tests::sync::Ordering::Relaxed;
use loom_tests::{model, race};

use crate::rig::{Bytes, KEY, NEW, OLD, Rig};

/// A slab has three of these.
type Value = [u8; 1000];
const SLAB_BYTES: usize = (3 * Object::size::<(), Value>()).next_multiple_of(EXTENT_ALIGN);
const STAMP: u32 = 1;

struct Scene {
    rig: Rig,
    allocator: Allocator<(), Value>,
}

impl Scene {
    /// The key's object has been looked up once by this thread, and so has its stamp.
    fn new() -> (Self, BlockOwner<Bytes>) {
        let rig = Rig::new();
        let allocator = rig.index.arena().heap().allocator();
        let block = rig.block_for(KEY, allocator.make((), [OLD; _]));
        rig.pin(KEY).unwrap().entry().object().unwrap().set_stamp(STAMP);
        (Self { rig, allocator }, block)
    }

    /// Leaves one object in each of three slabs, of which the key's is the first to be drained.
    fn thin_out(&self) -> Vec<Object> {
        let others = Vec::from_iter((1..9).map(|at| (at, self.allocator.make((), [NEW; _]))));
        others.into_iter().filter(|it| it.0 % 3 == 0).map(|it| it.1).collect()
    }

    fn borrow(&self) -> Option<Part<((), Value)>> {
        Some(self.rig.key(KEY).fast_object_lookup(&self.allocator, STAMP, |_| true).ok()?.0)
    }

    fn address(&self) -> usize {
        let object = self.rig.pin(KEY).unwrap().entry().object().unwrap();
        object.parts::<(), Value>().unwrap().1.as_ptr().addr()
    }

    fn drain(&self) {
        let heap = self.rig.index.arena().heap();
        let mut drain = Drain::begin(heap, 8).unwrap().expect("the slabs are sparse");
        assert!(!self.rig.index.drain(&mut drain, &mut Cursor::default(), 64));
        drain.end(heap).unwrap();
    }
}

/// Every call of `parts` is a read that loom sees.
fn read(object: &Borrowed) -> u8 {
    object.parts::<(), Value>().unwrap().1[0]
}

/// Returns the link if it is still announced.
fn reap(link: loom_tests::arena::Link) -> Unlinked {
    let mut links = Unlinked::default();
    links.push(link);
    drop(Unlinked::confirm([&mut links]).unwrap());
    links
}

#[test]
fn fast_lookup_never_reads_a_dropped_object() {
    model(3, || {
        let (scene, _block) = Scene::new();
        let remove = || reap(scene.rig.key(KEY).write(|writer| writer.unlink()).unwrap());
        let (seen, _) = race(|| scene.borrow().map(|pair| read(pair.owner())), remove);
        assert!(matches!(seen, None | Some(OLD)));
    });
}

#[test]
fn search_sees_one_whole_object_during_an_overwrite() {
    model(2, || {
        let (scene, block) = Scene::new();
        let (_next, mut appender) = scene.rig.open();
        let overwrite = || {
            let new = scene.allocator.make((), [NEW; _]);
            let links = reap(scene.rig.insert_object(&mut appender, KEY, new).unwrap());
            (links, scene.rig.free(scene.rig.evict_all(block)))
        };
        let search = || scene.rig.pin(KEY).expect("a miss").entry().object().as_ref().map(read);
        let (seen, (_, freed)) = race(search, overwrite);
        assert!(matches!(seen, None | Some(OLD | NEW)));
        scene.rig.assert_freed(freed);
    });
}

/// The key's slab ends, and its id and the very bits of its slot go to a slab elsewhere.
#[test]
fn fast_lookup_is_not_misled_by_the_next_slab_of_an_id() {
    model(2, || {
        let (scene, _block) = Scene::new();
        let replace = || {
            let links = reap(scene.rig.key(KEY).write(|writer| writer.unlink()).unwrap());
            let reserve = scene.rig.index.arena().heap().reserve();
            let takes_the_place = reserve.carve(SLAB_BYTES, Pages::Small);
            (links, takes_the_place, scene.rig.block_for(KEY, scene.allocator.make((), [NEW; _])))
        };
        let (seen, _) = race(|| scene.borrow().map(|pair| read(pair.owner())), replace);
        assert!(matches!(seen, None | Some(OLD)));
    });
}

/// The sweep takes an entry without a link to be gone, and passes no lock for it.
#[test]
fn sweep_frees_no_entry_that_an_object_still_leads_to() {
    model(1, || {
        let (scene, block) = Scene::new();
        let remove = || scene.rig.key(KEY).write(|writer| writer.unlink());
        let wash = || {
            let mut links = Unlinked::default();
            let freed = scene.rig.free(scene.rig.sweep(block, |entry| _ = entry.evict(&mut links)));
            (links, freed)
        };
        let (_, (link, (_, freed))) =
            race(|| scene.rig.pin(KEY).map(|it| it.entry().weight()), || race(remove, wash));
        drop(link.map(reap));
        scene.rig.assert_freed(freed);
    });
}

#[test]
fn search_finds_the_entry_of_an_object_being_rescued() {
    model(3, || {
        let (scene, block) = Scene::new();
        let (_refuge, mut appender) = scene.rig.open();
        let wash = || scene.rig.free(scene.rig.rescue_all(block, &mut appender));
        let (weight, freed) = race(|| scene.rig.pin(KEY).map(|it| it.entry().weight()), wash);
        assert_eq!(weight, Some(8));
        scene.rig.assert_freed(freed);
    });
}

/// Races `look` against a drain. Some execution has to move the object, and some has to leave it.
fn look_during_a_drain(preemptions: usize, look: fn(&Scene) -> Option<u8>) {
    let outcomes = std::sync::Arc::new(std::sync::atomic::AtomicU8::new(0));
    let seen = std::sync::Arc::clone(&outcomes);
    model(preemptions, move || {
        let (scene, _block) = Scene::new();
        let (_others, before) = (scene.thin_out(), scene.address());
        assert!(matches!(race(|| look(&scene), || scene.drain()).0, None | Some(OLD)));
        seen.fetch_or(1 << u8::from(scene.address() == before), Relaxed);
    });
    assert_eq!(outcomes.load(Relaxed), 0b11);
}

#[test]
fn object_does_not_move_under_a_fast_lookup() {
    look_during_a_drain(3, |scene| scene.borrow().map(|pair| read(pair.owner())));
}

#[test]
fn object_does_not_move_under_a_search_or_its_handle() {
    look_during_a_drain(2, |scene| {
        let object =
            scene.rig.pin(KEY).expect("a miss").entry().try_object().ok()?.expect("no link");
        Some(read(&Borrowed::from({ object }.share())))
    });
}

/// The entry's pin is counted, which leaves the thread's one slot to the object.
#[test]
fn object_does_not_move_under_a_borrow_through_its_entry() {
    look_during_a_drain(2, |scene| {
        let entry = scene.rig.pin(KEY).map(|_takes_the_slot| scene.rig.pin(KEY))??;
        entry.entry().try_object().ok()?.as_ref().map(read)
    });
}
