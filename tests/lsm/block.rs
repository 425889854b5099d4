use blockwash::lsm::{BlockCache, BlockId};
use blockwash::{Hint, LoadError};

use super::fixture::{Calls, never, ok, race, tenant, tenant_with_clock};

const ID: BlockId = BlockId::new(1, 4096, 100);

fn fill(blocks: &BlockCache, id: BlockId, len: usize, byte: u8) {
    let fill = |room: &mut [u8]| {
        room.fill(byte);
        ok(())
    };
    assert!(blocks.get_or_fill(id, Hint::Normal, len, fill).unwrap()[..] == vec![byte; len]);
}

#[test]
fn file_offset_and_size_each_tell_blocks_of_any_length_apart() {
    let blocks = BlockCache::new(&tenant(), "blocks").unwrap();
    let ids = [(1, 0, 9), (2, 0, 9), (1, 1, 9), (1, 0, 8)].map(|(f, o, s)| BlockId::new(f, o, s));
    let cases = || ids.into_iter().zip([0, 1, 16 << 10, 5 << 20]).zip(1..);
    cases().for_each(|((id, len), byte)| fill(&blocks, id, len, byte));
    for ((id, len), byte) in cases() {
        assert!(blocks.get(id).unwrap()[..] == vec![byte; len]);
    }
}

#[test]
fn a_block_is_decompressed_once_and_where_it_stays() {
    let (blocks, calls) = (BlockCache::new(&tenant(), "blocks").unwrap(), Calls::default());
    race(8, |_| {
        let mut filled_at = None;
        let block = blocks.get_or_fill(ID, Hint::Normal, 100, |room| {
            calls.note();
            filled_at = Some(room.as_ptr());
            ok(())
        });
        assert_eq!(block.unwrap().len(), 100);
        assert!(filled_at.is_none_or(|at| at == blocks.get(ID).unwrap().as_ptr()));
    });
    assert_eq!(calls.count(), 1);
}

#[test]
fn a_failed_decompression_caches_nothing() {
    let blocks = BlockCache::new(&tenant(), "blocks").unwrap();
    let failed = blocks.get_or_fill(ID, Hint::Normal, 100, |_| Err("bad checksum"));
    assert_eq!(failed.unwrap_err(), LoadError::Loader("bad checksum"));
    assert!(blocks.get(ID).is_none());
}

#[test]
fn a_load_that_its_files_drop_overtakes_is_not_cached() {
    let blocks = BlockCache::new(&tenant(), "blocks").unwrap();
    let overtaken = |_: &mut [u8]| {
        race(1, |_| blocks.drop_file(ID.file()));
        ok(())
    };
    blocks.get_or_fill(ID, Hint::Normal, 100, overtaken).unwrap();
    fill(&blocks, ID, 100, 2);
}

#[test]
fn prewarmed_blocks_outlast_a_stream_of_blocks_read_once() {
    let blocks = BlockCache::new(&tenant_with_clock(8 << 20).0, "blocks").unwrap();
    let output = || (0..32).map(|offset| BlockId::new(1, offset, 1));
    output().for_each(|id| blocks.prewarm(id, &[1; 16 << 10]).unwrap());
    (0..1000).for_each(|offset| fill(&blocks, BlockId::new(2, offset, 1), 16 << 10, 2));
    for id in output() {
        assert_eq!(blocks.get_or_fill(id, Hint::Normal, 16 << 10, |_| never()).unwrap()[0], 1);
    }
}
