//! What a tenant's cache does for a real database, and what it is charged for.

use blockwash::{Pool, Quota, Tenant};
use blockwash_rocksdb::{Error, OptionsExt};
use rocksdb::statistics::Ticker;
use rocksdb::{
    BlockBasedOptions, Cache, ColumnFamilyDescriptor, CuckooTableOptions, DB, DBCompressionType,
    ErrorKind, IteratorMode, Options, ReadOptions, WriteBufferManager, WriteOptions, properties,
};
use tempfile::TempDir;

const MIB: usize = 1 << 20;
/// Each is a block of its own.
const VALUE: usize = 4096;

fn tenant(max: usize) -> Tenant {
    Pool::new(64 * MIB).unwrap().add_tenant("t", Quota::new(0, max)).unwrap()
}

fn options_with(tenant: &Tenant, table: &BlockBasedOptions) -> Options {
    let mut options = Options::default();
    options.create_if_missing(true);
    options.set_compression_type(DBCompressionType::None);
    options.enable_statistics();
    options.set_block_based_table_factory(table);
    options.set_tenant_cache(tenant).unwrap();
    options
}

fn options(tenant: &Tenant) -> Options {
    options_with(tenant, &BlockBasedOptions::default())
}

struct Database {
    db: DB,
    options: Options,
    keys: usize,
    folder: TempDir,
}

impl Database {
    /// With `bytes` of values in its memtable.
    fn unflushed(options: Options, bytes: usize) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let (db, keys) = (DB::open(&options, &folder).unwrap(), bytes / VALUE);
        (0..keys).for_each(|key| db.put(key.to_be_bytes(), [key as u8; VALUE]).unwrap());
        Self { db, options, keys, folder }
    }

    fn new(options: Options, bytes: usize) -> Self {
        let made = Self::unflushed(options, bytes);
        made.db.flush().unwrap();
        made
    }

    /// Reads and checks every value, and returns the data blocks that were missed.
    fn read_all(&self) -> u64 {
        let before = self.options.get_ticker_count(Ticker::BlockCacheDataMiss);
        for key in 0..self.keys {
            assert_eq!(self.db.get(key.to_be_bytes()).unwrap().unwrap(), [key as u8; VALUE]);
        }
        self.options.get_ticker_count(Ticker::BlockCacheDataMiss) - before
    }

    fn figure(&self, name: &properties::PropName) -> usize {
        self.db.property_int_value(name).unwrap().unwrap() as usize
    }

    fn entry_stats(&self) -> String {
        self.db.property_value("rocksdb.block-cache-entry-stats").unwrap().unwrap()
    }
}

fn cache_names(tenant: &Tenant) -> Vec<String> {
    tenant.stats().caches().iter().map(|cache| cache.name().to_owned()).collect()
}

#[test]
fn a_second_read_is_served_from_the_tenant() {
    let tenant = tenant(16 * MIB);
    let database = Database::new(options(&tenant), 4 * MIB);
    assert_eq!([database.read_all(), database.read_all()], [1024, 0]);
    assert_eq!(tenant.stats().caches()[0].hits(), 1024);
    assert!(tenant.stats().bytes() > 4 * MIB);
    assert!((4 * MIB..5 * MIB).contains(&database.figure(properties::BLOCK_CACHE_USAGE)));
    assert!(database.entry_stats().contains("DataBlock(1024,"), "{}", database.entry_stats());
}

#[test]
fn the_blocks_of_a_compacted_file_go_with_it() {
    let tenant = tenant(32 * MIB);
    let database = Database::new(options(&tenant), 4 * MIB);
    database.read_all();
    (0..database.keys).for_each(|key| database.db.delete(key.to_be_bytes()).unwrap());
    database.db.compact_range(None::<&[u8]>, None::<&[u8]>);
    database.db.wait_for_compact(&Default::default()).unwrap();
    assert!(tenant.stats().entries() < 10, "{}", tenant.stats().entries());
}

