//! Work that no request is waiting for. The background thread does it, writers do a share, and
//! [`Pool::wash`](crate::Pool::wash) does all.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use super::search::Search;
use super::shard::Shard;
use super::signals::SLICE;
use super::slabs::Urgency;
use super::victims::Choice;
use super::{Washer, cuts, dead, held, jobs, wash};
use crate::budget::{Access, Column, Level, Request};
use crate::policy::{Caller, Goal, Grade, Retry};
use crate::store::{LogicalClock, Record};

/// What a wash of everything unlinks can be taken over by other threads, step by step: the purge, the
/// listeners, the fence. So it waits for them and looks again, up to so many times.
const PASSES: usize = 4;
/// How long it waits for an insert that is writing to a block which is due. That may be in a key's `Eq`.
const MOST_WAIT_FOR_INSERT: Duration = Duration::from_secs(2);

/// The pool's logical clock, and how far the tenants have been told of its last tick.
#[derive(Default)]
pub struct Ticker {
    pub clock: Arc<LogicalClock>,
    tick: AtomicU64,
    /// The chunks of the directory that have yet to be told, and the next of them.
    untold: AtomicUsize,
    cursor: AtomicUsize,
}

/// Tells some tenants if the pool's clock has ticked, and updates some of the models that are due.
pub fn keep_time(washer: &Washer) {
    let Ticker { clock, tick, untold, cursor } = &*washer.ticker;
    let (now, chunks) = (clock.ticks() as u64, washer.directory.chunks());
    if tick.load(Relaxed) != now && tick.swap(now, Relaxed) != now {
        untold.store(chunks, Relaxed);
    }
    if untold.load(Relaxed) > 0
        && untold.try_update(Relaxed, Relaxed, |it| it.checked_sub(1)).is_ok()
    {
        for shard in washer.directory.members_of(cursor.fetch_add(1, Relaxed) % chunks.max(1)) {
            // Unlocking also publishes whether a parked block has come due.
            shard.lock().blocks.lists().iter().for_each(|(_, list)| list.partition.clock.refresh());
        }
    }
    washer.models.update(clock);
}

/// A writer's share, whenever it needs more than its block has paid for. It compacts ahead of need,
/// since one request may be too little for that. Without a thread it does a little of everything.
pub fn tidy(search: &mut Search<'_>) {
    let (washer, Some(own)) = (search.washer, search.own) else { return };
    let is_any = |column| washer.directory.total(column) > 0;
    keep_time(washer);
    let is_alone = !washer.has_thread();
    if is_alone {
        search.refresh_time();
        go_on_draining(washer);
    }
    if !(is_any(Column::Dead) || is_alone && (is_any(Column::Work) || is_any(Column::Polled))) {
        return;
    }
    while search.retry.may_tidy() {
        let (id, usable, ledger) = (search.request.partition, washer.memory.usable(), own.lock());
        let ahead = Request::for_bytes(
            id,
            Access::Clear,
            ledger.account.headroom(Level::Partition(id), true),
        );
        let level = ledger.account.shortage(&ahead, usable).map(|(level, _)| level);
        search.retry.depth = ledger.backlog.depth();
        drop(ledger);
        let has_worked = search.retry.may_tidy()
            && (level.is_some_and(|level| {
                let choice = dead::choose(search, level, Grade::WORTH_COMPACTING);
                carry_out(search, choice, level)
            }) || is_alone && work_once(search));
        if !has_worked {
            break;
        }
    }
    if is_alone && is_any(Column::Polled) && search.retry.depth == 0 {
        let _ = search.collect(Level::Pool);
    }
}

/// Takes a step of the drain of slabs that a request has begun. Returns whether there was one.
pub fn go_on_draining(washer: &Washer) -> bool {
    washer.memory.drains.is_under_way()
        && washer.memory.drain_slabs(Urgency::Usual, washer.work.blocks_washed())
}

/// Returns whether there was a block to wash.
fn carry_out(search: &mut Search<'_>, choice: Choice, level: Level) -> bool {
    let Choice::Wash(victim) = choice else { return false };
    wash::wash(search, victim);
    // A fence that is refused shows in the next request that needs it.
    let _ = search.free_batch(level);
    true
}

/// Does one piece of some tenant's work. Returns false if it found none that it could do.
pub fn work_once(search: &mut Search<'_>) -> bool {
    let shards = search.washer.draw(Column::Work, 1);
    shards.iter().any(|(shard, _)| work_in(search, shard))
}

