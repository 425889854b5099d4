//! All tenants, each with a few published weights, so that one can be drawn without a look at the rest.
//!
//! The weights are advice. Whoever draws a tenant checks again under its lock.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};

use arc_swap::ArcSwap;

use crate::profile::timed;
use crate::sync::{Mutex, lock};

/// The tenants in a chunk.
const WIDTH: usize = 64;

/// What tenants are drawn by.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Column {
    /// Its blocks, if it can give one up and keep its minimum.
    Surplus,
    /// How dead its deadest block is.
    Dead,
    /// What it keeps from being washed beyond its minimum.
    Holding,
    /// Whether it has maintenance to be done now.
    Work,
    /// Whether it has anything to be looked at again and again, since nothing reports a pin's end.
    Polled,
}

const COLUMNS: usize = Column::Polled as usize + 1;

type Sums = [AtomicU64; COLUMNS];

struct Chunk<T> {
    members: Mutex<[Option<Arc<T>>; WIDTH]>,
    sums: Sums,
    weights: [[AtomicU32; WIDTH]; COLUMNS],
    /// Each one's bytes, as a share of its minimum.
    fills: [AtomicU32; WIDTH],
}

pub struct Directory<T> {
    chunks: ArcSwap<Vec<Arc<Chunk<T>>>>,
    totals: Arc<Sums>,
    /// Held while a tenant is added. It has the chunk to try first.
    adding: Mutex<usize>,
}

/// One tenant's place in the directory. Only the holder of its lock changes it.
pub struct Listing<T> {
    chunk: Arc<Chunk<T>>,
    at: usize,
    totals: Arc<Sums>,
}

impl<T> Listing<T> {
    /// Returns whether it had no weight before, and has some now.
    pub fn set(&self, column: Column, weight: usize) -> bool {
        let (column, new) = (column as usize, weight.min(u32::MAX as usize) as u32);
        let old = self.chunk.weights[column][self.at].load(Relaxed);
        if old != new {
            let change = u64::from(new).wrapping_sub(old.into());
            self.chunk.weights[column][self.at].store(new, Relaxed);
            self.chunk.sums[column].fetch_add(change, Relaxed);
            self.totals[column].fetch_add(change, Relaxed);
        }
        old == 0 && new > 0
    }

    pub fn set_fill(&self, fill: f32) {
        if self.chunk.fills[self.at].load(Relaxed) != fill.to_bits() {
            self.chunk.fills[self.at].store(fill.to_bits(), Relaxed);
        }
    }

    /// Its weights are all zero. The place may then be another tenant's.
    pub fn remove(self) -> Option<Arc<T>> {
        lock(&self.chunk.members)[self.at].take()
    }
}

impl<T> Default for Directory<T> {
    fn default() -> Self {
        Self { chunks: ArcSwap::default(), totals: Arc::default(), adding: Mutex::new(0) }
    }
}

impl<T> Directory<T> {
    pub fn add(&self, make: impl FnOnce(Listing<T>) -> Arc<T>) -> Arc<T> {
        let (mut first, chunks) = (timed(lock(&self.adding)), self.chunks.load_full());
        let vacancy = |number: usize| {
            Some((number, lock(&chunks[number].members).iter().position(Option::is_none)?))
        };
        let (number, at) =
            (*first..chunks.len()).chain(0..*first).find_map(vacancy).unwrap_or((chunks.len(), 0));
        let chunk = chunks.get(number).cloned().unwrap_or_else(|| {
            let chunk = Arc::new(Chunk {
                members: Mutex::new([const { None }; WIDTH]),
                sums: Sums::default(),
                weights: [const { [const { AtomicU32::new(0) }; WIDTH] }; COLUMNS],
                fills: [const { AtomicU32::new(0) }; WIDTH],
            });
            self.chunks.store(Arc::new(chunks.iter().chain([&chunk]).cloned().collect()));
            chunk
        });
        *first = number;
        let totals = Arc::clone(&self.totals);
        let member = make(Listing { chunk: Arc::clone(&chunk), at, totals });
        lock(&chunk.members)[at] = Some(Arc::clone(&member));
        member
    }

