//! What the next pool finds.

use std::time::Duration;

use blockwash::lsm::{BlockId, Suite};
use blockwash::{Hint, Restart};

use super::rig::*;
use crate::workload::{MIB, value};

#[test]
fn each_kind_of_restart_keeps_what_it_says() {
    let kinds = [
        (Restart::cold(), [0, 0]),
        (Restart::after_close("v1"), [3000, 0]),
        (Restart::immutable("v1"), [3000, 3000]),
    ];
    for (restart, expected) in kinds {
        let found = [true, false].map(|closes| {
            let rig = Rig::new(16 * MIB);
            let pages = rig.pages(restart.clone());
            fill(&pages, 0..3000);
            if closes {
                close(pages)
            } else {
                ({ pages }).tenant().pool().wash()
            }
            let pages = rig.pages(restart.clone());
            let recovery = pages.tenant().pool().recovery().unwrap();
            assert_eq!((recovery.was_closed(), pages.stats().disk().reads()), (closes, 0));
            (count(&pages, 0..3000), recovery.entries())
        });
        assert_eq!(found, expected.map(|it| (it, it)), "{restart:?}");
    }
}

#[test]
fn a_close_counts_only_until_the_next_opening() {
    let rig = Rig::new(16 * MIB);
    let pages = rig.pages(Restart::after_close("v1"));
    fill(&pages, 0..100);
    close(pages);
    drop(rig.pool());
    let pages = rig.pages(Restart::after_close("v1"));
    assert_eq!(
        (count(&pages, 0..100), pages.tenant().pool().recovery().unwrap().was_closed()),
        (0, false)
    );
}

#[test]
fn a_cache_that_does_not_come_back_at_once_is_kept_through_another_close() {
    let rig = Rig::new(16 * MIB);
    let pages = rig.pages(Restart::after_close("v1"));
    fill(&pages, 0..100);
    close(pages);
    rig.pool().close(AMPLE).unwrap();
    assert_eq!(count(&rig.pages(Restart::after_close("v1")), 0..100), 100);
}

#[test]
fn another_version_type_or_life_starts_empty_and_the_old_one_is_gone() {
    for change in 0..4 {
        let (rig, restart) = (Rig::new(16 * MIB), || Restart::immutable("v1"));
        let pages = rig.pages(restart());
        fill(&pages, 0..100);
        close(pages);
        let tenant = rig.pool().add_tenant("t", ANY).unwrap();
        let builder = || tenant.cache_builder::<u64, [u8]>("pages");
        let is_found = match change {
            0 => builder().on_disk(Restart::immutable("v2")).create().unwrap().fetch(&0).is_some(),
            1 => builder()
                .on_disk(restart())
                .time_to_live(AMPLE)
                .create()
                .unwrap()
                .fetch(&0)
                .is_some(),
            2 => tenant
                .cache_builder::<i64, [u8]>("pages")
                .on_disk(restart())
                .create()
                .unwrap()
                .fetch(&0)
                .is_some(),
            _ => builder().create().unwrap().fetch(&0).is_some(),
        };
        assert!(
            !is_found
                && tenant.pool().recovery().unwrap().outdated_entries()
                    == if change < 3 { 100 } else { 0 }
        );
        drop(tenant);
        assert_eq!(count(&rig.pages(restart()), 0..100), 0);
    }
}

#[test]
fn caches_are_found_by_their_names_in_any_order_and_no_name_becomes_a_path() {
    let (rig, names) = (Rig::new(16 * MIB), ["../escape", "", "a/b\0", "ü"]);
    let open = |pool: &blockwash::Pool, name| {
        let tenant = pool.add_tenant(name, ANY).unwrap();
        (pages(&tenant, Restart::after_close("v1")), objects(&tenant, Restart::after_close("v1")))
    };
    let pool = rig.pool();
    for name in names {
        let (pages, objects) = open(&pool, name);
        pages.insert(&7, name.as_bytes()).unwrap();
        objects.insert(7, name.repeat(2).into()).unwrap();
    }
    pool.close(AMPLE).unwrap();
    let pool = rig.builder().background_washer(true).build().unwrap();
    for name in names.into_iter().rev() {
        let (pages, objects) = open(&pool, name);
        assert_eq!(
            (&*pages.fetch(&7).unwrap(), &objects.fetch(&7).unwrap()[..]),
            (name.as_bytes(), name.repeat(2).as_bytes())
        );
    }
    assert_eq!(rig.folder.path().read_dir().unwrap().count(), 2);
}

