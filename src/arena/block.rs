//! A block, and the unique rights to it that mark the stages of its life.
//!
//! | right | lets its holder | ends when |
//! |---|---|---|
//! | [`Appender`] | append entries | dropped, which seals the block |
//! | [`PendingEntry`](super::PendingEntry) | write one entry's value | dropped, linked or not |
//! | [`BlockOwner`] | read all entries, once sealed and without pending entries | turned into `Retired` |
//! | [`Retired`] | have the arena free the block, once it has no pins | freed |

use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use super::{Address, Arena, BLOCK_SIZE, BlockId, Entry, Layout, Space, Unlinked};
use crate::os::Extent;
use crate::sync::{AtomicU64, AtomicUsize, Mutex, Ordering, Witness, lock};

/// What the layers above keep with each block.
pub trait PinHooks: Send + Sync {
    /// The block got its first counted pin.
    fn pinned(&self);
    /// The block lost its last counted pin.
    fn unpinned(&self);
    /// Starts loading what a writer changes when it unlinks one of the block's entries.
    fn prefetch_to_unlink(&self) {}
}

pub struct Block<N> {
    id: BlockId,
    start: *mut u8,
    capacity: usize,
    /// Taken out when the block is freed; handles on the block itself may live on.
    extent: Mutex<Option<Extent>>,
    /// A packed [`Seal`], or zero while the appender exists.
    seal: AtomicU64,
    pub(super) entries_finished: AtomicUsize,
    /// Counted pins. Those in hazard slots are not among them.
    pub(super) pins: AtomicUsize,
    pub(super) witness: Witness,
    /// Whether any entry stands for an object. Only read once nothing else refers to the block.
    has_objects: AtomicBool,
    meta: N,
}

// SAFETY: `start` points into `extent`, and the rights above govern all access through it.
unsafe impl<N: Send> Send for Block<N> {}
// SAFETY: as above.
unsafe impl<N: Sync> Sync for Block<N> {}

/// How far a block was filled when it was sealed.
#[derive(Clone, Copy)]
struct Seal {
    bytes: usize,
    entries: usize,
}

impl Seal {
    fn pack(self) -> u64 {
        1 << 63 | (self.entries as u64) << 32 | self.bytes as u64
    }

    fn unpack(bits: u64) -> Option<Self> {
        (bits != 0)
            .then_some(Self { bytes: bits as u32 as usize, entries: (bits << 1 >> 33) as usize })
    }
}

impl<N> Block<N> {
    pub(super) fn open(id: BlockId, extent: Extent, meta: N) -> (BlockOwner<N>, Appender<N>) {
        assert!(u32::try_from(extent.len()).is_ok());
        let block = Arc::new(Self {
            id,
            start: extent.start(),
            capacity: extent.len(),
            extent: Mutex::new(Some(extent)),
            seal: AtomicU64::new(0),
            entries_finished: AtomicUsize::new(0),
            pins: AtomicUsize::new(0),
            witness: Witness::default(),
            has_objects: AtomicBool::new(false),
            meta,
        });
        (BlockOwner(Arc::clone(&block)), Appender { block, filled: Seal { bytes: 0, entries: 0 } })
    }

    #[inline(always)]
    pub fn id(&self) -> BlockId {
        self.id
    }

    pub fn capacity(&self) -> usize {
        self.capacity
    }

    #[inline(always)]
    pub fn meta(&self) -> &N {
        &self.meta
    }

    pub fn has_counted_pins(&self) -> bool {
        // Acquire pairs with `release_count`: the holder's reads come before the block is freed.
        self.pins.load(Ordering::Acquire) > 0
    }

    /// Makes new memory resident in one call.
    pub fn populate(&self) {
        let extent = lock(&self.extent);
        // Read under the lock, so that no page comes back which `Appender::trim` has returned.
        let seal = Seal::unpack(self.seal.load(Ordering::Relaxed));
        extent.iter().for_each(|it| it.populate(seal.map_or(self.capacity, |seal| seal.bytes)));
    }

    pub fn is_settled(&self) -> bool {
        self.settled().is_some()
    }

    pub(super) fn start(&self) -> *mut u8 {
        self.start
    }

    /// The seal, if there is one and every pending entry has ended.
    fn settled(&self) -> Option<Seal> {
        // Acquire pairs with `PendingEntry::drop`. That covers every entry, so the seal needs no ordering.
        Seal::unpack(self.seal.load(Ordering::Relaxed))
            .filter(|seal| seal.entries == self.entries_finished.load(Ordering::Acquire))
    }
}

impl<N> Drop for Block<N> {
    /// A block that was never freed ends with its pool, and its objects with it.
    fn drop(&mut self) {
        if !*self.has_objects.get_mut() || lock(&self.extent).is_none() {
            return;
        }
        let end = Seal::unpack(self.seal.load(Ordering::Relaxed)).map_or(0, |seal| seal.bytes);
        let (mut links, mut offset) = (Unlinked::default(), 0);
        while offset < end {
            // SAFETY: entries lie end to end up to the seal, in an extent that we still have. With
            // the arena gone, nobody else can reach them or move a link.
            unsafe {
                let entry = Entry::at(self.start.add(offset));
                entry.take_link().into_iter().for_each(|link| links.push(link));
                offset += entry.size();
            }
        }
    }
}

/// The right to append to a block.
pub struct Appender<N> {
    block: Arc<Block<N>>,
    filled: Seal,
}

impl<N> Appender<N> {
    #[inline(always)]
    pub fn block(&self) -> &Arc<Block<N>> {
        &self.block
    }

