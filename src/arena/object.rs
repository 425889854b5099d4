//! Objects: a key and a value in a slab, which an entry stands for.
//!
//! | right | is | lets its holder |
//! |---|---|---|
//! | a word in an entry | the object's one link | |
//! | [`Borrowed`] | a hazard slot, as a rule | read it, without writing to it |
//! | [`Object`] | a count | read it for as long as it likes |
//! | [`Unlinked`](super::Unlinked) | links that were taken out of entries | end them, once no reader has them announced |
//!
//! The index leads to the object, and the object to its entry. A reader announces the object, passes the
//! light fence and reads again whichever word led it there. Whoever takes the link clears both, passes the
//! heavy fence and reads all hazard slots.

use std::any::{Any, TypeId};
use std::mem::{ManuallyDrop, offset_of};
use std::ptr::{self, NonNull};
use std::sync::Arc;
use std::sync::atomic::{self, Ordering::Relaxed};

use super::class::Class;
use super::slab::{Chunk, Slab};
use super::{Address, Borrowed, Entry, GenerationId, Limit};
use crate::sync::{AtomicU32, AtomicU64, Ordering, Witness};

/// What the link, and each [`Object`], adds to the count.
const LINK: u32 = 1;
const HANDLE: u32 = 4;
/// In the count of a chunk whose object is moving, or has moved.
const MOVED: u32 = 2;

/// The flags of a stamp. With both, no lookup does without the entry.
const HAS_GROUP: u32 = 1 << 30;
const HAS_DEADLINE: u32 = 1 << 31;
/// The rest of a stamp, until the layers above set it.
const NO_STAMP: u32 = HAS_GROUP - 1;

/// Something that is dropped right after an object.
pub type ChargeGuard = Box<dyn Any + Send + Sync>;

/// It repeats as much of its entry as the usual lookup needs.
pub(super) struct Head {
    /// `generation 26 | address 38` of its entry. The address is zero unless it is linked.
    entry: AtomicU64,
    count: AtomicU32,
    stamp: atomic::AtomicU32,
    /// Its entry's group, or first deadline. Once it is not linked and nobody has it announced, zero or else
    /// a boxed [`ChargeGuard`].
    limit: atomic::AtomicU64,
    slab: NonNull<Slab>,
    /// Of the key and the value, and of the head, which outlasts them if they move.
    pub witness: Witness,
    own_witness: Witness,
}

/// What is known of a type of object.
pub(super) struct Kind {
    pub id: TypeId,
    pub size: usize,
    pub align: usize,
    /// Of the key and the value.
    offset: usize,
    drop: unsafe fn(NonNull<Head>),
}

#[repr(C)]
pub(super) struct Node<K, V> {
    head: Head,
    pub pair: (K, V),
}

impl Kind {
    pub fn of<K: 'static, V: 'static>() -> &'static Self {
        /// # Safety
        ///
        /// `head` is that of such a node, and nothing else refers to its key and value.
        unsafe fn drop<K, V>(head: NonNull<Head>) {
            // SAFETY: passed on to the caller.
            unsafe { (&raw mut (*head.cast::<Node<K, V>>().as_ptr()).pair).drop_in_place() }
        }
        &const {
            Self {
                id: TypeId::of::<Node<K, V>>(),
                size: size_of::<Node<K, V>>(),
                align: align_of::<Node<K, V>>(),
                offset: offset_of!(Node<K, V>, pair),
                drop: drop::<K, V>,
            }
        }
    }
}

impl Head {
    #[inline(always)]
    fn new(slab: NonNull<Slab>, count: u32, [entry, limit]: [u64; 2], stamp: u32) -> Self {
        let (entry, count, witness) =
            (AtomicU64::new(entry), AtomicU32::new(count), Witness::default());
        let own_witness = Witness::default();
        [&witness, &own_witness].iter().for_each(|it| it.write(0));
        Self { entry, count, stamp: stamp.into(), limit: limit.into(), slab, witness, own_witness }
    }

