//! An index with one-byte keys and values, and the calls that the pool and the washer make on it.

use std::ops::Range;
use std::sync::{Arc, Mutex};

use ahash::RandomState;
use loom_tests::arena::{
    Appender, Block, BlockOwner, GenerationId, Hazards, Label, Layout, Link, Object, PendingEntry,
    PinHooks, Pinned, Retired, Unlinked,
};
use loom_tests::index::{FastLookup, Index, Key, Swept};
use loom_tests::os::{Extent, Pages, Reserve, page_size};
use loom_tests::sync::Witness;

pub const KEY: u8 = 1;
pub const OLD: u8 = 10;
pub const NEW: u8 = 20;

/// Stands for a block's bytes where they are read through a plain reference.
pub struct Bytes(pub Witness);

impl PinHooks for Bytes {
    fn pinned(&self) {}
    fn unpinned(&self) {}
}

pub struct Rig {
    pub index: Index<Bytes>,
    /// Kept to the end, so that a late read meets the witness and not freed memory. The mutex is
    /// not loom's, so it orders nothing in the model.
    blocks: Mutex<Vec<Arc<Block<Bytes>>>>,
}

fn generation() -> GenerationId {
    GenerationId::from_bits(1)
}

fn layout(weight: Option<usize>) -> Layout {
    let label =
        Label { generation: generation(), group: None, expires: false, weight, extra_align: 0 };
    Layout::new(label, 1, 1).unwrap()
}

pub fn value_of(entry: &Pinned<'_, Bytes>) -> u8 {
    entry.entry().contents().value[0]
}

impl Rig {
    pub fn new() -> Self {
        // The first use of a static orders its thread before later users, so make it here.
        Hazards::read();
        let index = Index::new(RandomState::with_seeds(1, 2, 3, 4)).unwrap();
        Self { index, blocks: Mutex::default() }
    }

    pub fn key(&self, key: u8) -> Key<'_, 'static, Bytes> {
        static KEYS: [u8; 256] = {
            let (mut keys, mut key) = ([0; 256], 0);
            while key < 256 {
                keys[key] = key as u8;
                key += 1;
            }
            keys
        };
        self.index.key(generation(), &KEYS[key.into()..=key.into()])
    }

    /// Keys whose home is bucket `home` of the first table's two.
    pub fn keys_at_home<const COUNT: usize>(&self, home: u64) -> [u8; COUNT] {
        self.keys_within(50 * home..50 * (home + 1))
    }

    /// Keys that lie so many percent of the way through any table.
    pub fn keys_within<const COUNT: usize>(&self, percent: Range<u64>) -> [u8; COUNT] {
        let position = |key| ((self.key(key).hash() >> 32) * 100) >> 32;
        let mut keys = (0..=u8::MAX).filter(|&key| percent.contains(&position(key)));
        std::array::from_fn(|_| keys.next().unwrap())
    }

    pub fn open(&self) -> (BlockOwner<Bytes>, Appender<Bytes>) {
        let (reserve, len) = (Arc::<Reserve>::default(), page_size());
        reserve.grow(len, Pages::Small, 0).unwrap();
        self.reopen(reserve.carve(len, Pages::Small).unwrap())
    }

    pub fn reopen(&self, extent: Extent) -> (BlockOwner<Bytes>, Appender<Bytes>) {
        let bytes = Bytes(Witness::default());
        bytes.0.write(0);
        let (owner, appender) = self.index.arena().open(extent, bytes);
        self.blocks.lock().unwrap().push(Arc::clone(&owner));
        (owner, appender)
    }

    /// A sealed block of these keys and values, all linked.
    pub fn block_of(&self, entries: &[(u8, u8)]) -> BlockOwner<Bytes> {
        let (owner, mut appender) = self.open();
        entries.iter().for_each(|&(key, value)| self.insert(&mut appender, key, value));
        owner
    }

