//! Point reads and scans, from a whole copy and from a washed one.

use std::time::Duration;

use blockwash::lease::{self, InProcessStore, LeasedTable, Miss, Record};
use blockwash::{Error, ManualClock, Quota};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::cluster::{Cluster, LEASE, Records, TICK, key};

fn owned<'a>(scan: impl Iterator<Item = Result<Record<'a>, Miss>>) -> Records {
    scan.map(Result::unwrap).map(|record| (record.key().into(), record.value().into())).collect()
}

#[test]
fn gets_and_scans_agree_with_an_ordered_map() {
    for seed in 0..8 {
        let mut rng = StdRng::seed_from_u64(seed);
        // Few symbols, so that keys are empty, prefixes of each other, and equal to fences.
        let any_key = |rng: &mut StdRng| -> Vec<u8> {
            (0..rng.random_range(0..7)).map(|_| [0, 1, 255][rng.random_range(0..3)]).collect()
        };
        let cluster = Cluster::new(0);
        for _ in 0..seed * seed * 20 {
            let len = [0, 10, 500, 20_000][rng.random_range(0..4)];
            cluster.storage.lock().unwrap().insert(any_key(&mut rng), vec![rng.random(); len]);
        }
        let (node, now) = (cluster.loaded_node(), cluster.now());
        let storage = cluster.storage.lock().unwrap();
        for _ in 0..200 {
            let start = any_key(&mut rng);
            let found = node.table.get(&start, now).unwrap();
            assert_eq!(found.as_ref().map(Record::value), storage.get(&start).map(Vec::as_slice));

            let end = rng.random_bool(0.8).then(|| any_key(&mut rng));
            let mut expected: Records = (storage.range(start.clone()..))
                .take_while(|(key, _)| end.as_ref().is_none_or(|end| *key < end))
                .map(|(key, value)| (key.clone(), value.clone()))
                .collect();
            let scan = || node.table.scan(&start, end.as_deref(), now).unwrap();
            assert!(owned(scan()) == expected, "seed {seed}: {start:?}..{end:?}");
            expected.reverse();
            assert!(owned(scan().rev()) == expected, "seed {seed}: {start:?}..{end:?} reversed");
        }
    }
}

#[test]
fn serves_exactly_the_timestamps_from_the_load_to_the_end_of_the_lease() {
    let cluster = Cluster::new(10);
    let first = cluster.loaded_node();
    cluster.clock.advance(LEASE / 10);
    let node = cluster.node();
    assert_eq!(node.read(0), Err(Miss::NotLeased));

    node.maintain().unwrap();
    let (loaded, end) = (cluster.now(), first.lease_end());
    assert_eq!(node.table.cached_timestamps(), Some(loaded..end));
    for (at, served) in [(loaded - TICK, false), (loaded, true), (end - TICK, true), (end, false)] {
        assert_eq!(node.table.get(&key(0), at).is_ok(), served);
        assert_eq!(node.table.get(b"absent", at).is_ok(), served);
        assert_eq!(node.table.scan(b"", None, at).is_ok(), served);
    }
}

#[test]
fn reads_never_call_the_store_or_storage() {
    let cluster = Cluster::new(10);
    let node = cluster.loaded_node();
    let before = (node.link.calls(), node.scans.lock().unwrap().len());
    let hits = (0..200).filter(|_| {
        let hit = node.read(3).is_ok();
        cluster.clock.advance(LEASE / 100);
        hit
    });
    assert_eq!(hits.count(), 100);
    assert_eq!((node.link.calls(), node.scans.lock().unwrap().len()), before);
}

#[test]
fn a_washed_key_is_a_miss_and_never_absent() {
    let cluster = Cluster::new(1000);
    let node = cluster.loaded_node();
    let held = node.table.get(&key(7), cluster.now()).unwrap().unwrap();
    node.tenant.clear();
    assert_eq!(node.read(7), Err(Miss::Washed));
    assert_eq!(node.table.get(b"absent", cluster.now()).unwrap_err(), Miss::Washed);
    assert_eq!(held.value(), [0; 100]);
}

#[test]
fn only_the_washed_pages_that_were_missed_are_fetched_again() {
    let cluster = Cluster::new(5000);
    let node = cluster.loaded_node();
    node.tenant.clear();
    node.scans.lock().unwrap().clear();
    let wanted = [1000, 1080, 4999];
    assert!(wanted.iter().all(|&number| node.read(number).is_err()));

    node.maintain_when_due().unwrap();
    assert!(wanted.iter().all(|&number| node.read(number).is_ok()));
    assert_eq!(node.read(3000), Err(Miss::Washed));
    assert_eq!(node.table.stats().entries(), 3);
    assert!(node.scans.lock().unwrap().len() <= 4);
}