#[test]
fn clears_and_removals_reach_caches_that_have_not_come_back_and_outlast_a_crash() {
    for (removal, is_back) in (0..5).flat_map(|it| [(it, false), (it, true)]) {
        let (rig, restart) = (Rig::new(16 * MIB), || Restart::immutable("v1"));
        let old = rig.pages(restart());
        fill(&old, 0..100);
        close(old);
        let pool = rig.pool();
        let tenant = (is_back || removal > 1).then(|| pool.add_tenant("t", ANY).unwrap());
        let cache =
            tenant.as_ref().filter(|_| is_back || removal == 4).map(|it| pages(it, restart()));
        match removal {
            0 => _ = pool.remove_tenant("t"),
            1 => pool.clear(),
            2 => _ = tenant.as_ref().unwrap().remove_cache("pages"),
            3 => tenant.as_ref().unwrap().clear(),
            _ => cache.as_ref().unwrap().clear(),
        }
        // A copy of the files is what a crash at this moment would leave.
        let crashed = Rig::new(rig.size);
        for file in rig.folder.path().read_dir().unwrap().map(Result::unwrap) {
            std::fs::copy(file.path(), crashed.folder.path().join(file.file_name())).unwrap();
        }
        assert_eq!(count(&crashed.pages(restart()), 0..100), 0, "{removal} {is_back}");
    }
}

#[test]
fn removals_groups_and_deadlines_hold_across_a_close() {
    let rig = Rig::new(16 * MIB);
    let pages = rig.pages(Restart::after_close("v1"));
    for key in 0..400 {
        let life = if key < 100 { Duration::from_secs(1000) } else { Duration::MAX };
        pages.entry(&key).group(key / 100).time_to_live(life).insert(&value(key, LEN)).unwrap();
    }
    evict(pages.tenant());
    pages.drop_group(1);
    (300..350).for_each(|key| _ = pages.remove(&key));
    rig.clock.advance(Duration::from_secs(400));
    close(pages);
    rig.clock.advance(Duration::from_secs(400));
    let pages = rig.pages(Restart::after_close("v1"));
    pages.drop_group(2);
    assert_eq!([0..50, 100..350, 350..400].map(|keys| count(&pages, keys)), [50, 0, 50]);
    rig.clock.advance(Duration::from_secs(200));
    assert_eq!(count(&pages, 0..100), 0);
}

#[test]
fn a_change_after_the_close_is_not_undone_by_the_restart() {
    for change in 0..4 {
        let rig = Rig::new(16 * MIB);
        let pages = rig.pages(Restart::after_close("v1"));
        pages.entry(&7).group(1).insert(b"old").unwrap();
        close(pages.clone());
        match change {
            0 => pages.insert(&7, b"new").unwrap(),
            1 => _ = pages.remove(&7),
            2 => pages.drop_group(1),
            _ => pages.clear(),
        }
        assert!(rig.pages(Restart::after_close("v1")).fetch(&7).is_none(), "{change}");
    }
}

#[test]
fn a_change_after_the_close_outlasts_a_pool_that_locks_the_folder_and_then_fails_to_open() {
    let rig = Rig::new(16 * MIB);
    let pages = rig.pages(Restart::after_close("v1"));
    pages.insert(&7, b"old").unwrap();
    close(pages.clone());
    let manifest = std::fs::File::open(rig.folder.path().join("blockwash.manifest")).unwrap();
    manifest.try_lock().unwrap();
    pages.remove(&7);
    drop(manifest);
    assert!(rig.pages(Restart::after_close("v1")).fetch(&7).is_none());
}

