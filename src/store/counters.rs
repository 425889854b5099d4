//! Counters that each thread adds to in a page of its own, so that counting shares no cache line
//! and needs no atomic read-modify-write.
//!
//! Pages grow with threads times caches, so a thread gets one only for rows that are busy, and only
//! out of room that the pool has offered. Otherwise it adds to the row's shared cells.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};

use crate::arena::thread_number;
use crate::os::{Column, Pages, ZeroedArray, page_size};
use crate::sync::{Mutex, lock};

/// Counters in a row.
const WIDTH: usize = 4;
/// The rows of a sheet. One thread's cells for them make a stripe of 4 KiB.
const ROWS: usize = 128;
/// Threads with higher numbers, and those without one, have no stripe.
const STRIPES: usize = 512;
/// One in so many additions to a row's shared cells asks for a page.
const ASK_EVERY: u64 = 16;

type Cells = [AtomicU64; WIDTH];
type Stripe = [Cells; ROWS];

struct Sheet {
    /// One for each thread number.
    stripes: Arc<ZeroedArray<Stripe>>,
    stripes_per_page: usize,
    /// Changed under the lock on the free rows. The sheet goes with its last.
    rows_in_use: AtomicUsize,
    /// By page: whether it is counted, and so may be written to.
    is_granted: [AtomicBool; STRIPES],
}

impl Sheet {
    fn page_bytes(&self) -> usize {
        self.stripes_per_page * size_of::<Stripe>()
    }
}

/// Hands out rows, and takes them back.
#[derive(Default)]
pub struct Counters {
    free: Mutex<Vec<(Arc<Sheet>, usize)>>,
    resident: AtomicUsize,
    /// What `resident` may grow to.
    allowed: AtomicUsize,
}

impl Counters {
    pub fn row(self: &Arc<Self>) -> io::Result<Row> {
        let mut free = lock(&self.free);
        if free.is_empty() {
            let sheet = Arc::new(Sheet {
                stripes: Arc::new(ZeroedArray::new(STRIPES, Pages::Small)?),
                stripes_per_page: (page_size() / size_of::<Stripe>()).max(1),
                rows_in_use: AtomicUsize::new(0),
                is_granted: [const { AtomicBool::new(false) }; STRIPES],
            });
            free.extend((0..ROWS).rev().map(|row| (Arc::clone(&sheet), row)));
        }
        let (sheet, number) = free.pop().expect("it was just refilled");
        sheet.rows_in_use.fetch_add(1, Relaxed);
        Ok(Row {
            cells: Column::new(&sheet.stripes, number),
            sheet,
            number,
            shared: Box::default(),
            owner: Arc::clone(self),
        })
    }

    /// The bytes of the pages that threads have been given.
    pub fn bytes(&self) -> usize {
        self.resident.load(Relaxed)
    }

    /// Lets threads take pages until they come to `bytes` in all.
    pub fn allow(&self, bytes: usize) {
        self.allowed.store(bytes, Relaxed);
    }

    #[cold]
    fn grant(&self, sheet: &Sheet, page: usize) {
        let (bytes, allowed) = (sheet.page_bytes(), self.allowed.load(Relaxed));
        let take = |resident| Some(resident + bytes).filter(|&all| all <= allowed);
        if self.resident.try_update(Relaxed, Relaxed, take).is_ok()
            && sheet.is_granted[page].swap(true, Relaxed)
        {
            self.resident.fetch_sub(bytes, Relaxed);
        }
    }
}

#[derive(Default)]
#[repr(align(64))]
struct Shared {
    cells: Cells,
    /// Only roughly.
    additions: AtomicU64,
}

/// Four counters that start at zero and wrap.
pub struct Row {
    /// By thread.
    cells: Column<Cells, ROWS, STRIPES>,
    sheet: Arc<Sheet>,
    number: usize,
    shared: Box<Shared>,
    owner: Arc<Counters>,
}

impl Row {
    #[inline(always)]
    pub fn add(&self, column: usize, amount: u64) -> u64 {
        self.add_on(thread_number().unwrap_or(STRIPES), column, [amount])
    }

    /// Adds to neighbouring columns.
    #[inline(always)]
    pub fn add_from<const COUNT: usize>(&self, column: usize, amounts: [u64; COUNT]) {
        self.add_on(thread_number().unwrap_or(STRIPES), column, amounts);
    }

    /// For a caller that knows its thread's number. Returns what its cell of the first column held.
    #[inline(always)]
    pub fn add_on<const COUNT: usize>(
        &self,
        thread: usize,
        column: usize,
        amounts: [u64; COUNT],
    ) -> u64 {
        if let Some(cells) = self.cells.get(thread) {
            let cells = &cells[column..][..COUNT];
            let before: [u64; COUNT] = std::array::from_fn(|at| cells[at].load(Relaxed));
            // A cell that is not zero shows that its page has been granted.
            if before[0] != 0 {
                (0..COUNT)
                    .for_each(|at| cells[at].store(before[at].wrapping_add(amounts[at]), Relaxed));
                return before[0];
            }
        }
        self.add_first_or_shared(thread, column, amounts)
    }

