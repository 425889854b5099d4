//! The keeper's round, in which queued records are written. It is made by the tier's thread, or without one by
//! the pool's writers.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::device::{self, PAGE};
use super::lifecycle::Stage;
use super::log::Batch;
use super::recording::Journal;
use super::store::Store;
use super::tier::Tier;
use super::victims::Victims;
use super::{record, wash};
use crate::budget::Counted;

/// Writing can wash, and that queues rescues. A thorough round goes back for those so many times.
const MOST_PASSES: usize = 16;

/// Whoever has this is the only one to write to the data file, and to hand out its extents.
#[derive(Default)]
pub struct Keeper {
    pub journal: Journal,
    pub victims: Victims,
    /// The memory budget that the models were sized for.
    budget: usize,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Round {
    /// For the stores that have called, and their full batches.
    Usual,
    /// For all of their batches.
    Urgent,
    /// Nothing is left in a queue, or out of the journal.
    Thorough,
}

impl Keeper {
    /// Returns the stores that the round was for.
    pub fn run(&mut self, tier: &Tier, round: Round) -> Vec<Arc<Store>> {
        if tier.life.has_reached(Stage::Released) {
            return Vec::new();
        }
        let (totals, is_thorough) = (&tier.totals, round == Round::Thorough);
        let budget = totals.memory.budget();
        totals.count_queue();
        if std::mem::replace(&mut self.budget, budget) > budget {
            tier.models.fit(budget, &tier.clock);
        }
        let is_awaited = tier.signals.take_urgency();
        let ends_batches = is_awaited || round != Round::Usual || totals.is_queue_half_full();
        let listed = self.write_listed(tier, ends_batches);
        let stores = if is_thorough { tier.registry.stores() } else { listed };
        self.victims.tidy(tier, &stores);
        if is_thorough {
            self.write_all(tier);
        }
        let has_news = |store: &Arc<Store>| store.lock().has_page_of_news();
        if is_thorough || totals.is_queue_half_full() || stores.iter().any(has_news) {
            self.journal.record_news(tier, &mut self.victims);
        }
        stores
    }

    pub fn write_all(&mut self, tier: &Tier) {
        (0..MOST_PASSES).find(|_| self.write_listed(tier, true).is_empty());
    }

    fn write_listed(&mut self, tier: &Tier, ends_batches: bool) -> Vec<Arc<Store>> {
        let stores = tier.signals.take_listed();
        for store in &stores {
            let mut contents = store.lock();
            if ends_batches {
                contents.log.end_batches();
            }
            let batches = { contents }.log.batches();
            for _ in (0..batches).take_while(|_| tier.drive.health.is_on()) {
                let Some(batch) = store.lock().log.next_batch().cloned() else { break };
                if self.write_batch(tier, store, &batch).is_none() {
                    let lost = wash::discard(store, (batch.block, batch.salt));
                    store.drops.fetch_add(lost as u64, Relaxed);
                }
            }
            if store.lock().log.queued_bytes > 0 {
                tier.signals.list(store);
            }
        }
        stores
    }

    /// `None` if its block has to go, or has gone.
    fn write_batch(&mut self, tier: &Tier, store: &Arc<Store>, batch: &Arc<Batch>) -> Option<()> {
        let (unit, lacking) = {
            let contents = store.lock();
            let block = contents.log.block(batch.block, batch.salt)?;
            let bytes =
                if contents.log.is_open(batch.block) { block.capacity } else { block.filled };
            (block.unit(), (!block.is_placed()).then_some(bytes))
        };
        if let Some(bytes) = lacking {
            let runs = self.victims.make_room(tier, Some(&store.tenant), bytes)?;
            let mut contents = store.lock();
            match contents.log.block(batch.block, batch.salt) {
                Some(_) => contents.place(batch.block, runs),
                None => contents.log.freed.push(runs),
            }
        }
        let (start, head) = (batch.offset / PAGE * PAGE, batch.offset % PAGE);
        let len = (head + batch.bytes.len()).next_multiple_of(PAGE);
        let runs = store.lock().log.block(batch.block, batch.salt)?.runs.clone();
        let _counted = Counted::new(&tier.totals.overhead, len);
        let written = device::pages(len).and_then(|mut pages| {
            if head > 0 {
                runs.locate(start, PAGE).read(&*tier.drive.device, pages.bytes_mut())?;
            }
            let records = &mut pages.bytes_mut()[head..][..batch.bytes.len()];
            records.copy_from_slice(&batch.bytes);
            record::seal(records, (batch.salt, batch.offset), unit);
            runs.locate(start, len).write(&*tier.drive.device, pages.bytes())
        });
        tier.throttle
            .iter()
            .for_each(|it| it.spend(Some(&store.tenant.allowance), len - batch.bytes.len()));
        let (is_written, mut contents) = (tier.drive.health.note(written).is_ok(), store.lock());
        contents.counts.errors += u64::from(!is_written);
        is_written.then(|| {
            contents.counts.written_bytes += len as u64;
            contents.log.finish(batch);
        })
    }
}
