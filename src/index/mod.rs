//! The index: a hash map from a generation and a key to an entry's address in the arena.
//!
//! A reader takes no lock. A writer locks the key's home bucket. The index owns the arena, because
//! a block may be freed only when nothing here leads into it, and it offers the layers above no
//! way to get that wrong.

mod bucket;
mod drain;
mod hash;
mod home;
mod key;
mod resize;
mod sweep;
mod table;

use std::io;

use ahash::RandomState;

pub use hash::KeyHasher;
pub use key::{FastLookup, Hashed, Key, TableFull, Unfound, Writer};
pub use resize::{BYTES_PER_ENTRY, MAX_ENTRIES};
pub use sweep::Swept;

use self::bucket::{Fingerprint, Slot};
use self::home::Home;
use self::resize::Resizer;
use self::table::Table;
use crate::arena::{
    Arena, BlockOwner, Drain, GenerationId, PinHooks, Pinned, Retired, Settled, TableGuard,
};
use crate::os::Pages;
use crate::sync::AtomicPtr;

pub struct Index<N> {
    hasher: KeyHasher,
    current: AtomicPtr<Table>,
    arena: Arena<N>,
    resizer: Resizer,
}

/// How far a [`Index::scan`] has come. It means the same in tables of every size.
#[derive(Clone, Copy, Debug, Default)]
pub struct Cursor(u64);

impl<N> Index<N> {
    pub fn new(hasher: RandomState) -> io::Result<Self> {
        let (resizer, current) = Resizer::new()?;
        Ok(Self { hasher: KeyHasher::new(hasher), current, arena: Arena::new()?, resizer })
    }

    #[inline(always)]
    pub fn arena(&self) -> &Arena<N> {
        &self.arena
    }

    #[inline(always)]
    pub fn key<'k>(&self, generation: GenerationId, bytes: &'k [u8]) -> Key<'_, 'k, N> {
        Key::new(self, generation, bytes)
    }

    /// Says how many entries there can be at most until the next call, and which pages suit new
    /// tables. Returns whether [`Self::resize`] has work to do.
    pub fn expect(&self, entries: usize, pages: Pages) -> bool {
        self.resizer.expect(entries, pages)
    }

    /// Says how much memory is unused. With plenty, the next table will be a roomier one.
    pub fn offer(&self, unused_bytes: usize) {
        self.resizer.offer(unused_bytes);
    }

    /// The bytes of the tables. During a resize the new one fills as the old one empties.
    pub fn bytes(&self) -> usize {
        self.resizer.bytes()
    }

    /// Returns once the expected entries are sure to fit.
    pub fn make_room(&self) -> io::Result<()> {
        self.resizer.make_room(&self.current)
    }

    /// Moves about `buckets` buckets, if a resize is due and no other thread is at it. Returns
    /// whether it did any work.
    pub fn resize(&self, buckets: usize) -> io::Result<bool> {
        self.resizer.resize(&self.current, buckets)
    }

    /// Goes through about so many more `buckets`. Returns false at the end. A resize can make it miss a
    /// few objects, which then stay where they are.
    pub fn drain(&self, drain: &mut Drain, cursor: &mut Cursor, buckets: usize) -> bool {
        drain::drain(self, drain, cursor, buckets)
    }

    #[inline(always)]
    fn with_table<T>(&self, work: impl FnOnce(&TableGuard, &Table) -> T) -> T {
        let (guard, table) = TableGuard::begin(&self.current);
        // SAFETY: the table guard keeps this table, and so every newer one, until `work` has returned.
        work(&guard, unsafe { &*table })
    }
}

impl<N: PinHooks> Index<N> {
    /// Starts loading the buckets of `keys`, and then, as those arrive, their likely entries.
    #[inline(always)]
    pub fn prefetch_to_read<'k>(&self, keys: impl Iterator<Item = Hashed<'k, N>> + Clone)
    where
        N: 'k,
    {
        key::prefetch_to_read(self, keys);
    }

    /// Shows each linked entry of `block` to `decide`. Retires the block if none is left.
    #[inline(always)]
    pub fn sweep<'a>(
        &'a self,
        block: Settled<N>,
        decide: impl FnMut(Swept<'a, '_, N>),
    ) -> Result<Retired<N>, BlockOwner<N>> {
        sweep::sweep(self, block, decide)
    }

    /// Pins the entries of `generation`, or of all generations, in one more bucket. `None` at the end.
    ///
    /// Across a whole scan, a key that has an entry throughout comes up exactly once.
    pub fn scan(
        &self,
        cursor: &mut Cursor,
        generation: Option<GenerationId>,
    ) -> Option<Vec<Pinned<'_, N>>> {
        let from = Some(cursor.0).filter(|&rank| rank < Fingerprint::END)?;
        self.with_table(|guard, mut table| {
            // Each table that has handed `from` over may still hold the ranks after its mark.
            let mut end = Fingerprint::END;
            let home = loop {
                if let Some((successor, moved)) = table.successor_for(from) {
                    (table, end) = (successor, end.min(moved));
                } else if let Some(home) = Home::lock_in(table, from) {
                    break home;
                }
            };
            cursor.0 = end.min(table.first_rank(table.home(from) + 1));
            let pin = |slot: Slot| {
                // SAFETY: the links were found under the lock that we still hold.
                unsafe {
                    let address = self.arena.entry_of(slot.target());
                    let ours = generation
                        .is_none_or(|it| self.arena.linked_entry(address).generation() == it);
                    ours.then(|| self.arena.pin(guard, address, || true))?
                }
            };
            Some(home.links(from..cursor.0).into_iter().filter_map(pin).collect())
        })
    }
}
