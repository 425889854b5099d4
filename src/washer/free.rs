//! Freeing a batch of blocks, with the books unlocked for the fence.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::Washer;
use super::lock::Locked;
use crate::event::event;

impl Washer {
    /// Returns whether any block was freed. It may run user code.
    pub(super) fn free(&self, books: Locked<'_>) -> bool {
        let was_refused = books.limbo.refusal.is_some();
        let mut books = self.free_quietly(books);
        // A block may be the last owner of a listener.
        let (freed, refusal) =
            (std::mem::take(&mut books.limbo.undropped), books.limbo.refusal.clone());
        drop(books);
        if let Some(cause) = refusal.filter(|_| !was_refused) {
            event!(
                ERROR,
                "membarrier was refused: no block can be freed",
                cause = cause.to_string()
            );
        }
        let keeps_pages = self.reserve.is_refused();
        if keeps_pages != self.keeps_pages.load(Relaxed)
            && !self.keeps_pages.swap(keeps_pages, Relaxed)
        {
            event!(ERROR, "madvise was refused: freed memory stays resident");
        }
        !freed.is_empty()
    }

    /// Runs no user code, and leaves the freed blocks' records to the next [`Self::free`].
    pub(super) fn free_quietly<'a>(&self, mut books: Locked<'a>) -> Locked<'a> {
        let mut batch = books.begin_batch();
        if batch.blocks.is_empty() {
            return books;
        }
        // Dropping the extents makes spares of them.
        let free =
            || Ok(self.index.arena().free(&mut batch.blocks)?.into_iter().map(|it| it.0).collect());
        let (mut books, freed): (_, std::io::Result<Vec<_>>) = books.unlocked(free);
        let refusal = freed.map(|freed| books.limbo.undropped.extend(freed)).err();
        books.end_batch(batch, refusal.map(Arc::new));
        books.announce_progress();
        books
    }
}
