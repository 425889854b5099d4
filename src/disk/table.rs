//! One cache's index of what it has on disk: twelve bytes for each entry, in sorted pages.
//!
//! A page grows a few slots at a time and splits when it is full. So there is next to no unused room, and
//! nothing ever has to be resized as a whole.

use std::collections::BTreeMap;

use crate::policy::Mark;

/// A key's fingerprint, and `block 16 | position 19 | size class 7 | mark 22`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Slot(pub [u32; 3]);

/// The sizes of the first six classes. Each further six are twice as large.
const SIZES: [usize; 6] = [32, 36, 40, 45, 51, 57];

fn size_of_class(class: usize) -> usize {
    SIZES[class % 6] << (class / 6)
}

impl Slot {
    pub const POSITION_BITS: u32 = 19;
    const SIZE_SHIFT: u32 = Mark::BITS;
    const POSITION_SHIFT: u32 = Self::SIZE_SHIFT + 7;

    /// For a record of `size` bytes, at most 64 MiB.
    pub fn new(fingerprint: u32, (block, position): (u16, usize), size: usize, mark: Mark) -> Self {
        let first = 6 * (size / SIZES[0]).max(1).ilog2() as usize;
        let class = (first..).find(|&class| size_of_class(class) >= size).expect("sizes rise");
        let place = u64::from(block) << Self::POSITION_BITS | position as u64;
        Self::of(fingerprint, place << Self::POSITION_SHIFT | (class as u64) << Self::SIZE_SHIFT)
            .with_mark(mark)
    }

    fn of(fingerprint: u32, bits: u64) -> Self {
        Self([fingerprint, bits as u32, (bits >> 32) as u32])
    }

    fn bits(self) -> u64 {
        u64::from(self.0[2]) << 32 | u64::from(self.0[1])
    }

    pub fn fingerprint(self) -> u32 {
        self.0[0]
    }

    #[inline]
    pub fn block(self) -> u16 {
        (self.0[2] >> 16) as u16
    }

    /// Its offset in its block, in that block's units.
    pub fn position(self) -> usize {
        (self.bits() >> Self::POSITION_SHIFT) as usize % (1 << Self::POSITION_BITS)
    }

    /// At least that of its record, and up to an eighth more.
    pub fn size(self) -> usize {
        size_of_class((self.bits() >> Self::SIZE_SHIFT) as usize % 128)
    }

    pub fn mark(self) -> Mark {
        Mark::from_bits(self.0[1])
    }

    pub fn with_mark(self, mark: Mark) -> Self {
        Self::of(
            self.fingerprint(),
            self.bits() >> Mark::BITS << Mark::BITS | u64::from(mark.to_bits()),
        )
    }

    pub fn is_at(self, other: Self) -> bool {
        self.with_mark(other.mark()) == other
    }
}

/// The pages that are gone through in one turn of a store's lock.
pub const PAGES_AT_ONCE: usize = 32;
const MOST_SLOTS: usize = 512;
const GROWTH: usize = 8;
/// A page's part of the tree, and what the allocator adds.
const PAGE_BYTES: usize = 80;

/// The slots from the fingerprint `first` up to the page's key.
struct Page {
    first: u32,
    slots: Vec<Slot>,
}

impl Page {
    /// Fingerprints are spread evenly, so a guess is as a rule within a cache line or two.
    #[inline]
    fn search(&self, last: u32, fingerprint: u32) -> Result<usize, usize> {
        let span = u64::from(last - self.first) + 1;
        let mut at =
            (u64::from(fingerprint - self.first) * self.slots.len() as u64 / span) as usize;
        while at > 0 && self.slots[at - 1].fingerprint() >= fingerprint {
            at -= 1;
        }
        at += self.slots[at..].iter().take_while(|slot| slot.fingerprint() < fingerprint).count();
        if self.slots.get(at).is_some_and(|it| it.fingerprint() == fingerprint) {
            Ok(at)
        } else {
            Err(at)
        }
    }

