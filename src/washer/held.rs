//! What tenants keep from being washed: looking whether they still do, and moving it outside the budget
//! where it is in the way of a minimum.

use std::sync::Arc;

use super::Washer;
use super::search::Search;
use super::shard::{Locked, Shard};
use crate::arena::Entry;
use crate::budget::{Column, Level};
use crate::policy::{Goal, Wait};
use crate::store::Block;

/// How many tenants one step draws.
const DRAWN_TENANTS: usize = 4;

/// Whether it stands for an object that has handles.
#[inline(always)]
pub fn is_held(entry: Entry<'_>) -> bool {
    entry.is_held() == Some(true)
}

/// Looks at the objects of a parked block, and parks it again if all are held. Returns whether it can be
/// evicted from now.
pub fn look_again(mut ledger: Locked<'_>, block: &Arc<Block>) -> bool {
    let ((owner, bytes), ticket) = (ledger.blocks.check_out(block), ledger.backlog.open());
    let look = || {
        let settled = owner.settle().ok().expect("it has been washed before");
        let are_held = {
            let mut objects = settled.entries().filter_map(|(_, entry)| entry.is_held()).peekable();
            objects.peek().is_some() && objects.all(|is_held| is_held)
        };
        (settled.into_owner(), are_held)
    };
    let (mut ledger, (owner, are_held)) = ledger.unlocked(look);
    ledger.account.post(block.meta().partition, |usage| usage.held -= bytes);
    ledger.keep(owner, are_held);
    ledger.close(ticket);
    !are_held
}

/// Looks at the block at `level` that has been parked longest, unless that was after `first_serial`.
/// Returns whether it can be evicted from, if there was one.
fn recheck_in(shard: &Shard, level: Level, first_serial: u64) -> Option<bool> {
    let ledger = shard.lock();
    let earlier = ledger.blocks.parked().take_while(|it| it.0 < first_serial).map(|it| &it.1.block);
    let block = Arc::clone({ earlier }.find(|block| level.contains(block.meta().partition))?);
    Some(look_again(ledger, &block))
}

/// Looks at all of a tenant's parked blocks.
pub fn recheck_all(washer: &Washer, shard: &Shard) {
    let first_serial = washer.totals.next_serial();
    while recheck_in(shard, Level::Tenant, first_serial).is_some() {}
}

fn first_serial(search: &mut Search<'_>) -> u64 {
    *search.first_serial.get_or_insert_with(|| search.washer.totals.next_serial())
}

/// Looks at one more parked block of its own, or of a tenant that holds more than its minimum. Returns
/// whether there was one.
pub fn recheck(search: &mut Search<'_>, level: Level) -> bool {
    let count = if search.retry.goal == Goal::Cut { usize::MAX } else { DRAWN_TENANTS };
    let others = search.washer.draw(Column::Holding, if level == Level::Pool { count } else { 0 });
    let (first_serial, shards) = (first_serial(search), search.own.into_iter());
    shards
        .chain(others.iter().map(|it| &it.0))
        .any(|shard| recheck_in(shard, level, first_serial).is_some())
}

/// Gives the request up to `most` bytes that a neighbour holds beyond its minimum. Returns whether that
/// or a look at the neighbour's handles has brought anything.
pub fn write_off(search: &mut Search<'_>, most: usize, usable: usize) -> bool {
    for (shard, _) in search.washer.draw(Column::Holding, DRAWN_TENANTS) {
        if search.is_own(&shard) {
            continue;
        }
        if recheck_in(&shard, Level::Tenant, first_serial(search)) == Some(true) {
            return true;
        }
        let mut ledger = shard.lock();
        // Pins that are not yet overdue are waited for first.
        let pinned =
            if search.retry.may_wait(Wait::Neighbours) { 0 } else { ledger.retirees.fresh_bytes() };
        if ledger.account.write_off(&mut search.request, most, pinned, usable) > 0 {
            return true;
        }
    }
    false
}
