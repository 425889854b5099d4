//! A leased table's pages against a plain map, and its metadata row from any bytes.

#![no_main]

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::time::Duration;

use blockwash::ManualClock;
use blockwash::lease::{InProcessStore, LeasedTable, Miss, Record, Row};
use blockwash_fuzz::{Bytes, tenant};
use libfuzzer_sys::arbitrary::{self, Arbitrary};

#[derive(Arbitrary, Debug)]
struct Input<'a> {
    batch: u8,
    scans: Vec<(Bytes<'a>, Option<Bytes<'a>>)>,
    records: Vec<(Bytes<'a>, Bytes<'a>)>,
    row: &'a [u8],
}

fn copy(record: Result<Record<'_>, Miss>) -> (Vec<u8>, Vec<u8>) {
    record.map(|record| (record.key().to_vec(), record.value().to_vec())).unwrap()
}

libfuzzer_sys::fuzz_target!(|input: Input| {
    assert!(Row::from_bytes(input.row).ok().is_none_or(|row| row.to_bytes() == input.row));

    let records = input.records.iter().map(|(key, value)| (key.to_vec(), value.to_vec()));
    let (storage, now) = (BTreeMap::from_iter(records), Duration::ZERO);
    let table = LeasedTable::new(&tenant(), "table", InProcessStore::new(), ManualClock::new());
    let (table, batch) = (table.unwrap(), usize::from(input.batch) + 1);
    table
        .maintain(|_, from| Ok::<_, Infallible>(storage.range(from..).take(batch).collect()))
        .unwrap();

    let scans =
        input.scans.iter().map(|(start, end)| (start.to_vec(), end.as_ref().map(Bytes::to_vec)));
    let scans: Vec<_> = scans.chain([(Vec::new(), None)]).collect();
    for key in storage.keys().chain(scans.iter().map(|scan| &scan.0)) {
        let found = table.get(key, now).transpose().map(copy);
        assert!(found == storage.get(key).map(|value| (key.clone(), value.clone())));
    }
    for (start, end) in &scans {
        let is_wanted =
            |(key, _): &(Vec<u8>, _)| key >= start && end.as_ref().is_none_or(|end| key < end);
        let expected: Vec<_> = storage.clone().into_iter().filter(is_wanted).collect();
        let scan = || table.scan(start, end.as_deref(), now).unwrap().map(copy);
        assert!(scan().eq(expected.iter().cloned()) && scan().rev().eq(expected.into_iter().rev()));
    }
});
