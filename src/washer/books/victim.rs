//! Gathering the facts that the policy chooses the next block to wash by.

use std::sync::Arc;

use super::blocks::State;
use super::partitions::PartitionBook;
use super::sample::{Sample, Sampled, Shortlist};
use super::{Books, Level, Request, TenantBook};
use crate::arena::{BlockId, BlockOwner, Hazards};
use crate::policy::{self, Access, Candidate, Effort, Holding, Pinning, Ranking, Resort, Sight};
use crate::store::{BlockMeta, Partition, PartitionId, TenantId};

/// What a wash does with the entries that are still alive.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Plan {
    /// Leaves them where they are.
    Purge,
    /// Rescues them all.
    Compact,
    /// Rescues those that are worth at least `cut`.
    Evict { cut: f32 },
}

/// A block that is out of the books' hands until it is checked in again.
pub struct Victim {
    pub owner: BlockOwner<BlockMeta>,
    pub partition: Arc<Partition>,
    pub plan: Plan,
    pub is_pinned: bool,
    pub usual_size: f32,
    /// What deadlines are compared with.
    pub now: u64,
}

pub enum Choice {
    Wash(Victim),
    /// The block to wash is still open.
    Seal(Arc<Partition>, BlockId),
    /// The washes under way need the room that this one would rescue into.
    Wait,
    /// Blocks have to be ranked first, and the result given to [`Books::end_ranking`].
    Ranking(Box<Sample>, (Level, Resort)),
}

/// Who is short of room, and what that lets it take.
#[derive(Clone, Copy)]
struct Need {
    level: Level,
    /// The tenant that the room is for, and whether one of its writers is waiting for it.
    asking: Option<(TenantId, bool)>,
    resort: Resort,
    usual_size: f32,
}

impl Books {
    /// A block whose washing helps `level`, which lacks `deficit` bytes, or else why there is none.
    pub fn choose(
        &mut self,
        (level, deficit): (Level, usize),
        asking: Option<PartitionId>,
        effort: &Effort,
        hazards: &Hazards,
    ) -> Result<Choice, Sight> {
        let (account, limit) = self.standing(level).ok_or(Sight::Nothing)?;
        let (freeing, unfreed) =
            if level == Level::Pool { (self.limbo.freeing, self.limbo.waiting) } else { (0, 0) };
        let unfreed = unfreed + self.graves.waiting_at(level);
        let leaving = account.washing + freeing;
        if leaving >= deficit.max(policy::parallel_washing(limit)) {
            return Err(Sight::Busy);
        }
        if self.notices.coming(level) >= deficit {
            return Err(Sight::Notifying);
        }
        let (coming, stuck) = self.awaited(level);
        // No wait for room that is on its way can end a deep cut.
        let is_over_budget = level == Level::Pool && self.stays_over_budget();
        let awaited = if is_over_budget { 0 } else { coming };
        let pinning = effort.pinning(deficit, limit, account.retired, awaited);
        let blocked = if leaving > 0 { Sight::Busy } else { Sight::Pinned { stuck } };
        let pins = (hazards, pinning == Pinning::Unlink);
        let writer = asking.filter(|_| effort.is_writer()).map(|id| id.tenant);
        if effort.may_compact()
            && let Some(choice) =
                self.choose_dead(level, policy::Grade::WORTH_COMPACTING, pins, writer)
        {
            return Ok(choice);
        }
        let asking = asking.map(|id| (id.tenant, effort.is_writer()));
        let mut need =
            Need { level, asking, resort: Resort::Surplus, usual_size: account.usual_size() };
        for resort in Resort::ALL {
            if resort.waits_for_room(is_over_budget) && leaving + unfreed + coming > 0 {
                return Err(blocked);
            }
            need.resort = resort;
            let (wanted, is_surveyed) =
                (deficit as f32 / account.bytes.max(1) as f32, self.rankings.contains(&level));
            let list = self.shortlists.remove(&(level, resort));
            let is_all_pinned = list.as_ref().is_some_and(|it| it.blocks.is_empty());
            if let Some((block, mut list)) = list.and_then(|it| self.next_on(it, need, hazards)) {
                let choice = self.evict(block, list.line, need, effort, hazards);
                list.blocks.extend((!matches!(choice, Choice::Wash(_))).then_some(block));
                self.shortlists
                    .extend((!list.blocks.is_empty()).then_some(((level, resort), list)));
                return Ok(choice);
            }
            if is_all_pinned && pinning == Pinning::Await {
                return Err(blocked);
            }
            if is_surveyed {
                return Err(Sight::Busy);
            }
            if !is_all_pinned && let Some(ranking) = self.begin_ranking(need, wanted, pinning) {
                return Ok(ranking);
            }
            if self.is_being_written(need, hazards) {
                return Err(Sight::Busy);
            }
        }
        Err(Sight::Nothing)
    }

