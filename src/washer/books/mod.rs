//! The books: who is charged for what, and what state each block is in.
//!
//! One lock covers them. It is taken a few times in a block's life, not for each entry. A thread
//! that also holds a lane's lock took that one first.

mod blocks;
mod dead;
mod graves;
mod partitions;
mod report;
mod retired;
mod sample;
mod tenants;
mod updates;
mod validate;
mod victim;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::thread::Thread;
use std::time::Duration;

pub use report::{PoolReport, TenantReport, Work};
pub use victim::{Choice, Plan, Victim};

use self::blocks::BlockBook;
use self::graves::Graves;
use self::partitions::PartitionBook;
use self::retired::{Limbo, Notices};
use self::sample::Shortlist;
use self::updates::Timetable;
use super::background::Shift;
use super::lock::Errand;
use crate::Error;
use crate::arena::{BlockId, Retired};
use crate::index::{self, Index};
use crate::os::{Pages, Reserve, huge_page_size, page_size};
use crate::policy::{self, Access, Grade, PriorityNormaliser, Quota, Resort};
use crate::store::{BlockMeta, Generations, LogicalClock, PartitionId, Pins, TenantId, UniqueId};
use crate::sync::{MAX_BLOCKS, Mutex};

/// In a budget of fewer huge pages, one that the index uses only in part would weigh too much.
const HUGE_TABLES_FROM: usize = 64;

/// What a partition, a tenant or the pool is charged. Each includes those below it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
struct Account {
    bytes: usize,
    /// The part of `bytes` that is blocks.
    in_blocks: usize,
    /// How many shared blocks it has of each size.
    block_sizes: [u32; policy::BLOCK_SIZES],
    /// Entries in its blocks, dead or alive, and those that its open blocks have paid for.
    entries: usize,
    /// The part of `bytes` that is blocks being washed.
    washing: usize,
    /// What those washes are expected to rescue.
    rescuing: usize,
    /// The part of `bytes` that is blocks retired but not yet freed.
    retired: usize,
    /// The part of `bytes` that is the weight of objects, and the part of that which is unlinked.
    weight: usize,
    dying: usize,
}

impl Account {
    fn staying(&self) -> usize {
        // An object that is removed during a wash is counted twice.
        (self.bytes - self.retired).saturating_sub(self.washing + self.dying)
    }

    /// Its blocks, and the objects that they stand for.
    fn contents(&self) -> usize {
        self.in_blocks + self.weight
    }

    fn usual_size(&self) -> f32 {
        self.contents() as f32 / self.entries.max(1) as f32
    }
}

/// Orders blocks by dead bytes, and equally dead ones by age. The last goes first.
type Garbage = BTreeSet<(Grade, std::cmp::Reverse<u64>, BlockId)>;

struct TenantBook {
    quota: Quota,
    account: Account,
    /// Bytes charged for each [`Purpose`].
    charges: [usize; 4],
    partitions: BTreeMap<u64, PartitionBook>,
    garbage: Garbage,
    pins: Arc<Pins>,
    normaliser: Arc<Mutex<PriorityNormaliser>>,
    /// The blocks on its partitions.
    blocks: usize,
}

/// What bytes outside blocks are charged for.
#[derive(Clone, Copy, Debug)]
pub enum Purpose {
    Bookkeeping,
    Engine,
    /// Room that a request has gathered but not yet used.
    Escrow,
    /// The weight of objects, and what open blocks have paid for of that in advance.
    Objects,
}

/// The limit that stands in a request's way.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Level {
    Partition(PartitionId),
    Tenant(TenantId),
    Pool,
}

impl Level {
    /// A partition whose requests are under this limit. `None` for the pool.
    pub fn partition(self) -> Option<PartitionId> {
        match self {
            Self::Partition(id) => Some(id),
            Self::Tenant(tenant) => Some(PartitionId { tenant, number: 0 }),
            Self::Pool => None,
        }
    }

    /// Whether any of a tenant's memory can be under this limit.
    fn meets(self, tenant: TenantId) -> bool {
        self.partition().is_none_or(|id| id.tenant == tenant)
    }

    fn contains(self, partition: PartitionId) -> bool {
        [Self::Pool, Self::Tenant(partition.tenant), Self::Partition(partition)].contains(&self)
    }
}

