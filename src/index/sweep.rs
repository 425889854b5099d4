//! The walk over a block's linked entries, which is the only way to retire it.

use std::cell::Cell;
use std::collections::VecDeque;

use super::Index;
use super::bucket::Slot;
use super::home::{Home, Link};
use super::key::Key;
use super::table::Table;
use crate::arena::{
    Address, BlockOwner, Entry, PendingEntry, PinHooks, Pinned, Retired, Settled, TableGuard,
    Target, Unlinked,
};
use crate::os::prefetch_to_write;

/// Entries that share one guard on the table.
const BATCH: usize = 64;
/// An entry's bucket is asked for so many entries before its turn.
const AHEAD: usize = 16;

/// An entry that was linked a moment ago. It stays linked unless it is evicted or moved.
pub struct Swept<'a, 's, N> {
    item: &'s Item<'a, 's, N>,
    sweep: &'s Sweep<'s>,
}

/// What a batch of entries has in common. It is apart so that a [`Swept`] fits two registers.
struct Sweep<'s> {
    guard: &'s TableGuard,
    table: &'s Table,
    /// Whether the entry in hand has been evicted or moved.
    gone: Cell<bool>,
}

struct Item<'a, 's, N> {
    key: Key<'a, 's, N>,
    address: Address,
    entry: Entry<'s>,
}

/// See [`Index::sweep`].
pub(super) fn sweep<'a, N: PinHooks>(
    index: &'a Index<N>,
    block: Settled<N>,
    mut decide: impl FnMut(Swept<'a, '_, N>),
) -> Result<Retired<N>, BlockOwner<N>> {
    assert!(index.arena.holds(block.owner()));
    let (mut entries, mut ahead) = (block.entries(), VecDeque::with_capacity(AHEAD));
    let (mut any_left, mut is_done) = (false, false);
    while !is_done {
        index.with_table(|guard, table| {
            let sweep = &Sweep { guard, table, gone: Cell::new(false) };
            for _ in 0..BATCH {
                for (address, entry) in entries.by_ref().take(AHEAD - ahead.len()) {
                    let key = index.key(entry.generation(), entry.contents().key);
                    let rank = key.fingerprint().rank();
                    table.owner_of(rank).prefetch(rank, 3, prefetch_to_write);
                    entry.prefetch_object();
                    ahead.push_back(Item { key, address, entry });
                }
                let Some(item) = &ahead.pop_front() else { return is_done = true };
                if item
                    .entry
                    .has_link()
                    .unwrap_or_else(|| item.key.is_linked_at(table, item.address))
                {
                    decide(Swept { item, sweep });
                    any_left |= !sweep.gone.take();
                }
            }
        });
    }
    if any_left {
        return Err(block.into_owner());
    }
    // SAFETY: an entry has at most one link that counts, under the hash of its own key, and
    // each was seen to be gone, by an acquire load or under its lock. Only a pending entry can be
    // linked, and a settled block has none.
    Ok(unsafe { block.retire() })
}

impl<'a, 's, N: PinHooks> Swept<'a, 's, N> {
    #[inline(always)]
    pub fn entry(&self) -> Entry<'s> {
        self.item.entry
    }

    #[inline(always)]
    pub fn key(&self) -> Key<'a, 's, N> {
        self.item.key
    }

    /// Pins the entry, to be read after the sweep. `None` if it is no longer linked.
    pub fn pin(&self) -> Option<Pinned<'a, N>> {
        let Item { key, address, .. } = *self.item;
        // SAFETY: it has been found linked under the lock that is still held.
        self.if_still_linked(|_, _| unsafe {
            key.index.arena.pin(self.sweep.guard, address, || true)
        })?
    }

    /// Unlinks the entry, and adds the link to its object to `unlinked`. False if a writer has
    /// overwritten or removed it meanwhile.
    #[inline(always)]
    pub fn evict(self, unlinked: &mut Unlinked) -> bool {
        self.evict_after(unlinked, || ())
    }

    /// The same, and if the entry is still linked runs `last` first, under its key's lock.
    #[inline(always)]
    pub fn evict_after(self, unlinked: &mut Unlinked, last: impl FnOnce()) -> bool {
        self.sweep.gone.set(true);
        let evicted = self.if_still_linked(|home, link| {
            last();
            home.erase(link);
            // SAFETY: links are taken and moved under the lock of their key's home.
            unsafe { self.item.entry.take_link() }
        });
        evicted.map(|link| link.map(|link| unlinked.push(link))).is_some()
    }

    /// Links `copy` in the entry's place. Gives it back if a writer has overwritten or removed the
    /// entry meanwhile, since an old value must not return.
    #[inline]
    pub fn rescue(self, copy: PendingEntry<'a, N>) -> Result<(), PendingEntry<'a, N>> {
        self.item.key.assert_owns(&copy);
        assert_eq!(copy.entry().has_link().is_some(), self.item.entry.has_link().is_some());
        self.sweep.gone.set(true);
        let slot = Slot::new(self.item.key.fingerprint(), Target::Entry(copy.address()));
        let rescued = self.if_still_linked(|home, link| match link.slot.target() {
            Target::Entry(_) => home.replace(link, slot),
            // SAFETY: as in `evict`. A pending entry that had an object would have been consumed.
            Target::Object(_) => unsafe { self.item.entry.pass_link(copy.entry(), copy.address()) },
        });
        rescued.ok_or(copy)
    }

    #[inline(always)]
    fn if_still_linked<T>(&self, change: impl FnOnce(&mut Home<'_>, Link) -> T) -> Option<T> {
        let Item { key, address, entry } = *self.item;
        let mut home = Home::lock(self.sweep.table, key.fingerprint().rank());
        // SAFETY: we have just locked that home.
        let target = unsafe { entry.target(address) }?;
        let link = home.find(key.fingerprint(), |slot| slot.target() == target);
        link.map(|link| change(&mut home, link))
    }
}
