//! Objects: a key and a value on the heap, which an entry stands for.
//!
//! | right | is | lets its holder |
//! |---|---|---|
//! | a word in an entry | the object's one link | |
//! | [`Borrowed`] | a hazard slot, as a rule | read it, without writing to it |
//! | [`Object`] | a count | read it for as long as it likes |
//! | [`Unlinked`](super::Unlinked) | links that were taken out of entries | end them, once no reader has them announced |
//!
//! A reader announces the object, passes the light fence and reads the entry's word again. Whoever
//! takes the link clears that word, passes the heavy fence and reads all hazard slots.

use std::any::{Any, TypeId};
use std::mem::{ManuallyDrop, offset_of};
use std::ops::Deref;
use std::ptr::{self, NonNull};

use super::hazard::{Hazard, TableGuard};
use crate::sync::{AtomicPtr, AtomicUsize, Ordering, Witness};

/// What the link, and each [`Object`], adds to the count.
const LINK: usize = 1;
const HANDLE: usize = 2;

/// Something that is dropped right after an object.
pub type ChargeGuard = Box<dyn Any + Send + Sync>;

pub(super) struct Head {
    count: AtomicUsize,
    /// Null, or from `Box::into_raw`. It is set by the owner of a share.
    charge: AtomicPtr<ChargeGuard>,
    kind: &'static Kind,
    witness: Witness,
}

struct Kind {
    id: TypeId,
    free: unsafe fn(NonNull<Head>),
}

#[repr(C)]
struct Node<K, V> {
    head: Head,
    key: K,
    value: V,
}

impl<K: 'static, V: 'static> Node<K, V> {
    const KIND: &'static Kind = &Kind { id: TypeId::of::<Self>(), free: Self::free };

    /// # Safety
    ///
    /// `head` is from `Box::<Self>::into_raw`, and nothing else refers to it.
    unsafe fn free(head: NonNull<Head>) {
        // SAFETY: passed on to the caller.
        drop(unsafe { Box::from_raw(head.cast::<Self>().as_ptr()) });
    }
}

/// Gives up `share` of the count, and drops the object if that was the last.
///
/// # Safety
///
/// The caller owns that share. If it is the link, no reader can have the object announced.
#[inline]
unsafe fn release(head: NonNull<Head>, share: usize) {
    // SAFETY: our share keeps it alive up to the subtraction, and the last share afterwards.
    unsafe {
        let count = &head.as_ref().count;
        // Each pairs with the subtraction: all use of the object comes before its end.
        if count.load(Ordering::Acquire) == share
            || count.fetch_sub(share, Ordering::AcqRel) == share
        {
            let Head { charge, kind, witness, .. } = head.as_ref();
            witness.write_all();
            let charge = NonNull::new(charge.load(Ordering::Relaxed));
            let _charge = charge.map(|charge| Box::from_raw(charge.as_ptr()));
            (kind.free)(head);
        }
    }
}

/// Ends a link. If the object has handles it outlives that, and takes `charge` with it.
///
/// # Safety
///
/// The caller owns the link, and no reader can have the object announced.
#[inline]
pub(super) unsafe fn end_link(head: NonNull<Head>, charge: impl FnOnce() -> Option<ChargeGuard>) {
    // SAFETY: passed on to the caller.
    unsafe {
        if head.as_ref().count.load(Ordering::Relaxed) != LINK
            && let Some(charge) = charge()
        {
            head.as_ref().charge.store(Box::into_raw(Box::new(charge)), Ordering::Relaxed);
        }
        release(head, LINK);
    }
}

/// A counted reference. The last one drops the key and the value, unless the link outlasts it.
pub struct Object(NonNull<Head>);

// SAFETY: `new` takes only keys and values that are both.
unsafe impl Send for Object {}
// SAFETY: as above.
unsafe impl Sync for Object {}

impl Object {
    #[inline]
    pub fn new<K: Send + Sync + 'static, V: Send + Sync + 'static>(key: K, value: V) -> Self {
        const { assert!(offset_of!(Node<K, V>, head) == 0) };
        let head = Head {
            count: AtomicUsize::new(HANDLE),
            charge: AtomicPtr::new(ptr::null_mut()),
            kind: Node::<K, V>::KIND,
            witness: Witness::default(),
        };
        head.witness.write(0);
        Self(NonNull::from(Box::leak(Box::new(Node { head, key, value }))).cast())
    }

    /// The bytes that `new` allocates.
    pub const fn size<K, V>() -> usize {
        size_of::<Node<K, V>>()
    }

    /// `None` if it has other types.
    #[inline(always)]
    pub fn key<K: 'static, V: 'static>(&self) -> Option<&K> {
        let borrowed = ManuallyDrop::new(Borrowed { head: self.0, hazard: None });
        // SAFETY: the key lies in the object, which our share keeps alive.
        borrowed.parts::<K, V>().map(|(key, _)| unsafe { NonNull::from(key).as_ref() })
    }

    /// # Safety
    ///
    /// The link or another count keeps the object alive during the call.
    unsafe fn counting(head: NonNull<Head>) -> Self {
        // SAFETY: passed on to the caller. Relaxed, since the end of that protection is a release.
        let before = unsafe { head.as_ref() }.count.fetch_add(HANDLE, Ordering::Relaxed);
        if before > usize::MAX / 2 {
            // Only forgotten handles get this far.
            std::process::abort();
        }
        Self(head)
    }

