//! An object on RocksDB's heap, the duty to delete it, and its way to bytes and back.

use std::ffi::c_void;
use std::marker::PhantomData;
use std::ptr;
use std::sync::atomic::AtomicPtr;
use std::sync::atomic::Ordering::Relaxed;

unsafe extern "C" {
    fn blockwash_rocksdb_delete(object: *mut c_void, helper: Helper);
    fn blockwash_rocksdb_saved_size(object: *mut c_void, helper: Helper) -> usize;
    fn blockwash_rocksdb_save(
        object: *mut c_void,
        helper: Helper,
        out: *mut u8,
        len: usize,
    ) -> bool;
    fn blockwash_rocksdb_make(
        helper: Helper,
        context: *mut c_void,
        saved: *const u8,
        len: usize,
        charge: &mut usize,
    ) -> *mut c_void;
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

    /// Appends what a [`Maker`] needs. False if the object cannot be saved.
    pub fn save(&self, out: &mut Vec<u8>) -> bool {
        let (helper, start) = (self.helper(), out.len());
        if helper.0.is_null() || self.is_null() {
            return false;
        }
        // SAFETY: we own the object, and RocksDB saves objects on any thread while others read them.
        let len = unsafe { blockwash_rocksdb_saved_size(self.pointer, helper) };
        out.resize(start + len, 0);
        // SAFETY: as above, and the room is of the size that it has asked for.
        len > 0
            && unsafe {
                blockwash_rocksdb_save(self.pointer, helper, out[start..].as_mut_ptr(), len)
            }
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

/// What a lookup brings to make its object from saved bytes.
#[derive(Clone, Copy)]
pub struct Maker<'lookup> {
    helper: Helper,
    context: *mut c_void,
    lookup: PhantomData<&'lookup ()>,
}

impl Maker<'_> {
    /// # Safety
    ///
    /// They are the arguments of a lookup that outlasts the result. The helper is null or has a
    /// `create_cb`.
    pub(super) unsafe fn new(helper: Helper, context: *mut c_void) -> Option<Self> {
        (!helper.0.is_null()).then_some(Self { helper, context, lookup: PhantomData })
    }

    /// The object and its charge, from what [`Object::save`] gave under the lookup's key.
    pub fn make(self, saved: &[u8]) -> Option<(Object, usize)> {
        let (Self { helper, context, .. }, mut charge) = (self, 0);
        // SAFETY: the lookup is under way, and the bytes are only read during the call.
        let pointer = unsafe {
            blockwash_rocksdb_make(helper, context, saved.as_ptr(), saved.len(), &mut charge)
        };
        // SAFETY: this helper has just made it for us.
        (!pointer.is_null()).then(|| (unsafe { Object::new(pointer, helper) }, charge))
    }
}
