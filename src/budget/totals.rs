//! The pool's budget, and the sums over its tenants.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize as Figure, Ordering::Relaxed};

use super::sizing::{self, BLOCK_SIZES};
use super::{Level, Request, Standing};
use crate::Error;
use crate::profile::timed;
use crate::sync::{AtomicUsize, Mutex, lock};

/// What each account adds to when its lock is released. They steer washing, and no limit rests on them.
#[derive(Clone, Copy, Debug)]
pub enum Sum {
    /// What tenants have inside the budget, and the blocks that they have left to the pool to free. Unlike
    /// the parts of that, it can be read in one load.
    InUse,
    InBlocks,
    Weight,
    Entries,
    Blocks,
    Rescuing,
    Washing,
    Leaving,
    /// The parts of those two that lie above their tenants' minimums, and are not late.
    BorrowedWashing,
    BorrowedLeaving,
    /// What tenants have within their minimums.
    Protected,
    /// Bookkeeping that no minimum covers.
    Bookkeeping,
    /// Open partitions.
    Partitions,
}

pub(super) const SUMS: usize = Sum::Partitions as usize + 1;

/// Bytes that are part of a total until this is dropped.
pub struct Counted(Arc<Figure>, usize);

impl Counted {
    pub fn new(total: &Arc<Figure>, bytes: usize) -> Self {
        total.fetch_add(bytes, Relaxed);
        Self(Arc::clone(total), bytes)
    }

    pub fn bytes(&self) -> usize {
        self.1
    }
}

impl Drop for Counted {
    fn drop(&mut self) {
        self.0.fetch_sub(self.1, Relaxed);
    }
}

/// What every block writes to, apart from what is only read as a rule.
#[derive(Default)]
#[repr(align(128))]
struct Traffic {
    /// All accounts' bytes inside the budget, and the requests' credit.
    used: AtomicUsize,
    credit: Figure,
    serial: AtomicU64,
    sums: [Figure; SUMS],
}

struct Ceiling {
    /// The budget that the user set. The one in force may be lower, once the container steers it.
    bytes: usize,
    is_steered: bool,
}

pub struct Totals {
    traffic: Traffic,
    /// Held while the budget or the minimums change.
    ceiling: Mutex<Ceiling>,
    budget: Figure,
    minimums: Figure,
    tenants: Figure,
    /// The engines' charges beyond their tenants' minimums.
    committed: AtomicUsize,
    /// What handles have claimed of the room that is neither a minimum nor committed.
    pub(super) pin_claims: Figure,
    /// How many tenants have a largest shared block of each size.
    largest_blocks: [Figure; BLOCK_SIZES],
    /// Whether the pool is above its budget, for a reason that no writer is to wait for.
    pub is_cutting: AtomicBool,
    /// The least that it has been found to be above since.
    excess: Figure,
}

fn check_minimums(minimums: usize, budget: usize) -> Result<(), Error> {
    if minimums > budget { Err(Error::MinimumsExceedBudget { minimums, budget }) } else { Ok(()) }
}

/// Adds `bytes` to `total`, unless that takes it above `most`.
fn try_add(total: &AtomicUsize, bytes: usize, most: usize) -> bool {
    let mut before = total.load(Relaxed);
    while before.saturating_add(bytes) <= most {
        match total.compare_exchange(before, before + bytes, Relaxed, Relaxed) {
            Ok(_) => return true,
            Err(other) => before = other,
        }
    }
    false
}

impl Totals {
    pub fn new(budget: usize) -> Self {
        Self {
            traffic: Traffic::default(),
            ceiling: Mutex::new(Ceiling { bytes: budget, is_steered: false }),
            budget: budget.into(),
            minimums: 0.into(),
            tenants: 0.into(),
            committed: AtomicUsize::new(0),
            pin_claims: 0.into(),
            largest_blocks: Default::default(),
            is_cutting: false.into(),
            excess: 0.into(),
        }
    }

    pub fn budget(&self) -> usize {
        self.budget.load(Relaxed)
    }

    pub fn minimums(&self) -> usize {
        self.minimums.load(Relaxed)
    }

    /// A steered budget follows it down at once, but not up.
    pub fn set_ceiling(&self, bytes: usize) -> Result<(), Error> {
        let mut ceiling = timed(lock(&self.ceiling));
        let budget = if ceiling.is_steered { bytes.min(self.budget()) } else { bytes };
        check_minimums(self.minimums(), budget)?;
        ceiling.bytes = bytes;
        self.budget.store(budget, Relaxed);
        Ok(())
    }

    /// Sets the budget of a pool that has `held` bytes to what `decide` says, which runs under the lock.
    /// Returns the old budget and the new one.
    pub fn steer(&self, held: usize, decide: impl FnOnce(Standing) -> usize) -> (usize, usize) {
        let mut ceiling = timed(lock(&self.ceiling));
        let (budget, minimums) = (self.budget(), self.minimums());
        ceiling.is_steered = true;
        let new = decide(Standing { budget, held, minimums, ceiling: ceiling.bytes }).max(minimums);
        self.budget.store(new, Relaxed);
        (budget, new)
    }

    /// For a pool whose accounts may now be above what is `usable`.
    pub fn begin_cut(&self, usable: usize) {
        self.excess.store(self.used().saturating_sub(usable), Relaxed);
        self.is_cutting.store(true, Relaxed);
    }

