//! The arena: blocks of memory, the entries packed into them, slabs of objects, and the pins that readers hold.
//!
//! A block is written once, front to back, and freed whole. The arena knows nothing of keys,
//! tenants or what a mark means.

mod address;
mod block;
mod borrowed;
mod buffer;
mod class;
mod departed;
mod drain;
mod entry;
mod hazard;
mod heap;
mod layout;
mod object;
mod pending;
mod pin;
mod pinned;
mod slab;
mod unlinked;

use std::io;
use std::ptr::{self, NonNull};
use std::sync::Arc;

use bytemuck::Zeroable;

pub use address::{Address, BlockId, Target};
pub use block::{Appender, Block, BlockOwner, PinHooks, Retired, Settled};
pub use borrowed::{Borrowed, Moving, Part};
pub use buffer::Buffer;
pub use departed::Departed;
pub use drain::Drain;
pub use entry::{Contents, Entry, Limit};
pub use hazard::{
    Hazards, TableGuard, thread_number, while_numbers_are_unused, with_thread_number,
};
pub use heap::{Allocator, Heap};
pub use layout::{Expiry, GenerationId, Label, Layout, MARK_BITS, MAX_ALIGN, MAX_ENTRY_SIZE};
pub use object::{ChargeGuard, Object};
pub use pending::{PendingEntry, Space};
pub use pin::Pin;
pub use pinned::{Held, Pinned};
pub use unlinked::{Link, Unlinked, Unread};

use self::address::BlockIds;
use self::hazard::Hazard;
use crate::os::{Extent, Pages};
use crate::profile::timed;
use crate::sync::{
    AtomicPtr, MAX_BLOCKS, Mutex, Ordering, Witness, ZeroedArray, lock, prepare_fences,
};

/// The size of a full block. Small tenants use smaller ones, and a large entry has its own.
pub const BLOCK_SIZE: usize = 2 << 20;

/// What a block id stands for. Its address is what hazard slots announce.
///
/// Both pointers are set before any entry of the block is linked, and cleared once none can be
/// reached. So the index's orderings cover them, and they are themselves relaxed.
struct Place<N> {
    /// A copy of the block's own field, to spare readers a dependent load.
    start: AtomicPtr<u8>,
    /// From `Arc::into_raw`.
    block: AtomicPtr<Block<N>>,
}

// SAFETY: null pointers are all zeroes.
unsafe impl<N> Zeroable for Place<N> {}

impl<N> Default for Place<N> {
    fn default() -> Self {
        Self { start: AtomicPtr::default(), block: AtomicPtr::default() }
    }
}

pub struct Arena<N> {
    places: ZeroedArray<Place<N>>,
    heap: Heap,
    ids: Mutex<BlockIds>,
    blocks: std::marker::PhantomData<Arc<Block<N>>>,
}

impl<N> Arena<N> {
    pub fn new() -> io::Result<Self> {
        prepare_fences();
        let places = ZeroedArray::new(MAX_BLOCKS, Pages::Small)?;
        Ok(Self {
            places,
            heap: Heap::new()?,
            ids: Mutex::default(),
            blocks: std::marker::PhantomData,
        })
    }

    #[inline(always)]
    pub fn heap(&self) -> &Heap {
        &self.heap
    }

    /// The address of the entry that `target` is, or leads to.
    ///
    /// # Safety
    ///
    /// It was read from an index slot under its lock, which the caller still holds.
    #[inline(always)]
    pub unsafe fn entry_of(&self, target: Target) -> Address {
        match target {
            Target::Entry(address) => address,
            Target::Object(address) => {
                // SAFETY: passed on to the caller. A linked object is alive.
                unsafe { self.heap.linked_head(address).as_ref() }.entry().expect("it is linked")
            }
        }
    }

