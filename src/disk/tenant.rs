//! A tenant's part of the disk: its limits, its clock and ghosts there, and its charge for memory.

use std::sync::atomic::{AtomicU32, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use super::throttle::Allowance;
use super::totals::{INDEX_SHARE, QUEUE_SHARE, Totals};
use crate::budget::{Purpose, Quota};
use crate::os::{Pages, lock};
use crate::policy::{self, ClockRate, PriorityNormaliser, Traffic};
use crate::store::{DiskStats, History, LogicalClock, PartitionClock};
use crate::washer::{Charged, Owner, Washer};

/// Its memory, and who pays for that. The pool does, for as much as the tenant has not been charged.
#[derive(Default)]
struct Account {
    /// `None` for a tenant that the pool does not have.
    owner: Option<Owner>,
    quota: Option<Quota>,
    charge: Option<Charged>,
    ghost_bytes: usize,
    /// The most that it has had in the queue of late, and what it pays for there.
    queue_peak: usize,
    queue_share: usize,
    uncharged: usize,
    /// The counts of its stores that have gone.
    departed: DiskStats,
}

/// The bytes of a store or a tenant.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Usage<T> {
    pub disk: T,
    pub index: T,
    pub queued: T,
}

#[derive(Clone, Copy)]
pub enum Limit {
    Own,
    Disk,
}

/// It has so many ghosts for each hundred bytes of its index, which is about one for two entries.
const GHOSTS_PER_HUNDRED_BYTES: usize = 4;
/// A full disk takes about this share of what memory evicts, and turns over that much more slowly.
const WRITTEN_SHARE: f64 = 0.5;
/// Its share of the queue grows by at most so much in a round, since charging for that evicts into the queue.
const QUEUE_STEP: usize = 64 << 10;

pub struct Tenant {
    pub totals: Arc<Totals>,
    account: Mutex<Account>,
    usage: Usage<AtomicUsize>,
    /// The most that it may have on disk.
    limit: AtomicUsize,
    /// It goes by what is evicted from memory.
    pub clock: PartitionClock,
    pace: Mutex<(ClockRate, PriorityNormaliser, f64)>,
    pub history: History,
    pub ghost_bytes: Arc<AtomicUsize>,
    /// The bits of the least worth that is written, by [`Limit`]. Zero while there is room.
    bars: [AtomicU32; 2],
    /// The tick in which its own limit's was set.
    pub ranked_at: AtomicU32,
    pub allowance: Allowance,
}

impl Drop for Tenant {
    /// Its ghosts may have been sized once more while it was being removed.
    fn drop(&mut self) {
        self.disown();
    }
}

impl AsRef<PartitionClock> for Tenant {
    fn as_ref(&self) -> &PartitionClock {
        &self.clock
    }
}

impl Tenant {
    pub fn new(totals: &Arc<Totals>, clock: &Arc<LogicalClock>) -> Arc<Self> {
        let (account, usage, pace, history, ghost_bytes, bars, ranked_at, allowance) =
            Default::default();
        let (limit, clock) = (totals.capacity.into(), PartitionClock::new(Arc::clone(clock)));
        let totals = Arc::clone(totals);
        Arc::new(Self {
            totals,
            account,
            usage,
            limit,
            clock,
            pace,
            history,
            ghost_bytes,
            bars,
            ranked_at,
            allowance,
        })
    }

    pub fn disk_bytes(&self) -> usize {
        self.usage.disk.load(Relaxed)
    }

    /// With its ghosts.
    pub fn index_bytes(&self) -> usize {
        self.usage.index.load(Relaxed)
    }

    pub fn queued_bytes(&self) -> usize {
        self.usage.queued.load(Relaxed)
    }

    pub fn limit(&self) -> usize {
        self.limit.load(Relaxed)
    }

    /// `None` unless the pool has it.
    pub fn quota(&self) -> Option<Quota> {
        lock(&self.account).quota
    }

    pub fn stated_minimum(&self) -> usize {
        self.quota().map_or(0, |it| it.disk_min())
    }