    /// Has `charge` dropped right after an object that will never be linked.
    pub fn abandon(self, charge: ChargeGuard) {
        let charge = Box::into_raw(Box::new(charge));
        // SAFETY: we own a share. Giving it up below orders the word before the object's end, and a
        // charge that it replaced would only be leaked.
        unsafe { self.0.as_ref() }.charge.store(charge, Ordering::Relaxed);
    }

    /// Turns this count into the link, which an object has only once.
    #[inline]
    pub(super) fn into_link(self) -> *mut Head {
        // SAFETY: we own a share.
        let count = unsafe { &self.0.as_ref().count };
        // Acquire pairs with `release`, whose work the plain store would not pass on.
        if count.load(Ordering::Acquire) == HANDLE {
            count.store(LINK, Ordering::Relaxed);
            return ManuallyDrop::new(self).0.as_ptr();
        }
        assert!(count.fetch_or(LINK, Ordering::Relaxed) & LINK == 0, "a second link");
        self.0.as_ptr()
    }
}

impl Clone for Object {
    fn clone(&self) -> Self {
        // SAFETY: we own a share.
        unsafe { Self::counting(self.0) }
    }
}

impl Drop for Object {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: this is our share.
        unsafe { release(self.0, HANDLE) }
    }
}

/// An object that is announced in a hazard slot, or counted if the thread has no slot left.
pub struct Borrowed {
    head: NonNull<Head>,
    hazard: Option<Hazard>,
}

// SAFETY: as for `Object`, and any thread may free a hazard slot.
unsafe impl Send for Borrowed {}
// SAFETY: as above.
unsafe impl Sync for Borrowed {}

impl Borrowed {
    /// The object that `word` links, if it links any.
    ///
    /// # Safety
    ///
    /// `word` is null or holds a link, and is cleared before that link is ended.
    #[inline(always)]
    pub(super) unsafe fn through(word: &AtomicPtr<Head>) -> Option<Self> {
        let head = NonNull::new(word.load(Ordering::Relaxed))?;
        // SAFETY: passed on to the caller.
        unsafe { Self::quickly(word).or_else(|| Self::slowly(word, head)) }
    }

    /// Like [`Self::through`], but also gives up if the object would have to be counted.
    ///
    /// # Safety
    ///
    /// As for [`Self::through`].
    #[inline(always)]
    pub(super) unsafe fn quickly(word: &AtomicPtr<Head>) -> Option<Self> {
        let head = NonNull::new(word.load(Ordering::Relaxed))?;
        let hazard = Hazard::announce_quickly(head)?;
        // A word is set once, before its entry is linked, so this load has nothing to acquire.
        (!word.load(Ordering::Relaxed).is_null()).then_some(Self { head, hazard: Some(hazard) })
    }

    /// # Safety
    ///
    /// As for [`Self::through`], and `head` was read from `word`.
    #[cold]
    unsafe fn slowly(word: &AtomicPtr<Head>, head: NonNull<Head>) -> Option<Self> {
        let (guard, _) = TableGuard::begin(&AtomicPtr::new(NonNull::<u64>::dangling().as_ptr()));
        let hazard = guard.announce(head.as_ptr());
        guard.light_fence();
        let is_last = guard.is_last(&hazard);
        let borrowed = Self { head, hazard: Some(hazard) };
        let borrowed = (!word.load(Ordering::Relaxed).is_null()).then_some(borrowed)?;
        Some(if is_last { borrowed.share().into() } else { borrowed })
    }

    /// `None` if it has other types.
    #[inline(always)]
    pub fn parts<K: 'static, V: 'static>(&self) -> Option<(&K, &V)> {
        // SAFETY: it is announced or counted, and its kind says which node it is.
        unsafe {
            self.head.as_ref().witness.read(0);
            (self.head.as_ref().kind.id == TypeId::of::<Node<K, V>>()).then(|| {
                let node = self.head.cast::<Node<K, V>>().as_ref();
                (&node.key, &node.value)
            })
        }
    }

    pub fn share(&self) -> Object {
        // SAFETY: the link is not ended while the object is announced.
        unsafe { Object::counting(self.head) }
    }

    /// How many counts it has, this one included if it is a count.
    #[inline]
    pub fn handles(&self) -> usize {
        // SAFETY: it is announced or counted.
        let count = unsafe { self.head.as_ref() }.count.load(Ordering::Relaxed);
        count / HANDLE
    }

    #[inline]
    pub fn has_other_handles(&self) -> bool {
        self.handles() > usize::from(self.hazard.is_none())
    }

    /// The value, if the object has these types and `accept` takes its key.
    #[inline(always)]
    pub fn into_value<K: 'static, V: 'static>(
        self,
        accept: impl FnOnce(&K) -> bool,
    ) -> Option<Part<V>> {
        let target = self.parts::<K, V>().filter(|(key, _)| accept(key))?.1.into();
        Some(Part { owner: self, target })
    }

    pub fn into_key<K: 'static, V: 'static>(self) -> Option<Part<K>> {
        Some(Part { target: self.parts::<K, V>()?.0.into(), owner: self })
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
