//! Real databases against plain maps, in a pool so small that it washes all the time.

use std::collections::BTreeMap;
use std::path::Path;
use std::thread;
use std::time::Duration;

use blockwash::{Disk, Pool, PoolBuilder, Quota, Tenant};
use blockwash_rocksdb::OptionsExt;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use rocksdb::{
    BlockBasedIndexType, BlockBasedOptions, Cache, DB, DBCompressionType, DBRawIterator, Options,
    ReadOptions, Snapshot, WriteOptions,
};

const MIB: usize = 1 << 20;
const BUDGET: usize = 4 * MIB;
/// About 3 MB.
const KEYS: u32 = 6000;
/// For each opening.
const STEPS: usize = 3000;

type Model = BTreeMap<[u8; 4], Vec<u8>>;

/// How a database keeps its indexes and filters, which decides the handles that it holds.
#[derive(Clone, Copy)]
enum Metadata {
    /// As RocksDB does by default. This one has blobs and a row cache too.
    HeldByTables,
    Cached,
    PartitionedAndPinned,
}

/// With a name, its cache is on disk.
fn options(tenant: &Tenant, metadata: Metadata, name: Option<String>) -> Options {
    let mut table = BlockBasedOptions::default();
    table.set_bloom_filter(10.0, false);
    table.set_cache_index_and_filter_blocks(!matches!(metadata, Metadata::HeldByTables));
    let mut options = Options::default();
    options.create_if_missing(true);
    options.set_compression_type(DBCompressionType::None);
    options.set_write_buffer_size(256 << 10);
    options.set_target_file_size_base(256 << 10);
    options.set_max_bytes_for_level_base(MIB as u64);
    if let Metadata::PartitionedAndPinned = metadata {
        table.set_index_type(BlockBasedIndexType::TwoLevelIndexSearch);
        table.set_partition_filters(true);
        table.set_metadata_block_size(256);
        table.set_pin_l0_filter_and_index_blocks_in_cache(true);
    }
    if let Metadata::HeldByTables = metadata {
        options.set_enable_blob_files(true);
        options.set_min_blob_size(450);
        options.set_row_cache(&Cache::new_lru_cache(MIB));
    }
    options.set_block_based_table_factory(&table);
    if let Metadata::Cached = metadata {
        // These insert blocks without a handle, and erase those of deleted files.
        let more = "uncache_aggressiveness=300;\
                    block_based_table_factory={prepopulate_block_cache=kFlushOnly}";
        options = options.get_options_from_string(more).unwrap();
    }
    match name {
        Some(name) => options.set_tenant_cache_on_disk(tenant, &name).unwrap(),
        None => options.set_tenant_cache(tenant).unwrap(),
    }
    options.charge_memtables(MIB).unwrap();
    options
}

/// A reader that stays open across many steps, and the map that it must go on seeing.
struct Past<'a> {
    snapshot: Snapshot<'a>,
    iterator: DBRawIterator<'a>,
    model: Model,
}

struct Driver<'t> {
    tenant: &'t Tenant,
    random: StdRng,
    model: Model,
}

impl Driver<'_> {
    fn key(&mut self) -> [u8; 4] {
        let among = if self.random.random_bool(0.3) { KEYS / 50 } else { KEYS };
        self.random.random_range(0..among).to_be_bytes()
    }

    fn put(&mut self, db: &DB, key: [u8; 4]) {
        // A few blocks are larger than the smallest quota.
        let most = if self.random.random_bool(0.001) { 400_000 } else { 600 };
        let mut value = vec![0; self.random.random_range(0..most)];
        self.random.fill(&mut value[..]);
        db.put_opt(key, &value, &WriteOptions::default()).unwrap();
        self.model.insert(key, value);
    }

    fn read_options(&mut self) -> ReadOptions {
        let mut options = ReadOptions::default();
        options.fill_cache(self.random.random_bool(0.7));
        options.set_pin_data(self.random.random_bool(0.2));
        options
    }

    fn step<'a>(&mut self, db: &'a DB, past: &mut Option<Past<'a>>) {
        let key = self.key();
        match self.random.random_range(0..1000) {
            0..250 => self.put(db, key),
            250..300 => {
                db.delete(key).unwrap();
                self.model.remove(&key);
            }
            300..750 => {
                let value = db.get_pinned_opt(key, &self.read_options()).unwrap();
                assert_eq!(value.as_deref(), self.model.get(&key).map(Vec::as_slice));
            }
            750..800 => {
                let keys = [(); 8].map(|()| self.key());
                for (key, value) in keys.iter().zip(db.multi_get_opt(keys, &self.read_options())) {
                    assert_eq!(value.unwrap().as_ref(), self.model.get(key));
                }
            }
            800..900 => walk(&mut db.raw_iterator_opt(self.read_options()), &self.model, key),
            900..988 => {
                if let Some(past) = past {
                    assert_eq!(past.snapshot.get(key).unwrap().as_ref(), past.model.get(&key));
                    walk(&mut past.iterator, &past.model, key);
                }
            }
            988..991 => {
                let iterator = db.raw_iterator_opt(self.read_options());
                *past = Some(Past { snapshot: db.snapshot(), iterator, model: self.model.clone() });
            }
            991..993 => db.flush().unwrap(),
            993 => db.compact_range(Some(key), None::<&[u8]>),
            994 => self.tenant.clear(),
            _ => {
                let max =
                    [Quota::SMALLEST_MAX, MIB, 2 * MIB, BUDGET][self.random.random_range(0..4)];
                self.tenant.set_quota(Quota::new(0, max)).unwrap();
            }
        }
    }

    fn run(&mut self, path: &Path, openings: [Options; 3]) {
        for (opening, options) in openings.into_iter().enumerate() {
            let db = DB::open(&options, path).unwrap();
            if opening == 0 {
                (0..KEYS).for_each(|key| self.put(&db, key.to_be_bytes()));
            }
            let mut past = None;
            (0..STEPS).for_each(|_| self.step(&db, &mut past));
            let all = db.iterator(rocksdb::IteratorMode::Start).map(Result::unwrap);
            let all: Model = all.map(|(k, v)| (k[..].try_into().unwrap(), v.into())).collect();
            assert!(all == self.model, "opening {opening}");
        }
    }
}