    pub fn minimum(&self) -> usize {
        self.totals.owed(self.stated_minimum())
    }

    pub fn weight(&self) -> u32 {
        self.quota().map_or(1, |it| it.weight())
    }

    /// What its index has in any case, and what it may have at most.
    pub fn index_bounds(&self) -> (usize, usize) {
        let (min, max) = self.quota().map_or((0, usize::MAX), |it| (it.min(), it.max()));
        (min / INDEX_SHARE, max / INDEX_SHARE)
    }

    pub fn borrowed_index_bytes(&self) -> usize {
        self.index_bytes().saturating_sub(self.index_bounds().0)
    }

    /// Whether the indexes would pass three quarters of their limit if all of the disk were used as its part is.
    /// Its part is at least its minimum.
    pub fn has_dense_index(&self) -> bool {
        let limit = self.totals.index_limit().min(self.totals.borrowed_index_limit()) / 4 * 3;
        let part = self.disk_bytes().max(self.minimum()) as f64 / self.totals.capacity as f64;
        self.index_bytes() as f64 > part * limit as f64
    }

    pub fn set_quota(&self, quota: Quota) {
        lock(&self.account).quota = Some(quota);
        self.limit.store(quota.disk_max().min(self.totals.capacity), Relaxed);
        [Limit::Own, Limit::Disk].into_iter().for_each(|limit| self.set_bar(limit, 0.0));
    }

    pub fn set_owner(&self, owner: Owner) {
        lock(&self.account).owner = Some(owner);
    }

    /// For a tenant that has left the pool, or whose pool has ended.
    pub fn disown(&self) {
        self.history.fit(0, false, &self.ghost_bytes, || None);
        let _charge = self.change(|it| {
            it.quota = None;
            self.fit_queue_share(it);
            (it.owner.take(), it.charge.take())
        });
    }

    /// For a store whose usage has changed.
    pub fn publish(&self, old: Usage<usize>, new: Usage<usize>) {
        let shift =
            |sum: &AtomicUsize, old, new: usize| sum.fetch_add(new.wrapping_sub(old), Relaxed);
        self.change(|account| {
            shift(&self.usage.disk, old.disk, new.disk);
            shift(&self.usage.index, old.index, new.index);
            shift(&self.usage.queued, old.queued, new.queued);
            account.queue_peak = account.queue_peak.max(self.queued_bytes());
        });
        shift(&self.totals.index_bytes, old.index, new.index);
        shift(&self.totals.queued_bytes, old.queued, new.queued);
        self.totals.count_queue();
        shift(&self.totals.writing_stores, old.queued.min(1), new.queued.min(1));
    }

    /// Keeps the pool's overhead in step with the change.
    fn change<T>(&self, change: impl FnOnce(&mut Account) -> T) -> T {
        let mut account = lock(&self.account);
        let outcome = change(&mut account);
        let ghost_bytes = self.ghost_bytes.load(Relaxed);
        let more =
            ghost_bytes.wrapping_sub(std::mem::replace(&mut account.ghost_bytes, ghost_bytes));
        [&self.usage.index, &self.totals.index_bytes]
            .iter()
            .for_each(|it| _ = it.fetch_add(more, Relaxed));
        let charged = account.charge.as_ref().map_or(0, Charged::bytes);
        let uncharged = (self.index_bytes() + account.queue_share).saturating_sub(charged);
        let more = uncharged.wrapping_sub(std::mem::replace(&mut account.uncharged, uncharged));
        self.totals.overhead.fetch_add(more, Relaxed);
        outcome
    }

    /// Has it pay for what it has used of the queue of late, up to the same part of its maximum as the queue is of the budget.
    fn fit_queue_share(&self, account: &mut Account) {
        let (totals, old) = (&self.totals, account.queue_share);
        let unshared = totals.queue_limit().saturating_sub(totals.queue_shares.load(Relaxed));
        let most = account.quota.map_or(0, |it| it.max() / QUEUE_SHARE);
        account.queue_share = account.queue_peak.min(most).min(old + unshared.min(QUEUE_STEP));
        totals.queue_shares.fetch_add(account.queue_share.wrapping_sub(old), Relaxed);
        totals.count_queue();
    }

