//! One tenant's blocks that may have linked entries, and the lists that find the dead and parked ones.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use super::{Block, BlockOwner, Generation, Partition, UniqueId};
use crate::budget::{ByPartition, PartitionId};
use crate::policy::{Grade, Stream};

pub enum State {
    /// That lane has its appender.
    Open {
        lane: usize,
        stream: Stream,
        owner: BlockOwner,
    },
    Sealed(BlockOwner),
    /// Only held objects are left in it. It is listed under that serial number.
    Parked {
        serial: u64,
        owner: BlockOwner,
    },
    /// A thread has taken its owner.
    Out,
}

pub struct Record {
    pub block: Arc<Block>,
    pub state: State,
    pub serial: u64,
    pub opened: Instant,
    /// The pool's serial number when it was sealed, or else `u64::MAX`.
    sealed_at: u64,
    pub charge: usize,
    pub entries: usize,
    pub is_shared: bool,
    /// The grade under which it is listed as garbage.
    pub grade: Grade,
    /// When it has expired entries, or `u64::MAX`.
    pub due: u64,
    /// What writers had stored in it at the last look, and its partition's turnovers when that last grew.
    pub stored: usize,
    pub last_stored: f64,
}

impl Record {
    /// For a block that has just been opened, and has yet to be charged.
    pub fn new(
        owner: BlockOwner,
        (lane, stream): (usize, Stream),
        serial: u64,
        is_shared: bool,
    ) -> Self {
        Self {
            block: Arc::clone(&owner),
            state: State::Open { lane, stream, owner },
            serial,
            opened: Instant::now(),
            sealed_at: u64::MAX,
            charge: 0,
            entries: 0,
            is_shared,
            grade: Grade::LIVE,
            due: u64::MAX,
            stored: 0,
            last_stored: f64::MIN,
        }
    }

    /// Its charge, and the weight of the objects that it links.
    pub fn charged_size(&self) -> usize {
        self.charge + self.block.meta().weight.load(Relaxed)
    }

    /// An open block is sealed first.
    pub fn is_washable(&self) -> bool {
        match self.state {
            State::Open { .. } => true,
            State::Sealed(_) | State::Parked { .. } => self.block.is_settled(),
            State::Out => false,
        }
    }
}

/// One partition's part.
pub struct BlockList {
    pub partition: Arc<Partition>,
    /// So many at the front are open or sealed, and can be chosen for eviction.
    records: Vec<Record>,
    evictable: usize,
    open: Vec<Arc<Block>>,
    /// Groups that it is charged for.
    pub groups: usize,
    /// Bytes stored that have not been put down to a cache, and its own turnovers when its models were
    /// last due.
    pub uncredited: usize,
    pub last_update: f64,
}

impl BlockList {
    pub fn records(&self) -> &[Record] {
        &self.records
    }

    pub fn evictable(&self) -> &[Record] {
        &self.records[..self.evictable]
    }

    pub fn open(&self) -> &[Arc<Block>] {
        &self.open
    }

    fn swap(&mut self, first: usize, second: usize) {
        self.records.swap(first, second);
        [first, second]
            .iter()
            .for_each(|&at| self.records[at].block.meta().position.store(at, Relaxed));
    }

    fn set_evictable(&mut self, block: &Block, is_evictable: bool) {
        let at = block.meta().position.load(Relaxed);
        if is_evictable != (at < self.evictable) {
            self.evictable -= usize::from(!is_evictable);
            self.swap(at, self.evictable);
            self.evictable += usize::from(is_evictable);
        }
    }
}

pub struct Parked {
    pub block: Arc<Block>,
    pub bytes: usize,
    /// Its partition's ticks at which it is to be looked at again.
    pub until: f64,
}

#[derive(Default)]
pub struct Blocks {
    lists: ByPartition<BlockList>,
    /// By dead bytes, and equally dead ones by age. The last goes first.
    garbage: BTreeMap<(Grade, Reverse<u64>), Arc<Block>>,
    /// By the time at which they have expired entries.
    expiring: BTreeMap<(u64, u64), Arc<Block>>,
    /// Those that are not open, by the groups whose drop would show in them.
    by_group: BTreeMap<(UniqueId, u64), Arc<Block>>,
    /// The one that was looked at longest ago comes first.
    parked: BTreeMap<u64, Parked>,
    /// No evictable block is thought to be smaller.
    pub smallest: usize,
}

impl Blocks {
    pub fn add_partition(&mut self, partition: Arc<Partition>) {
        let (records, open) = Default::default();
        let list = BlockList {
            partition,
            records,
            evictable: 0,
            open,
            groups: 0,
            uncredited: 0,
            last_update: 0.0,
        };
        self.lists.push(list.partition.id, list);
    }

