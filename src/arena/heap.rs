//! A pool's slabs, by the type of their objects.

use std::any::TypeId;
use std::collections::BTreeMap;
use std::io;
use std::marker::PhantomData;
use std::ptr::NonNull;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};

use super::class::Class;
use super::hazard::{Hazard, TableGuard};
use super::object::{Head, Kind};
use super::slab::{Chunk, Place, Slabs};
use super::{Address, BLOCK_SIZE, Borrowed, GenerationId, Limit, Object, Part};
use crate::os::{Reserve, lock, prefetch};

pub struct Heap {
    pub(super) slabs: Arc<Slabs>,
    classes: Mutex<BTreeMap<TypeId, Arc<Class>>>,
    /// Held by the one drain that is under way.
    pub(super) is_draining: Mutex<bool>,
    /// Chunks whose objects have moved, and that a reader had announced at the end of that drain.
    pub(super) vacated: Mutex<Vec<Chunk>>,
}

impl Heap {
    pub(super) fn new() -> io::Result<Self> {
        let (classes, is_draining, vacated) = Default::default();
        Ok(Self { slabs: Arc::new(Slabs::new()?), classes, is_draining, vacated })
    }

    /// Where its slabs come from, and blocks too.
    pub fn reserve(&self) -> &Arc<Reserve> {
        &self.slabs.reserve
    }

    pub fn allocator<K: Send + Sync + 'static, V: Send + Sync + 'static>(&self) -> Allocator<K, V> {
        let kind = Kind::of::<K, V>();
        let mut classes = lock(&self.classes);
        let class =
            classes.entry(kind.id).or_insert_with(|| Arc::new(Class::new(kind, &self.slabs)));
        Allocator { class: Arc::clone(class), slabs: Arc::clone(&self.slabs), types: PhantomData }
    }

    pub fn set_largest_slab(&self, bytes: usize) {
        self.slabs.largest.store(bytes.min(BLOCK_SIZE), Relaxed);
    }

    /// The room in slabs that no object has, but for what is stranded.
    pub fn unused_bytes(&self) -> usize {
        self.slabs.unused_bytes.load(Relaxed)
    }

    /// The rest of the pages under objects that a drain could not move.
    pub fn stranded_bytes(&self) -> usize {
        self.slabs.stranded_bytes.load(Relaxed)
    }

    /// What a drain would gain at least, if up to one part in `waste` may stay unused.
    pub fn excess(&self, waste: usize) -> usize {
        self.classes().iter().map(|class| class.excess(waste)).sum()
    }

    pub(super) fn classes(&self) -> Vec<Arc<Class>> {
        lock(&self.classes).values().cloned().collect()
    }

    /// # Safety
    ///
    /// An index slot leads to the object at `address`, and the caller has locked its home.
    #[inline(always)]
    pub(super) unsafe fn linked_head(&self, address: Address) -> NonNull<Head> {
        // SAFETY: a slab with a linked object is in its place.
        unsafe { NonNull::new_unchecked(self.slabs.place(address.block()).chunk(address).cast()) }
    }

    /// Starts loading the object at `address`, which may be stale.
    #[inline(always)]
    pub fn prefetch(&self, address: Address) {
        prefetch(self.slabs.place(address.block()).chunk(address));
    }

    /// Keeps the object at `address` from being freed for a moment, unless it has been unlinked.
    ///
    /// # Safety
    ///
    /// As for [`Arena::pin`](super::Arena::pin).
    #[inline]
    pub(super) unsafe fn visit(
        &self,
        guard: &TableGuard,
        address: Address,
        still_linked: impl FnOnce() -> bool,
    ) -> Option<(Hazard, NonNull<Head>)> {
        let place = self.slabs.place(address.block());
        let (serial, chunk) = (place.serial(), place.chunk(address));
        let hazard = guard.announce_in_passing(chunk);
        confirm(guard, (place, serial, chunk), still_linked).map(|head| (hazard, head))
    }
}

/// For a `chunk` that has been announced. Its slab's id may have passed on before that, and a slot with the
/// same bits may lead into the next slab.
#[inline(always)]
fn confirm(
    guard: &TableGuard,
    (place, serial, chunk): (&Place, usize, *mut u8),
    still_linked: impl FnOnce() -> bool,
) -> Option<NonNull<Head>> {
    guard.light_fence();
    // SAFETY: a slab with a linked object is in its place, so its start is not null.
    (still_linked() && place.serial() == serial)
        .then(|| unsafe { NonNull::new_unchecked(chunk.cast()) })
}

impl Drop for Heap {
    /// Slabs and their classes own each other, until the slabs are empty.
    fn drop(&mut self) {
        Class::free(&std::mem::take(&mut *lock(&self.vacated)));
        self.classes().iter().for_each(|class| class.empty_stripes());
    }
}

/// Makes and recognises the objects of one type in one pool.
pub struct Allocator<K, V> {
    class: Arc<Class>,
    /// That of `class`, one load nearer.
    slabs: Arc<Slabs>,
    types: PhantomData<fn(K) -> V>,
}

impl<K, V> Clone for Allocator<K, V> {
    fn clone(&self) -> Self {
        Self { class: Arc::clone(&self.class), slabs: Arc::clone(&self.slabs), types: PhantomData }
    }
}

impl<K: Send + Sync + 'static, V: Send + Sync + 'static> Allocator<K, V> {
    #[inline]
    pub fn make(&self, key: K, value: V) -> Object {
        // SAFETY: the class is that of these types.
        unsafe { Object::new(self.class.allocate(), key, value) }
    }

    pub fn is_of(&self, heap: &Heap) -> bool {
        Arc::ptr_eq(&self.slabs, &heap.slabs)
    }

    /// The key and the value at `address`, without a look at their entry. It gives up unless the object
    /// is of these types and of `generation`, has that `stamp`, and has no limit but one that is `allowed`.
    ///
    /// # Safety
    ///
    /// As for [`Arena::pin`](super::Arena::pin), in the index of this allocator's pool.
    #[inline(always)]
    pub unsafe fn borrow(
        &self,
        (guard, address): (&TableGuard, Address),
        still_linked: impl FnOnce() -> bool,
        (generation, stamp): (GenerationId, u32),
        allowed: impl FnOnce(Limit) -> bool,
    ) -> Option<Part<(K, V)>> {
        let place = self.slabs.place(address.block());
        let (serial, chunk) = (place.serial(), place.chunk(address));
        let size = Object::size::<K, V>().min(192);
        // The lines after the first would otherwise be asked for only when that has arrived.
        (64..size).step_by(64).chain([size - 1]).for_each(|at| prefetch(chunk.wrapping_add(at)));
        let hazard = guard.try_announce(chunk)?;
        let head = confirm(guard, (place, serial, chunk), still_linked)?;
        // SAFETY: the object was linked after our fence, so it is not freed while it is announced. Its
        // slab is of our class, and was not being drained after that fence.
        unsafe {
            let is_ours = place.class() == Arc::as_ptr(&self.class)
                && head.as_ref().is_usual(generation, stamp, allowed);
            is_ours.then(|| Borrowed::announced(head, hazard).into_pair())
        }
    }
}
