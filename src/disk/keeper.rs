//! Queueing records, and the keeper's round, in which they are written. It is made by the tier's thread, or
//! without one by the pool's writers.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::contents::Contents;
use super::device::{self, PAGE};
use super::log::Batch;
use super::record::{self, Record};
use super::recording::Journal;
use super::store::Store;
use super::wash::Victims;
use super::{Tier, lock};
use crate::budget::Counted;
use crate::policy::Mark;
use crate::store::Receipt;
use crate::sync;

/// Writing can wash, and that queues rescues. A thorough round goes back for those so many times.
const MOST_PASSES: usize = 16;

/// Whoever has this is the only one to write to the data file, and to hand out its extents.
#[derive(Default)]
pub struct Keeper {
    pub journal: Journal,
    pub victims: Victims,
    /// The memory budget that the models were sized for.
    budget: usize,
    /// Whether the files have been given up.
    pub is_released: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Round {
    /// For the stores that have called, and their full batches.
    Usual,
    /// Nothing is left in a queue, or out of the journal.
    Thorough,
}

impl Tier {
    /// Asks for a round. It may be called under a lock.
    pub(super) fn call(&self) {
        if !self.is_due.load(Relaxed) && !self.is_due.swap(true, Relaxed) {
            self.thread.get().inspect(|thread| thread.unpark());
        }
    }

    pub(super) fn list(&self, store: &Arc<Store>) {
        if !store.is_listed.load(Relaxed) && !store.is_listed.swap(true, Relaxed) {
            lock(&self.listed).push(Arc::clone(store));
        }
    }

    /// Queues a record that nothing leads to yet, or counts it as dropped.
    pub(super) fn append(
        &self,
        (store, contents): (&Arc<Store>, &mut Contents),
        slot: (u32, Mark),
        record: &Record<'_>,
    ) -> Option<Receipt> {
        let (tenant, size) = (&store.tenant, record.size());
        if self.is_sealed.load(Relaxed) {
            return None;
        }
        let throttle = self.throttle.as_ref().filter(|_| !self.is_closing.load(Relaxed));
        let is_taken = self.health.is_on()
            && size <= tenant.limit() / 2
            && self.totals.has_queue_room(tenant.queued_bytes(), size)
            && throttle.is_none_or(|it| it.admits(&tenant.allowance, size));
        let layout =
            (self.totals.sizes(contents.log.disk_bytes, tenant.limit()), tenant.clock.turnovers());
        let receipt =
            is_taken.then(|| contents.append(slot, record, layout, || self.new_salt())).flatten();
        contents.counts.drops += u64::from(receipt.is_none());
        self.list(store);
        if receipt.is_none() || contents.log.batches() > 0 || self.totals.is_queue_half_full() {
            self.call();
        }
        receipt
    }

    /// Writes what is queued, if the store could not add so many bytes otherwise. It runs no user code.
    pub(super) fn make_queue_room(&self, store: &Store, bytes: usize) {
        if !self.totals.has_queue_room(store.tenant.queued_bytes(), bytes)
            && bytes <= self.totals.queue_limit()
        {
            self.keep(Round::Usual, true);
        }
    }

    /// Makes the round that has been asked for, in a pool without threads. The caller holds no lock.
    #[inline]
    pub(super) fn do_chores(&self) {
        if !self.has_threads && self.is_due.load(Relaxed) {
            self.round(Round::Usual);
        }
    }

    /// Washes until every tenant is within its limits.
    pub fn meet_limits(&self) {
        self.round(Round::Thorough);
    }

    /// The caller holds no lock.
    pub(super) fn round(&self, round: Round) {
        let Some(washer) = self.washer.upgrade().filter(|_| self.is_running()) else { return };
        self.is_due.store(false, Relaxed);
        let now = washer.time.now();
        self.now.fetch_max(self.timeline.to_disks(now), Relaxed);
        let now = Duration::from_nanos(now);
        self.health.review(now);
        if let Some(throttle) = self.throttle.as_ref().filter(|it| it.is_due(now)) {
            let tenants = self.tenants();
            throttle.divide(
                now,
                tenants.iter().map(|it| (&it.allowance, it.quota().map_or(1, |it| it.weight()))),
            );
        }
        let stores = self.keep(round, false);
        self.health.review(now);
        self.models.update(&self.clock);
        match round {
            Round::Usual => stores.iter().for_each(|store| store.tenant.settle_charge(&washer)),
            Round::Thorough => {
                self.tenants().iter().for_each(|tenant| tenant.settle_charge(&washer))
            }
        }
    }