    /// Follows a cut down, for a wash that begins with no other under way.
    pub fn note_excess(&self, usable: impl FnOnce() -> usize) {
        if self.excess.load(Relaxed) > 0 {
            self.excess.fetch_min(self.used().saturating_sub(usable()), Relaxed);
        }
    }

    /// What no rescue takes the accounts above. A block can be pinned while it is washed, and then returns
    /// nothing, so a limit on each wash would add up.
    pub(super) fn most_with_rescues(&self, usable: usize) -> usize {
        match self.excess.load(Relaxed) {
            0 => usable + sizing::most_overdraft(self.budget()),
            excess => usable + excess + self.headroom(),
        }
    }

    /// For one tenant. `None` stands for one that is not open.
    pub(super) fn replace_minimum(
        &self,
        old: Option<usize>,
        new: Option<usize>,
    ) -> Result<(), Error> {
        let ceiling = timed(lock(&self.ceiling));
        let minimums = (self.minimums() - old.unwrap_or(0)).saturating_add(new.unwrap_or(0));
        check_minimums(minimums, ceiling.bytes)?;
        self.minimums.store(minimums, Relaxed);
        // A budget that the container has lowered gives way to the minimums.
        self.budget.fetch_max(minimums, Relaxed);
        let others = self.tenants.load(Relaxed) - usize::from(old.is_some());
        self.tenants.store(others + usize::from(new.is_some()), Relaxed);
        Ok(())
    }

    pub(super) fn tenants(&self) -> usize {
        self.tenants.load(Relaxed)
    }

    /// Rises with each call.
    pub fn next_serial(&self) -> u64 {
        self.traffic.serial.fetch_add(1, Relaxed) + 1
    }

    pub fn used(&self) -> usize {
        self.traffic.used.load(Relaxed)
    }

    /// The part of what is used that requests have freed for themselves.
    pub fn credit(&self) -> usize {
        self.traffic.credit.load(Relaxed)
    }

    /// Takes `bytes`, unless more than `most` would then be used.
    pub(super) fn try_take(&self, bytes: usize, most: usize) -> bool {
        try_add(&self.traffic.used, bytes, most)
    }

    pub fn give_back(&self, bytes: usize) {
        if bytes > 0 {
            self.traffic.used.fetch_sub(bytes, Relaxed);
        }
    }

    /// Passes `bytes` that an account has freed to `request`, as far as it can use them.
    pub fn pay(&self, request: &mut Request, bytes: usize) {
        let kept = request.earn(Level::Pool, bytes);
        self.traffic.credit.fetch_add(kept, Relaxed);
        self.give_back(bytes - kept);
    }

    /// Takes a request's credit, which stays used.
    pub fn withdraw(&self, request: &mut Request) -> usize {
        let credit = request.take_credit(Level::Pool);
        if credit > 0 {
            self.traffic.credit.fetch_sub(credit, Relaxed);
        }
        credit
    }

    /// For a request that has no more use for its credit.
    pub fn release(&self, request: &mut Request) {
        self.give_back(self.withdraw(request));
    }

    pub(super) fn committed(&self) -> usize {
        self.committed.load(Relaxed)
    }

    /// Changes one tenant's part of that. False if it would rise above `most`.
    pub(super) fn recommit(&self, old: usize, new: usize, most: usize) -> bool {
        if new < old {
            self.committed.fetch_sub(old - new, Relaxed);
        }
        new <= old || try_add(&self.committed, new - old, most)
    }

    pub fn sum(&self, sum: Sum) -> usize {
        self.traffic.sums[sum as usize].load(Relaxed)
    }

    /// For blocks that tenants had [left to the pool](super::Account::leave_to_pool).
    pub fn note_freed(&self, bytes: usize) {
        self.traffic.sums[Sum::InUse as usize].fetch_sub(bytes, Relaxed);
    }

    pub(super) fn publish(&self, old: &[usize; SUMS], new: &[usize; SUMS]) {
        for (sum, (old, new)) in self.traffic.sums.iter().zip(old.iter().zip(new)) {
            if old != new {
                sum.fetch_add(new.wrapping_sub(*old), Relaxed);
            }
        }
    }

    /// For a tenant whose largest shared block has changed in size. Zero is none.
    pub(super) fn replace_largest_block(&self, old: usize, new: usize) {
        let count =
            |size: usize| (size > 0).then(|| &self.largest_blocks[sizing::size_class(size)]);
        count(new).inspect(|count| _ = count.fetch_add(1, Relaxed));
        count(old).inspect(|count| _ = count.fetch_sub(1, Relaxed));
    }

    /// Room for rescues. Blocks that await a fence take up to a batch of it meanwhile.
    pub fn headroom(&self) -> usize {
        let largest = self.largest_blocks.iter().rposition(|count| count.load(Relaxed) > 0);
        let block = largest.map_or(0, sizing::size_of_class);
        sizing::headroom(self.budget(), block, self.sum(Sum::InBlocks), self.sum(Sum::Entries))
            .max(sizing::free_batch(self.budget(), true))
    }

    /// What a tenant with this `minimum` is owed, if accounts may use `usable` bytes in all. Where the
    /// minimums leave no room for the pool's own overhead, each gives up the same share.
    pub fn owed(&self, minimum: usize, usable: usize) -> usize {
        let available = usable.saturating_sub(self.headroom() + self.sum(Sum::Bookkeeping));
        let share = available as f64 / self.minimums().max(1) as f64;
        if share < 1.0 { (minimum as f64 * share) as usize } else { minimum }
    }
}
