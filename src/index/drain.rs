//! Finding the objects that a drain has to move, by a pass over the slots that lead to them.

use super::bucket::{Fingerprint, SLOTS, Slot};
use super::home::Home;
use super::table::Table;
use super::{Cursor, Index};
use crate::arena::{Drain, Target};
use crate::sync::TAIL_BUCKETS;

/// Objects that are fetched together.
const BATCH: usize = 32;

/// See [`Index::drain`].
pub(super) fn drain<N>(
    index: &Index<N>,
    drain: &mut Drain,
    cursor: &mut Cursor,
    buckets: usize,
) -> bool {
    index.with_table(|_, current| {
        let (table, end) = current.successor_for(cursor.0).unwrap_or((current, Fingerprint::END));
        let first = table.home(cursor.0);
        let last = (first + buckets).min(table.home(end - 1) + 1);
        cursor.0 = end.min(table.first_rank(last));
        let mut batch = Vec::with_capacity(BATCH + SLOTS);
        for bucket in &table.buckets()[first..last + TAIL_BUCKETS] {
            let control = bucket.control();
            for (tag, slot) in (0..SLOTS).map(|at| (control.tag(at), bucket.slot(at))) {
                if matches!(slot.target(), Target::Object(address) if drain.has(address)) {
                    index.arena.heap().prefetch(slot.address());
                    batch.push((slot.fingerprint(tag), slot));
                }
            }
            if batch.len() >= BATCH {
                batch.drain(..).for_each(|link| relocate(index, drain, current, link));
            }
        }
        batch.into_iter().for_each(|link| relocate(index, drain, current, link));
    });
    cursor.0 < Fingerprint::END
}

/// The slot was read without its lock, so it may be stale.
fn relocate<N>(
    index: &Index<N>,
    drain: &mut Drain,
    table: &Table,
    (fingerprint, slot): (Fingerprint, Slot),
) {
    let mut vacancy = drain.vacancy_for(slot.address());
    let mut home = Home::lock(table, fingerprint.rank());
    if let Some(link) = home.find(fingerprint, |other| other == slot) {
        let switch = |new| home.replace(link, Slot::new(fingerprint, Target::Object(new)));
        // SAFETY: the link was found under the lock that we still hold.
        unsafe { drain.relocate(&index.arena, (slot.address(), &mut vacancy), switch) };
    }
}