    /// Adds one, unless the thread's count is a multiple of `period` or is not its own. That leaves
    /// the caller one test for all that is rare.
    #[inline(always)]
    pub fn try_increment(&self, thread: usize, column: usize, period: u64) -> bool {
        let Some(cell) = self.cells.get(thread).map(|cells| &cells[column]) else { return false };
        let before = cell.load(Relaxed);
        (!before.is_multiple_of(period))
            .then(|| cell.store(before.wrapping_add(1), Relaxed))
            .is_some()
    }

    /// How far the calling thread's count in `column` is ahead of that in `follower`, which catches
    /// up if that is at least `least`.
    #[inline]
    pub fn catch_up(&self, follower: usize, column: usize, least: u64) -> Option<u64> {
        let own = thread_number().and_then(|thread| self.own_cells(thread));
        let cells = own.unwrap_or(&self.shared.cells);
        let count = cells[column].load(Relaxed);
        let lead = count.saturating_sub(cells[follower].load(Relaxed));
        (lead >= least.max(1)).then(|| cells[follower].store(count, Relaxed)).map(|()| lead)
    }

    #[inline(always)]
    pub fn prefetch(&self) {
        self.cells.get(thread_number().unwrap_or(0)).inspect(|&cells| crate::os::prefetch(cells));
    }

    #[cold]
    fn add_first_or_shared<const COUNT: usize>(
        &self,
        thread: usize,
        column: usize,
        amounts: [u64; COUNT],
    ) -> u64 {
        let cells = self.own_cells(thread).unwrap_or_else(|| {
            let additions = self.shared.additions.load(Relaxed) + 1;
            self.shared.additions.store(additions, Relaxed);
            if additions.is_multiple_of(ASK_EVERY) && thread < STRIPES {
                self.owner.grant(&self.sheet, thread / self.sheet.stripes_per_page);
            }
            &self.shared.cells
        });
        let before: [u64; COUNT] =
            std::array::from_fn(|at| cells[column + at].fetch_add(amounts[at], Relaxed));
        before[0]
    }

    #[inline]
    fn own_cells(&self, thread: usize) -> Option<&Cells> {
        let (cells, Sheet { stripes_per_page, is_granted, .. }) =
            (self.cells.get(thread)?, &*self.sheet);
        is_granted[thread >> stripes_per_page.ilog2()].load(Relaxed).then_some(cells)
    }

    fn threads_cells(&self) -> impl Iterator<Item = &Cells> {
        (0..STRIPES).filter_map(|thread| self.own_cells(thread))
    }

    pub fn sums(&self) -> [u64; WIDTH] {
        self.threads_cells().chain([&self.shared.cells]).fold([0; WIDTH], |sums, cells| {
            std::array::from_fn(|at| sums[at].wrapping_add(cells[at].load(Relaxed)))
        })
    }
}

impl Drop for Row {
    fn drop(&mut self) {
        self.threads_cells().flatten().for_each(|cell| cell.store(0, Relaxed));
        let mut free = lock(&self.owner.free);
        free.push((Arc::clone(&self.sheet), self.number));
        if self.sheet.rows_in_use.fetch_sub(1, Relaxed) == 1 {
            free.retain(|(sheet, _)| !Arc::ptr_eq(sheet, &self.sheet));
            let pages = self.sheet.is_granted.iter().filter(|it| it.load(Relaxed)).count();
            self.owner.resident.fetch_sub(pages * self.sheet.page_bytes(), Relaxed);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn counters(pages: usize) -> Arc<Counters> {
        let counters = Arc::new(Counters::default());
        counters.allow(pages * page_size());
        counters
    }

    #[test]
    fn sums_are_exact_whether_or_not_a_page_is_to_be_had() {
        for pages in [0, 1] {
            let (counters, thread) = (counters(pages), 0);
            let rows: Vec<_> = (0..3 * ROWS).map(|_| counters.row().unwrap()).collect();
            for row in &rows {
                (0..100).for_each(|_| _ = row.add_on(thread, 1, [u64::MAX, 2]));
                row.add_on(thread, 1, [104]);
            }
            assert!(rows.iter().all(|row| row.sums() == [0, 4, 200, 0]));
            assert_eq!(counters.bytes(), pages * page_size());
            drop(rows);
            assert_eq!(counters.bytes(), 0);
        }
    }

    #[test]
    fn a_reused_row_starts_at_zero_and_leaves_its_neighbours_alone() {
        let counters = counters(1);
        let (first, neighbour) = (counters.row().unwrap(), counters.row().unwrap());
        (0..100).for_each(|_| _ = (first.add_on(0, 2, [5]), neighbour.add_on(0, 0, [7])));
        drop(first);
        assert_eq!(counters.row().unwrap().sums(), [0, 0, 0, 0]);
        assert_eq!(neighbour.sums(), [700, 0, 0, 0]);
    }
}