    #[inline]
    pub fn slab(&self) -> &Slab {
        // SAFETY: a slab outlives its chunks.
        unsafe { self.slab.as_ref() }
    }

    /// # Safety
    ///
    /// The object is alive.
    #[inline]
    pub unsafe fn address(head: NonNull<Self>) -> Address {
        // SAFETY: passed on to the caller.
        unsafe { head.as_ref() }.slab().address_of(head.cast())
    }

    /// Where its entry is, while it is linked.
    #[inline(always)]
    pub fn entry(&self) -> Option<Address> {
        self.own_witness.read(0);
        // Acquire pairs with `set_entry`.
        let bits = self.entry.load(Ordering::Acquire) % (1 << Address::BITS);
        (bits != 0).then(|| Address::from_bits(bits))
    }

    /// The caller has locked its key's home.
    #[inline(always)]
    pub fn set_entry(&self, entry: Option<Address>) {
        let generation = self.entry.load(Relaxed) >> Address::BITS << Address::BITS;
        // Release pairs with `entry`: whoever sees an address sees the entry there.
        self.entry.store(generation | entry.map_or(0, Address::to_bits), Ordering::Release);
    }

    /// See [`Allocator::borrow`](super::Allocator::borrow).
    #[inline(always)]
    pub fn is_usual(
        &self,
        generation: GenerationId,
        stamp: u32,
        allowed: impl FnOnce(Limit) -> bool,
    ) -> bool {
        self.entry.load(Relaxed) >> Address::BITS == u64::from(generation.to_bits())
            && !self.has_moved()
            && match self.stamp.load(Relaxed) ^ stamp {
                0 => true,
                HAS_GROUP => allowed(Limit::Group(self.limit.load(Relaxed))),
                HAS_DEADLINE => allowed(Limit::Deadline(self.limit.load(Relaxed))),
                _ => false,
            }
    }

    #[inline]
    pub fn set_stamp(&self, stamp: u32) {
        let old = self.stamp.load(Relaxed);
        if old & NO_STAMP != stamp {
            self.stamp.store(old & !NO_STAMP | stamp & NO_STAMP, Relaxed);
        }
    }

    #[inline(always)]
    pub fn has_moved(&self) -> bool {
        self.own_witness.read(0);
        self.count.load(Relaxed) & MOVED != 0
    }

    #[inline]
    pub fn handles(&self) -> usize {
        (self.count.load(Relaxed) / HANDLE) as usize
    }

    /// Takes the right to move it, unless it has a handle.
    pub fn claim(&self) -> bool {
        // Acquire pairs with `release`: what its handles have done comes before the copy.
        self.count.compare_exchange(LINK, MOVED, Ordering::Acquire, Relaxed).is_ok()
    }

    /// # Safety
    ///
    /// The object is claimed and nobody can see it, and `chunk` is of its class.
    pub unsafe fn move_to(old: NonNull<Self>, chunk: Chunk) -> NonNull<Self> {
        // SAFETY: passed on to the caller. Others use only the old head, which is not copied as bytes.
        unsafe {
            let (head, new) = (old.as_ref(), chunk.start.cast::<Self>());
            let &Kind { size, offset, .. } = head.slab().kind;
            head.witness.write_all();
            let words = [head.entry.load(Relaxed), head.limit.load(Relaxed)];
            new.write(Self::new(chunk.slab, LINK, words, head.stamp.load(Relaxed)));
            chunk.start.add(offset).copy_from_nonoverlapping(old.cast().add(offset), size - offset);
            new
        }
    }

    /// # Safety
    ///
    /// The object has ended or moved, or is about to end. This is called once for it.
    #[inline]
    pub unsafe fn into_chunk(head: NonNull<Self>) -> Chunk {
        // SAFETY: passed on to the caller.
        Chunk { start: head.cast(), slab: unsafe { head.as_ref() }.slab }
    }

