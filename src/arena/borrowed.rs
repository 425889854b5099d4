//! References to objects, which keep them alive and in their places.

use std::any::TypeId;
use std::mem::ManuallyDrop;
use std::ops::Deref;
use std::ptr::NonNull;

use super::Object;
use super::hazard::{Hazard, TableGuard};
use super::object::{Head, Node};
use crate::sync::{AtomicPtr, Ordering};

/// An object that is announced in a hazard slot. It is counted instead if the thread has no slot left, or
/// its slab is being drained.
pub struct Borrowed {
    head: NonNull<Head>,
    hazard: Option<Hazard>,
}

// SAFETY: as for `Object`, and any thread may free a hazard slot.
unsafe impl Send for Borrowed {}
// SAFETY: as above.
unsafe impl Sync for Borrowed {}

/// The object is being copied to another slab, under its bucket's lock.
#[derive(Debug)]
pub struct Moving;

impl Borrowed {
    /// # Safety
    ///
    /// `hazard` keeps the object alive and in its place.
    #[inline(always)]
    pub(super) unsafe fn announced(head: NonNull<Head>, hazard: Hazard) -> Self {
        Self { head, hazard: Some(hazard) }
    }

    /// The object that `word` links, if it links any.
    ///
    /// # Safety
    ///
    /// `word` is null or holds a link, and is changed before that link is ended or its chunk is freed.
    #[inline]
    pub(super) unsafe fn through(word: &AtomicPtr<Head>) -> Result<Option<Self>, Moving> {
        while let Some((head, hazard, passing)) = Self::announce(word) {
            // SAFETY: it was linked after our fence, so its chunk is not freed while it is announced.
            let shared = unsafe { head.as_ref() };
            if passing.is_none() && !shared.slab().place().class().is_null() && !shared.has_moved()
            {
                return Ok(Some(Self { head, hazard: Some(hazard) }));
            }
            // SAFETY: as above.
            let object = unsafe { Object::counting(head) };
            drop((hazard, passing));
            if object.is_some() || word.load(Ordering::Relaxed) == head.as_ptr() {
                return object.map(|it| Some(it.into())).ok_or(Moving);
            }
        }
        Ok(None)
    }

    /// Whether the object that `word` links has handles. It takes no count, which could be the last one.
    ///
    /// # Safety
    ///
    /// As for [`Self::through`].
    #[inline]
    pub(super) unsafe fn is_held(word: &AtomicPtr<Head>) -> Option<bool> {
        // SAFETY: it was linked after our fence, so its chunk is not freed while it is announced.
        Self::announce(word).map(|announced| unsafe { announced.0.as_ref() }.handles() > 0)
    }

    #[inline]
    fn announce(word: &AtomicPtr<Head>) -> Option<(NonNull<Head>, Hazard, Option<TableGuard>)> {
        loop {
            let head = NonNull::new(word.load(Ordering::Relaxed))?;
            let (hazard, passing) = match Hazard::announce_quickly(head) {
                Some(hazard) => (hazard, None),
                None => Self::announce_slowly(head),
            };
            // Acquire pairs with `Entry::replace_link`.
            if word.load(Ordering::Acquire) == head.as_ptr() {
                return Some((head, hazard, passing));
            }
            drop((hazard, passing));
        }
    }

    /// With a table guard, if the slot is one that has to be given up before that ends.
    #[cold]
    fn announce_slowly(head: NonNull<Head>) -> (Hazard, Option<TableGuard>) {
        let (guard, _) = TableGuard::begin(&AtomicPtr::new(NonNull::<u64>::dangling().as_ptr()));
        let hazard = guard.announce(head.as_ptr());
        guard.light_fence();
        let is_last = guard.is_last(&hazard);
        (hazard, is_last.then_some(guard))
    }

    fn head(&self) -> &Head {
        // SAFETY: it is announced or counted.
        unsafe { self.head.as_ref() }
    }

    /// `None` if it has other types.
    #[inline(always)]
    pub fn parts<K: 'static, V: 'static>(&self) -> Option<&(K, V)> {
        self.head().witness.read(0);
        // SAFETY: it is announced or counted, and its kind says which node it is.
        (self.head().slab().kind.id == TypeId::of::<Node<K, V>>())
            .then(|| unsafe { &self.head.cast::<Node<K, V>>().as_ref().pair })
    }

    /// # Safety
    ///
    /// It has these types.
    #[inline(always)]
    pub(super) unsafe fn into_pair<K, V>(self) -> Part<(K, V)> {
        self.head().witness.read(0);
        // SAFETY: passed on to the caller.
        let node = unsafe { self.head.cast::<Node<K, V>>().as_ref() };
        Part { target: (&node.pair).into(), owner: self }
    }

    pub fn share(&self) -> Object {
        // SAFETY: the link is not ended while the object is announced.
        unsafe { Object::counting(self.head) }.expect("an object that is seen does not move")
    }

    /// How many counts it has, this one included if it is a count.
    #[inline]
    pub fn handles(&self) -> usize {
        self.head().handles()
    }

    #[inline]
    pub fn has_other_handles(&self) -> bool {
        self.handles() > usize::from(self.hazard.is_none())
    }

    /// Sets the 30 bits that [`Allocator::borrow`](super::Allocator::borrow) compares.
    #[inline]
    pub fn set_stamp(&self, stamp: u32) {
        self.head().set_stamp(stamp);
    }

    /// The value, if the object has these types and `accept` takes its key.
    #[inline(always)]
    pub fn into_value<K: 'static, V: 'static>(
        self,
        accept: impl FnOnce(&K) -> bool,
    ) -> Option<Part<V>> {
        let target = (&self.parts::<K, V>().filter(|(key, _)| accept(key))?.1).into();
        Some(Part { owner: self, target })
    }

    pub fn into_key<K: 'static, V: 'static>(self) -> Option<Part<K>> {
        Some(Part { target: (&self.parts::<K, V>()?.0).into(), owner: self })
    }
}

impl From<Object> for Borrowed {
    fn from(object: Object) -> Self {
        Self { head: ManuallyDrop::new(object).0, hazard: None }
    }
}

impl Drop for Borrowed {
    #[inline(always)]
    fn drop(&mut self) {
        #[cold]
        fn uncount(object: Object) {
            drop(object);
        }
        if self.hazard.is_none() {
            uncount(Object(self.head));
        }
    }
}

/// A key or a value, with what keeps it alive.
pub struct Part<T> {
    owner: Borrowed,
    target: NonNull<T>,
}

// SAFETY: this is a `Borrowed` and a `&T`.
unsafe impl<T: Sync> Send for Part<T> {}
// SAFETY: as above.
unsafe impl<T: Sync> Sync for Part<T> {}

impl<T> Part<T> {
    pub fn owner(&self) -> &Borrowed {
        &self.owner
    }

    /// The same part, with a count of its own.
    pub fn share(&self) -> Self {
        Self { owner: self.owner.share().into(), target: self.target }
    }
}

impl<T> Deref for Part<T> {
    type Target = T;

    #[inline(always)]
    fn deref(&self) -> &T {
        // SAFETY: it lies in the object.
        unsafe { self.target.as_ref() }
    }
}

impl<K, V> Part<(K, V)> {
    #[inline(always)]
    pub fn into_value(self) -> Part<V> {
        Part { target: (&self.1).into(), owner: self.owner }
    }
}
