//! Slabs: memory from the pool's regions, cut into chunks for objects of one type.

use std::io;
use std::ops::Range;
use std::ptr::{self, NonNull};
use std::sync::atomic::AtomicUsize as Figure;
use std::sync::{Arc, Mutex};

use bytemuck::Zeroable;

use super::address::BlockIds;
use super::class::Class;
use super::object::Kind;
use super::{Address, BLOCK_SIZE, BlockId, Buffer};
use crate::os::{EXTENT_ALIGN, Extent, Pages, Reserve, lock};
use crate::sync::{AtomicPtr, AtomicUsize, MAX_BLOCKS, Ordering, ZeroedArray};

/// What a slab's id stands for. All of it is set before any of its objects is linked.
#[derive(Default)]
pub(super) struct Place {
    start: AtomicPtr<u8>,
    /// How many slabs have had the id.
    serial: AtomicUsize,
    /// Only compared. It is null while the slab is being drained.
    class: AtomicPtr<Class>,
}

// SAFETY: null pointers are all zeroes, and so is a number.
unsafe impl Zeroable for Place {}

impl Place {
    /// Where the chunk at `address` is, if that is still in this slab.
    #[inline(always)]
    pub fn chunk(&self, address: Address) -> *mut u8 {
        // Acquire pairs with `Slab::open`: the links into the id's last slab are seen to be gone.
        self.start.load(Ordering::Acquire).wrapping_add(address.offset())
    }

    #[inline(always)]
    pub fn serial(&self) -> usize {
        // Acquire pairs with `Slab::open`: the start is no older than this.
        self.serial.load(Ordering::Acquire)
    }

    #[inline(always)]
    pub fn class(&self) -> *const Class {
        // Acquire pairs with `Slab::end_drain`: what has been moved is seen to have been.
        self.class.load(Ordering::Acquire)
    }
}

/// What all slabs of a pool share. A handle on an object keeps it after the pool has gone.
pub(super) struct Slabs {
    places: ZeroedArray<Place>,
    ids: Mutex<BlockIds>,
    pub reserve: Arc<Reserve>,
    /// The size of the largest slab to open.
    pub largest: Figure,
    /// What no object has of the slabs that can be drained, and what is resident of that in the others.
    pub unused_bytes: Figure,
    pub stranded_bytes: Figure,
}

impl Slabs {
    pub fn new() -> io::Result<Self> {
        let (ids, reserve, largest, unused_bytes, stranded_bytes) = Default::default();
        let places = ZeroedArray::new(MAX_BLOCKS, Pages::Small)?;
        Ok(Self { places, ids, reserve, largest, unused_bytes, stranded_bytes })
    }

    #[inline(always)]
    pub fn place(&self, id: BlockId) -> &Place {
        // SAFETY: there are that many places. The remainder changes nothing and costs nothing.
        unsafe { self.places.get_unchecked(id.index() % MAX_BLOCKS) }
    }

    fn map(&self, capacity: usize) -> io::Result<Extent> {
        let pages = Pages::for_block(capacity, BLOCK_SIZE);
        self.reserve.carve_or_grow(capacity, pages, 8 * BLOCK_SIZE)
    }
}