    pub fn pending(
        &self,
        appender: &mut Appender<Bytes>,
        key: u8,
        value: u8,
    ) -> PendingEntry<'_, Bytes> {
        appender.append(self.index.arena(), &layout(None), 0).fill(&[key], &[value])
    }

    /// A sealed block whose one entry is linked, and stands for `object`.
    pub fn block_for(&self, key: u8, object: Object) -> BlockOwner<Bytes> {
        let (owner, mut appender) = self.open();
        assert!(self.insert_object(&mut appender, key, object).is_none());
        owner
    }

    /// Links `object` through a new entry, and returns the link to the key's old one.
    pub fn insert_object(
        &self,
        appender: &mut Appender<Bytes>,
        key: u8,
        object: Object,
    ) -> Option<Link> {
        let pending = appender.append(self.index.arena(), &layout(Some(8)), 0).fill(&[key], &[0]);
        let (linked, old) = self.key(key).write(|writer| writer.link_object(pending, object));
        linked.map(|()| old).unwrap()
    }

    pub fn link(&self, key: u8, pending: PendingEntry<'_, Bytes>) {
        self.key(key).write(|writer| writer.link(pending)).unwrap();
    }

    pub fn insert(&self, appender: &mut Appender<Bytes>, key: u8, value: u8) {
        self.link(key, self.pending(appender, key, value));
    }

    pub fn remove(&self, key: u8) {
        self.key(key).write(|writer| writer.unlink());
    }

    pub fn pin(&self, key: u8) -> Option<Pinned<'_, Bytes>> {
        self.key(key).get()
    }

    pub fn get(&self, key: u8) -> Option<u8> {
        self.pin(key).as_ref().map(value_of)
    }

    /// `None` if a fast lookup cannot tell.
    pub fn fast_lookup(&self, key: u8) -> Option<Option<u8>> {
        match self.key(key).fast_lookup(|_| true) {
            FastLookup::Found(entry, ..) => Some(Some(value_of(&entry))),
            FastLookup::Absent => Some(None),
            FastLookup::Likely(_) | FastLookup::Unsure => None,
        }
    }

    /// Sets a larger table as the goal, without starting on it.
    pub fn expect(&self, entries: usize) {
        assert!(self.index.expect(entries, Pages::Small));
    }

    /// Moves so many home buckets to the next table.
    pub fn resize(&self, buckets: usize) {
        assert!(self.index.resize(buckets).unwrap());
    }

    /// Sweeps a settled block, leaving nothing in it.
    pub fn sweep<'a>(
        &'a self,
        owner: BlockOwner<Bytes>,
        decide: impl FnMut(Swept<'a, '_, Bytes>),
    ) -> Retired<Bytes> {
        let settled = owner.settle().ok().expect("the block is not settled");
        self.index.sweep(settled, decide).ok().expect("an entry was left")
    }

    pub fn evict_all(&self, owner: BlockOwner<Bytes>) -> Retired<Bytes> {
        self.sweep(owner, |entry| _ = entry.evict(&mut Unlinked::default()))
    }

    pub fn rescue_all(&self, owner: BlockOwner<Bytes>, to: &mut Appender<Bytes>) -> Retired<Bytes> {
        self.sweep(owner, |entry| {
            let (contents, layout) = (entry.entry().contents(), Layout::of(entry.entry()));
            let copy = to.append(self.index.arena(), &layout, 0).fill(contents.key, contents.value);
            let _ = entry.rescue(copy);
        })
    }

    /// Gives the block back if it is pinned.
    pub fn free(&self, block: Retired<Bytes>) -> Result<Extent, Retired<Bytes>> {
        let mut retired = vec![block];
        let freed = self.index.arena().free(&mut retired).unwrap().pop();
        let (block, extent) = freed.ok_or_else(|| retired.pop().unwrap())?;
        block.meta().0.write_all();
        Ok(extent)
    }

    /// Finishes what a racing [`Self::free`] could not, now that no pin is left.
    pub fn assert_freed(&self, outcome: Result<Extent, Retired<Bytes>>) {
        assert!(outcome.or_else(|block| self.free(block)).is_ok(), "a pin was never released");
    }
}