    fn fit(&mut self) {
        if self.slots.capacity() - self.slots.len() > 2 * GROWTH {
            self.slots.shrink_to(self.slots.len() + GROWTH / 2);
        }
    }
}

#[derive(Default)]
pub struct Table {
    /// By their last fingerprint. Unless there is none, they cover all.
    pages: BTreeMap<u32, Page>,
    len: usize,
    capacity: usize,
}

impl Table {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn bytes(&self) -> usize {
        self.capacity * size_of::<Slot>() + self.pages.len() * PAGE_BYTES
    }

    pub fn get_mut(&mut self, fingerprint: u32) -> Option<&mut Slot> {
        let (&last, page) = self.pages.range_mut(fingerprint..).next()?;
        page.search(last, fingerprint).ok().map(|at| &mut page.slots[at])
    }

    pub fn get(&self, fingerprint: u32) -> Option<Slot> {
        let (&last, page) = self.pages.range(fingerprint..).next()?;
        page.search(last, fingerprint).ok().map(|at| page.slots[at])
    }

    /// Changes the page that has `fingerprint`.
    fn change<T>(
        &mut self,
        fingerprint: u32,
        change: impl FnOnce(u32, &mut Page) -> T,
    ) -> Option<T> {
        let (&last, page) = self.pages.range_mut(fingerprint..).next()?;
        let before = (page.slots.len(), page.slots.capacity());
        let outcome = change(last, page);
        self.len = self.len + page.slots.len() - before.0;
        self.capacity = self.capacity + page.slots.capacity() - before.1;
        Some(outcome)
    }

    /// Returns the slot that had its fingerprint.
    pub fn insert(&mut self, slot: Slot) -> Option<Slot> {
        if self.pages.is_empty() {
            self.pages.insert(u32::MAX, Page { first: 0, slots: Vec::new() });
        }
        let fingerprint = slot.fingerprint();
        let (old, lower_half) = self.change(fingerprint, |last, page| {
            // A snapshot comes in order, and leaves full pages behind.
            let is_last = page.slots.last().is_some_and(|it| it.fingerprint() < fingerprint);
            let at = match if is_last {
                Err(page.slots.len())
            } else {
                page.search(last, fingerprint)
            } {
                Ok(at) => return (Some(std::mem::replace(&mut page.slots[at], slot)), None),
                Err(at) => at,
            };
            if page.slots.len() == page.slots.capacity() {
                page.slots.reserve_exact(if is_last && last == u32::MAX {
                    page.slots.len() + 1
                } else {
                    GROWTH
                });
            }
            page.slots.insert(at, slot);
            let count =
                if is_last && last == u32::MAX { MOST_SLOTS - GROWTH } else { MOST_SLOTS / 2 };
            let lower_half = (page.slots.len() > MOST_SLOTS).then(|| {
                let slots = Vec::from_iter(page.slots.drain(..count));
                let first = std::mem::replace(&mut page.first, slots[count - 1].fingerprint() + 1);
                if !is_last || last < u32::MAX {
                    page.fit();
                }
                (page.first - 1, Page { first, slots })
            });
            (None, lower_half)
        })?;
        if let Some((last, page)) = lower_half {
            (self.len, self.capacity) =
                (self.len + page.slots.len(), self.capacity + page.slots.capacity());
            self.pages.insert(last, page);
        }
        old
    }

    pub fn remove(&mut self, fingerprint: u32) -> Option<Slot> {
        self.change(fingerprint, |last, page| {
            let slot = page.slots.remove(page.search(last, fingerprint).ok()?);
            page.fit();
            Some(slot)
        })?
    }