    /// For each thorough round.
    pub fn age_queue_share(&self) {
        let peak = &mut lock(&self.account).queue_peak;
        *peak = self.queued_bytes().max(*peak / 8 * 7);
    }

    /// Sizes its ghosts, and charges it for its index and its share of the queue, a little ahead. That may wash,
    /// so the caller holds no lock.
    pub fn settle_charge(&self, washer: &Washer) {
        let entries = self.index_bytes().saturating_sub(self.ghost_bytes.load(Relaxed));
        let ghosts = entries / 100 * GHOSTS_PER_HUNDRED_BYTES;
        self.history.fit(ghosts, self.bar() > 0.0, &self.ghost_bytes, || Some(Pages::Small));
        let (owner, charged, queue_share) = self.change(|it| {
            self.fit_queue_share(it);
            (it.owner.clone(), it.charge.as_ref().map_or(0, Charged::bytes), it.queue_share)
        });
        let wanted = self.index_bytes() + queue_share;
        if charged > wanted + wanted / 16 {
            let _refund =
                self.change(|it| it.charge.as_mut().map(|it| it.split_off(charged - wanted)));
        } else if let Some(owner) = owner.filter(|_| wanted > charged) {
            let more = wanted - charged + wanted / 64;
            // Without room the pool goes on paying, and the tenant is asked again later.
            let Ok(more) = Charged::new(washer, &owner, (Purpose::Bookkeeping, more), true) else {
                return;
            };
            let _unused = self.change(|it| match &mut it.charge {
                _ if it.owner.is_none() => Some(more),
                Some(charge) => {
                    charge.absorb(more);
                    None
                }
                charge => charge.replace(more),
            });
        }
    }

    pub fn add_departed(&self, counts: DiskStats) {
        let mut account = lock(&self.account);
        account.departed = account.departed.plus(counts.counts_only());
    }

    /// What is in none of its stores: its ghosts, and the counts of those that have gone.
    pub fn stats(&self) -> DiskStats {
        DiskStats { memory_bytes: self.ghost_bytes.load(Relaxed), ..lock(&self.account).departed }
    }

    /// Moves the clocks on. Returns whether its own calls for an update of its models.
    pub fn pass(&self, bytes: usize) -> bool {
        let (clock, limit) = (&self.clock, self.limit());
        clock.pool.set_pace(WRITTEN_SHARE / self.totals.capacity as f64);
        clock
            .own
            .set_pace(WRITTEN_SHARE * policy::own_turnovers_per_byte(limit, self.totals.capacity));
        clock.count_stored(bytes);
        clock.pass(Traffic::Stored, bytes);
        let (last_update, now) = (&mut lock(&self.pace).2, clock.own.turnovers());
        let is_due = now - *last_update >= policy::own_update_interval(limit);
        *last_update = if is_due { now } else { *last_update };
        is_due
    }

    /// What turns its worths into those of a ranking. `update` is shown its typical priority.
    pub fn scale(&self, update: impl FnOnce(&mut PriorityNormaliser)) -> f32 {
        let weight = self.weight() as f32;
        let (rate, normaliser, _) = &mut *lock(&self.pace);
        update(normaliser);
        rate.read(self.clock.own.ticks(), self.clock.pool.ticks()) * weight / normaliser.factor()
    }

    /// The least worth that is written.
    pub fn bar(&self) -> f32 {
        self.bar_of(Limit::Own).max(self.bar_of(Limit::Disk)) * self.allowance.strictness()
    }

    pub fn bar_of(&self, limit: Limit) -> f32 {
        f32::from_bits(self.bars[limit as usize].load(Relaxed))
    }

    pub fn set_bar(&self, limit: Limit, worth: f32) {
        self.bars[limit as usize].store(worth.to_bits(), Relaxed);
    }
}
