//! The models, over whichever gate is beside them. A region's rows are relaxed atomics, so all
//! ordering has to come from the gate.

use std::sync::Arc;

use loom::sync::atomic::{AtomicU64, Ordering::Relaxed};
use loom::thread::{self, JoinHandle};

use super::gate::{Gate, Generation};

#[derive(Default)]
struct Region {
    gate: Gate,
    /// Each counts the applies that have reached it.
    rows: [AtomicU64; 2],
}

impl Region {
    fn scan(&self) -> [u64; 2] {
        self.rows.each_ref().map(|row| row.load(Relaxed))
    }

    /// The thread returns whether the gate let it write.
    fn spawn_apply(self: &Arc<Self>) -> JoinHandle<bool> {
        let region = Arc::clone(self);
        thread::spawn(move || {
            let Ok(_closed) = region.gate.close() else { return false };
            for row in &region.rows {
                row.fetch_add(1, Relaxed);
            }
            true
        })
    }
}

pub fn compute_beside_applies(applies: u64) {
    let mut builder = loom::model::Builder::new();
    builder.preemption_bound.get_or_insert(3);
    builder.check(move || {
        let region = Arc::new(Region::default());
        let writers: Vec<_> = (0..applies).map(|_| region.spawn_apply()).collect();
        let reading = Arc::clone(&region);
        let reader = thread::spawn(move || {
            let generation = reading.gate.generation()?;
            let rows = reading.scan();
            reading.gate.is_still(generation).then_some((generation, rows))
        });
        assert!(writers.into_iter().all(|writer| writer.join().unwrap()));
        if let Some((Generation(applied), rows)) = reader.join().unwrap() {
            assert_eq!(rows, [applied; 2], "stored under the wrong generation");
        }
        assert_eq!(region.gate.generation(), Some(Generation(applies)));
    });
}

pub fn retire_beside_an_apply() {
    loom::model(|| {
        let region = Arc::new(Region::default());
        let splitting = Arc::clone(&region);
        let writer = region.spawn_apply();
        let splitter = thread::spawn(move || splitting.gate.retire().map(|()| splitting.scan()));
        let written = u64::from(writer.join().unwrap());
        if let Ok(inherited) = splitter.join().unwrap() {
            assert_eq!(inherited, [written; 2], "a write escaped the split");
            assert_eq!(region.gate.generation(), None);
        }
    });
}

pub fn reinstate_beside_an_apply() {
    loom::model(|| {
        let region = Arc::new(Region::default());
        let writer = region.spawn_apply();
        if region.gate.retire().is_ok() {
            region.gate.reinstate();
        }
        writer.join().unwrap();
        assert_eq!(region.gate.generation(), Some(Generation(1)));
    });
}
