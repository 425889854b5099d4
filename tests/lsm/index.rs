use std::ops::Bound::{self, Excluded, Included, Unbounded};
use std::ops::RangeBounds;

use blockwash::Data;
use blockwash::lsm::{
    BlockIndex, BlockIndexBuilder, BlockIndexCache, IndexError, MacroBlockId, MicroBlock,
};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use super::fixture::{Calls, ok, race, tenant};

const ID: MacroBlockId = MacroBlockId::new(1, 0);

fn micro_block(number: usize) -> MicroBlock {
    MicroBlock::new(u64::MAX - number as u64, number as u32, !(number as u32))
}

/// Few letters and some long runs make for repeats, prefixes, and lengths of several bytes.
fn key(random: &mut SmallRng) -> Vec<u8> {
    let mut key = vec![1; if random.random_ratio(1, 8) { 200 } else { 0 }];
    key.extend((0..random.random_range(0..6)).map(|_| [0, 1, 255][random.random_range(0..3)]));
    key
}

fn bound<'k>(random: &mut SmallRng, key: &'k [u8]) -> Bound<&'k [u8]> {
    [Included(key), Excluded(key), Unbounded][random.random_range(0..3)]
}

/// The ranges of some micro blocks, and their index.
fn random_index(random: &mut SmallRng) -> (Vec<[Vec<u8>; 2]>, Vec<u8>) {
    let mut keys: Vec<_> = (0..2 * random.random_range(0..70)).map(|_| key(random)).collect();
    keys.sort();
    let (ranges, mut index) = (keys.as_chunks::<2>().0.to_vec(), BlockIndexBuilder::new());
    for (number, [first, last]) in ranges.iter().enumerate() {
        index.push(first, last, micro_block(number)).unwrap();
    }
    let indexes = BlockIndexCache::new(&tenant(), "indexes").unwrap();
    indexes.prewarm(ID, &index).unwrap();
    (ranges, indexes.get(ID).unwrap().as_bytes().to_vec())
}

#[test]
fn searches_find_what_a_look_at_every_range_finds() {
    let random = &mut SmallRng::seed_from_u64(1);
    for _ in 0..200 {
        let (ranges, bytes) = random_index(random);
        let index = BlockIndex::from_bytes(&bytes).unwrap();
        let expected = |start: Bound<&[u8]>, end: Bound<&[u8]>| -> Vec<_> {
            let overlaps = |[first, last]: &[Vec<u8>; 2]| {
                let least_in_both = match start {
                    Included(key) => key.to_vec().max(first.clone()),
                    Excluded(key) => [key, &[0]].concat().max(first.clone()),
                    Unbounded => first.clone(),
                };
                least_in_both <= *last
                    && RangeBounds::<[u8]>::contains(&(start, end), &least_in_both[..])
            };
            (0..ranges.len()).filter(|&at| overlaps(&ranges[at])).map(micro_block).collect()
        };
        for _ in 0..100 {
            let (low, high) = (key(random), key(random));
            let found: Vec<_> = index.find(&low).collect();
            assert_eq!(found, expected(Included(&low), Included(&low)));
            let (start, end) = (bound(random, &low), bound(random, &high));
            assert_eq!(index.range((start, end)).collect::<Vec<_>>(), expected(start, end));
        }
    }
}

#[test]
fn an_empty_range_inside_a_micro_block_finds_nothing() {
    let mut index = BlockIndexBuilder::new();
    index.push(b"a", b"z", micro_block(0)).unwrap();
    let indexes = BlockIndexCache::new(&tenant(), "indexes").unwrap();
    let index = indexes.get_or_load(ID, || ok(index)).unwrap();
    let [k, m, next] = [&b"k"[..], b"m", b"m\0"];
    let between = (Excluded(m), Excluded(next));
    let found = [index.range(m..m), index.range(m..=k), index.range(between), index.range(m..=m)];
    assert_eq!(found.map(|blocks| blocks.len()), [0, 0, 0, 1]);
}

#[test]
fn no_bytes_make_a_search_panic_or_invent_blocks() {
    let (random, mut searched) = (&mut SmallRng::seed_from_u64(2), 0);
    for _ in 0..200 {
        let mut bytes = random_index(random).1;
        while !bytes.is_empty() {
            for _ in 0..8 {
                let at = random.random_range(0..bytes.len());
                bytes[at] = [0, 0x80, 0xff, random.random()][random.random_range(0..4)];
            }
            bytes.truncate(bytes.len().saturating_sub(random.random_range(1..40)));
            let Some(index) = BlockIndex::from_bytes(&bytes) else { continue };
            let (key, all) = (key(random), index.range(..).len());
            assert!(index.find(&key).len() <= all && index.range(&key[..]..).len() <= all);
            searched += 1;
        }
    }
    assert!(searched > 1000);
}

#[test]
fn shared_prefixes_are_stored_about_once() {
    let key = |number: usize| format!("{}{number:06}", "tenant/table/".repeat(8));
    let mut index = BlockIndexBuilder::new();
    for at in 0..128 {
        let (first, last) = (key(100 * at), key(100 * at + 99));
        index.push(first.as_bytes(), last.as_bytes(), micro_block(at)).unwrap();
    }
    let indexes = BlockIndexCache::new(&tenant(), "indexes").unwrap();
    indexes.prewarm(ID, &index).unwrap();
    assert!(indexes.stats().bytes() < 256 * key(0).len() / 5);
}

#[test]
fn a_block_out_of_order_is_refused_and_changes_nothing() {
    let mut index = BlockIndexBuilder::new();
    // The ninth block starts a run, where keys share nothing with those before.
    (0..8).for_each(|at| index.push(&[2 * at], &[2 * at + 1], micro_block(0)).unwrap());
    for (first, last) in [([14], [20]), ([20], [19])] {
        let refused = index.push(&first, &last, micro_block(1));
        assert!(matches!(refused, Err(IndexError::OutOfOrder { position: 8, .. })));
    }
    index.push(&[16], &[20], micro_block(2)).unwrap();
    let indexes = BlockIndexCache::new(&tenant(), "indexes").unwrap();
    let index = indexes.get_or_load(ID, || ok(index)).unwrap();
    assert_eq!(index.find(&[19]).collect::<Vec<_>>(), [micro_block(2)]);
}

#[test]
fn an_index_is_loaded_once() {
    let (indexes, calls) = (BlockIndexCache::new(&tenant(), "indexes").unwrap(), Calls::default());
    let load = || {
        calls.note();
        ok(BlockIndexBuilder::new())
    };
    race(8, |_| drop(indexes.get_or_load(ID, load).unwrap()));
    assert_eq!(calls.count(), 1);
}
