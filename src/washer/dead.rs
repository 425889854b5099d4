//! Finding the blocks whose entries have expired, or were overwritten, removed or dropped.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::search::Search;
use super::shard::Shard;
use super::victims::{Choice, check_out};
use super::{Owner, allocate};
use crate::arena::Hazards;
use crate::budget::{Column, GENERATION_BYTES, Level};
use crate::policy::{Caller, Grade, Plan};
use crate::store::{Block, Generation, Record, UniqueId};

/// How many of a tenant's dead blocks are passed over, for pins or writers, before it counts as blocked.
const MOST_LOOKS: usize = 64;
/// How many tenants one step draws.
const DRAWN_TENANTS: usize = 2;
/// A drop looks at so many blocks in each turn of the lock, so that writers can get at it in between.
const BLOCKS_AT_ONCE: usize = 256;

/// A block at `level` with expired entries, or else a dead one of at least that grade.
pub fn choose(search: &Search<'_>, level: Level, least: Grade) -> Choice {
    let shards = match search.own.filter(|_| level != Level::Pool) {
        Some(own) => vec![(Arc::clone(own), 1)],
        None => search.washer.draw(Column::Dead, DRAWN_TENANTS),
    };
    let mut choices = shards.iter().map(|(shard, _)| choose_in(search, shard, level, least));
    choices.find(|choice| !matches!(choice, Choice::Nothing)).unwrap_or(Choice::Nothing)
}

/// The same within one tenant.
pub fn choose_in(search: &Search<'_>, shard: &Arc<Shard>, level: Level, least: Grade) -> Choice {
    loop {
        let mut ledger = shard.lock();
        let now = search.washer.deadlines.now();
        let due = ledger.blocks.due_by(now).take(MOST_LOOKS).map(|block| (None, block));
        let garbage = ledger.blocks.garbage().take(MOST_LOOKS).take_while(|it| it.0 >= least);
        let dead = due.chain(garbage.map(|(grade, block)| (Some(grade), block)));
        let mut dead = dead.filter(|(_, block)| level.contains(block.meta().partition)).peekable();
        if dead.peek().is_none() {
            return Choice::Nothing;
        }
        let (hazards, may_wash) = (Hazards::read(), search.may_wash(shard, &ledger));
        let is_pinned = |block: &Block| search.washer.index.arena().is_pinned(block, &hazards);
        // The copies of a pinned block take room and bring none yet, so there have to be few.
        let may_go = |&(grade, block): &(Option<Grade>, &Arc<Block>)| {
            ledger.blocks.find(block).is_some_and(Record::is_washable)
                && (grade.is_none_or(|grade| grade >= Grade::SPARSE) || !is_pinned(block))
        };
        let found = dead.find(may_go).map(|(grade, block)| (grade, Arc::clone(block)));
        drop(dead);
        let Some((grade, block)) = found.filter(|_| may_wash) else {
            if !matches!(level, Level::Partition(_))
                && (may_wash || search.retry.caller == Caller::Background)
            {
                ledger.blocked = Some(ledger.blocked.map_or(least, |it| it.min(least)));
            }
            return Choice::Nothing;
        };
        let plan = grade.map_or((Plan::Purge, 0.0, false), |it| {
            (Plan::Compact, it.live_share(), is_pinned(&block))
        });
        match check_out(search, (shard, ledger), &block, plan) {
            // It was open, and a writer has yet to finish with it.
            Choice::Nothing => {}
            choice => return choice,
        }
    }
}

/// Marks the room of a generation that has been dropped, or else of this group of it, so that it is
/// washed first.
pub fn discard(owner: &Owner, generation: &Generation, group: Option<UniqueId>) {
    let blocks = owner.shard.lock().blocks.blocks_of(owner.partition.id, generation, group);
    // The generation's own charge ends with its last block.
    let record = if group.is_none() && generation.has_dropped(None) { GENERATION_BYTES } else { 0 };
    for blocks in blocks.chunks(BLOCKS_AT_ONCE) {
        let mut ledger = owner.shard.lock();
        let is_abandoned = |block: &&Arc<Block>| {
            let (meta, is_known) = (block.meta(), block.meta().manifest().has(generation, group));
            meta.add_dead(if is_known { record } else { 0 }, 0);
            (is_known || group.is_some())
                && ledger.discard(block, is_known && meta.weight.load(Relaxed) > 0)
        };
        let abandoned: Vec<_> = blocks.iter().filter(is_abandoned).collect();
        drop(ledger);
        abandoned.into_iter().for_each(|block| allocate::seal(&owner.shard, block));
    }
}
