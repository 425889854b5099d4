//! A Bloom filter over a store's index, so that a key which has no copy needs neither its lock nor a search.
//!
//! Bits are only ever set, under the store's lock. A key gets a copy under its bucket's lock too, so whoever
//! holds that finds the bits of any copy that the key has. The bits of copies that have ended go when the
//! filter is built again, which is done a few pages of the index at a time.

use std::sync::Arc;

use super::table::{PAGES_AT_ONCE, Slot, Table};
use crate::sync::{AtomicU64, Ordering::Relaxed};

/// A new filter has a word for so many entries, and is wrong for one in 20 absent keys.
const ENTRIES_PER_WORD: usize = 10;
/// It is built again once each word has had so many, or has only so many left.
const MOST_ADDED: usize = 13;
const LEAST_LEFT: usize = 8;
const LEAST_WORDS: usize = 8;

/// What an index of so many bytes takes once it has its filter.
pub fn with_filter(bytes: usize) -> usize {
    bytes + bytes / size_of::<Slot>() / ENTRIES_PER_WORD * size_of::<u64>()
}

pub struct Filter(Box<[AtomicU64]>);

impl Filter {
    fn for_entries(entries: usize) -> Self {
        Self((0..LEAST_WORDS + entries / ENTRIES_PER_WORD).map(|_| AtomicU64::new(0)).collect())
    }

    /// Words are in the order of the index, so building one goes through both from end to end.
    #[inline]
    fn locate(&self, fingerprint: u32) -> (&AtomicU64, u64) {
        let word = &self.0[((u64::from(fingerprint) * self.0.len() as u64) >> 32) as usize];
        let mixed = u64::from(fingerprint).wrapping_mul(0x9E37_79B9_7F4A_7C15);
        (word, [40, 46, 52, 58].iter().fold(0, |bits, shift| bits | 1 << (mixed >> shift & 63)))
    }

    #[inline]
    pub fn may_have(&self, fingerprint: u32) -> bool {
        let (word, bits) = self.locate(fingerprint);
        word.load(Relaxed) & bits == bits
    }

    #[inline]
    fn add(&self, fingerprint: u32) {
        let (word, bits) = self.locate(fingerprint);
        word.store(word.load(Relaxed) | bits, Relaxed);
    }
}

/// The filter that lookups use, and the one that is to take its place.
#[derive(Default)]
pub struct Filters {
    /// `None` while there is no copy.
    pub current: Option<Arc<Filter>>,
    /// How many fingerprints that has had.
    added: usize,
    /// With the fingerprint from which on it still lacks the index.
    next: Option<(Filter, u32)>,
}

impl Filters {
    fn both(&self) -> impl Iterator<Item = &Filter> {
        self.current.as_deref().into_iter().chain(self.next.as_ref().map(|it| &it.0))
    }

    pub fn bytes(&self) -> usize {
        self.both().map(|it| size_of_val(&*it.0)).sum()
    }

    /// For a fingerprint that is new to the index.
    #[inline]
    pub fn add(&mut self, fingerprint: u32) {
        self.current.get_or_insert_with(|| Arc::new(Filter::for_entries(0)));
        self.both().for_each(|filter| filter.add(fingerprint));
        self.added += 1;
    }

    /// Takes a step towards a filter that suits the index, if this one does not.
    #[inline]
    pub fn fit(&mut self, table: &Table) {
        let Some(words) = self.current.as_ref().map(|it| it.0.len()) else { return };
        let suits =
            self.added <= MOST_ADDED * words && table.len() >= LEAST_LEFT * (words - LEAST_WORDS);
        if table.len() == 0 {
            *self = Self::default();
        } else if !suits || self.next.is_some() {
            self.build(table, PAGES_AT_ONCE);
        }
    }

    /// For an index that was filled without it.
    pub fn rebuild(&mut self, table: &Table) {
        self.build(table, usize::MAX);
    }

    #[inline(never)]
    fn build(&mut self, table: &Table, pages: usize) {
        let (filter, from) =
            self.next.take().unwrap_or_else(|| (Filter::for_entries(table.len()), 0));
        match table.visit(from, pages, |slot| filter.add(slot.fingerprint())) {
            Some(from) => self.next = Some((filter, from)),
            None => (self.current, self.added) = (Some(Arc::new(filter)), table.len()),
        }
    }
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;
    use crate::policy::Mark;

    #[test]
    fn a_filter_has_every_copy_and_few_others_while_the_index_grows_turns_over_and_shrinks() {
        let (mut filters, mut table) = (Filters::default(), Table::default());
        let (random, mut present) = (&mut SmallRng::seed_from_u64(1), Vec::new());
        let mut steps_while_building = 0;
        for step in 0..400_000 {
            let slot = Slot::new(random.random(), (0, 0), 100, Mark::from_bits(0));
            if step < 300_000 && table.insert(slot).is_none() {
                present.push(slot.fingerprint());
                filters.add(slot.fingerprint());
            }
            if step >= 110_000 {
                table.remove(present.swap_remove(random.random_range(0..present.len())));
            }
            filters.fit(&table);
            let filter = filters.current.as_ref().unwrap();
            steps_while_building += usize::from(filters.next.is_some());
            assert!(filter.may_have(present[present.len() - 1]));
            if step % 10_000 == 9_999 {
                assert!(present.iter().all(|&it| filter.may_have(it)));
                assert!((0..10_000).filter(|_| filter.may_have(random.random())).count() < 1200);
                assert!(filters.next.is_some() || filters.bytes() < 64 + table.len() * 11 / 10);
            }
        }
        assert!(steps_while_building > 10);
    }
}
