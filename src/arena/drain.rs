//! Emptying sparse slabs, by moving the objects that nobody can see into the others.
//!
//! A drain marks its slabs, passes the heavy fence and reads all hazard slots. A reader that comes later
//! finds the mark, and takes a count in place of a hazard slot. So an object that was in no slot, and whose
//! count is only its link, is seen by nobody. One exchange on that count claims it.

use std::io;
use std::ptr::NonNull;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::class::Class;
use super::object::Head;
use super::slab::{Chunk, Slab};
use super::{Address, Arena, Hazards, Heap};
use crate::os::lock;

/// It has to be [ended](Self::end), or its slabs stay closed.
#[must_use]
pub struct Drain {
    /// By id.
    slabs: Vec<Arc<Slab>>,
    announced: Hazards,
    /// The chunks that objects have left, and their bytes, which count as unused meanwhile.
    vacated: Vec<Chunk>,
    vacated_bytes: usize,
}

/// Room for an object that is about to move.
pub struct Vacancy(Option<Chunk>);

impl Drop for Vacancy {
    fn drop(&mut self) {
        Class::free(self.0.as_slice());
    }
}

impl Drain {
    /// Chooses the slabs of which at least one part in `waste` is unused. `None` if there is nothing to
    /// do, or another drain is under way.
    pub fn begin(heap: &Heap, waste: usize) -> io::Result<Option<Self>> {
        if std::mem::replace(&mut *lock(&heap.is_draining), true) {
            return Ok(None);
        }
        let classes = heap.classes();
        let mut slabs = Vec::from_iter(classes.iter().flat_map(|it| it.choose_for_drain(waste)));
        slabs.sort_by_key(|slab| slab.id);
        slabs.iter().for_each(|slab| slab.begin_drain());
        match (!slabs.is_empty()).then(Hazards::confirmed).transpose() {
            Ok(Some(announced)) => {
                Ok(Some(Self { slabs, announced, vacated: Vec::new(), vacated_bytes: 0 }))
            }
            outcome => {
                reopen(heap, slabs);
                outcome.map(|_| None)
            }
        }
    }

    fn slab_of(&self, address: Address) -> Option<&Arc<Slab>> {
        self.slabs.binary_search_by_key(&address.block(), |it| it.id).ok().map(|at| &self.slabs[at])
    }

    /// Whether the object at `address` is one to move. The address may be stale.
    #[inline]
    pub fn has(&self, address: Address) -> bool {
        self.slab_of(address).is_some()
    }

    /// For an object that it [has](Self::has).
    pub fn vacancy_for(&self, address: Address) -> Vacancy {
        Vacancy(self.slab_of(address).map(|slab| slab.class.allocate()))
    }

    /// Moves the object at `address`, unless anybody can see it. `switch` is told where it is now.
    ///
    /// # Safety
    ///
    /// A slot of `arena`'s index leads to `address`, the caller has locked its home, and `switch` replaces
    /// that link without a panic.
    pub unsafe fn relocate<N>(
        &mut self,
        arena: &Arena<N>,
        (address, vacancy): (Address, &mut Vacancy),
        switch: impl FnOnce(Address),
    ) {
        // SAFETY: passed on to the caller.
        let old: NonNull<Head> = unsafe { arena.heap.linked_head(address) };
        // SAFETY: a linked object is alive.
        let (head, slab) = unsafe { (old.as_ref(), old.as_ref().slab()) };
        let is_ours = self.slab_of(address).is_some_and(|it| std::ptr::eq(&**it, slab));
        let may_move = |to: &mut Chunk| {
            is_ours
                && Arc::ptr_eq(&to.slab().class, &slab.class)
                && !self.announced.contains(old.as_ptr())
                && head.claim()
        };
        let Some(to) = vacancy.0.take_if(may_move) else { return };
        // SAFETY: it is claimed, and was in no hazard slot after its slab had been marked. The lock keeps
        // its entry linked.
        unsafe {
            let entry = arena.linked_entry(head.entry().expect("it is linked"));
            let new = Head::move_to(old, to);
            entry.replace_link(new);
            switch(Head::address(new));
            head.set_entry(None);
            self.vacated.push(Head::into_chunk(old));
        }
        self.vacated_bytes += slab.kind.size;
        slab.class.slabs.unused_bytes.fetch_add(slab.kind.size, Relaxed);
    }

    /// Frees the slabs that are empty now.
    pub fn end(mut self, heap: &Heap) -> io::Result<()> {
        assert!(self.slabs.iter().all(|slab| Arc::ptr_eq(&slab.class.slabs, &heap.slabs)));
        self.vacated.append(&mut lock(&heap.vacated));
        // A reader may have announced a chunk since, and has yet to find that its object has gone.
        let outcome = Hazards::confirmed().map(|hazards| {
            let unseen = self.vacated.extract_if(.., |it| !hazards.contains(it.start.as_ptr()));
            // SAFETY: nobody refers to them.
            Class::free(&Vec::from_iter(unseen.inspect(|chunk| unsafe { Head::end(chunk) })));
        });
        heap.slabs.unused_bytes.fetch_sub(self.vacated_bytes, Relaxed);
        lock(&heap.vacated).append(&mut self.vacated);
        reopen(heap, self.slabs);
        outcome
    }
}

fn reopen(heap: &Heap, slabs: Vec<Arc<Slab>>) {
    for slab in slabs {
        slab.end_drain();
        slab.class.end_drain(&slab);
    }
    *lock(&heap.is_draining) = false;
}