    /// For a chunk that is about to be freed.
    ///
    /// # Safety
    ///
    /// Its object has ended or moved, and nobody refers to it.
    #[inline]
    pub unsafe fn end(chunk: &Chunk) {
        // SAFETY: the head stays as it is until the chunk is used again.
        unsafe { chunk.start.cast::<Self>().as_ref() }.own_witness.write_all();
        if cfg!(debug_assertions) {
            // Sanitizers cannot see reuse inside a slab, so make a late read give nonsense.
            let &Kind { size, offset, .. } = chunk.slab().kind;
            // SAFETY: passed on to the caller.
            unsafe { chunk.start.add(offset).write_bytes(0xDB, size - offset) };
        }
    }
}

/// The chunks of objects that have ended. They go back to their classes together.
#[derive(Default)]
pub(super) struct Ended(Vec<Chunk>);

impl Drop for Ended {
    fn drop(&mut self) {
        // SAFETY: `release` has ended each, or has unwound out of its destructor.
        self.0.iter().for_each(|chunk| unsafe { Head::end(chunk) });
        Class::free(&self.0);
    }
}

/// Gives up `share` of the count. Returns whether that was the last.
///
/// # Safety
///
/// The caller owns that share. If it is the link, no reader can have the object announced.
#[inline]
unsafe fn release(head: NonNull<Head>, share: u32) -> bool {
    // SAFETY: our share keeps it alive up to the subtraction.
    let count = unsafe { &head.as_ref().count };
    // Each pairs with the subtraction: all use of the object comes before its end.
    count.load(Ordering::Acquire) == share || count.fetch_sub(share, Ordering::AcqRel) == share
}

/// Drops an object, and then its charge.
///
/// # Safety
///
/// The caller has given up its last share.
#[inline]
unsafe fn destroy(head: NonNull<Head>, ended: &mut Ended) {
    // SAFETY: nobody else refers to it. Its link, if it had one, has ended and left only a charge in `limit`.
    unsafe {
        let (Head { limit, witness, .. }, kind) = (head.as_ref(), head.as_ref().slab().kind);
        witness.write_all();
        let charge = ptr::with_exposed_provenance_mut::<ChargeGuard>(limit.load(Relaxed) as usize);
        let _charge = NonNull::new(charge).map(|charge| Box::from_raw(charge.as_ptr()));
        ended.0.push(Head::into_chunk(head));
        (kind.drop)(head);
    }
}

fn into_word(charge: Option<ChargeGuard>) -> u64 {
    charge.map_or(0, |charge| Box::into_raw(Box::new(charge)).expose_provenance() as u64)
}

/// Ends a link. If the object has handles it outlives that, and takes `charge` with it.
///
/// # Safety
///
/// The caller owns the link, and no reader can have the object announced.
#[inline]
pub(super) unsafe fn end_link(
    head: NonNull<Head>,
    charge: impl FnOnce() -> Option<ChargeGuard>,
    ended: &mut Ended,
) {
    // SAFETY: passed on to the caller.
    unsafe {
        let is_held = head.as_ref().count.load(Relaxed) != LINK;
        head.as_ref().limit.store(into_word(is_held.then(charge).flatten()), Relaxed);
        if release(head, LINK) {
            destroy(head, ended);
        }
    }
}

/// A counted reference. The last one drops the key and the value, unless the link outlasts it.
pub struct Object(pub(super) NonNull<Head>);

// SAFETY: `new` takes only keys and values that are both.
unsafe impl Send for Object {}
// SAFETY: as above.
unsafe impl Sync for Object {}

impl Object {
    /// # Safety
    ///
    /// `chunk` is of the class for these types.
    #[inline]
    pub(super) unsafe fn new<K: Send + Sync + 'static, V: Send + Sync + 'static>(
        chunk: Chunk,
        key: K,
        value: V,
    ) -> Self {
        let node = chunk.start.cast::<Node<K, V>>().as_ptr();
        // SAFETY: the chunk is ours, and has the node's size and alignment.
        unsafe {
            (&raw mut (*node).head).write(Head::new(chunk.slab, HANDLE, [0; 2], NO_STAMP));
            (&raw mut (*node).pair.0).write(key);
            (&raw mut (*node).pair.1).write(value);
        }
        Self(chunk.start.cast())
    }

