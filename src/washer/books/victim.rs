//! The choice of the next block to wash.

use std::cell::Cell;
use std::ops::Bound::{Excluded, Unbounded};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::blocks::BlockBook;
use super::queues::ShelfBook;
use super::{Books, Level, TenantBook};
use crate::arena::{BLOCK_SIZE, BlockId, Deed, Hazards};
use crate::os::page_size;
use crate::policy::{self, HOT_BLOCK, Mix, Patience, Queue, Wash};
use crate::washer::notes::{ALL_DEAD, BlockNotes};
use crate::washer::shelf::{Shelf, ShelfId, TenantId};

/// Up to this many tenants are all compared for each victim.
const FEW_TENANTS: usize = 16;
/// Of more, this many take their turn against the tenant that asks and the last one chosen.
const TENANTS_IN_TURN: usize = 2;
/// Blocks of a queue that a search looks through, for one that is cold or small enough.
const BLOCKS_COMPARED: usize = 256;

/// A block that is out of its queue until it is checked in again.
pub struct Victim {
    pub deed: Deed<BlockNotes>,
    pub shelf: Arc<Shelf>,
    pub queue: Queue,
    pub wash: Wash,
    /// Of its shelf.
    pub mix: Mix,
    pub serial: u64,
}

pub enum Choice {
    Wash(Victim),
    /// The block to wash is still open.
    Seal(Arc<Shelf>, BlockId),
    /// Other threads are washing enough, or writing the only entries that could go.
    Wait,
    /// Everything is pinned, or protected by a minimum.
    Nothing,
}

/// A shelf's next block to go.
#[derive(Clone, Copy)]
struct Candidate<'a> {
    book: &'a BlockBook,
    loss: f64,
    is_on_trial: bool,
}

impl Candidate<'_> {
    /// The lowest goes first.
    fn rank(&self, weight: f64) -> (bool, bool, f64, u64) {
        let is_scan = self.book.queue == Queue::Scan;
        (!is_scan, self.is_on_trial, self.loss * weight, self.book.serial)
    }
}

fn lowest<T, R: PartialOrd>(items: impl Iterator<Item = T>, rank: impl Fn(&T) -> R) -> Option<T> {
    items.reduce(|best, item| if rank(&item) < rank(&best) { item } else { best })
}

/// One look through the books.
struct Search<'a> {
    books: &'a Books,
    hazards: &'a Hazards,
    patience: Patience,
    /// A block was passed over because an insert was writing to it.
    met_writer: Cell<bool>,
    /// The most that the tenant being looked at can lose.
    spare: Cell<usize>,
    /// A tenant this far above its minimum can lose even a block that takes it below.
    unshielded_from: Cell<usize>,
}

impl<'a> Search<'a> {
    fn is_washable(&self, book: &BlockBook) -> bool {
        if self.books.index.arena().is_pinned(&book.block, self.hazards) {
            return false;
        }
        let is_written = book.lane.is_none() && !book.block.is_settled();
        self.met_writer.set(self.met_writer.get() | is_written);
        !is_written
    }

    /// The block with the most dead bytes at `level`, if it has at least `least` quarters of them.
    fn garbage(&self, level: Level, least: u8) -> Option<BlockId> {
        let books = self.books;
        let garbage = match level {
            Level::Pool => &books.garbage,
            Level::Tenant(tenant) => &books.tenants.get(&tenant)?.garbage,
            Level::Shelf(id) => &books.tenants.get(&id.tenant)?.garbage,
        };
        let blocks = garbage
            .iter()
            .rev()
            .take_while(|(grade, ..)| *grade >= least)
            .map(|&(.., block)| block);
        blocks.into_iter().find(|&block| {
            let book = books.block(block);
            (!matches!(level, Level::Shelf(id) if id != book.shelf)) && self.is_washable(book)
        })
    }