    fn begin_ranking(&mut self, need: Need, wanted: f32, pinning: Pinning) -> Option<Choice> {
        let sample = Box::new(self.sample(need, wanted, pinning)?);
        self.rankings.push(need.level);
        Some(Choice::Ranking(sample, (need.level, need.resort)))
    }

    /// The caller then chooses again, in the same turn of the lock.
    pub fn end_ranking(&mut self, of: (Level, Resort), shortlist: Shortlist) {
        self.rankings.retain(|&level| level != of.0);
        if self.standing(of.0).is_some() {
            self.shortlists.insert(of, shortlist);
        }
    }

    fn next_on(
        &mut self,
        mut list: Shortlist,
        need: Need,
        hazards: &Hazards,
    ) -> Option<(Candidate<BlockId>, Shortlist)> {
        let (ticks, line) = (self.ticks_of(need.level), list.line);
        let is_new = list
            .ticks
            .replace(ticks)
            .map_or(Some(true), |then| (then == ticks).then_some(false))?;
        while let Some(listed) = list.blocks.pop() {
            let Some(book) = self.find_block(listed.block).filter(|it| it.serial == listed.serial)
            else {
                continue;
            };
            let tenant = &self.tenants[&book.partition.tenant];
            let partition = &tenant.partitions[&book.partition.number];
            if partition.most_freed_by(book) > self.most(need, tenant, partition)
                || !book.is_washable()
            {
                continue;
            }
            let look_again = || {
                let block = Candidate {
                    profile: partition.partition.profile(&book.block, need.usual_size, &mut None),
                    ..listed
                };
                (block.is_still_as_cold_as(&listed, line) && !self.is_pinned(listed.block, hazards))
                    .then_some(block)
            };
            if let Some(block) = if is_new { Some(listed) } else { look_again() } {
                return Some((block, list));
            }
        }
        None
    }

    fn evict(
        &mut self,
        it: Candidate<BlockId>,
        line: f32,
        need: Need,
        effort: &Effort,
        hazards: &Hazards,
    ) -> Choice {
        let (is_pinned, partition) =
            (self.is_pinned(it.block, hazards), self.block(it.block).partition);
        let cut = it.profile.cut(line / it.scale, effort.least_yield(is_pinned));
        self.fit_ghosts(partition, it.profile.has_any_worth());
        self.take(
            it.block,
            (Plan::Evict { cut }, it.profile.share_from(cut)),
            is_pinned,
            need.usual_size,
        )
    }

    /// Checks a block out for a plan that will rescue about the share `kept` of it, if it can.
    pub(super) fn take(
        &mut self,
        block: BlockId,
        (plan, kept): (Plan, f32),
        is_pinned: bool,
        usual_size: f32,
    ) -> Choice {
        let partition = Arc::clone(&self.charged_partition(self.block(block).partition).partition);
        let rescuing = (self.block(block).charge as f32 * kept) as usize;
        let access = Access::Rescue { capacity: rescuing, is_pinned: false };
        let request = Request { access, ..Request::new(Some(partition.id), 0) };
        let is_taken = |(level, room)| {
            let others = self.standing(level).map_or(0, |(account, _)| account.rescuing);
            others > 0 && room < (others + rescuing) as i64
        };
        match self.block(block).state {
            State::Open { .. } => Choice::Seal(partition, block),
            _ if rescuing > 0 && self.room(&request).any(is_taken) => Choice::Wait,
            _ => Choice::Wash(Victim {
                owner: self.check_out(block, rescuing),
                partition,
                plan,
                is_pinned,
                usual_size,
                now: self.washing_time,
            }),
        }
    }

    /// The partitions that `need` may take from, each with the largest block that it can give up.
    fn givers(&self, need: Need) -> impl Iterator<Item = (&PartitionBook, usize)> {
        let own = need.level.partition().map(|id| id.tenant);
        let tenants =
            self.tenants.range(own.unwrap_or_default()..=own.unwrap_or(TenantId(u64::MAX)));
        let partitions = tenants
            .flat_map(|(_, it)| it.partitions.values().map(move |partition| (it, partition)));
        let givers = partitions
            .map(move |(tenant, partition)| (partition, self.most(need, tenant, partition)));
        givers.filter(move |&(partition, most)| most > 0 && need.level.contains(partition.id))
    }