#[test]
fn a_change_of_quota_reaches_an_open_database() {
    let tenant = tenant(16 * MIB);
    let database = Database::new(options(&tenant), 4 * MIB);
    database.read_all();
    tenant.set_quota(Quota::new(0, MIB)).unwrap();
    assert_eq!(database.figure(properties::BLOCK_CACHE_CAPACITY), MIB);
    assert!(database.read_all() > 768);
    assert!(tenant.stats().bytes() <= MIB && database.figure(properties::BLOCK_CACHE_USAGE) <= MIB);

    tenant.set_quota(Quota::new(0, usize::MAX)).unwrap();
    assert_eq!(database.figure(properties::BLOCK_CACHE_CAPACITY), 64 * MIB);
    database.read_all();
    assert_eq!(database.read_all(), 0);
}

#[test]
fn a_busy_neighbour_leaves_an_idle_database_its_minimum() {
    let pool = Pool::new(8 * MIB).unwrap();
    let idle = pool.add_tenant("idle", Quota::new(3 * MIB, 8 * MIB)).unwrap();
    let busy = pool.add_tenant("busy", Quota::new(0, 8 * MIB)).unwrap();
    let idle = Database::new(options(&idle), 2 * MIB);
    let busy = Database::new(options(&busy), 12 * MIB);
    idle.read_all();
    (0..3).for_each(|_| assert!(busy.read_all() > 1024));
    assert_eq!(idle.read_all(), 0);
}

#[test]
fn reads_succeed_when_nothing_can_be_cached() {
    let tenant = tenant(MIB);
    let mut table = BlockBasedOptions::default();
    table.set_block_size(2 * MIB);
    let database = Database::new(options_with(&tenant, &table), 2 * MIB);
    let held = database.db.get_pinned(7usize.to_be_bytes()).unwrap().unwrap();
    assert_eq!(held[..], [7; VALUE]);
    assert_eq!(tenant.stats().refusals(), 1);
    assert!(database.figure(properties::BLOCK_CACHE_PINNED_USAGE) > MIB);
    drop(held);
    assert!(database.figure(properties::BLOCK_CACHE_USAGE) < VALUE);
}

#[test]
fn a_database_outlives_its_tenant() {
    let tenant = tenant(16 * MIB);
    let mut options = options(&tenant);
    options.charge_memtables(0).unwrap();
    let database = Database::new(options, MIB);
    database.read_all();
    let held = database.db.get_pinned(7usize.to_be_bytes()).unwrap().unwrap();
    assert!(tenant.pool().remove_tenant("t"));
    drop(tenant);
    database.db.put(b"key", vec![1; 2 * MIB]).unwrap();
    assert_eq!([database.read_all(), database.read_all()], [256, 256]);
    assert_eq!(held[..], [7; VALUE]);
}

#[test]
fn memtables_are_charged_until_they_are_flushed() {
    let tenant = tenant(32 * MIB);
    let mut options = options(&tenant);
    options.charge_memtables(0).unwrap();
    let database = Database::unflushed(options, 8 * MIB);
    assert!((8 * MIB..10 * MIB).contains(&tenant.stats().charged_bytes()));
    assert!(tenant.stats().entries() <= 1, "only the statistics collector is an entry");
    assert!(database.entry_stats().contains("WriteBuffer("), "{}", database.entry_stats());
    database.db.flush().unwrap();
    // The flushing thread frees the memtable after it has woken this one.
    database.db.cancel_all_background_work(true);
    assert!(tenant.stats().charged_bytes() < MIB);
    drop(database);
    assert_eq!(tenant.stats().charged_bytes(), 0);
}

#[test]
fn memtables_are_flushed_at_their_limit() {
    let mut options = options(&tenant(32 * MIB));
    options.charge_memtables(2 * MIB).unwrap();
    let database = Database::unflushed(options, 8 * MIB);
    assert!(database.options.get_ticker_count(Ticker::FlushWriteBytes) > 0);
}

#[test]
fn cloned_options_charge_memtables_to_the_tenant_that_they_are_given_to() {
    for (name, replaces_table_options) in [("t", false), ("t", true), ("", false)] {
        // They have the same name, in different pools.
        let named = || Pool::new(64 * MIB).unwrap().add_tenant(name, Quota::new(0, 32 * MIB));
        let (first, second) = (named().unwrap(), named().unwrap());
        let mut template = options(&first);
        template.charge_memtables(0).unwrap();
        let mut clone = template.clone();
        if replaces_table_options {
            clone.set_block_based_table_factory(&BlockBasedOptions::default());
        }
        clone.set_tenant_cache(&second).unwrap();
        let charged = || [&first, &second].map(|it| it.stats().charged_bytes() / (4 * MIB));
        let _seconds = Database::unflushed(clone, 8 * MIB);
        assert_eq!(charged(), [0, 2]);
        let _firsts = Database::unflushed(template, 4 * MIB);
        assert_eq!(charged(), [1, 2]);
    }
}

