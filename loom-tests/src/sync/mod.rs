//! Stands in for the library's `src/sync.rs`, name for name.

mod atomic;
mod condvar;
mod fences;
mod global;
mod map;
mod witness;
mod word;
mod zeroed;

pub use atomic::{
    AtomicBool, AtomicPtr, AtomicU8, AtomicU32, AtomicU64, AtomicUsize, with_fresh_loads,
};
pub use condvar::Condvar;
pub use fences::{LightFence, heavy_fence, prepare_fences};
pub(crate) use global::global;
pub use global::{Local, end_thread};
pub use loom::sync::atomic::{Ordering, fence};
pub use loom::sync::{Mutex, MutexGuard};
pub use map::DashMap;
pub use witness::Witness;
pub use word::{integer_word, pointer_word, write_integer_word, write_pointer_word};
pub use zeroed::{Atomics, ZeroedArray};

/// Just above the number that the washer keeps in reserve.
pub const MAX_BLOCKS: usize = 4096 + 8;
/// One to keep a pin in, and the one that is used only within a visit.
pub const BLOCK_HAZARDS: usize = 2;
/// Two, so that a resize can be half done.
pub const MIN_BUCKETS: usize = 2;
pub const TAIL_BUCKETS: usize = 1;
pub const FIRST_SEGMENT: usize = 4;

pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap()
}

pub fn pause(_attempt: u32) {
    loom::thread::yield_now();
}
