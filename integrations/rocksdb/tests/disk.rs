//! Blocks on disk, and in the process that comes next.

use std::collections::BTreeMap;
use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Duration;

use blockwash::{Disk, Pool, Quota, Tenant};
use blockwash_rocksdb::{Error, OptionsExt};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use rocksdb::statistics::Ticker;
use rocksdb::{
    BlockBasedIndexType, BlockBasedOptions, DB, DBCompressionType, IteratorMode, Options,
    WriteBatch,
};

const MIB: usize = 1 << 20;
const AMPLE: Duration = Duration::from_secs(600);
/// Twice the tenant's memory.
const ROWS: u32 = 2000;
const FOLDER: &str = "BLOCKWASH_TEST_FOLDER";

type Model = BTreeMap<Box<[u8]>, Box<[u8]>>;

/// Without a thread, no write is dropped for want of time.
fn tenant(folder: &Path, has_thread: bool) -> Tenant {
    let disk = Disk::new(folder.join("cache"), 64 * MIB).read_timeout(AMPLE);
    let pool = Pool::builder(8 * MIB).disk(disk).background_washer(has_thread).build().unwrap();
    pool.add_tenant("t", Quota::new(0, MIB)).unwrap()
}

/// It has every kind of block: partitioned indexes and filters, and a dictionary.
fn options(tenant: &Tenant, name: &str) -> Options {
    let (mut options, mut table) = (Options::default(), BlockBasedOptions::default());
    table.set_bloom_filter(10.0, false);
    table.set_cache_index_and_filter_blocks(true);
    table.set_index_type(BlockBasedIndexType::TwoLevelIndexSearch);
    table.set_partition_filters(true);
    table.set_metadata_block_size(256);
    options.set_block_based_table_factory(&table);
    options.create_if_missing(true);
    options.enable_statistics();
    options.set_compression_type(DBCompressionType::Lz4);
    options.set_compression_options(-14, 1, 0, 4096);
    options.set_tenant_cache_on_disk(tenant, name).unwrap();
    options
}

fn value(row: u32, byte: u8) -> Vec<u8> {
    [&row.to_be_bytes()[..], &[byte; 1000]].concat()
}

fn fill(options: &Options, path: &Path, byte: u8) {
    let db = DB::open(options, path).unwrap();
    (0..ROWS).for_each(|row| db.put(row.to_be_bytes(), value(row, byte)).unwrap());
    db.flush().unwrap();
}

/// Opens the database, checks every row, and returns the blocks that it has read from its files.
fn read(options: &Options, path: &Path, byte: u8) -> u64 {
    let before = options.get_ticker_count(Ticker::BlockCacheMiss);
    let db = DB::open(options, path).unwrap();
    for row in 0..ROWS / 2 {
        assert_eq!(db.get(row.to_be_bytes()).unwrap().unwrap(), value(row, byte));
    }
    let keys = Vec::from_iter((ROWS / 2..ROWS).map(u32::to_be_bytes));
    for (row, found) in (ROWS / 2..).zip(keys.chunks(50).flat_map(|keys| db.multi_get(keys))) {
        assert_eq!(found.unwrap().unwrap(), value(row, byte));
    }
    options.get_ticker_count(Ticker::BlockCacheMiss) - before
}

#[test]
fn databases_find_all_their_blocks_in_any_order_whichever_ends_first_of_cache_and_pool() {
    for drops_caches in [false, true] {
        let folder = tempfile::tempdir().unwrap();
        let (databases, path) = ([("a", 1), ("b", 2)], |name| folder.path().join(name));
        let first = tenant(folder.path(), false);
        let all = databases.map(|(name, byte)| {
            let options = options(&first, name);
            fill(&options, &path(name), byte);
            assert!(read(&options, &path(name), byte) > 400);
            assert_eq!(read(&options, &path(name), byte), 0);
            assert!(options.get_ticker_count(Ticker::BlockCacheCompressionDictHit) > 0);
            Some(options).filter(|_| !drops_caches)
        });
        first.pool().close(AMPLE).unwrap();
        drop(all);

        let second = tenant(folder.path(), false);
        for (name, byte) in databases.into_iter().rev() {
            assert_eq!(read(&options(&second, name), &path(name), byte), 0);
        }
    }
}

