//! The LSM caches whose entries have versions: fused rows, schemas and locations.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use blockwash::lsm::{Placement, ReadView, Suite};
use futures::executor::block_on;
use rand::RngExt;
use rand::rngs::SmallRng;

use super::{Traffic, pick, unless_failed};
use crate::faults::from_storage;
use crate::versions::{Name, Record, check};

const OBJECTS: u64 = 20;
const PARTITIONS: u64 = 2000;

pub struct Catalog {
    suite: Suite,
    name: Name,
    flushed: AtomicU64,
    partitions: Arc<[Record]>,
}

impl Catalog {
    pub fn new(suite: &Suite, name: Name) -> Self {
        let partitions = Record::many(PARTITIONS).into();
        Self { suite: suite.clone(), name, flushed: AtomicU64::new(10), partitions }
    }

    /// Every version changes every row.
    fn fused_row(&self, random: &mut SmallRng) {
        let flushed = self.flushed.fetch_add(random.random_ratio(1, 2000).into(), Relaxed);
        let (key, schema) = (pick(random, 4000), random.random_range(0..2));
        let snapshot = random.random_range(flushed - 1..flushed + 8);
        let view = ReadView::new(1, schema, snapshot, flushed - 5..=flushed);
        let name = self.name.child(0).child(schema).child(key);
        let fused =
            self.suite.fused_rows().get_or_merge(&view, &key.to_be_bytes(), |older, newer| {
                assert_eq!(older.map_or(0, |older| name.version_of(older) + 1), *newer.start());
                from_storage(|| Some(name.value(*newer.end())))
            });
        if let Ok(fused) = fused {
            assert_eq!(fused.parts().0.map(|row| name.version_of(row)), Some(fused.version()));
            assert!((snapshot.min(flushed)..=snapshot).contains(&fused.version()));
        }
    }

    /// Every tenth version changes every schema.
    fn schema(&self, random: &mut SmallRng) {
        let (object, version) = (pick(random, OBJECTS), pick(random, 2000));
        let (name, first) = (self.name.child(1).child(object), version / 10 * 10);
        if random.random_ratio(1, 20) {
            let changed = if version == first { 0..OBJECTS } else { 0..0 };
            return self.suite.schemas().announce(version..=version, changed);
        }
        let load = || from_storage(|| (first..=version, name.value(first)));
        let found = match random.random() {
            true => self.suite.schemas().get_or_load_at(object, version, load),
            false => block_on(
                self.suite.schemas().get_or_load_at_async(object, version, async { load() }),
            ),
        };
        if let Some(schema) = unless_failed(found) {
            assert_eq!((schema.version(), name.version_of(&schema)), (first, first));
        }
    }

    fn location(&self, random: &mut SmallRng) {
        let (partition, locations) = (pick(random, PARTITIONS), self.suite.locations());
        let name = self.name.child(2).child(partition);
        let replicas = move |epoch| [0, 1, 2].map(|place| name.child(epoch).child(place).0);
        let placement =
            move |epoch| Placement::new(epoch, replicas(epoch)).led_by(replicas(epoch)[0]);
        let record = &self.partitions[partition as usize];
        if random.random_ratio(1, 8) {
            return record.write(|epoch| _ = locations.update(partition, placement(epoch)));
        }
        let (read, records) = (record.begin_read(), Arc::clone(&self.partitions));
        let look_up = move || from_storage(|| placement(records[partition as usize].stored()));
        let Some(found) = unless_failed(locations.get_or_load(partition, &look_up)) else { return };
        let expected = replicas(found.epoch());
        check(found.replicas() == expected && found.leader() == Some(expected[0]), "location");
        read.found(found.epoch());
        if random.random_ratio(1, 50) {
            locations.refresh_in_background(partition, found.checked_at(), look_up);
        }
    }
}

impl Traffic for Catalog {
    fn step(&self, random: &mut SmallRng) {
        match random.random_range(0..3) {
            0 => self.fused_row(random),
            1 => self.schema(random),
            _ => self.location(random),
        }
    }
}
