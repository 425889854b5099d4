//! Counters that each thread adds to in a page of its own, so that counting shares no cache line
//! and needs no atomic read-modify-write.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};

use crate::arena::thread_number;
use crate::os::{Pages, ZeroedArray, page_size};
use crate::sync::{Mutex, lock};

/// Counters in a row.
const WIDTH: usize = 3;
/// The cells of one thread in a sheet, which make 4 KiB.
const CELLS: usize = 512;
/// Threads with higher numbers, and those without one, share the last stripe.
const STRIPES: usize = 256;
const SHARED: usize = STRIPES - 1;

struct Sheet {
    cells: ZeroedArray<AtomicU64>,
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
                cells: ZeroedArray::new(STRIPES * CELLS, Pages::Small)?,
                touched: [const { AtomicBool::new(false) }; STRIPES],
                resident: Arc::clone(&self.resident),
            });
            free.extend((0..CELLS / WIDTH).rev().map(|row| (Arc::clone(&sheet), row * WIDTH)));
        }
        let (sheet, first) = free.pop().expect("it was just refilled");
        Ok(Row { sheet, first, owner: Arc::clone(self) })
    }

    /// The bytes of the pages that have been counted in.
    pub fn bytes(&self) -> usize {
        self.resident.load(Relaxed)
    }
}

/// Three counters that start at zero and wrap.
pub struct Row {
    sheet: Arc<Sheet>,
    first: usize,
    owner: Arc<Counters>,
}

impl Row {
    #[inline(always)]
    pub fn add(&self, column: usize, amount: u64) {
        let stripe = thread_number().unwrap_or(SHARED);
        if stripe < SHARED {
            let cell = self.cell(stripe, column);
            let before = cell.load(Relaxed);
            if before != 0 {
                return cell.store(before.wrapping_add(amount), Relaxed);
            }
        }
        self.add_first_or_shared(stripe.min(SHARED), column, amount);
    }

    #[inline(always)]
    pub fn prefetch(&self) {
        crate::os::prefetch(self.cell(thread_number().unwrap_or(SHARED).min(SHARED), 0));
    }

    #[cold]
    fn add_first_or_shared(&self, stripe: usize, column: usize, amount: u64) {
        let touched = &self.sheet.touched[stripe];
        if !touched.load(Relaxed) && !touched.swap(true, Relaxed) {
            self.sheet.resident.fetch_add(page_size(), Relaxed);
        }
        self.cell(stripe, column).fetch_add(amount, Relaxed);
    }

    pub fn sums(&self) -> [u64; WIDTH] {
        self.stripes().fold([0; WIDTH], |sums, stripe| {
            std::array::from_fn(|at| sums[at].wrapping_add(self.cell(stripe, at).load(Relaxed)))
        })
    }

    #[inline(always)]
    fn cell(&self, stripe: usize, column: usize) -> &AtomicU64 {
        debug_assert!(column < WIDTH);
        &self.sheet.cells[stripe * CELLS + self.first + column]
    }

    fn stripes(&self) -> impl Iterator<Item = usize> {
        (0..STRIPES).filter(|&stripe| self.sheet.touched[stripe].load(Relaxed))
    }
}

impl Drop for Row {
    fn drop(&mut self) {
        for stripe in self.stripes() {
            (0..WIDTH).for_each(|column| self.cell(stripe, column).store(0, Relaxed));
        }
        lock(&self.owner.free).push((Arc::clone(&self.sheet), self.first));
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
        assert_eq!(counters.row().unwrap().sums(), [0, 0, 0]);
        assert_eq!(neighbour.sums(), [7, 0, 0]);
    }

    #[test]
    fn sums_stay_right_when_a_cell_wraps() {
        let row = Arc::new(Counters::default()).row().unwrap();
        row.add(1, u64::MAX);
        row.add(1, 1);
        row.add(1, 4);
        assert_eq!(row.sums(), [0, 4, 0]);
    }
}