#[test]
fn repaired_pages_hold_what_the_loaded_ones_did() {
    let cluster = Cluster::new(3000);
    let node = cluster.loaded_node();
    let whole = || owned(node.table.scan(b"", None, cluster.now()).unwrap());
    let loaded = whole();
    node.tenant.clear();
    assert!((0..3000).all(|number| node.read(number).is_err()));
    node.maintain_when_due().unwrap();
    assert!(loaded.len() == 3000 && whole() == loaded);
}

#[test]
fn a_scan_ends_at_a_washed_page_and_leaves_no_hole() {
    let cluster = Cluster::new(1000);
    let node = cluster.loaded_node();
    node.tenant.clear();
    assert!(node.read(0).is_err() && node.read(999).is_err());
    node.maintain_when_due().unwrap();

    let items: Vec<_> = node.table.scan(b"", None, cluster.now()).unwrap().collect();
    let (last, records) = items.split_last().unwrap();
    assert_eq!(last.as_ref().unwrap_err(), &Miss::Washed);
    assert!(!records.is_empty());
    assert!(records.iter().zip(0..).all(|(record, at)| record.as_ref().unwrap().key() == key(at)));
}

#[test]
fn a_repair_that_outlasts_the_lease_puts_no_later_rows_into_an_open_scan() {
    let cluster = Cluster::new(1000);
    let node = cluster.loaded_node();
    let mut scan = node.table.scan(b"", None, cluster.now()).unwrap();
    node.tenant.clear();
    assert_eq!(node.read(0), Err(Miss::Washed));

    node.sleep_until_due();
    let repaired = node.table.maintain(|_, from| {
        cluster.write(b"new");
        node.scan(from)
    });
    assert_eq!(scan.next().unwrap().unwrap_err(), Miss::Washed);
    assert!(matches!(repaired, Err(lease::Error::Expired)));
}

#[test]
fn a_table_above_its_tenants_maximum_is_served_in_part() {
    let cluster = Cluster::new(50_000);
    let node = cluster.node();
    node.tenant.set_quota(Quota::new(0, 2 << 20)).unwrap();
    node.maintain().unwrap();
    let reads: Vec<_> = (0..50_000).map(|number| node.read(number)).collect();
    assert!(reads.iter().all(|read| *read == Ok(vec![0; 100]) || *read == Err(Miss::Washed)));
    assert!(reads.iter().any(Result::is_ok) && reads.iter().any(Result::is_err));
    assert!(node.table.stats().bytes() <= 2 << 20);
}

#[test]
fn a_record_that_can_never_fit_does_not_keep_later_pages_from_being_repaired() {
    let cluster = Cluster::new(1000);
    cluster.storage.lock().unwrap().insert(key(0), vec![0; 3 << 20]);
    let node = cluster.node();
    node.tenant.set_quota(Quota::new(0, 2 << 20)).unwrap();
    node.maintain().unwrap();
    node.tenant.clear();
    assert!(node.read(0).is_err() && node.read(999).is_err());
    node.maintain_when_due().unwrap();
    assert_eq!((node.read(0), node.read(999)), (Err(Miss::Washed), Ok(vec![0; 100])));
}

#[test]
fn a_page_that_can_never_fit_is_not_fetched_again_until_the_quota_grows() {
    let cluster = Cluster::new(1000);
    cluster.storage.lock().unwrap().insert(key(0), vec![0; 3 << 20]);
    let node = cluster.node();
    node.tenant.set_quota(Quota::new(0, 2 << 20)).unwrap();
    for _ in 0..10 {
        node.maintain_when_due().unwrap();
        assert_eq!((node.read(0), node.loads()), (Err(Miss::Washed), 1));
    }
    node.tenant.set_quota(Quota::new(0, 16 << 20)).unwrap();
    node.maintain_when_due().unwrap();
    assert_eq!(node.read(0).map(|value| value.len()), Ok(3 << 20));
}

#[test]
fn the_list_of_pages_is_charged_and_all_is_given_back_with_the_last_clone() {
    let cluster = Cluster::new(5000);
    let node = cluster.loaded_node();
    let (tenant, clone) = (node.tenant.clone(), node.table.clone());
    let open = || LeasedTable::new(&tenant, "table", InProcessStore::new(), ManualClock::new());
    drop(node);
    assert!(tenant.stats().charged_bytes() > 1000);
    assert!(matches!(open(), Err(Error::DuplicateCache { .. })));
    assert!(matches!(tenant.cache("table"), Err(Error::TypeMismatch { .. })));

    drop(clone);
    assert_eq!(tenant.stats().charged_bytes(), 0);
    assert_eq!(open().unwrap().stats().entries(), 0);
}

#[test]
fn leases_of_no_length_or_of_days_are_refused() {
    let tenant = Cluster::new(0).node().tenant;
    let builder = || LeasedTable::builder(&tenant, "t", InProcessStore::new(), ManualClock::new());
    for term in [Duration::ZERO, LEASE * 100_000] {
        for builder in [builder().read_lease(term), builder().write_lease(term)] {
            assert!(matches!(builder.create(), Err(Error::InvalidSetting { .. })));
        }
    }
}
