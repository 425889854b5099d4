//! A block's way through the books: opened, sealed, washed, retired, freed.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::{Books, Purpose, Refusal, Request};
use crate::arena::{Block, BlockId, BlockOwner, Hazards, Layout, Retired};
use crate::policy::{
    self, Access, BLOCK_RECORD_BYTES, ENTRY_SHARE, GROUP_BYTES, Grade, MOST_SHARES, Stream,
};
use crate::store::{BlockMeta, Closed, NewEntry, Open, PartitionId};

pub(super) enum State {
    /// That lane has its appender.
    Open {
        lane: usize,
        owner: BlockOwner<BlockMeta>,
    },
    Sealed(BlockOwner<BlockMeta>),
    /// A thread has its owner, and expects to rescue so many bytes of its charged size.
    Washing {
        charged_size: usize,
        rescuing: usize,
    },
    /// It is stuck once its pins have outlasted a wait.
    Retired {
        is_stuck: bool,
    },
}

pub(super) struct BlockBook {
    pub block: Arc<Block<BlockMeta>>,
    pub state: State,
    pub partition: PartitionId,
    pub stream: Stream,
    pub serial: u64,
    pub charge: usize,
    pub entries: usize,
    /// Which of the sizes of shared blocks it has.
    pub size: Option<u8>,
    /// The grade under which it is listed as garbage.
    pub grade: Grade,
    /// When it has expired entries, or `u64::MAX`.
    pub due: u64,
    /// What writers had stored in it at the last look, and its partition's turnovers when that last grew.
    pub stored: usize,
    pub last_stored: f64,
}

impl BlockBook {
    /// Its charge, and the weight of the objects that it links.
    pub fn charged_size(&self) -> usize {
        self.charge + self.block.meta().weight.load(Relaxed)
    }

    /// An open block is sealed first.
    pub fn is_washable(&self) -> bool {
        match self.state {
            State::Open { .. } => true,
            State::Sealed(_) => self.block.is_settled(),
            State::Washing { .. } | State::Retired { .. } => false,
        }
    }
}

/// The block to open for an entry.
#[derive(Clone, Copy, Debug)]
pub struct Shape {
    pub capacity: usize,
    /// What the charged sizes of its entries may add up to.
    pub weight_limit: usize,
    /// Whether other entries may follow this one.
    pub is_shared: bool,
}

/// The weight to pay for now, so that an open block that has `paid` can take `entry`, and is `ahead`.
fn weight_to_pay(entry: &NewEntry<'_>, paid: usize, ahead: usize) -> usize {
    if entry.owed_weight() > paid { entry.owed_weight().max(ahead) - paid } else { 0 }
}

impl Books {
    pub(super) fn block(&self, id: BlockId) -> &BlockBook {
        self.blocks[id.index()].as_ref().expect("a block that has not been freed")
    }

    pub(super) fn block_mut(&mut self, id: BlockId) -> &mut BlockBook {
        self.blocks[id.index()].as_mut().expect("a block that has not been freed")
    }

    /// For an id that may be stale.
    pub(super) fn find_block(&self, id: BlockId) -> Option<&BlockBook> {
        self.blocks.get(id.index())?.as_ref()
    }

    pub(super) fn is_pinned(&self, block: BlockId, hazards: &Hazards) -> bool {
        self.index.arena().is_pinned(&self.block(block).block, hazards)
    }

    pub fn shape(&self, id: PartitionId, layout: &Layout, request: &Request) -> Shape {
        let (size, charged_size, outlook) =
            (layout.size(), layout.charged_size(), self.outlook(id));
        let (mut capacity, weight_limit) = if layout.weight() > 0 {
            let usual = self.partition(id).map_or(0.0, |partition| partition.account.usual_size());
            let (capacity, weight_limit) =
                outlook.block_for_objects(size, charged_size, usual as usize);
            (capacity, Some(weight_limit))
        } else {
            (outlook.block_size(size), None)
        };
        if request.access != Access::None {
            // There is no more room to be had, so a small block is better than none.
            let room = self.free_room(request) + request.escrow;
            capacity = capacity
                .min(policy::floor_to_block(request.access.largest_block(room)))
                .max(self.page);
        }
        let is_shared = !policy::gets_own_block(charged_size, weight_limit.unwrap_or(capacity));
        let capacity = if is_shared { capacity } else { size }.next_multiple_of(self.page);
        let weight_limit = weight_limit
            .map_or(capacity, |weight_limit| if is_shared { weight_limit } else { charged_size });
        Shape { capacity, weight_limit, is_shared }
    }

