//! The pool's handles may be used across a caught panic.
//!
//! User code runs under no lock, so its panic leaves nothing half done. Saying so here keeps the
//! promise from depending on what the types happen to contain.

use std::panic::{RefUnwindSafe, UnwindSafe};

use super::{
    Cache, Charge, Handle, ObjectCache, ObjectHandle, ObjectRef, Pool, Ref, Tenant, WeakCache,
    WeakObjectCache,
};

impl UnwindSafe for Pool {}
impl RefUnwindSafe for Pool {}

impl UnwindSafe for Tenant {}
impl RefUnwindSafe for Tenant {}

impl UnwindSafe for Charge {}
impl RefUnwindSafe for Charge {}

impl<K: ?Sized, V: ?Sized> UnwindSafe for Cache<K, V> {}
impl<K: ?Sized, V: ?Sized> RefUnwindSafe for Cache<K, V> {}

impl<V: RefUnwindSafe + ?Sized> UnwindSafe for Ref<'_, V> {}
impl<V: RefUnwindSafe + ?Sized> RefUnwindSafe for Ref<'_, V> {}

impl<K, V> UnwindSafe for ObjectCache<K, V> {}
impl<K, V> RefUnwindSafe for ObjectCache<K, V> {}

impl<V: RefUnwindSafe> UnwindSafe for ObjectRef<'_, V> {}
impl<V: RefUnwindSafe> RefUnwindSafe for ObjectRef<'_, V> {}

impl<V: RefUnwindSafe> UnwindSafe for ObjectHandle<V> {}
impl<V: RefUnwindSafe> RefUnwindSafe for ObjectHandle<V> {}

impl<V: RefUnwindSafe + ?Sized> UnwindSafe for Handle<V> {}
impl<V: RefUnwindSafe + ?Sized> RefUnwindSafe for Handle<V> {}

impl<K: ?Sized, V: ?Sized> UnwindSafe for WeakCache<K, V> {}
impl<K: ?Sized, V: ?Sized> RefUnwindSafe for WeakCache<K, V> {}

impl<K, V> UnwindSafe for WeakObjectCache<K, V> {}
impl<K, V> RefUnwindSafe for WeakObjectCache<K, V> {}