    fn most(&self, need: Need, tenant: &TenantBook, partition: &PartitionBook) -> usize {
        let in_pool = need.level == Level::Pool;
        let writer = need.asking.filter(|&(_, is_writer)| is_writer && in_pool).map(|(id, _)| id);
        let is_a_neighbours =
            in_pool && need.asking.is_some_and(|(id, _)| id != partition.id.tenant);
        let (minimum, floor) = (tenant.quota.min(), partition.bounds.floor);
        let is_last = need.resort.breaks_a_minimum() && in_pool;
        // Washing more of it would free nothing, while its listeners are late.
        if need.asking != Some((partition.id.tenant, true))
            && self.notices.is_late(partition.id.tenant)
        {
            return 0;
        }
        need.resort.most(Holding {
            above_minimum: if in_pool {
                tenant.account.staying().saturating_sub(minimum)
            } else {
                usize::MAX
            },
            above_floor: partition.account.staying().saturating_sub(floor),
            floor_holds: floor > 0
                && need.level != Level::Partition(partition.id)
                && (!is_a_neighbours || tenant.floors() <= minimum),
            is_the_writers: writer == Some(partition.id.tenant),
            writer_is_below_minimum: is_last
                && writer
                    .and_then(|id| self.tenants.get(&id))
                    .is_some_and(|it| it.account.bytes < it.quota.min()),
            pool_is_over_budget: is_last && self.stays_over_budget(),
        })
    }

    /// Whether the pool exceeds its budget by more than all the room that is on its way.
    fn stays_over_budget(&self) -> bool {
        self.pool.staying() + self.unassigned() > self.budget + self.limbo.bytes
    }

    /// The blocks that `need` may take, or an even sample of them. `None` if there are none.
    fn sample(&mut self, need: Need, wanted: f32, pinning: Pinning) -> Option<Sample> {
        let (start, givers) = (self.next_serial(), self.givers(need).collect::<Vec<_>>());
        let all: usize = givers.iter().map(|(partition, _)| partition.blocks.len()).sum();
        let size = Ranking::<BlockId>::size(givers.len()).min(all);
        let (mut sample, mut owed) =
            (Vec::with_capacity(size), policy::scramble(start) as usize % all.max(1));
        let eligible = |&(partition, most): &(&'_ PartitionBook, usize), block: BlockId| {
            partition.most_freed_by(self.block(block)) <= most && self.block(block).is_washable()
        };
        for giver @ (partition, _) in &givers {
            owed += partition.blocks.len() * size;
            let count = owed / all.max(1);
            owed -= count * all;
            let blocks = partition.blocks_from(start).take(count * size);
            sample.extend(blocks.filter(|&it| eligible(giver, it)).take(count));
        }
        if sample.is_empty() && size < all {
            let first = |giver: &(&PartitionBook, usize)| {
                giver.0.blocks_from(start).find(|&it| eligible(giver, it))
            };
            sample.extend(givers.iter().filter_map(first).take(size));
        }
        let (mut blocks, mut partitions) = (Vec::with_capacity(sample.len()), Vec::new());
        let mut last = None;
        for block in sample {
            let id = self.block(block).partition;
            if matches!(self.block(block).state, State::Open { .. }) {
                self.count_stored(block);
            }
            if last.is_none_or(|(last, _)| last != id) {
                let tenant = &self.tenants[&id.tenant];
                let partition = &tenant.partitions[&id.number];
                partitions.push((Arc::clone(&partition.partition), tenant.blocks));
                last = Some((id, partition.turnovers));
            }
            let (book, now) = (self.block(block), self.turnovers + last.map_or(0.0, |it| it.1));
            blocks.push(Sampled {
                block: Arc::clone(&book.block),
                partition: partitions.len() - 1,
                bytes: book.charged_size(),
                age: (now - book.last_stored) as f32,
                serial: book.serial,
            });
        }
        let (is_of_pool, usual_size) = (need.level == Level::Pool, need.usual_size);
        (!blocks.is_empty()).then_some(Sample {
            blocks,
            partitions,
            population: all,
            is_of_pool,
            usual_size,
            wanted,
            pinning,
        })
    }

    /// Whether a block was passed over only because an insert was writing to it.
    fn is_being_written(&self, need: Need, hazards: &Hazards) -> bool {
        let blocks = self.givers(need).flat_map(|(partition, _)| partition.blocks_from(0));
        blocks.into_iter().any(|block| {
            let book = self.block(block);
            matches!(book.state, State::Sealed(_))
                && !book.is_washable()
                && !self.is_pinned(block, hazards)
        })
    }

    fn ticks_of(&self, level: Level) -> u64 {
        let partition = level.partition().and_then(|id| self.partition(id));
        partition.map_or(self.clock.ticks(), |it| it.partition.clock.ticks()) as u64
    }
}
