//! No hit in an LSM cache allocates. This has its own binary, since it replaces the allocator.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::io;

use blockwash::lsm::{
    BlockId, BlockIndexBuilder, MacroBlockId, MicroBlock, Placement, Prefix, ReadView, Row, Suite,
};
use blockwash::{Hint, Pool, Quota};

thread_local!(static ALLOCATIONS: Cell<u64> = const { Cell::new(0) });

struct Counting;

// SAFETY: every call is passed on to the system's allocator.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATIONS.set(ALLOCATIONS.get() + 1);
        // SAFETY: the caller's promises are the ones that this needs.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        // SAFETY: as above.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

#[test]
fn no_hit_allocates() -> anyhow::Result<()> {
    let caches =
        Suite::new(&Pool::new(64 << 20)?.add_tenant("t", Quota::new(0, 64 << 20))?, "lsm")?;
    let (key, block, log) = ([7; 3000], MacroBlockId::new(1, 0), caches.logs().stream(1)?);
    let view = ReadView::new(1, 1, 9, 0..=5);
    caches.filters().prewarm(block, Prefix::WholeKey, [key])?;
    caches.schemas().insert(1, 5..=9, &[1])?;
    caches.schemas().announce(10..=10, []);
    log.append(0, &vec![1; 70_000]);

    let read_everything = || {
        caches
            .blocks()
            .get_or_fill(BlockId::new(1, 0, 9), Hint::Normal, 9, |_| io::Result::Ok(()))?;
        let index = caches.indexes().get_or_load(block, || {
            let mut index = BlockIndexBuilder::new();
            index.push(&key, &key, MicroBlock::new(0, 9, 9)).map(|()| index)
        })?;
        assert_eq!(index.find(&key).chain(index.range(..=&key[..])).count(), 2);
        caches.rows().get_or_load(1, &key, || io::Result::Ok(Row::Live("row")))?;
        assert_eq!(caches.rows().get_many([(1, &key); 20]).flatten().count(), 20);
        assert!(caches.blocks().fetch(BlockId::new(1, 0, 9)).is_some());
        assert!(caches.indexes().fetch(block).is_some() && caches.rows().fetch(1, &key).is_some());
        assert!(!caches.filters().may_contain(block, Prefix::WholeKey, b"absent"));
        drop(caches.fused_rows().get_or_merge(&view, &key, |_, _| io::Result::Ok(Some(vec![1])))?);
        caches.schemas().get_or_load_at(1, 7, || io::Result::Ok((5..=9, vec![1])))?;
        assert!(caches.schemas().get_at(1, 10).is_some());
        caches.locations().get_or_load(1, || io::Result::Ok(Placement::new(1, [1, 2])))?;
        log.read(65_000, &mut [0; 1000], |_, _| Err(io::Error::other("a miss")))?;
        anyhow::Ok(())
    };
    read_everything()?;
    let after_misses = ALLOCATIONS.get();
    read_everything()?;
    assert_eq!(ALLOCATIONS.get(), after_misses);
    Ok(())
}
