//! An object on RocksDB's heap, and the duty to delete it.

use std::ffi::c_void;
use std::ptr;
use std::sync::atomic::AtomicPtr;
use std::sync::atomic::Ordering::Relaxed;

unsafe extern "C" {
    fn blockwash_rocksdb_delete(object: *mut c_void, helper: Helper);
}

/// A `CacheItemHelper`, which names an object's deleter. It outlives the cache.
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(transparent)]
pub struct Helper(*const c_void);

// SAFETY: a helper does not change, and RocksDB itself uses it from any thread.
unsafe impl Send for Helper {}
// SAFETY: as above.
unsafe impl Sync for Helper {}

/// Dropping it runs the deleter, if there is one. A null object stands for memory elsewhere.
pub struct Object {
    pointer: *mut c_void,
    /// Null once the object has been given back.
    helper: AtomicPtr<c_void>,
}

// SAFETY: RocksDB's caches hand an object to any thread, and delete it on whichever evicts it.
unsafe impl Send for Object {}
// SAFETY: as above. Rust never reads through the pointer.
unsafe impl Sync for Object {}

impl Object {
    /// # Safety
    ///
    /// The caller owns `pointer` and gives it up, and `helper` is the one for its type.
    pub(super) unsafe fn new(pointer: *mut c_void, helper: Helper) -> Self {
        Self { pointer, helper: helper.0.cast_mut().into() }
    }

    /// Leaves the deleting to RocksDB, as a failed insert has to.
    pub fn give_back(&self) {
        self.helper.store(ptr::null_mut(), Relaxed);
    }

    pub fn is_null(&self) -> bool {
        self.pointer.is_null()
    }

    pub fn helper(&self) -> Helper {
        Helper(self.helper.load(Relaxed))
    }

    pub(super) fn pointer(&self) -> *mut c_void {
        self.pointer
    }
}

impl Drop for Object {
    fn drop(&mut self) {
        if !self.helper.get_mut().is_null() {
            // SAFETY: `new` took sole ownership, and an `Object` cannot be cloned.
            unsafe { blockwash_rocksdb_delete(self.pointer, self.helper()) }
        }
    }
}