#[test]
fn blocks_that_are_cached_as_they_are_written_are_found_on_disk() {
    let folder = tempfile::tempdir().unwrap();
    let (tenant, path) = (tenant(folder.path(), false), folder.path().join("db"));
    let prewarm = "block_based_table_factory={prepopulate_block_cache=kFlushAndCompaction}";
    let mut options = Options::default().get_options_from_string(prewarm).unwrap();
    options.create_if_missing(true);
    options.enable_statistics();
    options.set_tenant_cache_on_disk(&tenant, "db").unwrap();
    fill(&options, &path, 1);
    fill(&options, &path, 2);
    DB::open(&options, &path).unwrap().compact_range::<&[u8], &[u8]>(None, None);
    assert_eq!(read(&options, &path, 2), 0);
    assert!(tenant.stats().disk().hits() > 100);
}

#[test]
fn a_block_from_disk_that_finds_no_room_counts_as_usage_while_it_is_held() {
    let folder = tempfile::tempdir().unwrap();
    let (tenant, path) = (tenant(folder.path(), false), folder.path().join("db"));
    let options = options(&tenant, "db");
    fill(&options, &path, 1);
    read(&options, &path, 1);
    let db = DB::open(&options, &path).unwrap();
    let _charges = Vec::from_iter(std::iter::from_fn(|| tenant.charge(1024).ok()));
    let usage = || db.property_int_value("rocksdb.block-cache-usage").unwrap().unwrap();
    let (before, hits) = (usage(), tenant.stats().disk().hits());
    let held = db.get_pinned(100u32.to_be_bytes()).unwrap().unwrap();
    assert!(tenant.stats().disk().hits() > hits && usage() > before + 3000);
    drop(held);
    assert_eq!(usage(), before);
}

#[test]
fn a_cache_that_ends_writes_the_blocks_that_memory_has_never_evicted() {
    let folder = tempfile::tempdir().unwrap();
    let (tenant, path) = (tenant(folder.path(), false), folder.path().join("db"));
    tenant.set_quota(Quota::new(0, 8 * MIB)).unwrap();
    let first = options(&tenant, "db");
    fill(&first, &path, 1);
    read(&first, &path, 1);
    assert_eq!(tenant.stats().evictions(), 0);
    let taken = Options::default().set_tenant_cache_on_disk(&tenant, "db");
    assert!(matches!(taken, Err(Error::Pool(blockwash::Error::DuplicateCache { .. }))));
    drop(first);
    assert_eq!(read(&options(&tenant, "db"), &path, 1), 0);
}

#[test]
fn a_new_database_with_the_same_path_name_and_file_numbers_finds_nothing() {
    let folder = tempfile::tempdir().unwrap();
    for byte in [1, 2] {
        let (tenant, path) = (tenant(folder.path(), false), folder.path().join("db"));
        assert_eq!(tenant.pool().recovery().unwrap().entries() > 400, byte == 2);
        let options = options(&tenant, "db");
        fill(&options, &path, byte);
        assert!(read(&options, &path, byte) > 400);
        tenant.pool().close(AMPLE).unwrap();
        std::fs::remove_dir_all(path).unwrap();
    }
}

#[test]
fn blobs_spill_and_return_but_outlast_no_restart() {
    let folder = tempfile::tempdir().unwrap();
    let first = tenant(folder.path(), false);
    let mut options = options(&first, "db");
    options.set_enable_blob_files(true);
    let db = DB::open(&options, folder.path().join("db")).unwrap();
    (0..ROWS).for_each(|row| db.put(row.to_be_bytes(), value(row, 1)).unwrap());
    db.flush().unwrap();
    for row in (0..ROWS).chain(0..ROWS) {
        assert_eq!(db.get(row.to_be_bytes()).unwrap().unwrap(), value(row, 1));
    }
    assert_eq!(options.get_ticker_count(Ticker::BlobDbCacheMiss), u64::from(ROWS));
    first.pool().close(AMPLE).unwrap();
    let kept = tenant(folder.path(), false).pool().recovery().unwrap().entries();
    assert!((1..100).contains(&kept), "{kept} entries, and the table has about 20 blocks");
}

