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
use std::sync::atomic::AtomicUsize;

use ahash::RandomState;

pub use hash::KeyHasher;
pub use key::{FastLookup, Hashed, Key, TableFull, Unfound, Writer};
pub use resize::{BYTES_PER_ENTRY, MAX_ENTRIES};
pub use sweep::Swept;

use self::bucket::{Fingerprint, Slot};
use self::home::Home;
use self::resize::{OwnedTable, Plan, Tables};
use self::table::Table;
use crate::arena::{Arena, GenerationId, PinHooks, Pinned, TableGuard};
use crate::os::Pages;
use crate::sync::{AtomicPtr, MIN_BUCKETS, Mutex};

pub struct Index<N> {
    hasher: KeyHasher,
    current: AtomicPtr<Table>,
    arena: Arena<N>,
    plan: Box<Mutex<Plan>>,
    tables: Box<Mutex<Tables>>,
    /// The plan's, to be read without its lock.
    bytes: Box<AtomicUsize>,
}

/// How far a [`Index::scan`] has come. It means the same in tables of every size.
#[derive(Clone, Copy, Debug, Default)]
pub struct Cursor(u64);

impl<N> Index<N> {
    pub fn new(hasher: RandomState) -> io::Result<Self> {
        let table = OwnedTable::new(MIN_BUCKETS, Pages::Small)?;
        Ok(Self {
            hasher: KeyHasher::new(hasher),
            current: AtomicPtr::new(table.pointer()),
            arena: Arena::new()?,
            plan: Box::new(Mutex::new(Plan::new(MIN_BUCKETS))),
            bytes: Box::new(Plan::new(MIN_BUCKETS).bytes().into()),
            tables: Box::new(Mutex::new(Tables::new(table))),
        })
    }

    #[inline(always)]
    pub fn arena(&self) -> &Arena<N> {
        &self.arena
    }

    #[inline(always)]
    fn with_table<T>(&self, work: impl FnOnce(&TableGuard, &Table) -> T) -> T {
        let (guard, table) = TableGuard::begin(&self.current);
        // SAFETY: the table guard keeps this table, and so every newer one, until `work` has returned.
        work(&guard, unsafe { &*table })
    }
}

impl<N: PinHooks> Index<N> {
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
