use std::path::Path;
use std::time::Duration;

use blockwash::lsm::{BlockId, BlockIndexBuilder, MacroBlockId, MicroBlock, Row, Suite};
use blockwash::{Claim, Disk, Hint, Pool, Quota, Tenant};
use futures::executor::block_on;

use super::fixture::{take_all_room, tenant};

const AMPLE: Duration = Duration::from_secs(600);
const ROWS: [(&[u8], Row<&[u8]>); 3] =
    [(b"ada", Row::Live(b"1815")), (b"bob", Row::Tombstone), (b"eve", Row::Absent)];
/// A file has a block, an index and the rows.
const ENTRIES: usize = 2 + ROWS.len();

#[derive(Clone, Copy, Debug)]
enum Call {
    Get,
    Fetch,
    FetchAsync,
}

const FETCHES: [Call; 2] = [Call::Fetch, Call::FetchAsync];

fn open(folder: &Path) -> (Tenant, Suite) {
    let disk = Disk::new(folder, 16 << 20).read_timeout(AMPLE);
    let pool = Pool::builder(8 << 20).disk(disk).background_washer(false).build().unwrap();
    let tenant = pool.add_tenant("engine", Quota::new(0, 8 << 20)).unwrap();
    let suite = Suite::builder(&tenant, "lsm").on_disk("v1").create().unwrap();
    (tenant, suite)
}

/// A new pool on the folder of one that had these files, so that they are on disk alone.
fn restarted_with(folder: &Path, files: &[u64]) -> (Tenant, Suite) {
    let (tenant, suite) = open(folder);
    files.iter().for_each(|&file| fill(&suite, file));
    tenant.pool().close(AMPLE).unwrap();
    drop((suite, tenant));
    open(folder)
}

fn block(file: u64) -> BlockId {
    BlockId::new(file, 0, 8)
}

fn fill(suite: &Suite, file: u64) {
    suite.blocks().prewarm(block(file), &file.to_le_bytes()).unwrap();
    let mut index = BlockIndexBuilder::new();
    index.push(b"ada", b"zoe", MicroBlock::new(file, 8, 8)).unwrap();
    suite.indexes().prewarm(MacroBlockId::new(file, 0), &index).unwrap();
    ROWS.iter().for_each(|&(key, row)| suite.rows().insert(file, key, row).unwrap());
}

macro_rules! look_up {
    ($call:expr, $cache:expr, $($key:expr),+) => {
        match $call {
            Call::Get => $cache.get($($key),+),
            Call::Fetch => $cache.fetch($($key),+),
            Call::FetchAsync => block_on($cache.fetch_async($($key),+)),
        }
    };
}

/// How many of the file's entries `call` finds. Each has to be as `fill` made it.
fn found(suite: &Suite, call: Call, file: u64) -> usize {
    let block = look_up!(call, suite.blocks(), block(file))
        .map(|bytes| assert_eq!(bytes[..], file.to_le_bytes()));
    let index = look_up!(call, suite.indexes(), MacroBlockId::new(file, 0))
        .map(|index| assert_eq!(index.find(b"max").next().unwrap().offset(), file));
    let rows = ROWS.map(|(key, row)| {
        look_up!(call, suite.rows(), file, key).map(|cached| assert_eq!(cached.row(), row))
    });
    [block, index].into_iter().chain(rows).flatten().count()
}

fn disk_hits(tenant: &Tenant) -> usize {
    tenant.stats().caches().iter().map(|cache| cache.disk().hits() as usize).sum()
}

#[test]
fn fetch_brings_back_from_disk_what_get_misses() {
    for fetch in FETCHES {
        let folder = tempfile::tempdir().unwrap();
        let (tenant, suite) = restarted_with(folder.path(), &[1, 2]);
        assert_eq!((found(&suite, Call::Get, 1), disk_hits(&tenant)), (0, 0));
        assert_eq!((found(&suite, fetch, 1), disk_hits(&tenant)), (ENTRIES, ENTRIES), "{fetch:?}");

        assert_eq!([1, 2].map(|file| found(&suite, Call::Get, file)), [ENTRIES, 0]);
        assert_eq!([1, 3].map(|file| found(&suite, fetch, file)), [ENTRIES, 0]);
        assert_eq!(disk_hits(&tenant), ENTRIES, "{fetch:?}");
    }
}

#[test]
fn a_dropped_file_is_in_neither_tier_whether_or_not_it_was_fetched() {
    for fetch in FETCHES {
        let folder = tempfile::tempdir().unwrap();
        let (_tenant, suite) = restarted_with(folder.path(), &[1, 2, 3]);
        assert_eq!(found(&suite, fetch, 1), ENTRIES);
        suite.drop_file(1);
        suite.drop_file(2);
        assert_eq!([1, 2, 3].map(|file| found(&suite, fetch, file)), [0, 0, ENTRIES], "{fetch:?}");
    }
}

#[test]
fn fetch_answers_when_memory_has_no_room() {
    for fetch in FETCHES {
        let folder = tempfile::tempdir().unwrap();
        let (tenant, suite) = restarted_with(folder.path(), &[1]);
        let _room = take_all_room(&tenant);
        assert_eq!(found(&suite, fetch, 1), ENTRIES, "{fetch:?}");
        assert_eq!(found(&suite, Call::Get, 1), 0);
    }
}

#[test]
fn fetch_does_not_wait_for_a_load_of_the_block() {
    for fetch in FETCHES {
        let folder = tempfile::tempdir().unwrap();
        let (_tenant, suite) = restarted_with(folder.path(), &[1]);
        let stuck = suite.blocks().claim(block(1), Hint::Normal);
        assert!(matches!(stuck, Claim::Load(_)));
        assert_eq!(found(&suite, fetch, 1), ENTRIES, "{fetch:?}");
    }
}

#[test]
fn without_a_disk_fetch_answers_from_memory() {
    let suite = Suite::new(&tenant(), "lsm").unwrap();
    fill(&suite, 1);
    for fetch in FETCHES {
        assert_eq!([1, 2].map(|file| found(&suite, fetch, file)), [ENTRIES, 0], "{fetch:?}");
    }
}

#[test]
fn a_fetch_can_move_to_another_thread() {
    let suite = Suite::new(&tenant(), "lsm").unwrap();
    fill(&suite, 1);
    let all = async {
        let block = suite.blocks().fetch_async(block(1)).await.is_some();
        let index = suite.indexes().fetch_async(MacroBlockId::new(1, 0)).await.is_some();
        block && index && suite.rows().fetch_async(1, b"ada").await.is_some()
    };
    assert!(std::thread::scope(|scope| scope.spawn(|| block_on(all)).join().unwrap()));
}