    fn washable(&self, shelf: &'a ShelfBook, queue: Queue) -> impl Iterator<Item = &'a BlockBook> {
        let blocks = shelf.queue(queue).blocks.values().map(|&block| self.books.block(block));
        let washable = blocks.filter(|book| self.is_washable(book)).take(BLOCKS_COMPARED);
        washable.filter(|book| book.charge <= self.spare.get())
    }

    fn next_block(&self, shelf: &'a ShelfBook) -> Option<&'a BlockBook> {
        let order = if shelf.is_turning_over() {
            [Queue::Protected, Queue::Probation]
        } else {
            shelf.balance.order(shelf.queue(Queue::Probation).capacity, shelf.capacity())
        };
        let is_young = |book: &BlockBook| book.block.notes().is_young.load(Relaxed);
        // An open block goes in its turn only if its writers have left it behind.
        let is_ripe = |book: &&BlockBook| book.lane.is_none() || !is_young(book);
        let in_turn = order.into_iter().find_map(|queue| self.washable(shelf, queue).find(is_ripe));
        let is_older = |scan: &BlockBook| in_turn.is_none_or(|other| scan.serial < other.serial);
        if let Some(scan) =
            self.washable(shelf, Queue::Scan).find(|scan| scan.lane.is_none() || is_older(scan))
        {
            return Some(scan);
        }
        if self.patience.is_thin() {
            let grown = |queue| self.washable(shelf, queue).filter(|book| !is_young(book));
            let kept = |book: &&BlockBook| {
                let pace = shelf.mix.pace(book.mix.priority().unwrap_or(1.0));
                (book.block.notes().warm_share() + f64::from(1.0 - pace)).max(HOT_BLOCK / 2.0)
            };
            return lowest(order.into_iter().flat_map(grown), kept)
                .or(in_turn)
                .or_else(|| self.any_block(shelf));
        }
        in_turn.or_else(|| self.any_block(shelf))
    }

    fn any_block(&self, shelf: &'a ShelfBook) -> Option<&'a BlockBook> {
        Queue::ALL.into_iter().find_map(|queue| self.washable(shelf, queue).next())
    }

    fn on_shelf(&self, shelf: &'a ShelfBook) -> Option<Candidate<'a>> {
        let (books, book) = (self.books, self.next_block(shelf)?);
        let density = book.entries as f64 / book.charge as f64;
        let warm_share = book.block.notes().warm_share();
        let loss = policy::loss(
            shelf.regret.at(books.clock),
            warm_share,
            density,
            book.queued,
            books.clock,
        );
        let equal_share =
            (books.budget / books.open_shelves.max(1)).min(books.outlook(book.shelf).limit);
        let is_on_trial = policy::is_on_trial(
            shelf.account.staying(),
            equal_share,
            shelf.evicted_bytes,
            books.clock.since(shelf.last_opened),
        );
        Some(Candidate { book, loss, is_on_trial })
    }

    /// Among a tenant's shelves, floors and priorities count too.
    fn in_tenant(&self, tenant: &'a TenantBook) -> Option<Candidate<'a>> {
        let candidates =
            tenant.shelves.values().filter_map(|shelf| Some((shelf, self.on_shelf(shelf)?)));
        let rank = |(shelf, candidate): &(&ShelfBook, Candidate)| {
            let breaks_floor = shelf.account.staying() - candidate.book.charge < shelf.bounds.floor;
            let priority = shelf.mix.priority().unwrap_or(1.0);
            let (is_kept, is_on_trial, loss, serial) = candidate.rank(priority);
            (breaks_floor, is_kept, is_on_trial, loss, priority.round(), serial)
        };
        lowest(candidates, rank).map(|(_, candidate)| candidate)
    }

    fn above_minimum(&self, tenant: &'a TenantBook) -> Option<Candidate<'a>> {
        let spare = tenant.account.staying().saturating_sub(tenant.quota.min());
        let any = self.spare.replace(if spare >= self.unshielded_from.get() {
            usize::MAX
        } else {
            spare
        });
        let candidate = (spare >= page_size()).then(|| self.in_tenant(tenant)).flatten();
        self.spare.set(any);
        candidate
    }

    /// Also returns the last tenant looked at.
    fn in_pool(&self, asking: Option<TenantId>) -> (Option<Candidate<'a>>, TenantId) {
        let (tenants, (mut end, last_victim)) = (&self.books.tenants, self.books.search);
        let in_turn = tenants.range((Excluded(end), Unbounded)).chain(tenants.range(..=end));
        let in_turn = in_turn
            .inspect(|&(&id, _)| end = id)
            .filter_map(|(_, tenant)| self.above_minimum(tenant));
        let best = if tenants.len() <= FEW_TENANTS {
            lowest(in_turn, |candidate| candidate.rank(1.0))
        } else {
            let likely = [asking, Some(last_victim)].into_iter().flatten();
            let likely = likely.filter_map(|id| self.above_minimum(tenants.get(&id)?));
            lowest(in_turn.take(TENANTS_IN_TURN).chain(likely), |candidate| candidate.rank(1.0))
        };
        (best, end)
    }
}

impl Books {
    /// A block with nothing alive in it.
    pub fn choose_dead(&mut self, hazards: &Hazards) -> Option<Victim> {
        let block = self.search(hazards, Patience::default()).garbage(Level::Pool, ALL_DEAD)?;
        Some(self.victim(block, Wash::Compact))
    }

    pub fn has_dead_blocks(&self) -> bool {
        self.garbage.last().is_some_and(|&(grade, ..)| grade == ALL_DEAD)
    }

    /// A block whose washing helps `level`, which lacks `deficit` bytes. Only a tenant's own
    /// traffic can take it below its minimum, and only as a last resort.
    pub fn choose(
        &mut self,
        (level, deficit): (Level, usize),
        (asking, is_own_traffic): (Option<ShelfId>, bool),
        patience: Patience,
        hazards: &Hazards,
    ) -> Choice {
        let Some((account, limit)) = self.standing(level) else { return Choice::Nothing };
        if account.washing >= deficit.max(policy::parallel_washing(limit)) {
            return Choice::Wait;
        }
        asking.inspect(|&id| self.watch_for_turnover(id));
        let own_traffic = asking.filter(|_| is_own_traffic).map(|id| id.tenant);
        let search = self.search(hazards, patience);
        // Compacting can be fruitless too, when there is no room to compact into.
        if let Some(block) = search.garbage(level, 1).filter(|_| !patience.is_spent()) {
            return Choice::Wash(self.victim(block, Wash::Compact));
        }
        let in_tenant = |id| self.tenants.get(&id).and_then(|tenant| search.in_tenant(tenant));
        let (candidate, end) = match level {
            Level::Shelf(id) => {
                (self.shelf(id).and_then(|shelf| search.on_shelf(shelf)), self.search.0)
            }
            Level::Tenant(id) => (in_tenant(id), self.search.0),
            Level::Pool => search.in_pool(own_traffic),
        };
        // What others are washing may be all that keeps a neighbour from being chosen.
        let last_resort = || {
            own_traffic.filter(|_| level == Level::Pool && account.washing == 0).and_then(in_tenant)
        };
        let straddling = || {
            let from = self
                .unshielded_from(own_traffic)
                .filter(|_| level == Level::Pool && account.washing == 0)?;
            search.unshielded_from.set(from);
            search.in_pool(own_traffic).0
        };
        let Some(Candidate { book, .. }) = candidate.or_else(straddling).or_else(last_resort)
        else {
            return if search.met_writer.get() || account.washing > 0 {
                Choice::Wait
            } else {
                Choice::Nothing
            };
        };
        let (block, id, is_open) = (book.block.id(), book.shelf, book.lane.is_some());
        let (queue, capacity) = (book.queue, book.block.capacity());
        let warm_share = book.block.notes().warm_share();
        self.search = (end, id.tenant);
        let is_idle = self.is_idle(block);
        let shelf = self.charged_shelf(id);
        let wash = match queue {
            _ if is_open => return Choice::Seal(Arc::clone(&shelf.shelf), block),
            _ if patience.is_spent() => Wash::Force,
            Queue::Protected if shelf.in_turnover && is_idle => Wash::Turnover,
            _ if warm_share >= HOT_BLOCK => Wash::Age,
            _ => Wash::Sift,
        };
        if wash == Wash::Turnover {
            shelf.pay_for_turnover(capacity);
        }
        self.fit_ghosts(id, queue != Queue::Scan);
        let victim = self.victim(block, wash);
        self.watch_for_turnover(id);
        Choice::Wash(victim)
    }

    /// A block can straddle its tenant's minimum. It goes all the same if the budget is exceeded,
    /// or if it is one large entry that keeps `asking` from its own minimum.
    fn unshielded_from(&self, asking: Option<TenantId>) -> Option<usize> {
        if self.used() - self.pool.retired > self.budget {
            return Some(1);
        }
        let asking = self.tenants.get(&asking?)?;
        (asking.account.bytes < asking.quota.min()).then_some(2 * BLOCK_SIZE)
    }

    fn search<'a>(&'a self, hazards: &'a Hazards, patience: Patience) -> Search<'a> {
        Search {
            books: self,
            hazards,
            patience,
            met_writer: false.into(),
            spare: usize::MAX.into(),
            unshielded_from: usize::MAX.into(),
        }
    }

    fn victim(&mut self, block: BlockId, wash: Wash) -> Victim {
        let BlockBook { shelf, queue, serial, .. } = *self.block(block);
        let deed = self.check_out(block);
        let shelf = self.charged_shelf(shelf);
        Victim { deed, shelf: Arc::clone(&shelf.shelf), queue, wash, mix: shelf.mix, serial }
    }
}
