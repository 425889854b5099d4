//! The sorted contents of one node, searched mostly without reading their keys.

use super::Keyed;
use crate::typed::region::key::Key;

/// The most items in a row between two operations. Tests want deep trees of few items.
pub const MOST: usize = if cfg!(test) { 15 } else { 63 };
/// The fewest, except at the root.
pub const FEWEST: usize = MOST.div_ceil(2);
/// An insert may overfill a row, for its parent to split.
const SLOTS: usize = MOST + 1;

/// Neighbouring keys begin alike, so the row keeps their common prefix once, and of each key the
/// next eight bytes as a number. Only keys that tie on those are compared in full.
#[derive(Clone)]
#[repr(C)]
pub struct Row<T> {
    prefix: Key,
    len: usize,
    /// `u64::MAX` from `len` on.
    heads: [u64; SLOTS],
    items: [Option<T>; SLOTS],
}

/// The first eight bytes, padded with zeros. It orders keys as they are ordered, but for ties.
#[inline]
fn head(bytes: &[u8]) -> u64 {
    match bytes.first_chunk() {
        Some(first) => u64::from_be_bytes(*first),
        None => (bytes.iter().zip((0..8).rev()))
            .fold(0, |head, (&byte, place)| head | u64::from(byte) << (8 * place)),
    }
}

impl<T: Keyed> Row<T> {
    /// From items in order.
    pub fn of(items: impl IntoIterator<Item = T>) -> Self {
        let mut items = items.into_iter().fuse();
        let items: [_; SLOTS] = std::array::from_fn(|_| items.next());
        let len = items.iter().flatten().count();
        let mut row = Self { prefix: Key::EMPTY, len, heads: [u64::MAX; SLOTS], items };
        row.choose_prefix();
        row
    }

    pub fn len(&self) -> usize {
        self.len
    }

    #[inline]
    pub fn get(&self, at: usize) -> Option<&T> {
        self.items.get(at)?.as_ref()
    }

    /// If the item's key changes, [`rekey`](Self::rekey) has to follow.
    pub fn get_mut(&mut self, at: usize) -> &mut T {
        self.items[at].as_mut().expect("an index below the length")
    }

    pub fn iter(&self) -> impl Iterator<Item = &T> {
        self.items.iter().flatten()
    }

    /// How many items have a key below `key`, or with `OR_EQUAL` at most `key`.
    #[inline]
    pub fn rank<const OR_EQUAL: bool>(&self, key: &[u8]) -> usize {
        if size_of::<Option<T>>() == size_of::<u64>() {
            // Reading a word of each line has the item arrive with the heads, not after them.
            std::hint::black_box(self.items.iter().step_by(8).flatten().count());
        }
        let Some(rest) = key.strip_prefix(&*self.prefix) else {
            return if key < &*self.prefix { 0 } else { self.len };
        };
        let head = head(rest);
        // Counting has no branch to mispredict, and its first step asks for all cache lines at once.
        let (lines, _) = self.heads.as_chunks::<8>();
        let line = lines[1..].iter().filter(|line| line[0] < head).count();
        let below = 8 * line + lines[line].iter().filter(|&&other| other < head).count();
        let ties = self.heads[below..self.len].iter().take_while(|&&other| other == head).count();
        let is_counted = |item: &T| if OR_EQUAL { item.key() <= key } else { item.key() < key };
        let tied = &self.items[below..below + ties];
        below + tied.partition_point(|item| item.as_ref().is_some_and(is_counted))
    }

    /// In a branch, the child that `key` is in, or would go to.
    pub fn place_of(&self, key: &[u8]) -> usize {
        self.rank::<true>(key).saturating_sub(1)
    }

    pub fn insert(&mut self, at: usize, item: T) {
        self.len += 1;
        self.heads[at..self.len].rotate_right(1);
        self.items[at..self.len].rotate_right(1);
        self.items[at] = Some(item);
        self.rekey(at);
    }

    pub fn insert_all(&mut self, at: usize, items: Vec<T>) {
        items.into_iter().zip(at..).for_each(|(item, at)| self.insert(at, item));
    }

    pub fn remove(&mut self, at: usize) -> T {
        let item = self.items[at].take().expect("an index below the length");
        self.heads[at] = u64::MAX;
        self.heads[at..self.len].rotate_left(1);
        self.items[at..self.len].rotate_left(1);
        self.len -= 1;
        item
    }

    /// Takes note of one item's key.
    pub fn rekey(&mut self, at: usize) {
        match self.key_at(at).strip_prefix(&*self.prefix) {
            Some(rest) => self.heads[at] = head(rest),
            None => self.choose_prefix(),
        }
    }

    fn choose_prefix(&mut self) {
        let (first, last) = (self.key_at(0), self.key_at(self.len.saturating_sub(1)));
        let common = first.iter().zip(last).take_while(|(a, b)| a == b).count();
        self.prefix = Key::new(&first[..common]);
        for at in 0..self.len {
            self.heads[at] = head(&self.key_at(at)[common..]);
        }
    }

    pub fn key_at(&self, at: usize) -> &[u8] {
        self.get(at).map_or(&[], T::key)
    }

    /// Deals the items of neighbouring rows into one row, or evenly into two if they need it.
    pub fn deal(rows: &[&Self]) -> impl Iterator<Item = Self> + use<T> {
        let total: usize = rows.iter().map(|row| row.len).sum();
        let mut items = rows.iter().flat_map(|row| row.iter().cloned());
        let first = (total > MOST).then(|| Self::of(items.by_ref().take(total / 2)));
        first.into_iter().chain([Self::of(items)])
    }
}