    /// Shows `each` the slots of about so many `pages`, from a fingerprint on. Returns where to go on.
    #[inline]
    pub fn visit(&self, from: u32, pages: usize, mut each: impl FnMut(Slot)) -> Option<u32> {
        let mut end = u32::MAX;
        for (&last, page) in self.pages.range(from..).take(pages) {
            page.slots
                .iter()
                .filter(|slot| slot.fingerprint() >= from)
                .for_each(|&slot| each(slot));
            end = last;
        }
        end.checked_add(1)
    }

    /// Shows `keep` the slots of about so many `pages`, from a fingerprint on, and joins the pages that are
    /// nearly empty then. Returns where to go on.
    #[inline]
    pub fn retain(
        &mut self,
        from: u32,
        pages: usize,
        mut keep: impl FnMut(&mut Slot) -> bool,
    ) -> Option<u32> {
        let (mut end, mut sparse) = (u32::MAX, Vec::new());
        for (&last, page) in self.pages.range_mut(from..).take(pages) {
            let before = (page.slots.len(), page.slots.capacity());
            page.slots.retain_mut(|slot| slot.fingerprint() < from || keep(slot));
            page.fit();
            self.len -= before.0 - page.slots.len();
            self.capacity -= before.1 - page.slots.capacity();
            sparse.extend((page.slots.len() < MOST_SLOTS / 4).then_some(last));
            end = last;
        }
        sparse.into_iter().for_each(|last| self.join_with_next(last));
        if self.len == 0 {
            *self = Self::default();
        }
        end.checked_add(1)
    }

    fn join_with_next(&mut self, last: u32) {
        let len = self.pages[&last].slots.len();
        let next = last.checked_add(1).and_then(|first| self.pages.range(first..).next());
        if next.is_some_and(|(_, next)| len + next.slots.len() <= MOST_SLOTS - GROWTH) {
            let Page { first, slots } = self.pages.remove(&last).expect("it is there");
            (self.len, self.capacity) = (self.len - slots.len(), self.capacity - slots.capacity());
            self.change(last, |_, next| {
                *next = Page { first, slots: [&slots[..], &next.slots].concat() }
            });
        }
    }
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;

    #[test]
    fn a_table_agrees_with_a_map_and_wastes_little() {
        let (mut table, mut map, mut random) =
            (Table::default(), BTreeMap::new(), SmallRng::seed_from_u64(1));
        for step in 0..200_000 {
            let fingerprint = crate::policy::scramble(random.random_range(0..80_000));
            let slot = Slot::new(
                fingerprint,
                (random.random_range(0..100), step),
                100,
                Mark::from_bits(7),
            );
            match random.random_range(0..10) {
                0 => assert_eq!(table.remove(fingerprint), map.remove(&fingerprint)),
                1 => assert_eq!(table.get(fingerprint), map.get(&fingerprint).copied()),
                _ => assert_eq!(table.insert(slot), map.insert(fingerprint, slot)),
            }
        }
        assert!(table.bytes() * 10 < map.len() * 135, "{} for {}", table.bytes(), map.len());
        let (mut from, mut seen) = (Some(0), Vec::new());
        while let Some(at) = from {
            from = table.retain(at, 3, |slot| {
                seen.push(*slot);
                slot.block() < 5
            });
        }
        assert!(seen.iter().eq(map.values()));
        map.retain(|_, slot| slot.block() < 5);
        assert!(map.iter().all(|(&fingerprint, &slot)| table.get(fingerprint) == Some(slot)));
        assert!(table.len() == map.len() && table.bytes() < 15 * map.len());
    }

    #[test]
    fn a_slot_gives_back_what_it_was_given() {
        for size in [1, 32, 33, 4056, 4096, 64 << 20] {
            let slot =
                Slot::new(9, (u16::MAX, (1 << Slot::POSITION_BITS) - 1), size, Mark::from_bits(!0));
            assert_eq!((slot.block(), slot.position() + 1), (u16::MAX, 1 << Slot::POSITION_BITS));
            assert!((size..=(size * 8 / 7).max(32)).contains(&slot.size()));
        }
    }
}
