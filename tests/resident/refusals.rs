//! The system refuses memory or a thread, and the pool stays usable.

use std::convert::Infallible;

use blockwash::lsm::{BloomCache, MacroBlockId, Prefix};
use blockwash::{Error, Pool};

use super::process::{self, in_own_process};
use crate::workload::*;

#[test]
fn refused_mappings_are_typed_errors_and_the_pool_recovers() {
    in_own_process(|| {
        for pool in without_and_with_thread(1 << 30) {
            let (cache, large) = (rows(&pool, "acme", UNLIMITED), vec![7; 20 * MIB]);
            fill(&cache, 0..1000, KIB);
            // The thread maps memory of its own when it first runs.
            cache.entry(&0).group(0).insert(&large[..MIB]).unwrap();
            cache.drop_group(0);
            wait_until(|| {
                pool.wash();
                pool.stats().washer().blocks_freed() > 0
            });
            process::with_address_space(8 * MIB, || {
                assert!(matches!(cache.insert(&1, &large), Err(Error::System { .. })));
                let refusal =
                    (2000..100_000).find_map(|key| cache.insert(&key, &large[..KIB]).err());
                assert!(matches!(refusal, Some(Error::System { .. })), "{refusal:?}");
                let loaded = cache.get_or_load(&0, || Ok::<_, Infallible>(&large[..KIB]));
                assert_eq!(loaded.unwrap().len(), KIB);
            });
            assert_eq!((cache.contains(&1), read_through(&cache, 2..1000, KIB)), (false, 1.0));
            cache.insert(&1, &large).unwrap();
            pool.validate();
        }
    });
}

#[test]
fn a_pool_that_gets_no_address_space_or_no_thread_is_a_typed_error() {
    in_own_process(|| {
        // From none at all to plenty, so that each thing a pool needs is refused in turn.
        let (mut errors, mut spare) = (Vec::new(), 0);
        while let Err(error) = process::with_address_space(spare, || Pool::new(4 * MIB)) {
            assert!(matches!(error, Error::System { .. }), "{error:?}");
            errors.push(error.to_string());
            spare += process::STACK_BYTES / 2 + 512 * KIB;
        }
        let was_refused = |what| errors.iter().any(|error| error.contains(what));
        assert!(was_refused("map memory") && was_refused("thread"), "{errors:?}");
    });
}

#[test]
fn tenants_and_caches_that_get_no_address_space_are_typed_errors_and_can_be_tried_again() {
    in_own_process(|| {
        let pool = threadless(64 * MIB);
        let open = |name: &str| {
            let tenant = pool.tenant(name).map_or_else(|| pool.add_tenant(name, UNLIMITED), Ok)?;
            tenant.typed_cache::<u64, [u8]>("rows")
        };
        fill(&open("first").unwrap(), 0..10, 100);
        let (name, error) = process::with_address_space(0, || {
            let mut names = (0..1000).map(|name| name.to_string());
            names.find_map(|name| open(&name).err().map(|error| (name, error))).unwrap()
        });
        assert!(matches!(error, Error::System { .. }), "{error:?}");
        assert_eq!(read_through(&open(&name).unwrap(), [1, 1], KIB), 0.5);
        assert_eq!(read_through(&open("first").unwrap(), 0..10, 100), 1.0);
        pool.validate();
    });
}

#[test]
fn an_index_that_cannot_grow_loses_nothing_and_grows_later() {
    in_own_process(|| {
        // Blocks are still small, so at some of these limits it is the next table that is refused.
        for spare in (0..24).map(|step| step * 48 * KIB) {
            let cache = lone_rows(32 * MIB);
            let (stored, refusal) = process::with_address_space(spare, || {
                let refused = |key| cache.insert(&key, &value(key, 8)).err().map(|it| (key, it));
                (0..200_000).find_map(refused).unwrap()
            });
            assert!(matches!(refusal, Error::System { .. }), "{refusal:?} with {spare} bytes");
            fill(&cache, stored..2 * stored + 1, 8);
            assert_eq!(read_through(&cache, 0..2 * stored + 1, 8), 1.0);
            cache.tenant().pool().validate();
        }
    });
}

#[test]
fn a_background_build_that_gets_no_thread_is_tried_again() {
    in_own_process(|| {
        let tenant = lone_tenant(4 * MIB);
        let filters = BloomCache::builder(&tenant, "filters").threshold(1).create().unwrap();
        let block = MacroBlockId::new(1, 0);
        let gets_a_filter = || {
            for _ in 0..2 {
                filters.record_empty_read(block, Prefix::WholeKey, |_| Ok::<_, Infallible>(()));
            }
            filters.wait_for_builds();
            !filters.may_contain(block, Prefix::WholeKey, b"key")
        };
        assert!(!process::with_address_space(process::STACK_BYTES / 2, gets_a_filter));
        assert!(gets_a_filter());
    });
}