#[test]
fn a_change_in_a_closed_pool_leaves_the_files_of_the_next_one_alone() {
    let rig = Rig::new(16 * MIB);
    let old = rig.pages(Restart::after_close("v1"));
    fill(&old, 0..10);
    close(old.clone());
    let _new = rig.pages(Restart::after_close("v1"));
    let manifest = || std::fs::read(rig.folder.path().join("blockwash.manifest")).unwrap();
    let before = manifest();
    old.remove(&7);
    assert!(manifest() == before);
}

#[test]
fn a_close_without_time_keeps_what_was_on_disk_and_nothing_stale() {
    let rig = Rig::new(16 * MIB);
    let pages = rig.pages(Restart::after_close("v1"));
    fill(&pages, 0..100);
    evict(pages.tenant());
    (0..50).for_each(|key| pages.insert(&key, b"new").unwrap());
    pages.tenant().pool().close(Duration::ZERO).unwrap();
    assert_eq!(count(&rig.pages(Restart::after_close("v1")), 0..100), 50);
}

#[test]
fn a_smaller_disk_keeps_what_fits_and_a_larger_one_all() {
    let mut rig = Rig::new(32 * MIB);
    let pages = rig.pages(Restart::after_close("v1"));
    fill(&pages, 0..10_000);
    close(pages);
    for (size, kept) in [(64 * MIB, 10_000..10_001), (8 * MIB, 3500..4200)] {
        rig.size = size;
        let pages = rig.pages(Restart::after_close("v1"));
        let recovery = pages.tenant().pool().recovery().unwrap();
        assert!(
            kept.contains(&recovery.entries())
                && recovery.entries() + recovery.unfit_entries() == 10_000,
            "{recovery}"
        );
        let files: u64 = rig
            .folder
            .path()
            .read_dir()
            .unwrap()
            .map(|it| it.unwrap().metadata().unwrap().len())
            .sum();
        assert!(files == size as u64 && kept.contains(&count(&pages, 0..10_000)));
        close(pages);
    }
}

#[test]
fn a_smaller_disk_moves_the_blocks_beyond_its_end_into_its_free_room() {
    let mut rig = Rig::new(32 * MIB);
    let pool = rig.pool();
    let [first, second] = ["first", "t"]
        .map(|name| pages(&pool.add_tenant(name, ANY).unwrap(), Restart::immutable("v1")));
    fill(&first, 0..8000);
    evict(first.tenant());
    fill(&second, 0..3000);
    evict(second.tenant());
    pool.remove_tenant("first");
    close(second);
    rig.size = 8 * MIB;
    // The second opening follows a plain drop, and so needs the journal that the first has written.
    for _ in 0..2 {
        let pages = rig.pages(Restart::immutable("v1"));
        assert_eq!((count(&pages, 0..3000), pages.stats().disk().errors()), (3000, 0));
    }
}

#[test]
fn a_suite_is_warm_after_a_crash_and_after_it_has_been_dropped() {
    let (rig, id) = (Rig::new(16 * MIB), BlockId::new(12, 0, 4));
    let read = |suite: Suite| {
        suite.blocks().get_or_fill(id, Hint::Normal, 4, |_| Err(())).map(|it| it.to_vec())
    };
    let open =
        |tenant: &blockwash::Tenant| Suite::builder(tenant, "lsm").on_disk("v1").create().unwrap();
    let tenant = rig.pool().add_tenant("t", ANY).unwrap();
    let suite = open(&tenant);
    suite.blocks().prewarm(id, b"rows").unwrap();
    tenant.pool().wash();
    drop(suite);
    assert_eq!(read(open(&tenant)).unwrap(), b"rows");
    drop(tenant);
    assert_eq!(read(open(&rig.pool().add_tenant("t", ANY).unwrap())).unwrap(), b"rows");
}