    pub fn total(&self, column: Column) -> usize {
        self.totals[column as usize].load(Relaxed) as usize
    }

    /// Draws up to `count` units of weight, evenly spaced from a place that depends on `lot`. Returns
    /// the tenants that have them, and how many each.
    pub fn draw(&self, column: Column, count: usize, lot: u32) -> Vec<(Arc<T>, usize)> {
        let (total, mut drawn) = (self.total(column) as u64, Vec::new());
        let count = total.min(count as u64);
        // A weight is `count` long here, so that the points lie `total` apart.
        let (mut start, mut point) = (0, ((u128::from(lot) * u128::from(total)) >> 32) as u64);
        for chunk in self.chunks.load().iter().take_while(|_| count > 0) {
            let end = start + count * chunk.sums[column as usize].load(Relaxed);
            if point < end {
                let members = lock(&chunk.members);
                for (weight, member) in chunk.weights[column as usize].iter().zip(&*members) {
                    start += count * u64::from(weight.load(Relaxed));
                    if point < start {
                        let points = (start - point).div_ceil(total);
                        point += points * total;
                        drawn.extend(member.clone().map(|it| (it, points as usize)));
                    }
                }
            }
            start = end;
        }
        drawn
    }

    /// The tenant of one chunk that has most for its minimum, if that is above `least`.
    pub fn fullest(&self, chunk: usize, least: f32) -> Option<Arc<T>> {
        let chunks = self.chunks.load();
        let chunk = chunks.get(chunk % chunks.len().max(1))?;
        // The bits of a float that is not negative are in its order.
        let (fill, at) = chunk.fills.iter().map(|fill| fill.load(Relaxed)).zip(0..).max()?;
        (f32::from_bits(fill) > least).then(|| lock(&chunk.members)[at].clone())?
    }

    pub fn chunks(&self) -> usize {
        self.chunks.load().len()
    }

    pub fn members_of(&self, chunk: usize) -> Vec<Arc<T>> {
        let members = |it: &Arc<Chunk<T>>| lock(&it.members).iter().flatten().cloned().collect();
        self.chunks.load().get(chunk).map(members).unwrap_or_default()
    }

    /// For calls that are about the whole pool.
    pub fn all(&self) -> impl Iterator<Item = Arc<T>> {
        (0..self.chunks()).flat_map(|chunk| self.members_of(chunk))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    struct Member(usize, std::sync::Mutex<Option<Listing<Member>>>);

    fn directory(weights: impl Iterator<Item = usize>) -> Directory<Member> {
        let directory = Directory::default();
        for (number, weight) in weights.enumerate() {
            directory.add(|listing| {
                listing.set(Column::Surplus, weight);
                Arc::new(Member(number, Some(listing).into()))
            });
        }
        directory
    }

    fn empty(directory: &Directory<Member>) {
        directory.all().for_each(|it| drop(it.1.lock().unwrap().take().map(Listing::remove)));
    }

    #[test]
    fn tenants_are_drawn_in_proportion_to_their_weights() {
        let (directory, mut draws) = (directory((0..300).map(|number| number % 3)), [0; 300]);
        for lot in (0..300).map(|step| step * (u32::MAX / 300) + 1000) {
            let drawn = directory.draw(Column::Surplus, 7, lot);
            assert_eq!(drawn.iter().map(|it| it.1).sum::<usize>(), 7);
            drawn.iter().for_each(|(member, count)| draws[member.0] += count);
        }
        assert!((0..300).all(|number| draws[number] == 7 * (number % 3)), "{draws:?}");
        empty(&directory);
    }

    #[test]
    fn a_draw_of_more_than_there_is_gives_every_unit_once() {
        let directory = directory([0, 5, 0, 1].into_iter());
        let drawn = directory.draw(Column::Surplus, 256, u32::MAX);
        assert!(drawn.iter().map(|it| (it.0.0, it.1)).eq([(1, 5), (3, 1)]));
        assert!(directory.draw(Column::Dead, 256, 0).is_empty());
        empty(&directory);
    }
}