    /// The part of a round that is made under the keeper's lock. Returns the stores that it was for.
    pub(super) fn keep(&self, round: Round, is_urgent: bool) -> Vec<Arc<Store>> {
        let (keeper, is_thorough) = (&mut *sync::lock(&self.keeper), round == Round::Thorough);
        if keeper.is_released {
            return Vec::new();
        }
        let budget = self.totals.memory.budget();
        self.totals.count_queue();
        if std::mem::replace(&mut keeper.budget, budget) > budget {
            self.models.fit(budget, &self.clock);
        }
        let ends_batches = is_thorough || is_urgent || self.totals.is_queue_half_full();
        let listed = self.write_listed(keeper, ends_batches);
        let stores = if is_thorough { self.stores() } else { listed };
        self.tidy(keeper, &stores);
        if is_thorough {
            self.write_all(keeper);
        }
        let has_news = |store: &Arc<Store>| store.lock().has_page_of_news();
        if is_thorough || self.totals.is_queue_half_full() || stores.iter().any(has_news) {
            self.record_news(keeper);
        }
        stores
    }

    pub(super) fn write_all(&self, keeper: &mut Keeper) {
        (0..MOST_PASSES).find(|_| self.write_listed(keeper, true).is_empty());
    }

    fn write_listed(&self, keeper: &mut Keeper, ends_batches: bool) -> Vec<Arc<Store>> {
        let stores = std::mem::take(&mut *lock(&self.listed));
        for store in &stores {
            store.is_listed.store(false, Relaxed);
            let mut contents = store.lock();
            if ends_batches {
                contents.log.end_batches();
            }
            let batches = { contents }.log.batches();
            for _ in (0..batches).take_while(|_| self.health.is_on()) {
                let Some(batch) = store.lock().log.next_batch().cloned() else { break };
                if self.write_batch(keeper, store, &batch).is_none() {
                    let lost = self.discard_block(store, (batch.block, batch.salt));
                    store.lock().counts.drops += lost as u64;
                }
            }
            if store.lock().log.queued_bytes > 0 {
                self.list(store);
            }
        }
        stores
    }

    /// `None` if its block has to go, or has gone.
    fn write_batch(
        &self,
        keeper: &mut Keeper,
        store: &Arc<Store>,
        batch: &Arc<Batch>,
    ) -> Option<()> {
        let (unit, lacking) = {
            let contents = store.lock();
            let block = contents.log.block(batch.block, batch.salt)?;
            let bytes =
                if contents.log.is_open(batch.block) { block.capacity } else { block.filled };
            (block.unit(), (!block.is_placed()).then_some(bytes))
        };
        if let Some(bytes) = lacking {
            let runs = self.make_room(keeper, Some(&store.tenant), bytes)?;
            let mut contents = store.lock();
            match contents.log.block(batch.block, batch.salt) {
                Some(_) => contents.place(batch.block, runs),
                None => contents.log.freed.push(runs),
            }
        }
        let (start, head) = (batch.offset / PAGE * PAGE, batch.offset % PAGE);
        let len = (head + batch.bytes.len()).next_multiple_of(PAGE);
        let runs = store.lock().log.block(batch.block, batch.salt)?.runs.clone();
        let _counted = Counted::new(&self.totals.overhead, len);
        let written = device::pages(len).and_then(|mut pages| {
            if head > 0 {
                runs.locate(start, PAGE).read(&*self.device, pages.bytes_mut())?;
            }
            let records = &mut pages.bytes_mut()[head..][..batch.bytes.len()];
            records.copy_from_slice(&batch.bytes);
            record::seal(records, (batch.salt, batch.offset), unit);
            runs.locate(start, len).write(&*self.device, pages.bytes())
        });
        self.throttle
            .iter()
            .for_each(|it| it.spend(Some(&store.tenant.allowance), len - batch.bytes.len()));
        let (is_written, mut contents) = (self.health.note(written).is_ok(), store.lock());
        contents.counts.errors += u64::from(!is_written);
        is_written.then(|| {
            contents.counts.written_bytes += len as u64;
            contents.log.finish(batch);
        })
    }
}