enum Memory {
    Pool(Extent),
    /// The system has refused a mapping, and a caller has to be given its object all the same.
    Heap(#[expect(dead_code, reason = "it is only kept")] Buffer),
}

pub(super) struct Slab {
    pub id: BlockId,
    pub class: Arc<Class>,
    pub kind: &'static Kind,
    pub capacity: usize,
    pub chunks: usize,
    start: *mut u8,
    /// The offset of the first chunk.
    padding: usize,
    memory: Memory,
}

// SAFETY: `start` points into `memory`, and each chunk has one owner.
unsafe impl Send for Slab {}
// SAFETY: as above.
unsafe impl Sync for Slab {}

impl Slab {
    /// It has about so many `bytes`, which are at most a block, and at least one chunk.
    pub fn open(class: &Arc<Class>, bytes: usize) -> Arc<Self> {
        let (kind, slabs) = (class.kind, &class.slabs);
        let (size, slack) = (kind.size, kind.align.saturating_sub(EXTENT_ALIGN));
        let fitted = |bytes: usize| {
            ((bytes.saturating_sub(slack) / size).max(1) * size + slack)
                .next_multiple_of(EXTENT_ALIGN)
        };
        let is_huge = bytes == BLOCK_SIZE && size <= BLOCK_SIZE / 64;
        let capacity = if is_huge { bytes } else { fitted(bytes) };
        let (start, capacity, memory) = match slabs.map(capacity) {
            Ok(extent) => (extent.start(), capacity, Memory::Pool(extent)),
            Err(_) => {
                let mut buffer = Buffer::copy_of(&vec![0; fitted(0)], EXTENT_ALIGN);
                (buffer.bytes_mut().as_mut_ptr(), fitted(0), Memory::Heap(buffer))
            }
        };
        let (id, padding) = (lock(&slabs.ids).take(), start.addr().wrapping_neg() % kind.align);
        assert!(padding < BLOCK_SIZE, "no address reaches an object that is so strictly aligned");
        let (class, chunks) = (Arc::clone(class), (capacity - slack) / size);
        let slab = Self { id, class, kind, capacity, chunks, start, padding, memory };
        // These pair with `Place::chunk` and `Place::serial`.
        slab.place().start.store(start, Ordering::Release);
        slab.place().serial.fetch_add(1, Ordering::Release);
        slab.place().class.store(Arc::as_ptr(&slab.class).cast_mut(), Ordering::Relaxed);
        Arc::new(slab)
    }

    #[inline]
    pub fn place(&self) -> &Place {
        self.class.slabs.place(self.id)
    }

    /// From the next heavy fence on, whoever reaches one of its objects counts that.
    pub fn begin_drain(&self) {
        self.place().class.store(ptr::null_mut(), Ordering::Relaxed);
    }

    pub fn end_drain(&self) {
        // Release pairs with `Place::class`.
        self.place().class.store(Arc::as_ptr(&self.class).cast_mut(), Ordering::Release);
    }

    fn offset(&self, number: usize) -> usize {
        self.padding + number * self.kind.size
    }

    /// The caller takes a chunk from its class first.
    pub fn chunk(self: &Arc<Self>, number: usize) -> Chunk {
        assert!(number < self.chunks);
        let start = NonNull::new(self.start.wrapping_add(self.offset(number)));
        Chunk { start: start.expect("it lies in the slab"), slab: NonNull::from(&**self) }
    }

    #[inline]
    pub fn address_of(&self, chunk: NonNull<u8>) -> Address {
        Address::new(self.id, chunk.addr().get() - self.start.addr())
    }

    #[inline]
    pub fn number_of(&self, chunk: NonNull<u8>) -> usize {
        (chunk.addr().get() - self.start.addr() - self.padding) / self.kind.size
    }

    /// Returns the whole pages among these runs of chunks to the system, and says how many bytes it took.
    ///
    /// # Safety
    ///
    /// The chunks are free, and nobody is given one meanwhile.
    pub unsafe fn trim(&self, runs: impl Iterator<Item = Range<usize>>) -> usize {
        let Memory::Pool(extent) = &self.memory else { return 0 };
        extent.split_pages();
        // SAFETY: passed on to the caller.
        runs.map(|run| unsafe { extent.discard(self.offset(run.start)..self.offset(run.end)) })
            .sum()
    }
}

impl Drop for Slab {
    fn drop(&mut self) {
        lock(&self.class.slabs.ids).give_back(self.id);
    }
}

/// Room for one object, which its slab outlives. It is lost unless it goes back to its class.
#[must_use]
pub(super) struct Chunk {
    pub start: NonNull<u8>,
    pub slab: NonNull<Slab>,
}

// SAFETY: it is plain bytes, and a reference to a slab.
unsafe impl Send for Chunk {}

impl Chunk {
    #[inline]
    pub fn slab(&self) -> &Slab {
        // SAFETY: a class keeps each slab until all its chunks are back.
        unsafe { self.slab.as_ref() }
    }
}
