//! The calls that C++ makes for the methods of `rocksdb::Cache`.
//!
//! Their safety rests on that class's contract. A key is readable for the length of the call. A
//! handle came from the same cache and has not been released. An inserted object is the caller's to
//! give away.

use std::ffi::c_void;
use std::sync::Arc;
use std::{ptr, slice};

use blockwash::Hint;

use super::{Helper, Maker, Object};
use crate::handle::{Handle, Item};
use crate::key::Key;
use crate::store::Store;

/// A `Cache::Handle*`, which is an `Arc` so that `Ref` can add to its holders. Null is none.
type RawHandle = *const c_void;

#[derive(Clone, Copy)]
#[repr(C)]
pub enum Tier {
    Data,
    Metadata,
    Blobs,
}

/// What becomes of an item that the tenant has no room for.
#[derive(Clone, Copy, PartialEq, Eq)]
#[expect(dead_code, reason = "C++ makes them")]
#[repr(C)]
pub enum IfFull {
    Keep,
    KeepUncharged,
    Refuse,
}

/// What RocksDB says of an item when it inserts one, and is told when it asks.
#[repr(C)]
struct Parts {
    key: *const u8,
    key_len: usize,
    object: *mut c_void,
    helper: Helper,
    charge: usize,
}

impl Parts {
    fn of(key: &[u8], item: &Item) -> Self {
        let (object, helper) = (item.object.pointer(), item.object.helper());
        Self { key: key.as_ptr(), key_len: key.len(), object, helper, charge: item.charge() }
    }

    /// All reservations of one helper, as a null object that tells RocksDB what they are for.
    fn of_reservations(helper: Helper, charge: usize) -> Self {
        // RocksDB sets this key aside to mean none.
        let key: &[u8] = &[0; 16];
        Self { key: key.as_ptr(), key_len: key.len(), object: ptr::null_mut(), helper, charge }
    }

    /// # Safety
    ///
    /// They are the arguments of an insert, and are taken once.
    unsafe fn take(&self) -> (Key, Item) {
        // SAFETY: see the top of the file.
        let (key, object) =
            unsafe { (key(self.key, self.key_len), Object::new(self.object, self.helper)) };
        (Key::from_slice(key), Item::new(object, self.charge))
    }
}

/// # Safety
///
/// They are the parts of a `rocksdb::Slice` that outlives the result.
unsafe fn key<'a>(start: *const u8, len: usize) -> &'a [u8] {
    // SAFETY: only an empty `Slice` may be null.
    if len == 0 { &[] } else { unsafe { slice::from_raw_parts(start, len) } }
}

fn into_raw(handle: Option<Handle>) -> RawHandle {
    handle.map_or(ptr::null(), |handle| Arc::into_raw(Arc::new(handle)).cast())
}

#[unsafe(no_mangle)]
unsafe extern "C" fn blockwash_rocksdb_insert(
    store: &Store,
    item: &Parts,
    tier: Tier,
    prewarm: bool,
    if_full: IfFull,
) -> RawHandle {
    let hint = if prewarm { Hint::Prewarm } else { Hint::Normal };
    // SAFETY: this is an insert.
    into_raw(store.insert(unsafe { item.take() }, tier, hint, if_full))
}

#[unsafe(no_mangle)]
unsafe extern "C" fn blockwash_rocksdb_standalone(
    store: &Store,
    item: &Parts,
    if_full: IfFull,
) -> RawHandle {
    // SAFETY: `CreateStandalone` gives its object away as an insert does.
    into_raw(store.standalone(unsafe { item.take() }, if_full))
}

#[unsafe(no_mangle)]
unsafe extern "C" fn blockwash_rocksdb_lookup(
    store: &Store,
    start: *const u8,
    len: usize,
    likely: Tier,
    helper: Helper,
    context: *mut c_void,
) -> RawHandle {
    // SAFETY: both are of a lookup, and are used only during this call.
    let (key, maker) = unsafe { (key(start, len), Maker::new(helper, context)) };
    into_raw(store.lookup(key, likely, maker))
}

#[unsafe(no_mangle)]
unsafe extern "C" fn blockwash_rocksdb_ref(handle: RawHandle) {
    // SAFETY: it came from `into_raw`, and the caller holds it.
    unsafe { Arc::increment_strong_count(handle.cast::<Handle>()) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn blockwash_rocksdb_release(
    store: &Store,
    handle: RawHandle,
    erase_if_last: bool,
) -> bool {
    // SAFETY: it came from `into_raw`, and the caller gives up its count.
    let last = Arc::into_inner(unsafe { Arc::from_raw(handle.cast::<Handle>()) });
    last.is_some_and(|handle| store.release(handle, erase_if_last))
}

#[unsafe(no_mangle)]
unsafe extern "C" fn blockwash_rocksdb_parts(handle: RawHandle) -> Parts {
    // SAFETY: it came from `into_raw`, and the caller holds it.
    let handle = unsafe { &*handle.cast::<Handle>() };
    Parts::of(&handle.key, handle.item())
}

#[unsafe(no_mangle)]
unsafe extern "C" fn blockwash_rocksdb_erase(store: &Store, start: *const u8, len: usize) {
    // SAFETY: the key is used only during this call.
    store.erase(unsafe { key(start, len) });
}

#[unsafe(no_mangle)]
extern "C" fn blockwash_rocksdb_erase_unheld(store: &Store) {
    store.erase_unheld();
}

#[unsafe(no_mangle)]
unsafe extern "C" fn blockwash_rocksdb_for_each(
    store: &Store,
    visit: unsafe extern "C" fn(*mut c_void, &Parts),
    context: *mut c_void,
) {
    // SAFETY: the context is the visitor's own, and the visitor does not throw.
    let visit = |parts| unsafe { visit(context, &parts) };
    store.items().for_each(|(key, item)| visit(Parts::of(&key, &item)));
    store.reservations().for_each(|(helper, charge)| visit(Parts::of_reservations(helper, charge)));
}

#[unsafe(no_mangle)]
extern "C" fn blockwash_rocksdb_capacity(store: &Store) -> usize {
    store.capacity()
}

#[unsafe(no_mangle)]
extern "C" fn blockwash_rocksdb_set_capacity(store: &Store, capacity: usize) {
    store.set_capacity(capacity);
}

#[unsafe(no_mangle)]
extern "C" fn blockwash_rocksdb_usage(store: &Store) -> usize {
    store.usage()
}

#[unsafe(no_mangle)]
extern "C" fn blockwash_rocksdb_pinned_usage(store: &Store) -> usize {
    store.pinned_usage()
}

#[unsafe(no_mangle)]
extern "C" fn blockwash_rocksdb_entries(store: &Store) -> usize {
    store.entries()
}

#[unsafe(no_mangle)]
extern "C" fn blockwash_rocksdb_same_tenant(one: &Store, other: &Store) -> bool {
    one.has_tenant_of(other)
}

#[unsafe(no_mangle)]
extern "C" fn blockwash_rocksdb_close(store: Box<Store>) {
    drop(store);
}