fn work_in(search: &mut Search<'_>, shard: &Arc<Shard>) -> bool {
    let choice = dead::choose_in(search, shard, Level::Tenant, Grade::SPARSE);
    if carry_out(search, choice, Level::Tenant) {
        return true;
    }
    let mut ledger = shard.lock();
    if let Some((id, bytes)) = ledger.wanted.take() {
        drop(ledger);
        if search.retry.caller == Caller::Background {
            let (request, retry) = (
                Request::for_bytes(id, Access::Clear, bytes),
                Retry::new(Caller::Background, Goal::Prepare),
            );
            Search::new(search.washer, Some(shard), request, retry).make_room();
        }
        return true;
    }
    let Some(block) = ledger.due_for_recheck().cloned() else { return false };
    held::look_again(ledger, &block);
    true
}

/// Looks at what nothing reports the end of, and does not wait for batches to fill. Returns whether that
/// has brought anything.
pub fn poll(search: &mut Search<'_>, shards: &[Arc<Shard>]) -> bool {
    let washer = search.washer;
    for shard in shards.iter().filter(|shard| shard.lock().account.outside() > 0) {
        held::recheck_all(washer, shard);
    }
    let has_collected = jobs::collect(search, shards).unwrap_or(false);
    cuts::enforce(washer, (search.retry.caller, search.retry.depth), shards);
    has_collected
}

/// Does all there is to do, for one tenant or else the pool, and returns when what was due has been dropped,
/// on whichever thread.
pub fn wash_all(washer: &Washer, only: Option<&Arc<Shard>>) {
    let depth = washer.depth();
    // A listener may ask for this, but the listeners that it calls may not.
    if depth > 1 {
        return;
    }
    let (start, mut passes) = (Instant::now(), 0);
    while passes < PASSES {
        washer.read_time();
        keep_time(washer);
        let shards =
            only.map_or_else(|| washer.directory.all().collect(), |it| vec![Arc::clone(it)]);
        let search = &mut Search::for_pool(washer, Caller::Operator, depth);
        let mut has_worked = false;
        for shard in &shards {
            // Writers may make work as fast as it is done.
            let most = 2 * shard.lock().account.usage(Level::Tenant).blocks + 8;
            has_worked |= (0..most)
                .take_while(|_| jobs::run_queued(search, shard) || work_in(search, shard))
                .count()
                > 0;
            shard.lock().gather_removed();
        }
        has_worked |= poll(search, &shards);
        while only.is_none() && washer.memory.resize_index() {}
        if only.is_none() && passes == 0 && washer.memory.wants_drain(Urgency::High, u64::MAX) {
            let step = || washer.memory.drain_slabs(Urgency::High, washer.work.blocks_washed());
            while step() && washer.memory.drains.is_under_way() {}
        }
        washer.memory.share_free_room();
        // The work that it would wait for may be what has called it.
        if depth > 0 {
            return;
        }
        let has_waited = shards.iter().filter(|shard| await_open_work(washer, shard)).count() > 0;
        if start.elapsed() < MOST_WAIT_FOR_INSERT
            && shards.iter().any(|shard| is_being_written(washer, shard))
        {
            std::thread::sleep(SLICE);
        } else {
            passes = if has_worked || has_waited { passes + 1 } else { PASSES };
        }
    }
}

/// Waits for the washes and jobs that a tenant has now. Returns whether there were any.
fn await_open_work(washer: &Washer, shard: &Shard) -> bool {
    let tickets = Vec::from_iter(shard.lock().backlog.tickets());
    for &ticket in &tickets {
        while !shard.await_ticket(ticket, SLICE) {
            washer.notifiers.prod();
        }
    }
    !tickets.is_empty()
}

/// Whether a block that is due could not be washed only because an insert has yet to finish with it.
fn is_being_written(washer: &Washer, shard: &Shard) -> bool {
    let ledger = shard.lock();
    let is_unsettled =
        |it: &Record| matches!(it.state, crate::store::State::Sealed(_)) && !it.is_washable();
    let mut due = ledger.blocks.due_by(washer.deadlines.now());
    due.any(|block| {
        !block.has_counted_pins() && ledger.blocks.find(block).is_some_and(is_unsettled)
    })
}