#[test]
fn cloned_options_share_the_limit_on_memtables_only_within_a_tenant() {
    let (first, second) = (tenant(32 * MIB), tenant(32 * MIB));
    let mut template = options(&first);
    template.charge_memtables(8 * MIB).unwrap();
    let _most_of_the_limit = Database::unflushed(template.clone(), 5 * MIB);
    let is_flushed = |tenant, bytes| {
        let mut clone = template.clone();
        clone.set_tenant_cache(tenant).unwrap();
        let database = Database::unflushed(clone, bytes);
        database.figure(properties::NUM_ENTRIES_ACTIVE_MEM_TABLE) < database.keys
    };
    assert!(is_flushed(&first, 4 * MIB));
    assert!(!is_flushed(&second, 4 * MIB) && is_flushed(&second, 10 * MIB));
}

#[test]
fn a_write_buffer_manager_of_the_users_own_is_kept() {
    let (first, second) = (tenant(32 * MIB), tenant(32 * MIB));
    let cache = Cache::new_lru_cache(32 * MIB);
    let own = WriteBufferManager::new_write_buffer_manager_with_cache(32 * MIB, false, cache);
    let mut options = options(&first);
    options.charge_memtables(0).unwrap();
    options.set_write_buffer_manager(&own);
    options.set_tenant_cache(&second).unwrap();
    let _database = Database::unflushed(options, 4 * MIB);
    assert!(own.get_usage() > 4 * MIB);
    assert_eq!([first, second].map(|it| it.stats().charged_bytes()), [0, 0]);
}

#[test]
fn memtables_beyond_the_maximum_fail_no_write() {
    let tenant = tenant(4 * MIB);
    let mut options = options(&tenant);
    options.charge_memtables(0).unwrap();
    let database = Database::unflushed(options, 8 * MIB);
    database.read_all();
    assert!(tenant.stats().charged_bytes() > 3 * MIB && tenant.stats().bytes() <= 4 * MIB);
    assert!(database.figure(properties::BLOCK_CACHE_USAGE) > 8 * MIB);
}

#[test]
fn a_scan_that_does_not_fill_the_cache_is_charged_for_what_it_holds() {
    let tenant = tenant(16 * MIB);
    let database = Database::new(options(&tenant), 4 * MIB);
    let inserts = tenant.stats().inserts();
    for (pin_data, held) in [(false, VALUE), (true, 4 * MIB)] {
        let mut read = ReadOptions::default();
        read.fill_cache(false);
        read.set_pin_data(pin_data);
        let mut scan = database.db.iterator_opt(IteratorMode::Start, read);
        assert_eq!(scan.by_ref().take(1024).map(Result::unwrap).count(), 1024);
        assert!((held..held + MIB / 4).contains(&tenant.stats().charged_bytes()));
    }
    assert!(tenant.stats().charged_bytes() <= 32 << 10);
    assert_eq!(tenant.stats().inserts(), inserts);
}

#[test]
fn pinned_indexes_and_filters_stay_while_data_is_washed() {
    let tenant = tenant(MIB);
    let mut table = BlockBasedOptions::default();
    table.set_bloom_filter(10.0, false);
    table.set_cache_index_and_filter_blocks(true);
    table.set_pin_l0_filter_and_index_blocks_in_cache(true);
    let database = Database::new(options_with(&tenant, &table), 8 * MIB);
    database.read_all();
    let stats = tenant.stats();
    let [data, metadata] = stats.caches() else { panic!("{stats:?}") };
    assert!(data.evictions() > 1024 && metadata.priority() > data.priority());
    assert_eq!(metadata.entries(), 3, "an index, a filter and the statistics collector");
    assert!(database.figure(properties::BLOCK_CACHE_PINNED_USAGE) > 16 << 10);
}

#[test]
fn the_same_options_find_their_blocks_after_reopening() {
    let database = Database::new(options(&tenant(16 * MIB)), MIB);
    database.read_all();
    let Database { db, options, keys, folder } = database;
    drop(db);
    let db = DB::open(&options, &folder).unwrap();
    assert_eq!(Database { db, options, keys, folder }.read_all(), 0);
}

