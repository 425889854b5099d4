//! The contract of `rocksdb::Cache`, much of which no database reaches on demand.
//!
//! The cases are in `cases.cc`. They run on `LRUCache` too, which shows that they read the contract
//! as RocksDB does.
#![cfg(test)]

use std::ffi::{CStr, c_char};

use blockwash::{Disk, Pool, Quota};
use blockwash_rocksdb::OptionsExt;
use librocksdb_sys::rocksdb_options_t;
use rocksdb::{AsRawPtr, BlockBasedOptions, Cache, LruCacheOptions, Options};

const CAPACITY: usize = 8 << 20;

/// Takes the cache out of the options. Returns the check that failed, or null.
type Case = unsafe extern "C" fn(*mut rocksdb_options_t) -> *const c_char;

fn run(case: Case, options: Options) {
    // SAFETY: the options are this function's own.
    let failure = unsafe { case(options.as_raw_ptr()) };
    // SAFETY: a failure is a string literal.
    assert!(failure.is_null(), "{:?}", unsafe { CStr::from_ptr(failure) });
}

fn on_a_tenant(case: Case) {
    // With a thread that washes, deleters would run behind the cases' backs.
    let pool = Pool::builder(8 * CAPACITY).background_washer(false).build().unwrap();
    let tenant = pool.add_tenant("t", Quota::new(0, CAPACITY)).unwrap();
    let mut options = Options::default();
    options.set_tenant_cache(&tenant).unwrap();
    run(case, options);
    assert_eq!((tenant.stats().caches().len(), tenant.stats().charged_bytes()), (0, 0));
    pool.validate();
}

fn on_lru(case: Case) {
    let (mut lru, mut table) = (LruCacheOptions::default(), BlockBasedOptions::default());
    lru.set_capacity(CAPACITY);
    lru.set_num_shard_bits(0);
    table.set_block_cache(&Cache::new_lru_cache_opts(&lru));
    let mut options = Options::default();
    options.set_block_based_table_factory(&table);
    run(case, options);
}

macro_rules! cases {
    ($($name:ident,)*) => {$(
        #[test]
        fn $name() {
            unsafe extern "C" {
                fn $name(options: *mut rocksdb_options_t) -> *const c_char;
            }
            on_lru($name);
            on_a_tenant($name);
        }
    )*};
}

cases! {
    a_handle_gives_back_what_was_inserted,
    keys_may_have_any_length,
    a_lookup_need_not_repeat_the_priority,
    an_insert_replaces_an_entry_of_any_priority,
    the_deleter_waits_for_the_last_release,
    the_deleter_may_be_null,
    a_null_value_is_found_like_any_other,
    usage_includes_a_held_entry_that_was_replaced_or_erased,
    only_the_last_release_erases,
    releasing_a_replaced_entry_spares_its_successor,
    a_held_entry_outlasts_a_flood,
    a_full_cache_still_gives_handles,
    a_strict_refusal_leaves_the_object_with_the_caller,
    an_insert_without_a_handle_succeeds_without_room_and_deletes_its_object,
    a_standalone_entry_is_charged_and_never_found,
    a_strict_standalone_entry_is_uncharged_or_refused,
    reservations_displace_entries_until_released,
    pinned_usage_counts_what_is_held,
    a_walk_sees_each_entry_once,
    a_walk_after_evictions_and_replacements_sees_what_is_left,
    an_exception_in_a_walk_reaches_its_caller,
    lowering_the_capacity_evicts,
    clearing_leaves_nothing_to_find,
    clearing_spares_what_is_held,
    new_ids_do_not_repeat,
    racing_threads_delete_each_object_once,
}

#[test]
fn only_an_object_of_a_file_comes_back_and_only_through_a_helper_of_its_role() {
    unsafe extern "C" {
        #[link_name = "only_an_object_of_a_file_comes_back_and_only_through_a_helper_of_its_role"]
        fn case(options: *mut rocksdb_options_t) -> *const c_char;
    }
    let folder = tempfile::tempdir().unwrap();
    let builder = Pool::builder(8 * CAPACITY).disk(Disk::new(folder.path(), 8 * CAPACITY));
    let pool = builder.background_washer(false).build().unwrap();
    let tenant = pool.add_tenant("t", Quota::new(0, CAPACITY)).unwrap();
    let mut options = Options::default();
    options.set_tenant_cache_on_disk(&tenant, "db").unwrap();
    run(case, options);
    assert_eq!(tenant.stats().disk().writes(), 1);
}