    pub fn remove_partition(&mut self, id: PartitionId) {
        self.lists.remove(id);
    }

    pub fn lists(&self) -> &ByPartition<BlockList> {
        &self.lists
    }

    pub fn list_mut(&mut self, id: PartitionId) -> &mut BlockList {
        &mut self.lists[id]
    }

    pub fn evictable(&self) -> usize {
        self.lists.iter().map(|(_, list)| list.evictable).sum()
    }

    /// `None` once the block has been retired.
    pub fn find(&self, block: &Block) -> Option<&Record> {
        let records = &self.lists.get(block.meta().partition)?.records;
        records
            .get(block.meta().position.load(Relaxed))
            .filter(|it| std::ptr::eq(&*it.block, block))
    }

    pub fn record_mut(&mut self, block: &Block) -> &mut Record {
        let record =
            &mut self.lists[block.meta().partition].records[block.meta().position.load(Relaxed)];
        assert!(std::ptr::eq(&*record.block, block), "a block that has been retired");
        record
    }

    pub fn insert(&mut self, record: Record) {
        let block = Arc::clone(&record.block);
        let list = &mut self.lists[block.meta().partition];
        block.meta().position.store(list.records.len(), Relaxed);
        // A record is part of what its block is charged, so there is little to spare.
        if list.records.len() == list.records.capacity() {
            list.records.reserve_exact(1 + list.records.len() / 4);
        }
        list.records.push(record);
        list.set_evictable(&block, true);
        self.smallest = self.smallest.min(block.capacity());
        list.open.push(block);
    }

    pub fn seal(&mut self, block: &Arc<Block>, serial: u64) {
        let record = self.record_mut(block);
        if let State::Open { owner, .. } = std::mem::replace(&mut record.state, State::Out) {
            (record.state, record.sealed_at) = (State::Sealed(owner), serial);
        }
        let (serial, size) = (record.serial, record.charged_size());
        let groups = block.meta().manifest();
        self.by_group.extend(groups.known_groups().map(|it| ((it, serial), Arc::clone(block))));
        drop(groups);
        self.lists[block.meta().partition].open.retain(|open| !Arc::ptr_eq(open, block));
        self.smallest = self.smallest.min(size);
        self.regrade(block);
    }

    /// For a block that is sealed or parked. Also returns the bytes that it was parked as.
    pub fn check_out(&mut self, block: &Block) -> (BlockOwner, usize) {
        let (owner, parked) = match std::mem::replace(&mut self.record_mut(block).state, State::Out)
        {
            State::Sealed(owner) => (owner, None),
            State::Parked { serial, owner } => (owner, self.parked.remove(&serial)),
            _ => unreachable!("only a sealed block is washed"),
        };
        self.lists[block.meta().partition].set_evictable(block, false);
        self.regrade(block);
        (owner, parked.map_or(0, |it| it.bytes))
    }

    pub fn check_in(&mut self, owner: BlockOwner) {
        let block = Arc::clone(&owner);
        let record = self.record_mut(&block);
        record.state = State::Sealed(owner);
        self.smallest = record.charged_size().min(self.smallest);
        self.lists[block.meta().partition].set_evictable(&block, true);
        self.regrade(&block);
    }

    /// Checks it in as parked `until` those ticks. Returns the bytes that it is parked as.
    pub fn park(&mut self, owner: BlockOwner, serial: u64, until: f64) -> usize {
        let block = Arc::clone(&owner);
        let record = self.record_mut(&block);
        record.state = State::Parked { serial, owner };
        let bytes = record.charged_size();
        self.regrade(&block);
        self.parked.insert(serial, Parked { block, bytes, until });
        bytes
    }

    /// For a block that is checked out, and has been retired.
    pub fn remove(&mut self, block: &Block) -> Record {
        self.set_due(block, u64::MAX);
        let list = &mut self.lists[block.meta().partition];
        list.swap(block.meta().position.load(Relaxed), list.records.len() - 1);
        let record = list.records.pop().expect("it was there");
        if list.records.capacity() > 2 * list.records.len() + 2 {
            list.records.shrink_to_fit();
        }
        block
            .meta()
            .manifest()
            .known_groups()
            .for_each(|it| _ = self.by_group.remove(&(it, record.serial)));
        record
    }

