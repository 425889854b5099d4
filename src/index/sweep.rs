//! The walk over a block's linked entries, which is the only way to retire it.

use std::collections::VecDeque;

use super::Index;
use super::home::{Home, Link};
use super::key::Key;
use crate::arena::{Address, Deed, Draft, Entry, Notes, Pinned, Retired, Settled};

/// How many entries ahead of the one in hand have their buckets on the way.
const LOOKAHEAD: usize = 16;

/// An entry that was linked a moment ago. It stays linked unless it is evicted or moved.
pub struct Swept<'a, 's, N> {
    key: Key<'a, 's, N>,
    address: Address,
    entry: Entry<'s>,
    heat: u8,
    gone: &'s std::cell::Cell<bool>,
}

impl<N: Notes> Index<N> {
    /// Shows each linked entry of `block` to `decide`. Retires the block if none is left.
    pub fn sweep<'a>(
        &'a self,
        block: Settled<N>,
        mut decide: impl FnMut(Swept<'a, '_, N>),
    ) -> Result<Retired<N>, Deed<N>> {
        assert!(self.arena.holds(block.deed()));
        let mut any_left = false;
        {
            let mut upcoming = block.entries().map(|(address, entry)| {
                let key = self.key(entry.scope(), entry.contents().key);
                key.prefetch_to_write();
                (key, address, entry)
            });
            let mut window: VecDeque<_> = upcoming.by_ref().take(LOOKAHEAD).collect();
            while let Some((key, address, entry)) = window.pop_front() {
                window.extend(upcoming.next());
                if let Some(slot) = key.slot_of(address) {
                    let gone = &std::cell::Cell::new(false);
                    decide(Swept { key, address, entry, heat: slot.heat(), gone });
                    any_left |= !gone.get();
                }
            }
        }
        if any_left {
            return Err(block.into_deed());
        }
        // SAFETY: each entry was seen to be unlinked, by an acquire load or under its lock. Only
        // a draft can be linked, and a settled block has none.
        Ok(unsafe { block.retire() })
    }
}

impl<'a, 's, N: Notes> Swept<'a, 's, N> {
    #[inline(always)]
    pub fn entry(&self) -> Entry<'s> {
        self.entry
    }

    #[inline(always)]
    pub fn key(&self) -> Key<'a, 's, N> {
        self.key
    }

    #[inline(always)]
    pub fn heat(&self) -> u8 {
        self.heat
    }

    /// Pins the entry, to be read after the sweep. `None` if it is no longer linked.
    pub fn pin(&self) -> Option<Pinned<'a, N>> {
        let (index, fingerprint) = (self.key.index, self.key.fingerprint());
        index.visit(|visit, table| {
            let home = Home::lock(table, fingerprint.rank());
            let linked = || home.find(fingerprint, |slot| slot.address() == self.address).is_some();
            // SAFETY: `linked` looks for the address under its lock.
            unsafe { index.arena.pin(visit, self.address, linked) }
        })
    }

    /// Unlinks the entry. False if a writer has overwritten or removed it meanwhile.
    #[inline]
    pub fn evict(self) -> bool {
        self.gone.set(true);
        self.if_still_linked(|home, link| home.erase(link))
    }

    /// Links `copy` in the entry's place. Gives it back if a writer has overwritten or removed the
    /// entry meanwhile, since an old value must not return.
    #[inline]
    pub fn rescue(self, copy: Draft<'a, N>, heat: u8) -> Result<(), Draft<'a, N>> {
        let slot = self.key.slot_for(&copy, heat);
        self.gone.set(true);
        if self.if_still_linked(|home, link| home.replace(link, slot)) { Ok(()) } else { Err(copy) }
    }

    /// Leaves the entry where it is, with another heat.
    #[inline]
    pub fn keep(self, heat: u8) {
        if heat != self.heat {
            self.if_still_linked(|home, link| home.replace(link, link.slot.with_heat(heat)));
        }
    }

    #[inline(always)]
    fn if_still_linked(&self, change: impl FnOnce(&mut Home<'_>, Link)) -> bool {
        let fingerprint = self.key.fingerprint();
        self.key.index.visit(|_, table| {
            let mut home = Home::lock(table, fingerprint.rank());
            let link = home.find(fingerprint, |slot| slot.address() == self.address);
            link.map(|link| change(&mut home, link)).is_some()
        })
    }
}
