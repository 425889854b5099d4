//! What a cache and its washes ask of the tier below memory. Neither knows more of the other than this.
#![cfg_attr(not(feature = "disk"), allow(dead_code))]

use std::any::Any;
use std::ops::Range;
use std::pin::Pin;
use std::sync::Arc;

use super::{Generation, Partition};
use crate::arena::{Borrowed, Buffer, Entry, Expiry};
use crate::budget::Counted;
use crate::policy::{Ghost, Hint, Tick};

/// One cache's copies. A key is an entry's [`load_key`](Entry::load_key).
///
/// A copy is found only from [`publish`](Self::publish) until the next [`note_write`](Self::note_write) of
/// its key. Both are called under that key's bucket lock, so no copy is older than a write that has returned.
pub trait Lower: Send + Sync {
    /// Learns from an entry that is being washed out, and returns what [`Self::wants`] would.
    fn offer(&self, entry: Entry<'_>) -> bool;

    fn wants(&self, entry: Entry<'_>, occasion: Occasion) -> bool;

    /// Copies an entry that the caller keeps in place. An object's encoder runs here.
    fn stage(
        &self,
        generation: &Generation,
        entry: Entry<'_>,
        object: Option<&Borrowed>,
    ) -> Option<Receipt>;

    /// Stages and publishes an entry that the caller has pinned, as a close would. It waits for room in the queue.
    fn save(&self, entry: Entry<'_>);

    /// Waits until what is queued has been written, and a restart would find it.
    fn flush(&self);

    /// For a copy whose entry is still linked.
    fn publish(&self, receipt: Receipt);

    /// Returns what is remembered of the key, as a ghost of memory's at `now`.
    fn note_write(&self, key: &[u8], write: Write, now: Tick) -> Option<Ghost>;

    /// What a write still owes once it holds no lock.
    fn after_write(&self);

    /// For the generation that the cache's entries go to from now on.
    fn note_generation(&self, generation: &Arc<Generation>, partition: &Arc<Partition>);

    /// For hashes of objects' keys, which have to be the same after a restart.
    fn seed(&self) -> u64;

    /// In a cache of objects, which knows its type.
    fn decoder(&self) -> Option<&(dyn Any + Send + Sync)>;

    /// Whether a read is worth trying. If not, this has counted as the lookup.
    fn may_have(&self, key: &[u8], hint: Hint) -> bool;

    fn read(&self, key: &[u8], hint: Hint) -> Option<Recalled>;

    fn read_async<'a>(&'a self, key: &'a [u8], hint: Hint) -> Recall<'a>;

    /// Whether the key has a copy, or else this very one. The caller has locked the key.
    fn has(&self, key: &[u8], copy: Option<Receipt>) -> bool;

    /// Counts a copy as a hit, if it may still be served. The caller holds its group in memory.
    fn confirm(&self, copy: &Recalled) -> bool;

    /// Drops one group or else all, and has `in_memory` do the same. Nothing passes between the two meanwhile.
    fn drop_entries(&self, group: Option<u64>, in_memory: &dyn Fn());

    /// Ends the cache's use of it. Unless the cache `is_removed`, copies may be kept for its next owner.
    fn close(&self, is_removed: bool);

    fn set_priority(&self, priority: u32);

    fn stats(&self) -> DiskStats;
}

pub type Recall<'a> = Pin<Box<dyn Future<Output = Option<Recalled>> + Send + 'a>>;

/// Why an entry might be copied.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Occasion {
    Eviction,
    /// It stays in memory, but would be lost in a crash.
    Precaution,
    Close,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Write {
    /// An insert or a removal.
    Change,
    /// A loader's value, which is what the source has had all along.
    Load,
    /// The copy's own value.
    Promotion,
    /// A removal from memory of a value that has a copy.
    Demotion,
}

impl Write {
    /// Whether it only moves a value between the tiers.
    #[inline(always)]
    pub fn is_move(self) -> bool {
        matches!(self, Self::Promotion | Self::Demotion)
    }
}

/// Where a copy is, in terms that only the lower tier reads.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Receipt {
    pub place: [u32; 3],
    pub serial: u64,
}

/// A copy that has been read and checked.
pub struct Recalled {
    pub buffer: Buffer,
    pub value: Range<usize>,
    pub group: Option<u64>,
    /// In the pool's time.
    pub expiry: Option<Expiry>,
    pub receipt: Receipt,
    pub _counted: Counted,
}

impl Recalled {
    /// It is aligned to a word.
    pub fn value(&self) -> &[u8] {
        &self.buffer.bytes()[self.value.clone()]
    }

    pub fn aligned(self, align: usize) -> Self {
        if align <= 8 {
            return self;
        }
        Self { buffer: Buffer::copy_of(self.value(), align), value: 0..self.value.len(), ..self }
    }
}

macro_rules! disk_stats {
    ($($(#[$doc:meta])* $name:ident: $type:ty,)*) => {
        /// What a cache, a tenant or a pool has on disk and has done there. All is zero without a disk.
        ///
        /// ```
        /// let pool = blockwash::Pool::new(64 << 20)?;
        /// assert_eq!(pool.stats().disk().hits(), 0);
        /// # Ok::<(), blockwash::Error>(())
        /// ```
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
        #[cfg_attr(feature = "serde", derive(serde::Serialize))]
        pub struct DiskStats {
            $(pub(crate) $name: $type,)*
        }

        impl DiskStats {
            $($(#[$doc])* pub fn $name(&self) -> $type { self.$name })*

            pub(crate) fn plus(self, other: Self) -> Self {
                Self { $($name: self.$name.wrapping_add(other.$name),)* }
            }
        }
    };
}

disk_stats! {
    /// The room that its blocks take on disk.
    bytes: usize,
    /// The memory that its index and its queued writes take.
    memory_bytes: usize,
    /// Entries on disk. Those that have expired or were dropped with a group count until they are washed.
    entries: usize,
    /// Misses of memory that were served from disk.
    hits: u64,
    /// Reads that were made for lookups.
    reads: u64,
    /// Entries that were written. Rescues are not among them.
    writes: u64,
    /// All bytes that were written for it, with padding and rescues.
    written_bytes: u64,
    /// Entries that were worth writing, but found the queue full, the write budget spent or the disk off.
    drops: u64,
    /// Reads and writes that failed or took too long, and records that were damaged.
    errors: u64,
}

impl DiskStats {
    pub(crate) fn counts_only(self) -> Self {
        Self { bytes: 0, memory_bytes: 0, entries: 0, ..self }
    }
}