/// A request for room, over the attempts and washes that it takes.
#[derive(Clone, Copy, Debug)]
pub struct Request {
    /// `None` asks for room in the pool alone.
    pub partition: Option<PartitionId>,
    /// What the last attempt needed.
    pub bytes: usize,
    pub access: Access,
    /// Whether to hold on to the room freed so far, so that others cannot starve this request.
    pub gathers: bool,
    pub escrow: usize,
    /// What a writer's own washes have freed for it.
    pub freed: usize,
}

impl Request {
    pub fn new(partition: Option<PartitionId>, bytes: usize) -> Self {
        Self { partition, bytes, access: Access::None, gathers: false, escrow: 0, freed: 0 }
    }
}

/// Why an attempt got no room.
pub enum Refusal {
    /// Washing may help.
    Short,
    Failed(Error),
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

pub struct Books {
    index: Arc<Index<BlockMeta>>,
    generations: Arc<Generations>,
    pub budget: usize,
    /// The budget that the user set. The one in force may be lower, once the container steers it.
    ceiling: usize,
    pub is_steered: bool,
    pool: Account,
    minimums: usize,
    charged_beyond_minimums: usize,
    escrow: usize,
    ghost_bytes: Arc<AtomicUsize>,
    sampler_bytes: Arc<AtomicUsize>,
    /// Of the lists of listener calls that are owed.
    pub parcel_bytes: Arc<AtomicUsize>,
    /// Includes removed tenants until they are charged nothing.
    tenants: BTreeMap<TenantId, TenantBook>,
    open_tenants: usize,
    open_partitions: usize,
    unreserved: Arc<AtomicUsize>,
    /// By block id.
    blocks: Vec<Option<BlockBook>>,
    block_count: usize,
    garbage: Garbage,
    /// Blocks by the time at which they have expired entries.
    expiring: BTreeSet<(u64, BlockId)>,
    /// The last reading of the pool's clock, which washes go by.
    pub washing_time: u64,
    /// Sealed blocks by the generations and groups whose drop would show in them.
    owners: BTreeSet<(UniqueId, BlockId)>,
    /// Those that were pinned at the last look.
    retired: Vec<Retired<BlockMeta>>,
    pub limbo: Limbo,
    pub graves: Graves,
    reserve: Arc<Reserve>,
    /// How much memory of freed blocks may stay resident. It counts as free room.
    most_spare_bytes: usize,
    page: usize,
    huge_page: usize,
    /// Numbers tenants, partitions, blocks and rankings.
    serial: u64,
    clock: Arc<LogicalClock>,
    /// What has been stored so far.
    turnovers: f64,
    timetable: Timetable,
    shortlists: BTreeMap<(Level, Resort), Shortlist>,
    /// Where a thread is making one.
    rankings: Vec<Level>,
    pub work: Work,
    pub notices: Notices,
    /// Partitions that the background washer should get room ready for, and how much.
    pub wanted: BTreeMap<PartitionId, usize>,
    /// Those that have yet to meet a lowered limit, and what their rescues may fill meanwhile.
    overdue: BTreeMap<Level, usize>,
    pub index_wants_resize: bool,
    pub shift: Shift,
    pub thread: Option<Thread>,
    /// Threads that wait for progress, and whether there has been any in this turn of the lock.
    pub waiting: usize,
    pub has_progressed: bool,
    pub errands: Vec<Errand>,
    pub turns: u64,
    pub time_under_lock: Duration,
    /// Washes under way, and those among them that wait for room to rescue into.
    pub washes: usize,
    pub stalled_washes: usize,
}

impl Books {
    pub fn new(
        budget: usize,
        index: Arc<Index<BlockMeta>>,
        generations: Arc<Generations>,
        reserve: Arc<Reserve>,
    ) -> Self {
        Self {
            index,
            generations,
            budget,
            ceiling: budget,
            is_steered: false,
            pool: Account::default(),
            minimums: 0,
            charged_beyond_minimums: 0,
            escrow: 0,
            ghost_bytes: Arc::default(),
            sampler_bytes: Arc::default(),
            parcel_bytes: Arc::default(),
            tenants: BTreeMap::new(),
            open_tenants: 0,
            open_partitions: 0,
            unreserved: Arc::default(),
            blocks: Vec::new(),
            block_count: 0,
            garbage: Garbage::new(),
            expiring: BTreeSet::new(),
            washing_time: 0,
            owners: BTreeSet::new(),
            retired: Vec::new(),
            limbo: Limbo::default(),
            graves: Graves::default(),
            reserve,
            most_spare_bytes: 0,
            page: page_size(),
            huge_page: huge_page_size(),
            serial: 0,
            clock: Arc::default(),
            turnovers: 0.0,
            timetable: Timetable::default(),
            shortlists: BTreeMap::new(),
            rankings: Vec::new(),
            work: Work::default(),
            notices: Notices::default(),
            wanted: BTreeMap::new(),
            overdue: BTreeMap::new(),
            index_wants_resize: false,
            shift: Shift::default(),
            thread: None,
            waiting: 0,
            has_progressed: false,
            errands: Vec::new(),
            turns: 0,
            time_under_lock: Duration::ZERO,
            washes: 0,
            stalled_washes: 0,
        }
    }

