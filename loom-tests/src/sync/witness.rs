//! Shows loom the plain accesses to a block's bytes, with one cell for each entry.

use std::collections::BTreeMap;
use std::sync::Mutex;

use loom::cell::UnsafeCell;

/// The mutex is not loom's, so it orders nothing in the model.
#[derive(Default)]
pub struct Witness(Mutex<BTreeMap<usize, UnsafeCell<()>>>);

impl Witness {
    pub const IS_WATCHING: bool = true;

    #[track_caller]
    pub fn read(&self, offset: usize) {
        let entries = self.0.lock().unwrap();
        entries.get(&offset).expect("read of an entry that is unwritten or freed").with(|_| ());
    }

    #[track_caller]
    pub fn write(&self, offset: usize) {
        self.0.lock().unwrap().entry(offset).or_default().with_mut(|_| ());
    }

    /// The block is being freed.
    pub fn write_all(&self) {
        let entries = std::mem::take(&mut *self.0.lock().unwrap());
        entries.values().for_each(|entry| entry.with_mut(|_| ()));
    }
}