#[test]
fn statistics_work_after_another_database_of_the_tenant_has_closed() {
    let tenant = tenant(16 * MIB);
    let first = Database::new(options(&tenant), MIB);
    let sharing = Database::new(first.options.clone(), MIB);
    let apart = Database::new(options(&tenant), 2 * MIB);
    drop(first);
    assert_eq!([sharing.read_all(), apart.read_all()], [256, 512]);
    assert!(sharing.entry_stats().contains("DataBlock(256,"), "{}", sharing.entry_stats());
    drop(sharing);
    assert!(apart.entry_stats().contains("DataBlock(512,"), "{}", apart.entry_stats());
}

#[test]
fn column_families_may_have_different_tenants() {
    let (one, two) = (tenant(16 * MIB), tenant(16 * MIB));
    let (mut default, folder) = (options(&one), tempfile::tempdir().unwrap());
    default.create_missing_column_families(true);
    let families = [("default", default.clone()), ("two", options(&two))]
        .map(|(name, options)| ColumnFamilyDescriptor::new(name, options));
    let db = DB::open_cf_descriptors(&default, &folder, families).unwrap();
    let family = db.cf_handle("two").unwrap();
    db.put_cf(family, b"key", b"value").unwrap();
    db.flush_cf(family).unwrap();
    assert_eq!(db.get_cf(family, b"key").unwrap().unwrap(), b"value");
    assert_eq!([one, two].map(|tenant| tenant.stats().caches()[0].entries()), [0, 1]);
}

#[test]
fn every_column_family_is_in_the_tenant_whether_it_is_named_or_found() {
    let (tenant, folder) = (tenant(16 * MIB), tempfile::tempdir().unwrap());
    let mut options = options(&tenant);
    options.create_missing_column_families(true);
    for (names, all) in [(&["a", "b"][..], 3), (&["default", "c"], 4), (&[], 4)] {
        let db = options.open_cf(&folder, names).unwrap();
        let families =
            Vec::from_iter(["default", "a", "b", "c"].iter().filter_map(|it| db.cf_handle(it)));
        assert_eq!(families.len(), all);
        let inserts = tenant.stats().caches()[0].inserts();
        for family in families {
            db.put_cf(family, b"key", b"value").unwrap();
            db.flush_cf(family).unwrap();
            assert_eq!(db.get_cf(family, b"key").unwrap().unwrap(), b"value");
        }
        assert_eq!(tenant.stats().caches()[0].inserts() - inserts, all as u64);
    }
    assert_eq!(cache_names(&tenant), ["rocksdb.data", "rocksdb.metadata"]);
}

#[test]
fn a_family_keeps_its_own_options_and_any_tenant_that_they_have() {
    let (one, two, folder) = (tenant(16 * MIB), tenant(8 * MIB), tempfile::tempdir().unwrap());
    let (mut shared, mut backwards) = (options(&one), Options::default());
    shared.create_missing_column_families(true);
    backwards.set_comparator("backwards", Box::new(|a, b| b.cmp(a)));
    backwards.set_blob_cache(&Cache::new_lru_cache(MIB));
    let own = [("backwards", backwards), ("two", options(&two))];
    let families = shared.cf_descriptors(&folder, &own).unwrap();
    let db = DB::open_cf_descriptors(&shared, &folder, families).unwrap();
    for (name, capacity) in [("default", 16), ("backwards", 16), ("two", 8)] {
        for property in ["rocksdb.block-cache-capacity", "rocksdb.blob-cache-capacity"] {
            let found = db.property_int_value_cf(db.cf_handle(name).unwrap(), property);
            assert_eq!(found.unwrap(), Some(capacity << 20), "{name}");
        }
    }
    drop(db);
    let refused = shared.open_cf(&folder, &[]).map(drop).unwrap_err();
    assert!(matches!(refused, Error::Open(cause) if cause.as_ref().contains("comparator")));
}

#[test]
fn a_family_with_a_nul_in_its_name_is_refused() {
    let refused = options(&tenant(MIB)).open_cf(tempfile::tempdir().unwrap(), &["a\0b"]);
    assert!(matches!(refused, Err(Error::NulInName(name)) if name == "a\0b"));
}