/// Every batch writes this row, so a database says how many it has had.
const BATCHES: &[u8] = b"batches";

/// The batch of this number, which is also applied to the model.
fn batch(number: u64, model: &mut Model) -> WriteBatch {
    let (mut random, mut batch) = (StdRng::seed_from_u64(number), WriteBatch::default());
    for _ in 0..600 {
        let key = random.random_range(0..ROWS).to_be_bytes();
        if random.random_bool(0.1) {
            batch.delete(key);
            model.remove(&key[..]);
        } else {
            let mut value = vec![0; random.random_range(0..3000)];
            random.fill(&mut value[..]);
            batch.put(key, &value);
            model.insert(key.into(), value.into());
        }
    }
    batch.put(BATCHES, (number + 1).to_be_bytes());
    model.insert(BATCHES.into(), (number + 1).to_be_bytes().into());
    batch
}

fn check(db: &DB, model: &Model) {
    for key in (0..ROWS).step_by(3).map(u32::to_be_bytes) {
        assert_eq!(db.get(key).unwrap().as_deref(), model.get(&key[..]).map(|it| &it[..]));
    }
    assert!(db.iterator(IteratorMode::Start).map(Result::unwrap).collect::<Model>() == *model);
}

/// Checks what its predecessor has left, and then works until it is killed.
fn work(folder: &Path) {
    let (tenant, mut model) = (tenant(folder, true), Model::new());
    let mut options = options(&tenant, "db");
    options.set_disable_auto_compactions(true);
    let db = DB::open(&options, folder.join("db")).unwrap();
    let batches =
        db.get(BATCHES).unwrap().map_or(0, |it| u64::from_be_bytes(it.try_into().unwrap()));
    (0..batches).for_each(|number| _ = batch(number, &mut model));
    // One pass reads each block once, so those that it finds on disk are its predecessor's.
    let hits = || tenant.stats().disk().hits();
    assert_eq!(db.iterator(IteratorMode::Start).count(), model.len());
    println!("\nfound {batches} {}", hits());
    for number in batches..batches + 1000 {
        check(&db, &model);
        tenant.pool().wash();
        println!("\nchecked");
        db.write(batch(number, &mut model)).unwrap();
        db.flush().unwrap();
        if number % 4 == 0 {
            db.compact_range(None::<&[u8]>, None::<&[u8]>);
        }
    }
}

#[test]
fn a_killed_process_leaves_a_warm_cache_and_a_database_that_equals_its_model() {
    if let Some(folder) = std::env::var_os(FOLDER) {
        return work(folder.as_ref());
    }
    let (folder, mut written) = (tempfile::tempdir().unwrap(), 0);
    for steps in [3, 5, 2, 1] {
        let mut command = Command::new(std::env::current_exe().unwrap());
        command.args(["a_killed_process", "--nocapture"]).env(FOLDER, folder.path());
        let mut child = command.stdout(Stdio::piped()).spawn().unwrap();
        let mut lines = BufReader::new(child.stdout.take().unwrap()).lines().map(Result::unwrap);
        let found = lines.find_map(|line| line.strip_prefix("found ").map(str::to_owned));
        let done = lines.by_ref().filter(|line| line == "checked").take(steps).count();
        child.kill().unwrap();
        child.wait().unwrap();

        let found: Vec<usize> = found.unwrap().split(' ').map(|it| it.parse().unwrap()).collect();
        let [batches, hits] = found[..] else { panic!("{found:?}") };
        assert!(done == steps && batches >= written, "{done} steps, {batches} batches");
        assert!(written == 0 || hits > 50, "{hits} hits");
        written = batches + steps - 1;
    }
}
