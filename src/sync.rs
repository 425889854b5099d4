//! The locks of all layers, and the atomics that a protocol rests on. The loom models compile the
//! library unchanged against a module of their own in place of this one.

pub use std::sync::atomic::{AtomicBool, AtomicPtr, AtomicU32, AtomicU64, AtomicUsize, Ordering};
pub use std::sync::{Condvar, Mutex, MutexGuard};

pub use dashmap::DashMap;

pub use crate::os::{Atomics, LightFence, ZeroedArray, heavy_fence, lock, prepare_fences};
pub use crate::os::{integer_word, pointer_word, write_integer_word, write_pointer_word};

/// The most blocks that one arena holds.
pub const MAX_BLOCKS: usize = 1 << 20;
/// Hazard slots for blocks in each thread's record, which then fills two cache lines.
pub const BLOCK_HAZARDS: usize = 12;
/// The smallest index table, in home buckets.
pub const MIN_BUCKETS: usize = 64;
/// Buckets past the last home bucket, which take its overflow.
pub const TAIL_BUCKETS: usize = 64;
/// The items in the first segment of an array that grows.
pub const FIRST_SEGMENT: usize = 1 << 16;

/// Declares a static, or a thread-local, whose initial value is a constant.
macro_rules! global {
    (static $name:ident: $type:ty = $value:expr) => {
        static $name: $type = $value;
    };
    (thread $name:ident: $type:ty = $value:expr) => {
        std::thread_local!(static $name: $type = const { $value });
    };
}
pub(crate) use global;

/// Waits a moment for another thread: spins at first, then gives up the core, in case that
/// thread has none.
#[inline]
pub fn pause(attempt: u32) {
    if attempt < 64 {
        std::hint::spin_loop();
    } else {
        std::thread::yield_now();
    }
}

/// Marks each plain access to a block's bytes, which loom cannot otherwise see.
#[derive(Default)]
pub struct Witness {}

impl Witness {
    /// False lets a reader skip the work of finding the witness.
    pub const IS_WATCHING: bool = false;

    #[inline(always)]
    pub fn read(&self, _offset: usize) {}

    #[inline(always)]
    pub fn write(&self, _offset: usize) {}

    #[inline(always)]
    pub fn write_all(&self) {}
}