    fn next_serial(&mut self) -> u64 {
        self.serial += 1;
        self.serial
    }

    fn partition(&self, id: PartitionId) -> Option<&PartitionBook> {
        self.tenants.get(&id.tenant)?.partitions.get(&id.number)
    }

    /// A partition's book is kept for as long as anything is charged to it.
    fn charged_partition(&mut self, id: PartitionId) -> &mut PartitionBook {
        let tenant = self.tenants.get_mut(&id.tenant);
        tenant
            .and_then(|tenant| tenant.partitions.get_mut(&id.number))
            .expect("a partition with charges")
    }

    /// Changes the accounts of a partition, its tenant and the pool alike.
    fn post(&mut self, id: PartitionId, change: impl Fn(&mut Account)) {
        let entries = self.pool.entries;
        change(&mut self.pool);
        change(&mut self.charged_partition(id).account);
        self.tenants.entry(id.tenant).and_modify(|tenant| change(&mut tenant.account));
        if self.pool.entries != entries {
            self.tell_index();
        }
    }

    pub fn tell_index(&mut self) {
        self.index.offer(
            self.budget.saturating_sub(self.pool.bytes + policy::most_spare_bytes(self.budget)),
        );
        self.index_wants_resize = self.index.expect(self.pool.entries, self.table_pages());
    }

    pub fn index_is_oversized(&self) -> bool {
        self.index_wants_resize
            && self.index.bytes() > self.pool.entries * policy::ENTRY_SHARE + self.budget / 256
    }

    fn table_pages(&self) -> Pages {
        if self.budget / self.huge_page >= HUGE_TABLES_FROM { Pages::Huge } else { Pages::Small }
    }

    /// What the pool uses beyond its tenants' accounts. Entries pay for the index and the ghosts
    /// in advance, so those count here only while they are larger than that.
    fn unassigned(&self) -> usize {
        let prepaid = self.pool.entries * policy::ENTRY_SHARE;
        (self.index.bytes() + self.ghost_bytes.load(Relaxed)).saturating_sub(prepaid)
            + self.limbo.bytes
            + self.parcel_bytes.load(Relaxed)
            + self.sampler_bytes.load(Relaxed)
            + self.generations.groups.unpaid_bytes()
            // These pages outlast a cut of the budget, and must not take all that is left of it.
            + self.generations.counters.bytes().min(self.budget / 4)
    }

    fn used(&self) -> usize {
        self.pool.bytes + self.unassigned()
    }

    fn levels(partition: Option<PartitionId>) -> impl Iterator<Item = Level> {
        let own = partition.map(|id| [Level::Partition(id), Level::Tenant(id.tenant)]);
        own.into_iter().flatten().chain([Level::Pool])
    }

    /// A level's account and limit. `None` for one that is gone.
    fn standing(&self, level: Level) -> Option<(Account, usize)> {
        let tenant =
            |id| self.tenants.get(&id).map(|book| (book, book.quota.max().min(self.budget)));
        match level {
            Level::Pool => Some((Account { bytes: self.used(), ..self.pool }, self.budget)),
            Level::Tenant(id) => tenant(id).map(|(book, limit)| (book.account, limit)),
            Level::Partition(id) => {
                let (book, limit) = tenant(id.tenant)?;
                book.partitions.get(&id.number).map(|book| (book.account, book.bounds.limit(limit)))
            }
        }
    }

    fn headroom(&self, account: &Account, limit: usize) -> usize {
        let largest = account.block_sizes.iter().rposition(|&count| count > 0).unwrap_or(0);
        let blocks = [policy::MIN_BLOCK.max(self.page), policy::MIN_BLOCK << largest];
        policy::headroom(limit, blocks, account.in_blocks, account.entries)
    }