    /// Opens a block for a lane. `None` if a region has to be mapped for it first.
    pub fn open(
        &mut self,
        (id, lane, stream): (PartitionId, usize, Stream),
        shape: Shape,
        entry: &NewEntry<'_>,
        request: &mut Request,
    ) -> Result<Option<Open>, Refusal> {
        let Shape { capacity, weight_limit, is_shared } = shape;
        let is_roomy = is_shared && request.access == Access::None;
        let room = if is_roomy {
            self.stride(capacity, (capacity, weight_limit), entry.layout)
        } else {
            0
        };
        let (allowance, groups) =
            (policy::allowance(room, entry.layout.size(), 0), usize::from(entry.owes_fee()));
        let weight = weight_to_pay(
            entry,
            0,
            if is_roomy { policy::weight_allowance(weight_limit, weight_limit) } else { 0 },
        );
        let charge = capacity + BLOCK_RECORD_BYTES + allowance * ENTRY_SHARE;
        self.grant(id, charge + groups * GROUP_BYTES + weight, request)?;
        let Some(extent) = self.reserve.carve(capacity, self.pages_for(capacity)) else {
            return Ok(None);
        };

        if !is_shared {
            // What was stored before this entry must not make it older, by being counted later.
            for at in 0..self.charged_partition(id).open.len() {
                let earlier = self.charged_partition(id).open[at];
                self.count_stored(earlier);
            }
        }
        let (outlook, index, serial) =
            (self.outlook(id), Arc::clone(&self.index), self.next_serial());
        let partition = self.charged_partition(id);
        partition.partition.use_lanes(outlook.lanes());
        let (owner, appender) =
            index.arena().open(extent, BlockMeta::new(capacity, partition.partition.pins()));
        let (block, size) = (
            owner.id(),
            is_shared.then(|| (policy::floor_to_block(capacity) / policy::MIN_BLOCK).ilog2() as u8),
        );
        partition.blocks.insert((policy::scramble(serial), block));
        partition.open.push(block);
        // Rescued entries have had their chance to be read.
        let last_stored =
            if entry.is_rescue { f64::MIN } else { partition.turnovers + self.turnovers };
        if self.blocks.len() <= block.index() {
            self.blocks.resize_with(block.index() + 1, || None);
        }
        self.blocks[block.index()] = Some(BlockBook {
            block: Arc::clone(&owner),
            state: State::Open { lane, owner },
            partition: id,
            stream,
            serial,
            charge: 0,
            entries: 0,
            size,
            grade: Grade::LIVE,
            due: u64::MAX,
            stored: 0,
            last_stored,
        });
        self.block_count += 1;
        self.tenants.entry(id.tenant).and_modify(|tenant| tenant.blocks += 1);
        self.post(id, |account| {
            size.into_iter().for_each(|it| account.block_sizes[usize::from(it)] += 1)
        });
        self.recharge(block, charge, allowance);
        let mut open = Open::new(appender, weight_limit, allowance, serial);
        self.allow_weight(id, &mut open, weight);
        self.allow_groups(id, &mut open, groups);
        self.share_free_room();
        Ok(Some(open))
    }

    /// How much of the `room` in a block to pay for at once, if `weight_left` is left for entries like
    /// `layout`. While there is anything to compact, its writers come back sooner, to do their share.
    fn stride(
        &self,
        capacity: usize,
        (room, weight_left): (usize, usize),
        layout: &Layout,
    ) -> usize {
        let room = room.min(weight_left / layout.charged_size() * layout.size());
        if self.has_garbage(Grade::WORTH_COMPACTING) { room.min(capacity / 4) } else { room }
    }

    fn allow_weight(&mut self, id: PartitionId, open: &mut Open, weight: usize) {
        if weight > 0 {
            open.weight_allowance += weight as u32;
            self.add_charge(id, Purpose::Objects, weight);
        }
    }

    /// Pays for more entries in an open block, if it needs that.
    pub fn top_up(
        &mut self,
        open: &mut Open,
        entry: &NewEntry<'_>,
        request: &mut Request,
    ) -> Result<(), Refusal> {
        let block = open.appender.block().id();
        self.count_stored(block);
        if open.is_paid_up_for(entry) {
            return Ok(());
        }
        let BlockBook { partition, charge, entries, .. } = *self.block(block);
        let room = self.stride(
            open.appender.block().capacity(),
            (open.appender.room(), open.weight_left()),
            entry.layout,
        );
        let mut ahead = policy::weight_allowance(open.weight_limit as usize, open.weight_left());
        let mut shares = policy::allowance(room, entry.layout.size(), open.shares_used as usize);
        let mut groups =
            policy::group_allowance(room, entry.layout.size(), open.groups_begun as usize);
        if request.access != Access::None {
            shares = shares.min(self.free_room(request) / ENTRY_SHARE).max(MOST_SHARES);
            (groups, ahead) = (1, ahead.min(self.free_room(request) / 2));
        }
        let shares = if open.has_shares() { 0 } else { shares };
        let groups = if open.group_allowance == 0 && entry.owes_fee() { groups } else { 0 };
        let weight = weight_to_pay(entry, open.weight_allowance as usize, ahead);
        self.grant(partition, shares * ENTRY_SHARE + groups * GROUP_BYTES + weight, request)?;
        self.allow_weight(partition, open, weight);
        self.allow_groups(partition, open, groups);
        open.allowance += shares as u32;
        self.recharge(block, charge + shares * ENTRY_SHARE, entries + shares);
        self.share_free_room();
        Ok(())
    }

