//! Washing one block on disk: its entries leave the index, and the hot ones are queued again.

use std::sync::Arc;

use super::block::Block;
use super::contents::Phase;
use super::device::PAGE;
use super::readers::Read;
use super::record::Record;
use super::store::Store;
use super::table::{PAGES_AT_ONCE, Slot};
use super::tier::Tier;
use crate::budget::Counted;
use crate::store::Receipt;

/// A block's id and salt.
pub type BlockName = (u16, u64);

/// Takes all slots that lead into a block out of the index, but for those that are to `stay`. Returns how
/// many have gone. Nothing new leads into it afterwards.
fn sweep(store: &Store, (id, salt): BlockName, mut stay: impl FnMut(Slot) -> bool) -> usize {
    let (mut from, mut gone) = (Some(0), 0);
    while let Some(at) = from {
        let mut contents = store.lock();
        let Some(live) = contents.log.block(id, salt).map(|block| block.live) else { break };
        contents.log.close(id);
        contents.log.change(id, |block| block.is_being_washed = true);
        if live == 0 {
            break;
        }
        let before = contents.table.len();
        from = contents.table.retain(at, PAGES_AT_ONCE, |slot| slot.block() != id || stay(*slot));
        gone += before - contents.table.len();
    }
    gone
}

/// Frees a block and rescues nothing. Returns how many entries it had.
pub fn discard(store: &Store, (id, salt): BlockName) -> usize {
    let entries = sweep(store, (id, salt), |_| false);
    let mut contents = store.lock();
    if contents.log.block(id, salt).is_some() {
        contents.free(id);
    }
    entries
}

pub fn wash(tier: &Tier, store: &Arc<Store>, (id, salt): BlockName, least_to_rescue: f32) {
    let (tenant, shared, mut hot) = (&store.tenant, tier.models.shared.forecast(), Vec::new());
    let scorer = store.scorer(tenant.clock.now(), &shared);
    // The probes may have been wrong about how much of it is hot.
    let mut room = store.lock().log.block(id, salt).map_or(0, |it| it.filled - it.filled / 4);
    sweep(store, (id, salt), |slot| {
        let is_hot =
            scorer.worth(slot.mark(), slot.size()) >= least_to_rescue && slot.size() <= room;
        if is_hot {
            room -= slot.size();
            hot.push(slot);
        } else {
            tenant.history.put(store.policy_hash(slot.fingerprint()), slot.mark());
        }
        is_hot
    });
    rescue(tier, store, (id, salt), &hot);
    let mut contents = store.lock();
    if contents.log.block(id, salt).is_some() {
        for slot in hot {
            if contents.table.get(slot.fingerprint()).is_some_and(|it| it.is_at(slot)) {
                contents.unlink(slot.fingerprint());
            }
        }
        contents.free(id);
    }
}

/// Queues those of a block's records again that are intact and still good.
fn rescue(tier: &Tier, store: &Arc<Store>, (id, salt): BlockName, slots: &[Slot]) -> Option<()> {
    let (unit, start, read) = {
        let contents = store.lock();
        let block = contents.log.block(id, salt)?;
        let start = slots.iter().map(|&it| block.offset_of(it)).min()? / PAGE * PAGE;
        let end = slots.iter().map(|&it| block.offset_of(it) + it.size()).max()?;
        let len = end.next_multiple_of(PAGE).min(block.runs.bytes()).checked_sub(start)?;
        (block.unit(), start, Read { pieces: block.runs.locate(start, len), len })
    };
    let _counted = Counted::new(&tier.totals.overhead, read.len);
    let buffer = tier
        .drive
        .health
        .note(tier.drive.health.is_on().then(|| read.run(&*tier.drive.device))?)
        .ok()?;
    for &slot in slots {
        let offset = slot.position() * unit;
        let record =
            buffer.bytes().get(offset - start..).and_then(|it| Record::verify(it, salt, offset));
        let is_alive = |it: &Record<'_>| it.expiry.is_none_or(|it| it.deadline > tier.now());
        let Some(record) = record.filter(is_alive) else { continue };
        let mut contents = store.lock();
        if contents.block_of(Receipt { place: slot.0, serial: salt }, record.group).is_some() {
            let copy =
                tier.append((store, &mut contents), (slot.fingerprint(), slot.mark()), &record)?;
            contents.link(copy);
        }
    }
    Some(())
}

pub fn free_dead_blocks(tier: &Tier, store: &Arc<Store>) {
    let (now, mut contents) = (tier.now(), store.lock());
    if std::mem::take(&mut contents.has_dead_block) && contents.phase != Phase::Frozen {
        let is_dead = |(id, block): &(&u16, &Block)| {
            !contents.log.is_open(**id) && (block.live == 0 || block.lapsed_share(now) >= 1.0)
        };
        let dead = Vec::from_iter(
            contents.log.blocks().iter().filter(is_dead).map(|it| (*it.0, it.1.salt)),
        );
        drop(contents);
        dead.into_iter().for_each(|block| _ = discard(store, block));
    } else if contents.phase == Phase::Dormant && contents.log.blocks().is_empty() {
        drop(contents);
        tier.registry.retire(tier, store, |phase| phase == Phase::Dormant);
    }
}
