//! A block index: searches against a plain list, and over bytes that no builder wrote.

#![no_main]

use std::hint::black_box;
use std::ops::Bound::{self, Excluded, Included, Unbounded};
use std::ops::RangeBounds;

use blockwash::Data;
use blockwash::lsm::{BlockIndex, BlockIndexBuilder, BlockIndexCache, MacroBlockId, MicroBlock};
use blockwash_fuzz::{Bytes, tenant};
use libfuzzer_sys::arbitrary::{self, Arbitrary};

#[derive(Arbitrary, Debug)]
struct Input<'a> {
    searches: Vec<[Bound<Bytes<'a>>; 2]>,
    bounds: Vec<Bytes<'a>>,
    place: (u64, u32, u32),
    /// Where to change a byte of the index, and to what.
    damage: Vec<(u16, u8)>,
    raw: &'a [u8],
}

libfuzzer_sys::fuzz_target!(|input: Input| {
    let mut bounds: Vec<_> = input.bounds.iter().map(Bytes::to_vec).collect();
    bounds.sort();
    let (mut builder, mut blocks) = (BlockIndexBuilder::new(), Vec::new());
    for (number, [first, last]) in (0..).zip(bounds.as_chunks().0) {
        let block = MicroBlock::new(input.place.0 ^ number, input.place.1, input.place.2);
        builder.push(first, last, block).unwrap();
        blocks.push((&first[..], &last[..], block));
    }
    let (cache, id) = (BlockIndexCache::new(&tenant(), "cache").unwrap(), MacroBlockId::new(1, 1));
    cache.prewarm(id, &builder).unwrap();
    let index = cache.get(id).unwrap();

    let mut damaged = index.as_bytes().to_vec();
    for &(at, byte) in &input.damage {
        let at = usize::from(at) % damaged.len();
        damaged[at] = byte;
    }
    let foreign = [&damaged, input.raw].map(BlockIndex::from_bytes);

    let check = |start: Bound<&[u8]>, end: Bound<&[u8]>| {
        let least = match start {
            Included(key) => key.to_vec(),
            Excluded(key) => [key, &[0]].concat(),
            Unbounded => Vec::new(),
        };
        // A block overlaps the range if the least key that could be in both is.
        let overlapping = blocks.iter().filter(|&&(first, last, _)| {
            let key = first.max(&least);
            key <= last && (start, end).contains(&key)
        });
        let expected: Vec<_> = overlapping.map(|block| block.2).collect();
        assert_eq!(Vec::from_iter(index.range((start, end))), expected);
        if let (Included(key), true) = (start, start == end) {
            assert_eq!(Vec::from_iter(index.find(key)), expected);
        }
        // These may answer anything, but have to answer.
        foreign.iter().flatten().for_each(|it| _ = black_box(it.range((start, end)).next_back()));
    };
    bounds.iter().for_each(|key| check(Included(key), Included(key)));
    for search in &input.searches {
        let search = search.each_ref().map(|bound| bound.as_ref().map(Bytes::to_vec));
        let [start, end] = search.each_ref().map(|bound| bound.as_ref().map(Vec::as_slice));
        check(start, end);
        check(start, start);
    }
});
