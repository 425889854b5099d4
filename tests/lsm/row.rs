use blockwash::lsm::{CachedRow, Row, RowCache};

use super::fixture::{Calls, ok, race, tenant};

#[test]
fn row_empty_row_tombstone_absent_and_not_cached_all_differ() {
    let rows = RowCache::new(&tenant(), "rows").unwrap();
    let kinds =
        [Row::Live(&b"row"[..]), Row::Live(&[]), Row::Live(&[1]), Row::Tombstone, Row::Absent];
    (0..).zip(kinds).for_each(|(file, row)| rows.insert(file, b"key", row).unwrap());
    for (file, row) in (0..).zip(kinds) {
        assert_eq!(rows.get(file, b"key").unwrap().row(), row);
    }
    assert!(rows.get(5, b"key").is_none() && rows.get(0, b"ke").is_none());
}

#[test]
fn multi_get_answers_as_gets_do_for_any_number_and_length_of_keys() {
    let rows = RowCache::new(&tenant(), "rows").unwrap();
    let keys: Vec<_> = (0..40).map(|at| (at as u64 % 2, vec![7; at * at * 50])).collect();
    for (file, key) in keys.iter().step_by(3) {
        rows.insert(*file, key, Row::Live(&key.len().to_le_bytes())).unwrap();
    }
    for count in 0..=keys.len() {
        let keys = || keys[..count].iter().map(|(file, key)| (*file, key));
        let found: Vec<_> = rows.get_many(keys()).collect();
        assert_eq!((found.len(), found.iter().flatten().count()), (count, count.div_ceil(3)));
        for (found, (file, key)) in found.iter().zip(keys()) {
            let alone = rows.get(file, key);
            assert_eq!(found.as_ref().map(CachedRow::row), alone.as_ref().map(CachedRow::row));
        }
    }
}

#[test]
fn a_row_is_loaded_once_and_its_loader_may_read_other_rows() {
    let (rows, calls) = (RowCache::new(&tenant(), "rows").unwrap(), Calls::default());
    let load = || {
        calls.note();
        assert!(rows.get(2, b"another key").is_none());
        ok(Row::<&[u8]>::Tombstone)
    };
    race(8, |_| assert_eq!(rows.get_or_load(1, b"key", load).unwrap().row(), Row::Tombstone));
    assert_eq!(calls.count(), 1);
}

#[test]
fn a_load_that_its_files_drop_overtakes_is_not_cached() {
    let rows = RowCache::new(&tenant(), "rows").unwrap();
    let overtaken = || {
        race(1, |_| rows.drop_file(1));
        ok(Row::Live("old"))
    };
    rows.get_or_load(1, b"key", overtaken).unwrap();
    assert!(rows.get(1, b"key").is_none());
}