    /// Makes a block of `extent`. The caller keeps fewer than [`MAX_BLOCKS`] at a time.
    pub fn open(&self, extent: Extent, meta: N) -> (BlockOwner<N>, Appender<N>) {
        let id = timed(lock(&self.ids)).take();
        let (owner, appender) = Block::open(id, extent, meta);
        let place = self.place(id);
        place.start.store(owner.start(), Ordering::Relaxed);
        place.block.store(Arc::into_raw(Arc::clone(&owner)).cast_mut(), Ordering::Relaxed);
        (owner, appender)
    }

    /// Frees those of `retired` that have no pin, and leaves the others there.
    pub fn free(&self, retired: &mut Vec<Retired<N>>) -> io::Result<Vec<(Arc<Block<N>>, Extent)>> {
        let hazards = Hazards::confirmed()?;
        // Hazards are read before counts, because a pin changes from the first kind to the second.
        let unpinned = |block: &mut Retired<N>| !self.is_pinned(block, &hazards);
        let free = |retired: Retired<N>| {
            let (id, block) = (retired.id(), self.pointer_to(&retired));
            self.place(id).block.store(ptr::null_mut(), Ordering::Relaxed);
            timed(lock(&self.ids)).give_back(id);
            // SAFETY: the place's share of the block moves to the caller. The block was
            // unreachable before the heavy fence, so a reader that has not announced it yet will
            // find its slot changed and leave it alone.
            unsafe { (Arc::from_raw(block.as_ptr()), retired.into_extent()) }
        };
        Ok(retired.extract_if(.., unpinned).map(free).collect())
    }

    pub fn holds(&self, block: &Block<N>) -> bool {
        ptr::eq(self.place(block.id()).block.load(Ordering::Relaxed), block)
    }

    pub fn is_pinned(&self, block: &Block<N>, hazards: &Hazards) -> bool {
        hazards.contains(self.place(block.id())) || block.has_counted_pins()
    }

    /// The blocks of this arena among `hazards`. Some may have been freed already.
    pub fn announced(&self, hazards: &Hazards) -> impl Iterator<Item = BlockId> {
        let places = self.addresses();
        let ours = hazards.addresses().filter(move |address| places.contains(address));
        ours.map(|address| {
            BlockId(((address - self.addresses().start) / size_of::<Place<N>>()) as u32)
        })
    }

    /// Starts loading the entry at `address`, which may be stale.
    #[inline(always)]
    pub fn prefetch(&self, address: Address) {
        let start = self.start_of(address);
        crate::os::prefetch(start);
        crate::os::prefetch(start.wrapping_add(64));
    }

    /// # Safety
    ///
    /// `address` was read from an index slot with acquire ordering or under its lock, and the
    /// entry stays linked for as long as the result is used.
    #[inline(always)]
    pub unsafe fn linked_entry(&self, address: Address) -> Entry<'_> {
        // SAFETY: a block with a linked entry is in its place and cannot be retired.
        unsafe {
            if Witness::IS_WATCHING {
                self.block(address).witness.read(address.offset());
            }
            Entry::at(self.start_of(address))
        }
    }

    /// # Safety
    ///
    /// Something keeps the block from being freed for as long as the result is used.
    #[inline]
    pub unsafe fn block(&self, address: Address) -> &Block<N> {
        let block = self.place(address.block()).block.load(Ordering::Relaxed);
        // SAFETY: passed on to the caller.
        unsafe { block.as_ref() }.expect("the block was freed")
    }

    #[inline(always)]
    fn place(&self, id: BlockId) -> &Place<N> {
        // SAFETY: there are that many places. The remainder changes nothing and costs nothing.
        unsafe { self.places.get_unchecked(id.index() % MAX_BLOCKS) }
    }

    #[inline(always)]
    fn start_of(&self, address: Address) -> *mut u8 {
        self.place(address.block()).start.load(Ordering::Relaxed).wrapping_add(address.offset())
    }

    /// The arena's own pointer to `block`, which has to be one of its blocks.
    #[inline]
    fn pointer_to(&self, block: &Block<N>) -> NonNull<Block<N>> {
        let ours = NonNull::new(self.place(block.id()).block.load(Ordering::Relaxed));
        ours.filter(|ours| ptr::eq(ours.as_ptr(), block)).expect("a block of another arena")
    }

    fn addresses(&self) -> std::ops::Range<usize> {
        let places = self.places.as_ptr_range();
        places.start.addr()..places.end.addr()
    }
}

