use std::io::Read;
use std::time::Duration;

use blockwash::lsm::{
    BlockId, BlockIndexBuilder, MacroBlockId, Placement, Prefix, ReadView, Row, RowCache, Suite,
};
use blockwash::{Error, Hint, Quota};

use super::fixture::{ok, take_all_room, tenant, tenant_with_clock};

const VIEW: ReadView = ReadView::new(1, 1, 9, 0..=9);

#[test]
fn one_call_opens_eight_caches_with_their_priorities() {
    let tenant = tenant();
    let _caches = Suite::new(&tenant, "lsm").unwrap();
    let stats = tenant.stats();
    let found: Vec<_> = stats.caches().iter().map(|it| (it.name(), it.priority())).collect();
    let expected = [
        ("lsm.blocks", 1),
        ("lsm.filters", 1),
        ("lsm.fused_rows", 1),
        ("lsm.indexes", 10),
        ("lsm.locations", 1000),
        ("lsm.logs", 1),
        ("lsm.rows", 1),
        ("lsm.schemas", 1001),
    ];
    assert_eq!(found, expected);
}

#[test]
fn every_cache_can_change_its_priority() {
    let tenant = tenant();
    let caches = Suite::new(&tenant, "lsm").unwrap();
    macro_rules! set {
        ($($cache:ident),*) => {$(
            caches.$cache().set_priority(7).unwrap();
            assert!(matches!(caches.$cache().set_priority(0), Err(Error::InvalidSetting { .. })));
            assert_eq!(caches.$cache().priority(), 7);
        )*};
    }
    set!(blocks, indexes, rows, filters, fused_rows, schemas, logs, locations);
    assert!(tenant.stats().caches().iter().all(|cache| cache.priority() == 7));
}

#[test]
fn side_structures_are_charged_until_the_last_clone_is_dropped() {
    let tenant = tenant();
    let caches = Suite::new(&tenant, "lsm").unwrap();
    caches.logs().stream(1).unwrap().append(0, b"a tail");
    assert!(tenant.stats().charged_bytes() > 80 << 10);
    drop(caches);
    assert_eq!((tenant.stats().charged_bytes(), tenant.stats().caches().len()), (0, 0));
}

#[test]
fn nobody_reaches_the_entries_past_their_rules() {
    let tenant = tenant();
    let _caches = Suite::new(&tenant, "lsm").unwrap();
    assert!(matches!(tenant.cache("lsm.rows"), Err(Error::TypeMismatch { .. })));
    assert!(matches!(Suite::new(&tenant, "lsm"), Err(Error::DuplicateCache { .. })));
    assert!(Suite::new(&tenant, "second").is_ok());
}

#[test]
fn a_suite_that_fails_to_open_leaves_nothing_behind() {
    let tenant = tenant();
    let _rows = RowCache::new(&tenant, "lsm.rows").unwrap();
    assert!(Suite::new(&tenant, "lsm").is_err());
    assert_eq!(tenant.stats().caches().len(), 1);
}

#[test]
fn senseless_settings_are_refused() {
    let tenant = tenant();
    let suite = || Suite::builder(&tenant, "lsm");
    for builder in [
        suite().rows(|rows| rows.priority(0)),
        suite().filters(|filters| filters.counters(0)),
        suite().filters(|filters| filters.half_life(Duration::ZERO)),
        suite().logs(|logs| logs.cap_percent(0)),
        suite().logs(|logs| logs.cap_percent(101)),
        suite().locations(|locations| locations.time_to_live(Duration::ZERO)),
        suite().locations(|locations| locations.refreshes_per_second(0)),
    ] {
        assert!(matches!(builder.create(), Err(Error::InvalidSetting { .. })));
    }
    let huge = suite().filters(|filters| filters.counters(usize::MAX)).create();
    assert!(matches!(huge, Err(Error::TooLarge { .. })));
}

#[test]
fn the_smallest_tenant_can_have_a_suite() {
    let caches = Suite::new(&tenant_with_clock(Quota::SMALLEST_MAX).0, "lsm").unwrap();
    caches.rows().insert(1, b"key", Row::Tombstone).unwrap();
    assert!(caches.rows().get(1, b"key").is_some());
}

