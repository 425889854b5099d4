//! Items that were replaced or erased while RocksDB held them. They count as usage until released.

use std::sync::{Mutex, MutexGuard, PoisonError};

use blockwash::ObjectHandle;

use crate::handle::Item;

#[derive(Default)]
pub struct Departed(Mutex<Vec<ObjectHandle<Item>>>);

impl Departed {
    /// For an item that has left its cache. It is kept only if it has another handle.
    pub fn add(&self, item: ObjectHandle<Item>) {
        if ObjectHandle::count(&item) > 1 && item.mark_departed() {
            self.items().push(item);
            self.forget_released();
        }
    }

    /// A release that races with [`add`](Self::add) may miss the mark, and is seen by the next call.
    pub fn forget_released(&self) {
        let is_released = |item: &mut _| ObjectHandle::count(item) == 1;
        let released = Vec::from_iter(self.items().extract_if(.., is_released));
        // Their deleters run without the lock.
        drop(released);
    }

    pub fn bytes(&self) -> usize {
        self.forget_released();
        self.items().iter().map(|item| item.charge()).sum()
    }

    fn items(&self) -> MutexGuard<'_, Vec<ObjectHandle<Item>>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
