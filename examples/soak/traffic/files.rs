//! What is cached of SSTables: blocks, indexes, rows and filters. File ids are used again.

use std::sync::RwLock;

use blockwash::Hint;
use blockwash::lsm::{BlockId, BlockIndexBuilder, MacroBlockId, MicroBlock, Prefix, Row, Suite};
use futures::executor::block_on;
use rand::RngExt;
use rand::rngs::SmallRng;

use super::{Traffic, pick, unless_failed};
use crate::engine::unless_refused;
use crate::faults::from_storage;
use crate::versions::{Name, check};

const FILES: usize = 8;
const MICRO_BLOCKS: u64 = 40;

pub struct Files {
    suite: Suite,
    /// The contents that each id has now. Readers hold the lock, as they would hold the file open.
    files: [RwLock<Name>; FILES],
}

impl Files {
    pub fn new(suite: &Suite, name: Name) -> Self {
        let files = std::array::from_fn(|file| RwLock::new(name.child(file as u64)));
        Self { suite: suite.clone(), files }
    }

    fn block(&self, file: u64, name: Name, random: &mut SmallRng) {
        let number = pick(random, 2000);
        let (blocks, id) = (self.suite.blocks(), BlockId::new(file, number, 1));
        let fill = |room: &mut [u8]| from_storage(|| room.copy_from_slice(&name.value(number)));
        let len = name.len(number);
        let found = match random.random_range(0..8) {
            0 => unless_refused(blocks.prewarm(id, &name.value(number))).and(blocks.get(id)),
            1..4 => unless_failed(blocks.get_or_fill(id, Hint::Normal, len, fill)),
            _ => unless_failed(block_on(blocks.get_or_fill_async(
                id,
                Hint::Normal,
                len,
                async |room| fill(room),
            ))),
        };
        assert!(found.is_none_or(|found| name.version_of(&found) == number));
    }

    fn index(&self, file: u64, name: Name, random: &mut SmallRng) {
        let (number, wanted) = (pick(random, 200), random.random_range(0..MICRO_BLOCKS));
        let micro_block = |at| MicroBlock::new(name.child(number).child(at).0, 1, 1);
        let build = || {
            let mut index = BlockIndexBuilder::new();
            for at in 0..MICRO_BLOCKS {
                let [first, last] = [10 * at, 10 * at + 9].map(u64::to_be_bytes);
                index.push(&first, &last, micro_block(at)).expect("keys in order");
            }
            index
        };
        let id = MacroBlockId::new(file, number);
        if let Some(index) =
            unless_failed(self.suite.indexes().get_or_load(id, || from_storage(build)))
        {
            check(index.find(&(10 * wanted + 5).to_be_bytes()).eq([micro_block(wanted)]), "index");
        }
    }

    fn row(&self, file: u64, name: Name, random: &mut SmallRng) {
        let (key, rows) = (pick(random, 2000), self.suite.rows());
        let value = name.child(key).value(0);
        let row = match name.child(key).0 % 8 {
            0 => Row::Tombstone,
            1 => Row::Absent,
            _ => Row::Live(&value[..]),
        };
        let found = match random.random_ratio(1, 4) {
            true => rows.get_many([(file, key.to_be_bytes())]).next().flatten(),
            false => {
                unless_failed(rows.get_or_load(file, &key.to_be_bytes(), || from_storage(|| row)))
            }
        };
        found.inspect(|found| check(found.row() == row, "row"));
    }

    fn filter(&self, file: u64, name: Name, random: &mut SmallRng) {
        let (number, filters) = (pick(random, 50), self.suite.filters());
        let block = MacroBlockId::new(file, number);
        let key = move |at| name.child(number).child(at).0.to_be_bytes();
        let present = key(random.random_range(0..300));
        check(filters.may_contain(block, Prefix::WholeKey, &present), "filter");
        filters.record_empty_read(block, Prefix::WholeKey, move |keys| {
            from_storage(|| keys.extend((0..300).map(key)))
        });
    }
}

impl Traffic for Files {
    fn step(&self, random: &mut SmallRng) {
        let file = random.random_range(0..FILES);
        let (contents, file) = (&self.files[file], file as u64);
        if random.random_ratio(1, 5000) {
            if let Ok(mut name) = contents.try_write() {
                self.suite.drop_file(file);
                *name = name.child(u64::MAX);
            }
            return;
        }
        let name = contents.read().expect("dropping a file calls nothing that panics");
        match random.random_range(0..8) {
            0 => self.index(file, name.child(0), random),
            1 => self.filter(file, name.child(1), random),
            2..5 => self.row(file, name.child(2), random),
            _ => self.block(file, name.child(3), random),
        }
    }
}