#[test]
fn dropping_a_file_reaches_its_four_caches_and_no_other_file() {
    let caches = Suite::new(&tenant(), "lsm").unwrap();
    for file in [1, 2] {
        let block = MacroBlockId::new(file, 0);
        caches.blocks().prewarm(BlockId::new(file, 0, 4), b"rows").unwrap();
        caches.indexes().prewarm(block, &BlockIndexBuilder::new()).unwrap();
        caches.rows().insert(file, b"key", Row::Absent).unwrap();
        caches.filters().prewarm(block, Prefix::WholeKey, ["other"]).unwrap();
    }
    caches.drop_file(1);
    for (file, kept) in [(1, false), (2, true)] {
        let block = MacroBlockId::new(file, 0);
        assert_eq!(caches.blocks().get(BlockId::new(file, 0, 4)).is_some(), kept);
        assert_eq!(caches.indexes().get(block).is_some(), kept);
        assert_eq!(caches.rows().get(file, b"key").is_some(), kept);
        assert_eq!(caches.filters().may_contain(block, Prefix::WholeKey, b"key"), !kept);
    }
}

/// Spawning shows that the futures are `Send`.
async fn read_everything_async(caches: Suite) {
    let reads = tokio::spawn(async move {
        let fill = async |room: &mut [u8]| (&b"rows"[..]).read_exact(room);
        let block = caches.blocks().get_or_fill_async(BlockId::new(1, 0, 4), Hint::Normal, 4, fill);
        assert_eq!(&block.await.unwrap()[..], b"rows");

        let index = async { ok(BlockIndexBuilder::new()) };
        let index = caches.indexes().get_or_load_async(MacroBlockId::new(1, 0), index).await;
        assert_eq!(index.unwrap().range(..).len(), 0);

        let row = caches.rows().get_or_load_async(1, b"key", async { ok(Row::Live("row")) }).await;
        assert_eq!(row.unwrap().row(), Row::Live(&b"row"[..]));

        let merge = async |_: Option<&[u8]>, _| ok(Some(b"row".to_vec()));
        let fused = caches.fused_rows().get_or_merge_async(&VIEW, b"key", merge).await;
        assert_eq!(fused.unwrap().parts().0, Some(&b"row"[..]));

        let schema = caches.schemas().get_or_load_async(1, 3, async { ok(vec![3]) }).await;
        assert_eq!(schema.unwrap()[..], [3]);
        let schema = caches.schemas().get_or_load_at_async(1, 7, async { ok((5..=9, vec![5])) });
        assert_eq!(schema.await.unwrap()[..], [5]);

        let reply = |epoch| async move { ok(Placement::new(epoch, [1])) };
        let time = caches.locations().get_or_load_async(1, reply(1)).await.unwrap().checked_at();
        let location = caches.locations().refresh_if_older_than_async(1, time, reply(2)).await;
        assert_eq!(location.unwrap().epoch(), 2);
    });
    reads.await.unwrap();
}

#[tokio::test]
async fn async_reads_are_cached() {
    let tenant = tenant();
    let caches = Suite::new(&tenant, "lsm").unwrap();
    read_everything_async(caches.clone()).await;
    let stats = tenant.stats();
    let unused = stats.caches().iter().filter(|cache| cache.entries() == 0);
    assert_eq!(unused.map(|cache| cache.name()).collect::<Vec<_>>(), ["lsm.filters", "lsm.logs"]);
}

#[tokio::test]
async fn a_full_pool_fails_no_read() {
    let tenant = tenant();
    let caches = Suite::new(&tenant, "lsm").unwrap();
    let _full = take_all_room(&tenant);
    read_everything_async(caches.clone()).await;
    assert_eq!(tenant.stats().entries(), 0);
}

#[tokio::test]
async fn a_removed_tenant_fails_no_read() {
    let tenant = tenant();
    let caches = Suite::new(&tenant, "lsm").unwrap();
    assert!(tenant.pool().remove_tenant(tenant.name()));
    read_everything_async(caches).await;
}