/// Compares a few entries on each side of `key`.
fn walk(iterator: &mut DBRawIterator<'_>, model: &Model, key: [u8; 4]) {
    iterator.seek(key);
    for (key, value) in model.range(key..).take(30) {
        assert_eq!(iterator.item(), Some((&key[..], &value[..])), "{:?}", iterator.status());
        iterator.next();
    }
    iterator.seek_for_prev(key);
    for (key, value) in model.range(..=key).rev().take(10) {
        assert_eq!(iterator.item(), Some((&key[..], &value[..])), "{:?}", iterator.status());
        iterator.prev();
    }
}

/// Runs each database on a thread of its own, in the tenant that is named with it.
fn agree(pool: PoolBuilder, databases: &[(&str, Metadata)]) {
    let pool = pool.build().unwrap();
    let has_disk = pool.recovery().is_some();
    let set_up = |&(name, metadata): &(&str, Metadata)| {
        let add = || pool.add_tenant(name, Quota::new(0, 2 * MIB)).unwrap();
        let tenant = pool.tenant(name).unwrap_or_else(add);
        // The second opening finds the first one's blocks, and the third a new cache.
        let [first, third] =
            [1, 3].map(|it| options(&tenant, metadata, has_disk.then(|| it.to_string())));
        ([first.clone(), first, third], tenant)
    };
    let databases: Vec<_> = databases.iter().map(set_up).collect();
    thread::scope(|scope| {
        for (seed, (openings, tenant)) in (0..).zip(databases) {
            scope.spawn(move || {
                let (random, model) = (StdRng::seed_from_u64(seed), Model::new());
                let folder = tempfile::tempdir().unwrap();
                Driver { tenant: &tenant, random, model }.run(folder.path(), openings);
            });
        }
    });
    pool.validate();
    for tenant in pool.stats().tenants() {
        let busy = [tenant.hits(), tenant.evictions(), tenant.refusals()];
        assert!(busy.iter().all(|&count| count > 100), "the run was too easy: {busy:?}");
        assert_eq!((tenant.caches().len(), tenant.pinned_bytes()), (0, 0));
        let disk = tenant.disk();
        // With a disk, the tenant goes on paying for the index of its blocks there.
        assert!(
            if has_disk {
                disk.hits() > 100 && disk.errors() == 0
            } else {
                tenant.charged_bytes() == 0
            },
            "{tenant:?}"
        );
    }
}

#[test]
fn a_database_agrees_with_a_map_when_its_readers_do_the_washing() {
    agree(Pool::builder(BUDGET).background_washer(false), &[("one", Metadata::Cached)]);
}

#[test]
fn databases_in_different_tenants_agree_with_their_maps() {
    agree(
        Pool::builder(BUDGET),
        &[("one", Metadata::HeldByTables), ("two", Metadata::PartitionedAndPinned)],
    );
}

#[test]
fn databases_in_one_tenant_agree_with_their_maps() {
    agree(
        Pool::builder(BUDGET),
        &[("both", Metadata::Cached), ("both", Metadata::PartitionedAndPinned)],
    );
}

#[test]
fn databases_that_share_a_small_disk_agree_with_their_maps() {
    let folder = tempfile::tempdir().unwrap();
    let disk = Disk::new(folder.path(), 8 * MIB).read_timeout(Duration::from_secs(600));
    let databases = [("one", Metadata::HeldByTables), ("two", Metadata::PartitionedAndPinned)];
    agree(Pool::builder(BUDGET).disk(disk), &databases);
}
