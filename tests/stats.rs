//! Seeing inside: the snapshot, its table, and the features that export it.

#[cfg(feature = "tracing")]
mod subscriber;
mod workload;

mod stats {
    mod curve;
    #[cfg(feature = "tracing")]
    mod events;
    #[cfg(feature = "metrics")]
    mod metrics;
    #[cfg(feature = "serde")]
    mod serde;
    mod times;
}

use blockwash::{Pool, Quota, TenantStats};

use workload::*;

/// Names that a careless output would take for something other than text, in their order.
const NAMES: [&str; 8] = ["", "007", "1e3", "7", "NaN", "a \"b\",\n\u{1b}[2J", "null", "文"];

/// Each name has a tenant with a cache of that name, priority 3, 5 inserts, 4 hits and 2 misses.
fn pool_with_awkward_names() -> Pool {
    let pool = threadless(8 * MIB);
    for name in NAMES.into_iter().rev() {
        let tenant = pool.add_tenant(name, Quota::new(KIB, MIB)).unwrap();
        let cache = tenant.cache_builder(name).priority(3).create().unwrap();
        fill(&cache, 0..5, 100);
        (1..7).for_each(|key| _ = cache.get(&key));
    }
    pool
}

#[test]
fn a_cache_counts_exactly_what_was_done_to_it() {
    let cache = lone_rows(4 * MIB);
    fill(&cache, 0..10, 1000);
    fill(&cache, 0..2, 1000);
    cache.remove(&9);
    cache.insert(&8, &vec![0; 5 * MIB]).unwrap_err();
    cache.entry(&0).insert_if_absent(b"").unwrap();
    (6..9).for_each(|key| _ = cache.get(&key));
    cache.get_many(&[0, 1, 2, 3, 20]).for_each(drop);
    assert_eq!((kept(&cache, 0..20), cache.iter().count()), (8, 8));

    let stats = cache.stats();
    assert_eq!((stats.name(), stats.priority(), stats.entries()), ("rows", 1, 8));
    assert_eq!((stats.hits(), stats.misses(), stats.hit_ratio()), (6, 2, 0.75));
    assert_eq!((stats.inserts(), stats.refusals(), stats.evictions()), (12, 1, 0));
    assert!((8 * 1008..8 * 1050).contains(&stats.bytes()), "{stats:?}");
    assert_eq!(cache.tenant().pool().stats().tenants()[0].caches(), [stats]);
}

#[test]
fn an_unused_cache_shows_zeros() {
    let stats = lone_rows(4 * MIB).stats();
    assert_eq!((stats.bytes(), stats.entries(), stats.hit_ratio()), (0, 0, 0.0));
}

#[test]
fn every_insert_is_an_entry_or_an_eviction_and_the_washers_work_adds_up() {
    let cache = lone_rows(4 * MIB);
    for _ in 0..100 {
        read_through(&cache, 0..20, KIB);
        crowd_out(&cache, 200 * KIB);
    }
    let (stats, work) = (cache.stats(), cache.tenant().pool().stats().washer());
    assert_eq!(stats.entries(), cache.iter().count());
    assert_eq!(stats.inserts(), stats.entries() as u64 + stats.evictions());
    assert!(stats.rescued_bytes() > 0 && stats.rescued_bytes() == work.rescued_bytes());
    assert!(work.entries_examined() > stats.evictions());
    assert!(work.freed_bytes() >= stats.evictions() * KIB as u64);
    assert!((1..=work.blocks_washed()).contains(&work.blocks_freed()));
    assert_eq!(work.blocks_washed_by_writers(), work.blocks_washed());
}

#[test]
fn a_tenant_sums_its_caches_and_its_counts_never_go_down() {
    let first = lone_rows(4 * MIB);
    let (tenant, second) = (first.tenant(), first.tenant().typed_cache("second").unwrap());
    read_through(&first, [1, 1, 2], 100);
    read_through(&second, [1, 1, 1, 2, 3], 100);
    let figures =
        |stats: TenantStats| (stats.hits(), stats.misses(), stats.inserts(), stats.entries());
    assert_eq!(figures(tenant.stats()), (3, 5, 5, 5));
    assert!(tenant.stats().bytes() > first.stats().bytes() + second.stats().bytes());
    assert!(tenant.pool().stats().bytes() >= tenant.stats().bytes());
    tenant.remove_cache("second");
    assert_eq!(figures(tenant.stats()), (3, 5, 5, 2));
    first.clear();
    assert_eq!(figures(tenant.stats()), (3, 5, 5, 0));
}

#[test]
fn a_snapshot_shows_which_tenant_and_cache_hold_pins() {
    let pool = threadless(8 * MIB);
    let (careful, leaky) = (rows(&pool, "careful", UNLIMITED), rows(&pool, "leaky", UNLIMITED));
    let pinned = || -> Vec<_> {
        let holds = |tenant: &TenantStats| {
            (tenant.pinned_bytes() > 0, tenant.caches()[0].pinned_bytes() > 0)
        };
        pool.stats().tenants().iter().map(holds).collect()
    };
    read_through(&careful, [1, 1], 100);
    let borrowed = leaky.entry(&1).insert_and_get(b"rows").unwrap();
    assert_eq!(pinned(), [(false, false), (true, true)]);
    let owned = borrowed.to_handle();
    drop(borrowed);
    leaky.clear();
    flood(&careful, 16 * MIB);
    assert_eq!(pinned(), [(false, false), (true, true)]);
    drop(owned);
    assert_eq!(pinned(), [(false, false); 2]);
}

#[test]
fn a_snapshot_lists_names_unchanged_and_in_order() {
    let stats = pool_with_awkward_names().stats();
    assert!(stats.tenants().iter().map(TenantStats::name).eq(NAMES));
    assert!(stats.tenants().iter().map(|tenant| tenant.caches()[0].name()).eq(NAMES));
}

#[test]
fn the_table_has_a_line_for_each_tenant_and_cache_with_its_name_as_text() {
    let table = pool_with_awkward_names().stats().to_string();
    let lines: Vec<Vec<_>> = table.lines().map(|line| line.split_whitespace().collect()).collect();
    assert_eq!(lines.len(), 2 + 2 * NAMES.len(), "{table}");
    assert!(!table.contains('\u{1b}'));
    for heading in
        "priority bytes entries hits misses inserts refused evicted rescued pinned".split(' ')
    {
        assert!(lines[0].contains(&heading), "{heading}");
    }
    for name in ["007", "1e3", "7", "NaN", "null", "文"] {
        let own: Vec<_> = lines.iter().filter(|cells| cells[0] == name).collect();
        assert_eq!((own.len(), own[1][1]), (2, "3"), "{table}");
        assert!(own.iter().all(|cells| cells.join(" ").contains(" 5 4 2 66.7 5 ")), "{table}");
    }
}

#[test]
fn the_table_prints_an_empty_pool_and_a_name_of_any_length() {
    let pool = threadless(4 * MIB);
    assert!(pool.stats().to_string().contains("4.0 MiB"));
    let name = "n".repeat(70_000);
    pool.add_tenant(&name, UNLIMITED).unwrap();
    assert!(pool.stats().to_string().contains(&name));
}