    /// Refunds what the block has not used.
    pub fn seal(&mut self, closed: Closed) {
        let Closed { block, entries, allowance, group_allowance, weight_allowance } = closed;
        let meta = block.meta();
        self.owners.extend(meta.manifest().owners().map(|owner| (owner, block.id())));
        self.count_stored(block.id());

        let book = self.block_mut(block.id());
        let meanwhile = State::Washing { charged_size: 0, rescuing: 0 };
        if let State::Open { owner, .. } = std::mem::replace(&mut book.state, meanwhile) {
            book.state = State::Sealed(owner);
        }
        let refund = block.capacity() - meta.resident_bytes() + allowance * ENTRY_SHARE;
        let (id, charge) = (book.partition, book.charge - refund);
        self.recharge(block.id(), charge, entries);
        self.charged_partition(id).open.retain(|&open| open != block.id());
        self.settle_groups(id, group_allowance);
        self.refund(id, Purpose::Objects, weight_allowance);
        self.regrade(block.id());
    }

    /// Where an open block's appender is.
    pub fn lane_of(&self, block: BlockId) -> Option<(usize, Stream)> {
        let book = self.find_block(block)?;
        if let State::Open { lane, .. } = book.state { Some((lane, book.stream)) } else { None }
    }

    pub(super) fn recharge(&mut self, block: BlockId, charge: usize, entries: usize) {
        let book = self.block_mut(block);
        let (id, old_charge, old_entries) = (book.partition, book.charge, book.entries);
        (book.charge, book.entries) = (charge, entries);
        self.post(id, |account| {
            account.bytes = account.bytes - old_charge + charge;
            account.in_blocks = account.in_blocks - old_charge + charge;
            account.entries = account.entries - old_entries + entries;
        });
    }

    /// Takes a sealed block out of the books' hands, to be washed.
    pub(super) fn check_out(&mut self, block: BlockId, rescuing: usize) -> BlockOwner<BlockMeta> {
        let book = self.block_mut(block);
        let (id, charged_size) = (book.partition, book.charged_size());
        let State::Sealed(owner) =
            std::mem::replace(&mut book.state, State::Washing { charged_size, rescuing })
        else {
            unreachable!("only a sealed block is washed")
        };
        self.regrade(block);
        self.set_due(block, u64::MAX);
        self.post(id, |account| {
            account.washing += charged_size;
            account.rescuing += rescuing;
        });
        self.washes += 1;
        owner
    }

    /// Takes a washed block back: to be freed, or with entries left that are `due` then.
    pub fn check_in(
        &mut self,
        swept: Result<Retired<BlockMeta>, BlockOwner<BlockMeta>>,
        due: u64,
        is_pinned: bool,
    ) {
        let block = swept.as_ref().map_or_else(|owner| owner.id(), |retired| retired.id());
        let BlockBook { partition: id, serial, size, .. } = *self.block(block);
        let State::Washing { charged_size, rescuing } = self.block(block).state else {
            unreachable!("it was checked out")
        };
        self.post(id, |account| {
            account.washing -= charged_size;
            account.rescuing -= rescuing;
        });
        self.washes -= 1;
        match swept {
            Ok(retired) => {
                self.tenants.entry(id.tenant).and_modify(|tenant| tenant.blocks -= 1);
                self.post(id, |account| {
                    size.inspect(|&it| account.block_sizes[usize::from(it)] -= 1);
                });
                self.charged_partition(id).blocks.remove(&(policy::scramble(serial), block));
                retired
                    .meta()
                    .manifest()
                    .owners()
                    .for_each(|it| _ = self.owners.remove(&(it, block)));
                self.set_due(block, u64::MAX);
                self.retire(retired, is_pinned);
            }
            Err(owner) => {
                self.block_mut(block).state = State::Sealed(owner);
                self.advance_due(block, due);
                self.regrade(block);
            }
        }
    }
}