    /// Lists a block by its dead bytes, if it is sealed or parked. It may have been retired.
    pub fn regrade(&mut self, block: &Block) {
        let Some(record) = self.find(block) else { return };
        let is_listed = matches!(record.state, State::Sealed(_) | State::Parked { .. });
        let (grade, age) =
            (if is_listed { block.meta().grade() } else { Grade::LIVE }, Reverse(record.serial));
        if grade != record.grade {
            let listed = (grade > Grade::LIVE).then(|| ((grade, age), Arc::clone(&record.block)));
            let old = std::mem::replace(&mut self.record_mut(block).grade, grade);
            self.garbage.remove(&(old, age));
            self.garbage.extend(listed);
        }
    }

    pub fn set_due(&mut self, block: &Block, due: u64) {
        let record = self.record_mut(block);
        let (old, serial) = (std::mem::replace(&mut record.due, due), record.serial);
        if old != due {
            let listed = (due < u64::MAX).then(|| ((due, serial), Arc::clone(&record.block)));
            self.expiring.remove(&(old, serial));
            self.expiring.extend(listed);
        }
    }

    pub fn advance_due(&mut self, block: &Block, due: u64) {
        if self.find(block).is_some_and(|record| due < record.due) {
            self.set_due(block, due);
        }
    }

    /// When the next block has expired entries, or `u64::MAX`.
    pub fn next_due(&self) -> u64 {
        self.expiring.first_key_value().map_or(u64::MAX, |((due, _), _)| *due)
    }

    pub fn due_by(&self, now: u64) -> impl Iterator<Item = &Arc<Block>> {
        self.expiring.range(..=(now, u64::MAX)).map(|(_, block)| block)
    }

    /// The deadest comes first.
    pub fn garbage(&self) -> impl Iterator<Item = (Grade, &Arc<Block>)> {
        self.garbage.iter().rev().map(|(&(grade, _), block)| (grade, block))
    }

    /// With the serial numbers that they were parked at.
    pub fn parked(&self) -> impl Iterator<Item = (u64, &Parked)> {
        self.parked.iter().map(|(&serial, parked)| (serial, parked))
    }

    /// The blocks in which a drop of this generation, or else of this group of it, may show.
    pub fn blocks_of(
        &self,
        id: PartitionId,
        generation: &Generation,
        group: Option<UniqueId>,
    ) -> Vec<Arc<Block>> {
        let Some(list) = self.lists.get(id) else { return Vec::new() };
        match group {
            Some(group) => {
                let sealed =
                    self.by_group.range((group, 0)..=(group, u64::MAX)).map(|(_, block)| block);
                sealed.chain(&list.open).cloned().collect()
            }
            None => {
                let later =
                    list.records.iter().filter(|it| it.sealed_at > generation.first_serial());
                later.map(|record| Arc::clone(&record.block)).collect()
            }
        }
    }

    /// Panics unless each block is in just the lists that its record says. None may be checked out.
    pub fn validate(&self) {
        let (mut graded, mut expiring, mut parked, mut groups) = (0, 0, 0, BTreeMap::new());
        for (id, list) in self.lists.iter() {
            for (at, record) in list.records.iter().enumerate() {
                let (block, serial) = (&record.block, record.serial);
                let is_it = |listed: Option<&Arc<Block>>| {
                    usize::from(listed.is_some_and(|it| Arc::ptr_eq(it, block)))
                };
                assert_eq!((block.meta().partition, block.meta().position.load(Relaxed)), (id, at));
                let is_open = matches!(record.state, State::Open { .. });
                assert_eq!(is_open, list.open.iter().any(|it| Arc::ptr_eq(it, block)));
                assert_eq!(
                    at < list.evictable,
                    is_open || matches!(record.state, State::Sealed(_))
                );
                let listed = is_it(self.garbage.get(&(record.grade, Reverse(serial))));
                let due = is_it(self.expiring.get(&(record.due, serial)));
                assert_eq!(
                    (listed == 1, due == 1),
                    (record.grade > Grade::LIVE, record.due < u64::MAX)
                );
                (graded, expiring) = (graded + listed, expiring + due);
                if let State::Parked { serial, .. } = record.state {
                    parked += is_it(self.parked.get(&serial).map(|it| &it.block));
                }
                if !is_open {
                    groups.extend(
                        block.meta().manifest().known_groups().map(|it| ((it, serial), ())),
                    );
                }
            }
        }
        let out = self.lists.iter().map(|(_, it)| it.records.len() - it.evictable).sum();
        assert_eq!(
            [graded, expiring, parked, parked],
            [self.garbage.len(), self.expiring.len(), self.parked.len(), out]
        );
        assert!(groups.keys().eq(self.by_group.keys()));
    }
}
