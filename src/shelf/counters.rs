//! Counters that each thread adds to in a page of its own, so that counting shares no cache line
//! and needs no atomic read-modify-write.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};

use crate::arena::thread_number;
use crate::os::{Pages, ZeroedArray, page_size};
use crate::sync::{Mutex, lock};

/// Counters in a row.
const WIDTH: usize = 4;
/// The rows of a sheet. One thread's cells for them make 4 KiB.
const ROWS: usize = 128;
/// Threads with higher numbers, and those without one, share the last stripe.
const STRIPES: usize = 256;
const SHARED: usize = STRIPES - 1;

type Cells = [AtomicU64; WIDTH];

struct Sheet {
    /// One for each thread number below [`SHARED`].
    stripes: ZeroedArray<[Cells; ROWS]>,
    shared: ZeroedArray<Cells>,
    touched: [AtomicBool; STRIPES],
    resident: Arc<AtomicUsize>,
}

/// Hands out rows, and takes them back.
#[derive(Default)]
pub struct Counters {
    free: Mutex<Vec<(Arc<Sheet>, usize)>>,
    resident: Arc<AtomicUsize>,
}

impl Counters {
    pub fn row(self: &Arc<Self>) -> io::Result<Row> {
        let mut free = lock(&self.free);
        if free.is_empty() {
            let sheet = Arc::new(Sheet {
                stripes: ZeroedArray::new(SHARED, Pages::Small)?,
                shared: ZeroedArray::new(ROWS, Pages::Small)?,
                touched: [const { AtomicBool::new(false) }; STRIPES],
                resident: Arc::clone(&self.resident),
            });
            free.extend((0..ROWS).rev().map(|row| (Arc::clone(&sheet), row)));
        }
        let (sheet, number) = free.pop().expect("it was just refilled");
        Ok(Row { sheet, number, owner: Arc::clone(self) })
    }

    /// The bytes of the pages that have been counted in.
    pub fn bytes(&self) -> usize {
        self.resident.load(Relaxed)
    }
}

/// Four counters that start at zero and wrap.
pub struct Row {
    sheet: Arc<Sheet>,
    number: usize,
    owner: Arc<Counters>,
}

impl Row {
    #[inline(always)]
    pub fn add(&self, column: usize, amount: u64) -> u64 {
        self.add_on(thread_number().unwrap_or(SHARED), column, [amount])
    }

    /// Adds to neighbouring columns.
    #[inline(always)]
    pub fn add_from<const COUNT: usize>(&self, column: usize, amounts: [u64; COUNT]) {
        self.add_on(thread_number().unwrap_or(SHARED), column, amounts);
    }

    /// For a caller that knows its thread's number. Returns what that thread had counted before in
    /// the first column.
    #[inline(always)]
    pub fn add_on<const COUNT: usize>(
        &self,
        thread: usize,
        column: usize,
        amounts: [u64; COUNT],
    ) -> u64 {
        if let Some(stripe) = self.sheet.stripes.get(thread) {
            let cells = &stripe[self.number % ROWS][column..][..COUNT];
            let before: [u64; COUNT] = std::array::from_fn(|at| cells[at].load(Relaxed));
            // A cell that is not zero shows that its page has been counted.
            if before[0] != 0 {
                (0..COUNT)
                    .for_each(|at| cells[at].store(before[at].wrapping_add(amounts[at]), Relaxed));
                return before[0];
            }
        }
        self.add_first_or_shared(column, amounts)
    }

    /// Adds one, unless the thread's count is a multiple of `period` or is not its own. That leaves
    /// the caller one test for all that is rare.
    #[inline(always)]
    pub fn try_increment(&self, thread: usize, column: usize, period: u64) -> bool {
        let Some(stripe) = self.sheet.stripes.get(thread) else { return false };
        let cell = &stripe[self.number % ROWS][column];
        let before = cell.load(Relaxed);
        (!before.is_multiple_of(period))
            .then(|| cell.store(before.wrapping_add(1), Relaxed))
            .is_some()
    }

    /// How far the calling thread's count in `column` is ahead of that in `follower`, which catches
    /// up if that is at least `least`.
    #[inline]
    pub fn catch_up(&self, follower: usize, column: usize, least: u64) -> Option<u64> {
        let cells = self.cells(thread_number().unwrap_or(SHARED));
        let count = cells[column].load(Relaxed);
        let lead = count.saturating_sub(cells[follower].load(Relaxed));
        (lead >= least.max(1)).then(|| cells[follower].store(count, Relaxed)).map(|()| lead)
    }

    #[inline(always)]
    pub fn prefetch(&self) {
        let stripe = self.sheet.stripes.as_ptr().wrapping_add(thread_number().unwrap_or(0));
        crate::os::prefetch(stripe.cast::<Cells>().wrapping_add(self.number));
    }

    #[cold]
    fn add_first_or_shared<const COUNT: usize>(&self, column: usize, amounts: [u64; COUNT]) -> u64 {
        let stripe = thread_number().unwrap_or(SHARED).min(SHARED);
        let touched = &self.sheet.touched[stripe];
        if !touched.load(Relaxed) && !touched.swap(true, Relaxed) {
            self.sheet.resident.fetch_add(page_size(), Relaxed);
        }
        let before = self.cells(stripe)[column].load(Relaxed);
        for (cell, amount) in self.cells(stripe)[column..].iter().zip(amounts) {
            cell.fetch_add(amount, Relaxed);
        }
        before
    }

    pub fn sums(&self) -> [u64; WIDTH] {
        self.stripes().fold([0; WIDTH], |sums, stripe| {
            std::array::from_fn(|at| sums[at].wrapping_add(self.cells(stripe)[at].load(Relaxed)))
        })
    }

    #[inline(always)]
    fn cells(&self, stripe: usize) -> &Cells {
        let Sheet { stripes, shared, .. } = &*self.sheet;
        &stripes.get(stripe).map_or(&shared[..], |own| own)[self.number]
    }

    fn stripes(&self) -> impl Iterator<Item = usize> {
        (0..STRIPES).filter(|&stripe| self.sheet.touched[stripe].load(Relaxed))
    }
}

impl Drop for Row {
    fn drop(&mut self) {
        for stripe in self.stripes() {
            self.cells(stripe).iter().for_each(|cell| cell.store(0, Relaxed));
        }
        lock(&self.owner.free).push((Arc::clone(&self.sheet), self.number));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reused_row_starts_at_zero_and_leaves_its_neighbours_alone() {
        let counters = Arc::new(Counters::default());
        let (first, neighbour) = (counters.row().unwrap(), counters.row().unwrap());
        first.add(2, 5);
        neighbour.add(0, 7);
        drop(first);
        assert_eq!(counters.row().unwrap().sums(), [0, 0, 0, 0]);
        assert_eq!(neighbour.sums(), [7, 0, 0, 0]);
    }

    #[test]
    fn sums_stay_right_when_a_cell_wraps() {
        let row = Arc::new(Counters::default()).row().unwrap();
        row.add(1, u64::MAX);
        row.add(1, 1);
        row.add(1, 4);
        assert_eq!(row.sums(), [0, 4, 0, 0]);
    }
}
