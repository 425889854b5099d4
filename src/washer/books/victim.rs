//! Gathering the facts that the policy chooses the next block to wash by.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::blocks::{BlockBook, State};
use super::shelves::ShelfBook;
use super::{Books, Level, Request, TenantBook};
use crate::arena::{BlockId, Deed, Hazards};
use crate::policy::{
    self, Access, Effort, Holding, Octaves, Pinning, Profile, Prospect, Resort, Sight, Survey,
};
use crate::shelf::{BlockNotes, Shelf, ShelfId, TenantId};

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
    pub deed: Deed<BlockNotes>,
    pub shelf: Arc<Shelf>,
    pub plan: Plan,
    pub is_pinned: bool,
    pub usual_size: f32,
    /// What deadlines are compared with.
    pub now: u64,
}

pub enum Choice {
    Wash(Victim),
    /// The block to wash is still open.
    Seal(Arc<Shelf>, BlockId),
    /// The washes under way need the room that this one would rescue into.
    Wait,
}

/// The coldest blocks of a survey, the first to go last. It is good until the clock ticks.
pub(super) struct Shortlist {
    blocks: Vec<Prospect<BlockId>>,
    line: f32,
    ticks: u64,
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
        asking: Option<ShelfId>,
        effort: &Effort,
        hazards: &Hazards,
    ) -> Result<Choice, Sight> {
        let (account, limit) = self.standing(level).ok_or(Sight::Nothing)?;
        if account.washing >= deficit.max(policy::parallel_washing(limit)) {
            return Err(Sight::Busy);
        }
        let (coming, stuck) = self.awaited(level);
        let pinning = effort.pinning(deficit, limit, account.retired, coming);
        let blocked = if account.washing > 0 { Sight::Busy } else { Sight::Pinned { stuck } };
        let pins = (hazards, pinning == Pinning::Unlink);
        if effort.may_compact()
            && let Some(choice) = self.choose_dead(level, policy::Grade::WORTH_COMPACTING, pins)
        {
            return Ok(choice);
        }
        let asking = asking.map(|id| (id.tenant, effort.is_writer()));
        let mut need =
            Need { level, asking, resort: Resort::Surplus, usual_size: account.usual_size() };
        for resort in Resort::ALL {
            if resort.breaks_a_minimum() && account.washing + coming > 0 {
                return Err(blocked);
            }
            need.resort = resort;
            if let Some((block, line)) = self.next_on_shortlist(need, hazards) {
                return Ok(self.evict(block, line, need, effort, hazards));
            }
            let survey = self.survey(need, deficit as f32 / account.bytes.max(1) as f32);
            let is_free = |it: &&Prospect<BlockId>| !self.is_pinned(it.block, hazards);
            let mut blocks: Vec<_> = survey.coldest().iter().filter(is_free).copied().collect();
            if blocks.is_empty() && !survey.ranking.is_empty() {
                blocks.extend(match pinning {
                    Pinning::Unlink => survey.ranking.first(),
                    Pinning::Await => return Err(blocked),
                    Pinning::Avoid => survey.ranking.iter().find(is_free),
                });
            }
            blocks.truncate(survey.shortlist_len());
            blocks.reverse();
            if let Some(block) = blocks.pop() {
                let shortlist =
                    Shortlist { blocks, line: survey.line, ticks: self.ticks_of(level) };
                if !shortlist.blocks.is_empty() {
                    self.shortlists.insert(level, shortlist);
                }
                return Ok(self.evict(block, survey.line, need, effort, hazards));
            }
            if self.is_being_written(need, hazards) {
                return Err(Sight::Busy);
            }
        }
        Err(Sight::Nothing)
    }

    fn next_on_shortlist(
        &mut self,
        need: Need,
        hazards: &Hazards,
    ) -> Option<(Prospect<BlockId>, f32)> {
        let mut list = self
            .shortlists
            .remove(&need.level)
            .filter(|it| it.ticks == self.ticks_of(need.level))?;
        while let Some(listed) = list.blocks.pop() {
            let Some(book) = self.find_block(listed.block).filter(|it| it.serial == listed.serial)
            else {
                continue;
            };
            let tenant = &self.tenants[&book.shelf.tenant];
            let shelf = &tenant.shelves[&book.shelf.number];
            let may_go = shelf.most_freed_by(book) <= self.most(need, tenant, shelf);
            if may_go && book.is_washable() && !self.is_pinned(listed.block, hazards) {
                let (block, line) =
                    (Prospect { profile: self.profile(book, need), ..listed }, list.line);
                if block.is_still_as_cold_as(&listed, line) {
                    self.shortlists.extend((!list.blocks.is_empty()).then_some((need.level, list)));
                    return Some((block, line));
                }
            }
        }
        None
    }

    fn evict(
        &mut self,
        it: Prospect<BlockId>,
        line: f32,
        need: Need,
        effort: &Effort,
        hazards: &Hazards,
    ) -> Choice {
        let (is_pinned, shelf) = (self.is_pinned(it.block, hazards), self.block(it.block).shelf);
        let cut = it.profile.cut(line / it.scale, effort.least_yield(is_pinned));
        self.fit_ghosts(shelf, it.profile.has_any_worth());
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
        let shelf = Arc::clone(&self.charged_shelf(self.block(block).shelf).shelf);
        let rescuing = (self.block(block).charge as f32 * kept) as usize;
        let request = Request { access: Access::All, ..Request::new(Some(shelf.id), 0) };
        let is_taken = |(level, room)| {
            let others = self.standing(level).map_or(0, |(account, _)| account.rescuing);
            others > 0 && room < (others + rescuing) as i64
        };
        match self.block(block).state {
            State::Open { .. } => Choice::Seal(shelf, block),
            _ if rescuing > 0 && self.room(&request).any(is_taken) => Choice::Wait,
            _ => Choice::Wash(Victim {
                deed: self.check_out(block, rescuing),
                shelf,
                plan,
                is_pinned,
                usual_size,
                now: self.washing_time,
            }),
        }
    }

    /// The shelves that `need` may take from, each with the largest block that it can give up.
    fn givers(&self, need: Need) -> impl Iterator<Item = (&ShelfBook, usize)> {
        let own = need.level.shelf().map(|id| id.tenant);
        let tenants =
            self.tenants.range(own.unwrap_or_default()..=own.unwrap_or(TenantId(u64::MAX)));
        let shelves = tenants.flat_map(|(_, it)| it.shelves.values().map(move |shelf| (it, shelf)));
        let givers = shelves.map(move |(tenant, shelf)| (shelf, self.most(need, tenant, shelf)));
        givers.filter(move |&(shelf, most)| most > 0 && need.level.contains(shelf.id))
    }

    fn most(&self, need: Need, tenant: &TenantBook, shelf: &ShelfBook) -> usize {
        let in_pool = need.level == Level::Pool;
        let writer = need.asking.filter(|&(_, is_writer)| is_writer && in_pool).map(|(id, _)| id);
        let is_a_neighbours = in_pool && need.asking.is_some_and(|(id, _)| id != shelf.id.tenant);
        let (minimum, floor) = (tenant.quota.min(), shelf.bounds.floor);
        let is_last = need.resort.breaks_a_minimum() && in_pool;
        need.resort.most(Holding {
            above_minimum: if in_pool {
                tenant.account.staying().saturating_sub(minimum)
            } else {
                usize::MAX
            },
            above_floor: shelf.account.staying().saturating_sub(floor),
            floor_holds: floor > 0
                && need.level != Level::Shelf(shelf.id)
                && (!is_a_neighbours || tenant.floors() <= minimum),
            is_the_writers: writer == Some(shelf.id.tenant),
            writer_is_below_minimum: is_last
                && writer
                    .and_then(|id| self.tenants.get(&id))
                    .is_some_and(|it| it.account.bytes < it.quota.min()),
            pool_is_over_budget: is_last && self.used() - self.pool.retired > self.budget,
        })
    }

    /// Looks at the blocks that `need` may take, or at an even sample of them.
    fn survey(&mut self, need: Need, wanted: f32) -> Survey<BlockId> {
        let (start, givers) = (self.next_serial(), self.givers(need).collect::<Vec<_>>());
        let all: usize = givers.iter().map(|(shelf, _)| shelf.blocks.len()).sum();
        let size = Survey::<BlockId>::size(givers.len()).min(all);
        let (mut sample, mut owed) =
            (Vec::with_capacity(size), policy::scramble(start) as usize % all.max(1));
        let eligible = |&(shelf, most): &(&'_ ShelfBook, usize), block: BlockId| {
            shelf.most_freed_by(self.block(block)) <= most && self.block(block).is_washable()
        };
        for giver @ (shelf, _) in &givers {
            owed += shelf.blocks.len() * size;
            let count = owed / all.max(1);
            owed -= count * all;
            let blocks = shelf.blocks_from(start).take(count * size);
            sample.extend(blocks.filter(|&it| eligible(giver, it)).take(count));
        }
        if sample.is_empty() && size < all {
            let first = |giver: &(&ShelfBook, usize)| {
                giver.0.blocks_from(start).find(|&it| eligible(giver, it))
            };
            sample.extend(givers.iter().filter_map(first).take(size));
        }
        let mut prospects = Vec::with_capacity(sample.len());
        let mut by_tenant: BTreeMap<TenantId, (usize, Octaves)> = BTreeMap::new();
        for block in sample {
            let is_fresh = self.count_stored(block);
            let book = self.block(block);
            let (bytes, profile) = (book.charge as f32, self.profile(book, need));
            let seen = by_tenant.entry(book.shelf.tenant).or_default();
            seen.0 += 1;
            seen.1.merge(profile.octaves, bytes);
            prospects.push(Prospect {
                block,
                bytes,
                profile,
                scale: 1.0,
                is_fresh,
                serial: book.serial,
            });
        }
        for (id, (blocks, octaves)) in by_tenant.into_iter().filter(|_| need.level == Level::Pool) {
            self.tenants.entry(id).and_modify(|tenant| {
                let all = tenant.shelves.values().map(|shelf| shelf.blocks.len()).sum();
                tenant.leverage.update(blocks, all, octaves);
            });
        }
        for prospect in &mut prospects {
            let id = self.block(prospect.block).shelf;
            prospect.scale =
                self.charged_shelf(id).tempo() / self.tenants[&id.tenant].leverage.factor();
        }
        Survey::new(prospects, wanted)
    }

    fn profile(&self, book: &BlockBook, need: Need) -> Profile {
        let now = self.shelf(book.shelf).map(|it| it.shelf.dials.now()).unwrap_or_default();
        book.block.notes().profile(|scope| scope.source().appraiser(now, need.usual_size))
    }

    /// Whether a block was passed over only because an insert was writing to it.
    fn is_being_written(&self, need: Need, hazards: &Hazards) -> bool {
        let blocks = self.givers(need).flat_map(|(shelf, _)| shelf.blocks_from(0));
        blocks.into_iter().any(|block| {
            let book = self.block(block);
            matches!(book.state, State::Sealed(_))
                && !book.is_washable()
                && !self.is_pinned(block, hazards)
        })
    }

    fn ticks_of(&self, level: Level) -> u64 {
        let shelf = level.shelf().and_then(|id| self.shelf(id));
        shelf.map_or(self.dial.ticks(), |it| it.shelf.dials.ticks()) as u64
    }
}
