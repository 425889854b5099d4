//! One column of a shared table, reached without a look at the table's record.

use std::ptr::NonNull;
use std::sync::Arc;

use super::ZeroedArray;

pub struct Column<T, const WIDTH: usize, const HEIGHT: usize> {
    first: NonNull<T>,
    _table: Arc<ZeroedArray<[T; WIDTH]>>,
}

// SAFETY: it is a share of the table, and gives only shared references to its items.
unsafe impl<T: Send + Sync, const WIDTH: usize, const HEIGHT: usize> Send
    for Column<T, WIDTH, HEIGHT>
{
}
// SAFETY: as above.
unsafe impl<T: Send + Sync, const WIDTH: usize, const HEIGHT: usize> Sync
    for Column<T, WIDTH, HEIGHT>
{
}

impl<T, const WIDTH: usize, const HEIGHT: usize> Column<T, WIDTH, HEIGHT> {
    pub fn new(table: &Arc<ZeroedArray<[T; WIDTH]>>, number: usize) -> Self {
        let first = NonNull::from(&table[..HEIGHT].as_flattened()[number..]).cast();
        assert!(number < WIDTH);
        Self { first, _table: Arc::clone(table) }
    }

    #[inline(always)]
    pub fn get(&self, row: usize) -> Option<&T> {
        // SAFETY: `first` came from a slice that has the column's item of each of `HEIGHT` rows, and
        // the table neither moves nor ends while we have a share.
        (row < HEIGHT).then(|| unsafe { self.first.add(row * WIDTH).as_ref() })
    }
}