    /// The room under each level's limit, which is negative where that is exceeded.
    fn room(&self, request: &Request) -> impl Iterator<Item = (Level, i64)> {
        let levels = Self::levels(request.partition)
            .filter_map(|level| Some((level, self.standing(level)?)));
        let (access, is_rescue) = (request.access, matches!(request.access, Access::Rescue { .. }));
        levels.filter_map(move |(level, (account, limit))| {
            let outer = match level {
                Level::Partition(id) => self.standing(Level::Tenant(id.tenant))?.1,
                Level::Tenant(_) => self.budget,
                Level::Pool => usize::MAX,
            };
            // Blocks and entries have limits too, which only odd pools of many gigabytes reach.
            let crowded = level == Level::Pool
                && access == Access::None
                && (self.block_count + 4096 > MAX_BLOCKS || account.entries > index::MAX_ENTRIES);
            let bound =
                self.overdue.get(&level).filter(|_| is_rescue).map_or(limit, |&it| it.max(limit));
            let room = bound as i64
                - (account.bytes + access.leaves(self.headroom(&account, limit))) as i64;
            // A limit that is no tighter than the next one up is left to that one.
            (limit < outer).then_some((level, if crowded { room.min(-1) } else { room }))
        })
    }

    /// The innermost level that lacks room for `request`, and by how much.
    pub fn shortage(&self, request: &Request) -> Option<(Level, usize)> {
        let lacking = request.bytes.saturating_sub(request.escrow) as i64;
        let has_paid = policy::has_paid_its_way(request.bytes, request.freed);
        let is_excused = |level| has_paid && self.overdue.contains_key(&level);
        let mut short =
            self.room(request).filter(|&(level, room)| room < lacking && !is_excused(level));
        short.next().map(|(level, room)| (level, (lacking - room) as usize))
    }

    fn free_room(&self, request: &Request) -> usize {
        self.room(request).map(|(_, room)| room.max(0) as usize).min().unwrap_or(0)
    }

    /// Checks that the caller may now charge `bytes` to the partition.
    fn grant(
        &mut self,
        id: PartitionId,
        bytes: usize,
        request: &mut Request,
    ) -> Result<(), Refusal> {
        self.release_escrow(request);
        self.settle_groups(id, 0);
        request.bytes = bytes;
        if self.partition(id).is_none_or(|partition| partition.is_closed) {
            return Err(Error::Removed.into());
        }
        if self.shortage(request).is_none() {
            self.has_progressed = true;
            if policy::has_paid_its_way(bytes, request.freed) {
                self.raise_overdue_bounds(id, bytes);
            }
            return Ok(());
        }
        self.check_possible(id, bytes)?;
        request.gathers |= request.access.gathers(bytes);
        if request.gathers {
            request.escrow = self.free_room(request).min(bytes);
            self.escrow += request.escrow;
            self.add_charge(id, Purpose::Escrow, request.escrow);
        }
        Err(Refusal::Short)
    }

    pub fn release_escrow(&mut self, request: &mut Request) {
        if let Some(id) = request.partition {
            let escrow = std::mem::take(&mut request.escrow);
            self.escrow -= escrow;
            self.refund(id, Purpose::Escrow, escrow);
        }
    }

    /// Refuses a request that no amount of washing would satisfy, before it has evicted anything.
    fn check_possible(&self, id: PartitionId, size: usize) -> Result<(), Error> {
        let limit = self.standing(Level::Partition(id)).map_or(0, |(_, limit)| limit);
        if size > limit {
            return Err(Error::TooLarge { size, limit });
        }
        let fixed = |(id, tenant): (TenantId, &TenantBook)| {
            // What waits for a listener is pinned, but not for long.
            let posted = self.notices.posted.get(&id).map_or(0, |it| it.0);
            let pinned = tenant.pins.bytes.load(Relaxed).saturating_sub(posted);
            tenant.charges[Purpose::Bookkeeping as usize]
                + tenant.charges[Purpose::Engine as usize]
                + pinned
        };
        let own = &self.tenants[&id.tenant];
        let mut most = own.quota.max().min(self.budget).saturating_sub(fixed((id.tenant, own)));
        // Looking at every tenant is worth it only if much would be washed in vain.
        if size > policy::free_batch(self.budget, true).max(policy::MAX_PACKED) {
            let others = self.tenants.iter().filter(|&(&tenant, _)| tenant != id.tenant);
            let kept = others.map(|(&id, other)| {
                other.account.bytes.min(other.quota.min()).max(fixed((id, other)))
            });
            most =
                most.min(self.budget.saturating_sub(fixed((id.tenant, own)) + kept.sum::<usize>()));
        }
        if size > most { Err(Error::NoRoom { size }) } else { Ok(()) }
    }

