//! A Bloom filter has no false negative, for any keys and any length of prefix.

#![no_main]

use blockwash::lsm::{BloomCache, MacroBlockId, Prefix};
use blockwash_fuzz::{Bytes, tenant};

libfuzzer_sys::fuzz_target!(|input: (Option<u32>, u8, Vec<Bytes>)| {
    let (len, copies, stems) = input;
    // Numbered copies fill a filter of many lines.
    let stems = stems.iter().map(Bytes::to_vec).enumerate();
    let numbered = |(at, stem): (usize, Vec<u8>)| {
        let copies =
            (0..if at == 0 { copies } else { 0 }).map(|copy| [&[copy], &stem[..]].concat());
        Vec::from_iter(copies.chain([stem.clone()]))
    };
    let keys: Vec<_> = stems.flat_map(numbered).collect();
    let (filters, block) = (BloomCache::new(&tenant(), "cache").unwrap(), MacroBlockId::new(1, 1));
    let prefix = len.map_or(Prefix::WholeKey, Prefix::Bytes);
    filters.prewarm(block, prefix, &keys).unwrap();
    for key in &keys {
        assert!(filters.may_contain(block, prefix, key));
        if let Some(start) = len.and_then(|len| key.get(..len as usize)) {
            assert!(filters.may_contain(block, prefix, &[start, b"another end"].concat()));
        }
    }
    assert_eq!(filters.stats().misses(), 0, "without a filter, every key may be there");
});
