//! Counters that each thread adds to in a page of its own, so that counting shares no cache line
//! and needs no atomic read-modify-write.
//!
//! Pages grow with threads times caches, so a thread gets one only for rows that are busy, and only
//! out of room that the pool has offered. Otherwise it adds to the row's shared cells, to which
//! a cut of the budget also moves the pages' counts.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};

use crate::arena::{thread_number, while_numbers_are_unused, with_thread_number};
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
    shared: [Shared; ROWS],
    /// The sheet goes with its last row. The lock also keeps pages from being taken back.
    rows_in_use: Mutex<usize>,
    /// By page: whether it is counted, and so may be written to.
    is_granted: [AtomicBool; STRIPES],
}

impl Sheet {
    fn page_bytes(&self) -> usize {
        self.stripes_per_page * size_of::<Stripe>()
    }

    /// Moves the counts of the pages whose threads are all `done` with their numbers to the shared cells.
    /// Returns the bytes of those pages.
    fn take_back(&self, done: &[bool]) -> usize {
        let (_rows, mut bytes) = (lock(&self.rows_in_use), 0);
        for (page, threads) in done.chunks_exact(self.stripes_per_page).enumerate().take(STRIPES) {
            if !threads.contains(&false) && self.is_granted[page].swap(false, Relaxed) {
                let stripes = page * threads.len()..(page + 1) * threads.len();
                for (cells, shared) in
                    self.stripes[stripes.clone()].iter().flat_map(|it| it.iter().zip(&self.shared))
                {
                    cells
                        .iter()
                        .zip(&shared.cells)
                        .for_each(|(cell, sum)| _ = sum.fetch_add(cell.swap(0, Relaxed), Relaxed));
                }
                self.stripes.discard(stripes);
                bytes += self.page_bytes();
            }
        }
        bytes
    }
}

#[derive(Default)]
struct Sheets {
    all: Vec<Arc<Sheet>>,
    free_rows: Vec<(Arc<Sheet>, usize)>,
}

/// Hands out rows, and takes them back.
#[derive(Default)]
pub struct Counters {
    sheets: Mutex<Sheets>,
    resident: AtomicUsize,
    /// What `resident` may grow to.
    allowed: AtomicUsize,
}

impl Counters {
    pub fn row(self: &Arc<Self>) -> io::Result<Row> {
        let Sheets { all, free_rows: free } = &mut *lock(&self.sheets);
        if free.is_empty() {
            let sheet = Arc::new(Sheet {
                stripes: Arc::new(ZeroedArray::new(STRIPES, Pages::Small)?),
                stripes_per_page: (page_size() / size_of::<Stripe>()).max(1),
                shared: std::array::from_fn(|_| Shared::default()),
                rows_in_use: Mutex::new(0),
                is_granted: [const { AtomicBool::new(false) }; STRIPES],
            });
            free.extend((0..ROWS).rev().map(|row| (Arc::clone(&sheet), row)));
            all.push(sheet);
        }
        let (sheet, number) = free.pop().expect("it was just refilled");
        *lock(&sheet.rows_in_use) += 1;
        Ok(Row {
            cells: Column::new(&sheet.stripes, number),
            sheet,
            number,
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

    /// Takes pages back if they come to more than `bytes`. Threads that are busy get new ones.
    pub fn shrink_to(&self, bytes: usize) {
        if self.bytes() > bytes {
            self.allow(0);
            // A fence that is refused shows in the next request that needs it.
            let _ = while_numbers_are_unused(|done| {
                // Held throughout, since a sheet's last row gives back the pages that it finds.
                for sheet in &lock(&self.sheets).all {
                    self.resident.fetch_sub(sheet.take_back(done), Relaxed);
                }
            });
        }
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
    owner: Arc<Counters>,
}

impl Row {
    #[inline(always)]
    fn shared(&self) -> &Shared {
        &self.sheet.shared[self.number]
    }

    #[inline(always)]
    pub fn add(&self, column: usize, amount: u64) -> u64 {
        with_thread_number(
            #[inline(always)]
            |thread| self.add_on(thread, column, [amount]),
        )
    }

    /// Adds to neighbouring columns.
    #[inline(always)]
    pub fn add_from<const COUNT: usize>(&self, column: usize, amounts: [u64; COUNT]) {
        with_thread_number(
            #[inline(always)]
            |thread| self.add_on(thread, column, amounts),
        );
    }

    /// Returns what the thread's cell of the first column held.
    #[inline(always)]
    fn add_on<const COUNT: usize>(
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
        with_thread_number(|thread| {
            let cells = self.own_cells(thread).unwrap_or(&self.shared().cells);
            let count = cells[column].load(Relaxed);
            let lead = count.saturating_sub(cells[follower].load(Relaxed));
            (lead >= least.max(1)).then(|| cells[follower].store(count, Relaxed)).map(|()| lead)
        })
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
            let additions = self.shared().additions.load(Relaxed) + 1;
            self.shared().additions.store(additions, Relaxed);
            if additions.is_multiple_of(ASK_EVERY) && thread < STRIPES {
                self.owner.grant(&self.sheet, thread / self.sheet.stripes_per_page);
            }
            &self.shared().cells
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
        let _rows = lock(&self.sheet.rows_in_use);
        self.threads_cells().chain([&self.shared().cells]).fold([0; WIDTH], |sums, cells| {
            std::array::from_fn(|at| sums[at].wrapping_add(cells[at].load(Relaxed)))
        })
    }
}

impl Drop for Row {
    fn drop(&mut self) {
        let Sheets { all, free_rows } = &mut *lock(&self.owner.sheets);
        let mut rows_in_use = lock(&self.sheet.rows_in_use);
        self.threads_cells()
            .chain([&self.shared().cells])
            .flatten()
            .for_each(|cell| cell.store(0, Relaxed));
        free_rows.push((Arc::clone(&self.sheet), self.number));
        *rows_in_use -= 1;
        if *rows_in_use == 0 {
            free_rows.retain(|(sheet, _)| !Arc::ptr_eq(sheet, &self.sheet));
            all.retain(|sheet| !Arc::ptr_eq(sheet, &self.sheet));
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