    pub fn charge(
        &mut self,
        id: PartitionId,
        purpose: Purpose,
        bytes: usize,
        request: &mut Request,
    ) -> Result<(), Refusal> {
        if matches!(purpose, Purpose::Engine) {
            self.check_commitment(id, bytes)?;
        }
        self.grant(id, bytes.min(policy::MAX_BUDGET + 1), request)?;
        self.add_charge(id, purpose, bytes);
        self.share_free_room();
        Ok(())
    }

    /// A charge cannot be washed, so it must not borrow what another tenant's minimum covers.
    fn check_commitment(&self, id: PartitionId, size: usize) -> Result<(), Error> {
        let Some(tenant) = self.tenants.get(&id.tenant) else { return Ok(()) };
        let within_minimum =
            tenant.quota.min().saturating_sub(tenant.charges[Purpose::Engine as usize]);
        let uncommitted = self.budget.saturating_sub(self.minimums + self.charged_beyond_minimums);
        if size > within_minimum + uncommitted {
            self.check_possible(id, size)?;
            return Err(Error::NoRoom { size });
        }
        Ok(())
    }

    /// Changes a tenant's quota or charges, and the sums that depend on them.
    fn amend(&mut self, id: TenantId, change: impl FnOnce(&mut TenantBook)) {
        let Some(tenant) = self.tenants.get_mut(&id) else { return };
        let beyond = |tenant: &TenantBook| {
            tenant.charges[Purpose::Engine as usize].saturating_sub(tenant.quota.min())
        };
        self.minimums -= tenant.quota.min();
        self.charged_beyond_minimums -= beyond(tenant);
        change(tenant);
        self.minimums += tenant.quota.min();
        self.charged_beyond_minimums += beyond(tenant);
    }

    fn add_charge(&mut self, id: PartitionId, purpose: Purpose, bytes: usize) {
        let weight = if matches!(purpose, Purpose::Objects) { bytes } else { 0 };
        self.post(id, |it| (it.bytes, it.weight) = (it.bytes + bytes, it.weight + weight));
        self.amend(id.tenant, |tenant| tenant.charges[purpose as usize] += bytes);
    }

    pub fn refund(&mut self, id: PartitionId, purpose: Purpose, bytes: usize) {
        if bytes > 0 {
            let weight = if matches!(purpose, Purpose::Objects) { bytes } else { 0 };
            self.post(id, |it| (it.bytes, it.weight) = (it.bytes - bytes, it.weight - weight));
            self.amend(id.tenant, |tenant| tenant.charges[purpose as usize] -= bytes);
            self.forget_if_empty(id);
        }
    }

    /// Whether pins have held up work that nothing else will prompt.
    pub fn has_unfinished_chores(&self) -> bool {
        self.has_dead_room()
            || !self.retired.is_empty()
            || !self.overdue.is_empty()
            || !self.limbo.is_empty()
            || !self.graves.is_empty()
            || !self.notices.posted.is_empty()
    }

    /// The room to get ready for a partition that has just been charged `charge` for a block.
    pub fn ready_room(&self, id: PartitionId, charge: usize) -> usize {
        policy::ready_room(self.outlook(id).limit, charge)
    }

    /// Whether some other thread is about to free room at `level`, or to give back room that it
    /// gathered there.
    pub fn others_are_busy(&self, level: Level) -> bool {
        let (account, _) = self.standing(level).unwrap_or_default();
        let gathered = match level.partition() {
            Some(id) => {
                self.tenants.get(&id.tenant).map_or(0, |it| it.charges[Purpose::Escrow as usize])
            }
            None => self.escrow + self.limbo.freeing + usize::from(self.index_is_oversized()),
        };
        account.washing + gathered > 0
    }

    /// Whether no thread is in the middle of anything.
    pub fn is_at_rest(&self) -> bool {
        self.pool.washing + self.escrow + self.limbo.freeing + self.notices.owed.len() == 0
    }
}