#[test]
fn no_database_is_opened_with_options_that_have_lost_their_cache() {
    let (mut options, folder) = (options(&tenant(16 * MIB)), tempfile::tempdir().unwrap());
    options.optimize_for_point_lookup(8);
    assert!(matches!(options.open_cf(&folder, &[]), Err(Error::NoTenantCache)));
    assert_eq!(std::fs::read_dir(&folder).unwrap().count(), 0);
}

#[test]
fn blobs_and_rows_are_cached_in_the_tenant_and_within_its_quota() {
    let (tenant, outside) = (tenant(16 * MIB), Cache::new_lru_cache(64 * MIB));
    let mut options = options(&tenant);
    options.set_enable_blob_files(true);
    options.set_blob_cache(&outside);
    options.set_row_cache(&outside);
    options.set_tenant_cache(&tenant).unwrap();
    let database = Database::new(options, 4 * MIB);
    (0..2).for_each(|_| _ = database.read_all());
    let stats = tenant.stats();
    let hits = |name| stats.caches().iter().find(|it| it.name() == name).unwrap().hits();
    assert_eq!([hits("rocksdb-2.blobs"), hits("rocksdb-2.rows")], [1024, 1024]);
    assert!(stats.bytes() > 4 * MIB && outside.get_usage() == 0);
    tenant.set_quota(Quota::new(0, MIB)).unwrap();
    database.read_all();
    assert!(database.figure(properties::BLOCK_CACHE_USAGE) <= MIB);
}

#[test]
fn the_indexes_and_filters_that_tables_hold_are_charged_and_never_read_again() {
    let (tenant, mut table) = (tenant(MIB), BlockBasedOptions::default());
    table.set_bloom_filter(10.0, false);
    let database = Database::new(options_with(&tenant, &table), 8 * MIB);
    database.db.compact_range(None::<&[u8]>, None::<&[u8]>);
    (0..2).for_each(|_| _ = database.read_all());
    assert!(tenant.stats().caches()[1].bytes() > 16 << 10);
    assert!(database.figure(properties::ESTIMATE_TABLE_READERS_MEM) < 8 << 10);
    assert_eq!(database.options.get_ticker_count(Ticker::BlockCacheIndexHit), 0);
    assert_eq!(database.options.get_ticker_count(Ticker::BlockCacheIndexMiss), 1);
}

#[test]
fn writers_over_the_limit_wait_for_a_running_flush() {
    let mut options = options(&tenant(32 * MIB));
    options.charge_memtables(MIB).unwrap();
    options.set_tenant_cache(&tenant(32 * MIB)).unwrap();
    options.set_ratelimiter(2 << 20, 10_000, 10);
    let (database, mut impatient) = (Database::unflushed(options, 0), WriteOptions::default());
    impatient.set_no_slowdown(true);
    let is_flushed = || database.figure(properties::LIVE_SST_FILES_SIZE) > 0;
    database.db.put(b"key", vec![1; 2 * MIB]).unwrap();
    let refusal = std::iter::repeat_with(|| database.db.put_opt(b"key", b"", &impatient).err())
        .take_while(|_| !is_flushed())
        .inspect(|_| std::thread::yield_now())
        .flatten()
        .next();
    assert_eq!(refusal.unwrap().kind(), ErrorKind::Incomplete);
    database.db.put(b"key", b"value").unwrap();
    assert!(is_flushed());
}

#[test]
fn a_writer_goes_on_when_its_own_iterators_keep_more_than_the_limit() {
    let tenant = tenant(32 * MIB);
    let mut options = options(&tenant);
    options.charge_memtables(2 * MIB).unwrap();
    let Database { db, .. } = &Database::unflushed(options, 0);
    let write = |key: u8| (db.put([key], vec![1; MIB]).unwrap(), db.raw_iterator());
    let _iterators = Vec::from_iter((0..8).map(write));
    assert!(tenant.stats().charged_bytes() >= 8 * MIB);
}

#[test]
fn only_a_strict_limit_stalls_writers_while_an_idle_database_fills_it() {
    let mut impatient = WriteOptions::default();
    impatient.set_no_slowdown(true);
    for stalls in [false, true] {
        let mut options = options(&tenant(32 * MIB));
        let charge =
            if stalls { Options::charge_memtables_strictly } else { Options::charge_memtables };
        charge(&mut options, 4 * MIB).unwrap();
        // The setting follows the options to another tenant.
        options.set_tenant_cache(&tenant(32 * MIB)).unwrap();
        let [idle, busy] = [(); 2].map(|()| Database::unflushed(options.clone(), 0));
        idle.db.put(b"key", vec![1; 5 * MIB]).unwrap();
        let outcome = busy.db.put_opt(b"key", b"value", &impatient).map_err(|it| it.kind());
        assert_eq!(outcome, if stalls { Err(ErrorKind::Incomplete) } else { Ok(()) });
        drop(idle);
        busy.db.put(b"key", b"value").unwrap();
    }
}