impl<N: PinHooks> Arena<N> {
    /// Pins the entry at `address`, unless it has been unlinked meanwhile.
    ///
    /// # Safety
    ///
    /// `still_linked` returns true only if it finds `address` in the index, by a load with acquire
    /// ordering or under a lock, in a table that has not handed that link over by then.
    #[inline(always)]
    pub unsafe fn pin(
        &self,
        guard: &TableGuard,
        address: Address,
        still_linked: impl FnOnce() -> bool,
    ) -> Option<Pinned<'_, N>> {
        let place = self.place(address.block());
        let hazard = guard.announce(place);
        let is_last = guard.is_last(&hazard);
        // SAFETY: passed on to the caller.
        let pinned = unsafe { Self::confirm(guard, hazard, (place, address), still_linked) }?;
        Some(if is_last { pinned.into_counted() } else { pinned })
    }

    /// Like [`Self::pin`], for the entry of the object at `address`.
    ///
    /// # Safety
    ///
    /// As for [`Self::pin`].
    #[inline]
    pub unsafe fn pin_entry_of(
        &self,
        guard: &TableGuard,
        address: Address,
        still_linked: impl FnOnce() -> bool,
    ) -> Option<Pinned<'_, N>> {
        // SAFETY: passed on to the caller. The hazard keeps the object's head readable. That is what links
        // the entry, and it is changed before a sweep takes the entry to be gone.
        unsafe {
            let (_hazard, head) = self.heap.visit(guard, address, still_linked)?;
            let entry = head.as_ref().entry()?;
            self.pin(guard, entry, || head.as_ref().entry() == Some(entry))
        }
    }

    /// Like [`Self::pin`], but also gives up if the pin would have to be counted.
    ///
    /// # Safety
    ///
    /// As for [`Self::pin`].
    #[inline(always)]
    pub unsafe fn pin_quickly(
        &self,
        guard: &TableGuard,
        address: Address,
        still_linked: impl FnOnce() -> bool,
    ) -> Option<Pinned<'_, N>> {
        let place = self.place(address.block());
        let hazard = guard.try_announce(ptr::from_ref(place))?;
        // SAFETY: passed on to the caller.
        unsafe { Self::confirm(guard, hazard, (place, address), still_linked) }
    }

    /// # Safety
    ///
    /// As for [`Self::pin`], and `hazard` announces `place`, which is that of `address`.
    #[inline(always)]
    unsafe fn confirm<'a>(
        guard: &TableGuard,
        hazard: Hazard,
        (place, address): (&'a Place<N>, Address),
        still_linked: impl FnOnce() -> bool,
    ) -> Option<Pinned<'a, N>> {
        guard.light_fence();
        if !still_linked() {
            return None;
        }
        let start = place.start.load(Ordering::Relaxed).wrapping_add(address.offset());
        // SAFETY: the entry was linked after our fence, so the heavy fence before its block is
        // freed comes later and `free` sees the hazard. Finding the link orders the entry's bytes
        // and its place before these reads.
        Some(unsafe { Pinned::new(Pin::announced(hazard), start) })
    }
}

impl<N> Drop for Arena<N> {
    fn drop(&mut self) {
        hazard::clear_forgotten(self.addresses());
        let highest = lock(&self.ids).highest as usize;
        for place in self.places.iter().take(highest + 1) {
            let block = place.block.load(Ordering::Relaxed);
            if !block.is_null() {
                // SAFETY: this is the place's own share. Counted pins have theirs.
                drop(unsafe { Arc::from_raw(block) });
            }
        }
    }
}