    pub fn bytes(&self) -> usize {
        self.filled.bytes
    }

    pub fn entries(&self) -> usize {
        self.filled.entries
    }

    /// Where the next entry will start, as its [`Entry::position`].
    #[inline(always)]
    pub fn next_address(&self) -> usize {
        self.block.start.addr() + self.filled.bytes
    }

    /// An address reaches only the first [`BLOCK_SIZE`] bytes, so nothing starts beyond them.
    #[inline(always)]
    pub fn room(&self) -> usize {
        if self.filled.bytes < BLOCK_SIZE { self.block.capacity - self.filled.bytes } else { 0 }
    }

    /// Sets room aside for an entry. The caller has checked [`Self::room`].
    #[inline(always)]
    pub fn append<'a>(&mut self, arena: &'a Arena<N>, layout: &Layout, mark: u32) -> Space<'a, N> {
        assert!(layout.size() <= self.room());
        let block = arena.pointer_to(&self.block);
        let offset = self.filled.bytes;
        if layout.weight() > 0 && !self.block.has_objects.load(Ordering::Relaxed) {
            self.block.has_objects.store(true, Ordering::Relaxed);
        }
        // The writer's next lock waits for its stores, so the lines have to be there beforehand.
        for ahead in [384, 448] {
            crate::os::prefetch_to_write(self.block.start.wrapping_add(offset + ahead));
        }
        self.filled = Seal { bytes: offset + layout.size(), entries: self.filled.entries + 1 };
        // SAFETY: the room lies inside the block, nobody else was given it, and the seal will
        // count this entry.
        unsafe { Space::new(arena, block, offset, layout, mark) }
    }

    /// Seals the block and returns its unused pages to the system. The result is their bytes.
    pub fn trim(self) -> usize {
        let (block, unused) = (Arc::clone(&self.block), self.filled.bytes..self.block.capacity);
        drop(self);
        // SAFETY: nobody was given these bytes, and with the appender gone nobody will be. The extent
        // leaves its lock before it is used for another block.
        lock(&block.extent).as_ref().map_or(0, |extent| unsafe { extent.discard(unused) })
    }
}

impl<N> Drop for Appender<N> {
    fn drop(&mut self) {
        self.block.seal.store(self.filled.pack(), Ordering::Relaxed);
    }
}

/// Ownership of a block whose entries may be in the index.
pub struct BlockOwner<N>(Arc<Block<N>>);

impl<N> BlockOwner<N> {
    /// Gives itself back if the block is unsealed or has a pending entry.
    pub fn settle(self) -> Result<Settled<N>, Self> {
        match self.0.settled() {
            Some(seal) => Ok(Settled { owner: self, bytes: seal.bytes }),
            None => Err(self),
        }
    }
}

impl<N> Deref for BlockOwner<N> {
    type Target = Arc<Block<N>>;

    fn deref(&self) -> &Self::Target {
        &self.0
    }
}

/// The owner of a block that nobody will write to again.
pub struct Settled<N> {
    owner: BlockOwner<N>,
    bytes: usize,
}

impl<N> Settled<N> {
    pub fn owner(&self) -> &BlockOwner<N> {
        &self.owner
    }

    pub fn into_owner(self) -> BlockOwner<N> {
        self.owner
    }

    /// Every entry that was appended, linked or not.
    pub fn entries(&self) -> Entries<'_, N> {
        Entries { block: self, offset: 0 }
    }

    /// # Safety
    ///
    /// No index slot that a lookup would accept leads into the block, and each unlinking happens
    /// before this call.
    pub unsafe fn retire(self) -> Retired<N> {
        Retired { block: self.owner.0, bytes: self.bytes }
    }
}

pub struct Entries<'a, N> {
    block: &'a Settled<N>,
    offset: usize,
}

impl<'a, N> Iterator for Entries<'a, N> {
    type Item = (Address, Entry<'a>);

    #[inline(always)]
    fn next(&mut self) -> Option<Self::Item> {
        let (block, offset) = (&self.block.owner, self.offset);
        if offset >= self.block.bytes {
            return None;
        }
        block.witness.read(offset);
        // SAFETY: entries lie end to end up to the seal, and `Block::settled` saw their pending entries
        // end. The block cannot be retired while its owner is borrowed.
        let entry = unsafe { Entry::at(block.start.add(offset)) };
        let size = entry.size();
        // Each header says where the next is. Entries of one size, at least, need not wait in turn.
        crate::os::prefetch(block.start.wrapping_add(offset.wrapping_add(size.wrapping_mul(40))));
        self.offset += size;
        Some((Address::new(block.id, offset), entry))
    }
}

/// A block that no new reader can reach. Earlier ones may still have it pinned.
pub struct Retired<N> {
    block: Arc<Block<N>>,
    bytes: usize,
}

impl<N> Retired<N> {
    /// # Safety
    ///
    /// The block has no pin of either kind.
    pub(super) unsafe fn into_extent(self) -> Extent {
        self.block.witness.write_all();
        if cfg!(debug_assertions) {
            // Sanitizers cannot see reuse inside a region, so make a late read give nonsense.
            // SAFETY: the bytes lie in the extent, and nobody else can reach them any more.
            unsafe { self.block.start.write_bytes(0xDB, self.bytes) };
        }
        lock(&self.block.extent).take().expect("a block is retired once")
    }
}

impl<N> Deref for Retired<N> {
    type Target = Arc<Block<N>>;

    fn deref(&self) -> &Self::Target {
        &self.block
    }
}