#[test]
fn a_strict_limit_bounds_the_memtables_of_a_writer_that_outruns_its_flushes() {
    let tenant = tenant(32 * MIB);
    let mut options = options(&tenant);
    options.set_max_write_buffer_number(100);
    options.set_ratelimiter(20 << 20, 10_000, 10);
    options.charge_memtables_strictly(2 * MIB).unwrap();
    let database = Database::unflushed(options, 0);
    for key in 0..2000u32 {
        database.db.put(key.to_be_bytes(), [1; VALUE]).unwrap();
        // A write below the limit may take one more of RocksDB's arena blocks.
        assert!(tenant.stats().charged_bytes() <= 3 * MIB + MIB / 2);
    }
}

#[test]
fn an_earlier_clone_of_the_options_keeps_its_own_cache() {
    let (first, second) = (tenant(16 * MIB), tenant(8 * MIB));
    let mut later = options(&first);
    let earlier = later.clone();
    later.set_tenant_cache(&second).unwrap();
    let capacity = |options| Database::new(options, 0).figure(properties::BLOCK_CACHE_CAPACITY);
    assert_eq!([capacity(earlier), capacity(later)], [16 * MIB, 8 * MIB]);
}

#[test]
fn a_comparator_in_the_options_is_kept() {
    let mut options = Options::default();
    options.create_if_missing(true);
    options.set_comparator("backwards", Box::new(|a, b| b.cmp(a)));
    options.set_tenant_cache(&tenant(16 * MIB)).unwrap();
    let Database { db, options, folder: _folder, .. } = Database::new(options, 2 * VALUE);
    drop(options);
    let (first, _) = db.iterator(IteratorMode::Start).next().unwrap().unwrap();
    assert_eq!(first[..], 1usize.to_be_bytes());
    drop(db);
}

#[test]
fn a_cache_takes_the_first_free_name_and_gives_it_back() {
    let tenant = tenant(16 * MIB);
    let (first, second) = (options(&tenant), options(&tenant));
    drop(first);
    assert_eq!(cache_names(&tenant), ["rocksdb-2.data", "rocksdb-2.metadata"]);
    let _third = options(&tenant);
    drop(second);
    assert_eq!(cache_names(&tenant), ["rocksdb.data", "rocksdb.metadata"]);
}

#[test]
fn options_that_can_have_no_block_cache_are_refused() {
    let (tenant, mut options) = (tenant(16 * MIB), Options::default());
    let mut table = BlockBasedOptions::default();
    table.disable_cache();
    options.set_block_based_table_factory(&table);
    assert!(matches!(options.set_tenant_cache(&tenant), Err(Error::CacheDisabled)));
    options.set_cuckoo_table_factory(&CuckooTableOptions::default());
    assert!(matches!(options.set_tenant_cache(&tenant), Err(Error::NotBlockBased)));
    assert!(matches!(options.charge_memtables(0), Err(Error::NotBlockBased)));
    assert!(cache_names(&tenant).is_empty());
}

#[test]
fn a_removed_tenant_is_refused_and_the_options_keep_their_cache() {
    let (kept, removed) = (tenant(16 * MIB), tenant(8 * MIB));
    removed.pool().remove_tenant("t");
    let mut options = options(&kept);
    let refused = options.set_tenant_cache(&removed);
    assert!(matches!(refused, Err(Error::Pool(blockwash::Error::Removed))));
    assert_eq!(Database::new(options, 0).figure(properties::BLOCK_CACHE_CAPACITY), 16 * MIB);
}

#[test]
fn memtables_cannot_be_charged_once_the_cache_has_been_replaced() {
    let mut options = options(&tenant(16 * MIB));
    options.set_block_based_table_factory(&BlockBasedOptions::default());
    assert!(matches!(options.charge_memtables(0), Err(Error::NoTenantCache)));
}