    /// The bytes that one takes in its slab.
    pub const fn size<K, V>() -> usize {
        size_of::<Node<K, V>>()
    }

    fn head(&self) -> &Head {
        // SAFETY: we own a share.
        unsafe { self.0.as_ref() }
    }

    /// `None` if it has other types.
    #[inline(always)]
    pub fn key<K: 'static, V: 'static>(&self) -> Option<&K> {
        let borrowed = ManuallyDrop::new(Borrowed::from(Self(self.0)));
        // SAFETY: the key lies in the object, which our share keeps alive.
        borrowed.parts::<K, V>().map(|(key, _)| unsafe { NonNull::from(key).as_ref() })
    }

    /// `None` if it has been claimed for a move.
    ///
    /// # Safety
    ///
    /// A hazard slot or another count keeps the chunk from being freed during the call.
    pub(super) unsafe fn counting(head: NonNull<Head>) -> Option<Self> {
        // SAFETY: passed on to the caller. Relaxed, since the end of that protection is a release.
        let count = unsafe { &head.as_ref().count };
        let before = count.fetch_add(HANDLE, Relaxed);
        if before & MOVED != 0 {
            count.fetch_sub(HANDLE, Relaxed);
            return None;
        }
        if before > u32::MAX / 2 {
            // Only forgotten handles get this far.
            std::process::abort();
        }
        Some(Self(head))
    }

    /// Has `charge` dropped right after an object that will never be linked.
    pub fn abandon(self, charge: ChargeGuard) {
        assert!(self.head().entry.load(Relaxed) == 0, "it has been linked");
        // Giving our share up orders the word before the object's end.
        self.head().limit.store(into_word(Some(charge)), Relaxed);
    }

    pub(super) fn is_of(&self, heap: &super::Heap) -> bool {
        Arc::ptr_eq(&self.head().slab().class.slabs, &heap.slabs)
    }

    /// Turns this count into the link of `entry`. An object has one only once.
    #[inline]
    pub(super) fn into_link(self, entry: Entry<'_>, address: Address) -> NonNull<Head> {
        let (head, this) = (self.head(), self.0);
        assert!(head.entry.load(Relaxed) | head.limit.load(Relaxed) == 0, "a second link");
        let (group, deadline) = (entry.group(), entry.deadline());
        let flags = group.map_or(0, |_| HAS_GROUP) | deadline.map_or(0, |_| HAS_DEADLINE);
        head.stamp.store(flags | NO_STAMP, Relaxed);
        head.limit.store(group.or(deadline).unwrap_or(0), Relaxed);
        let generation = u64::from(entry.generation().to_bits());
        head.entry.store(generation << Address::BITS | address.to_bits(), Relaxed);
        // Acquire pairs with `release`, whose work the plain store would not pass on.
        if head.count.load(Ordering::Acquire) == HANDLE {
            head.count.store(LINK, Relaxed);
            std::mem::forget(self);
        } else {
            assert!(head.count.fetch_or(LINK, Ordering::Relaxed) & LINK == 0, "a second link");
        }
        this
    }
}

impl Clone for Object {
    fn clone(&self) -> Self {
        // SAFETY: we own a share.
        unsafe { Self::counting(self.0) }.expect("an object with a count does not move")
    }
}

impl Drop for Object {
    #[inline]
    fn drop(&mut self) {
        /// # Safety
        ///
        /// As for [`destroy`].
        #[cold]
        unsafe fn destroy_one(head: NonNull<Head>) {
            // SAFETY: passed on to the caller.
            unsafe {
                let reserve = Arc::clone(&head.as_ref().slab().class.slabs.reserve);
                destroy(head, &mut Ended::default());
                reserve.trim();
            }
        }
        // SAFETY: this is our share.
        unsafe {
            if release(self.0, HANDLE) {
                destroy_one(self.0);
            }
        }
    }
}
