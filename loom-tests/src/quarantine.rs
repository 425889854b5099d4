//! An allocator that keeps small allocations for a while after they are freed.
//!
//! Hazard slots hold addresses, so an execution would otherwise depend on which of them the
//! allocator happens to reuse, and loom could not replay it. And a table that is used after its
//! drop is still there to say so.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;

const LARGEST: usize = 128;
/// More than one execution frees.
const KEPT: usize = 2048;

thread_local! {
    static RING: [Cell<Option<(*mut u8, Layout)>>; KEPT] = const { [const { Cell::new(None) }; KEPT] };
    static NEXT: Cell<usize> = const { Cell::new(0) };
}

struct Quarantine;

#[global_allocator]
static ALLOCATOR: Quarantine = Quarantine;

// SAFETY: everything goes to the system's allocator, once, with the layout that it came with.
unsafe impl GlobalAlloc for Quarantine {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: passed on to the caller.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, start: *mut u8, layout: Layout) {
        let mut due = Some((start, layout));
        if layout.size() <= LARGEST {
            let at = NEXT.replace((NEXT.get() + 1) % KEPT);
            due = RING.with(|ring| ring[at].replace(due));
        }
        if let Some((start, layout)) = due {
            // SAFETY: some caller has given it up, and it is no longer in the ring.
            unsafe { System.dealloc(start, layout) };
        }
    }
}
