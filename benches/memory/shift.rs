//! The process's memory once a load of objects has given way to one of bytes.
//!
//! `LD_PRELOAD` chooses another allocator than the system's.

use std::thread;

use blockwash::{Pool, Quota};

use crate::{budget, resident};

/// One object in so many stays in use.
const SURVIVORS: u64 = 20;

pub fn heading() -> (String, String) {
    (
        format!("A pool of {} MiB, whose load shifts from objects to bytes", budget() >> 20),
        format!("{:>16}{:>16}", "before / budget", "after / budget"),
    )
}

/// Each object is a `V` that owns so many bytes of the heap.
pub fn measure<V: Send + Sync + 'static>(threads: u64, heap: usize, make: fn() -> V) -> String {
    let start = resident::current();
    let pool = Pool::new(budget()).unwrap();
    let tenant = pool.add_tenant("bench", Quota::new(0, budget())).unwrap();
    let objects = tenant.object_cache::<u64, V>("objects", move |_, _| heap).unwrap();
    let bytes = tenant.typed_cache::<u64, [u8]>("bytes").unwrap();
    let run = |steps: u64, step: &(dyn Fn(u64) + Sync)| {
        thread::scope(|scope| {
            for first in 0..threads {
                scope.spawn(move || (first..steps).step_by(threads as usize).for_each(step));
            }
        });
        (resident::current() - start) as f64 / budget() as f64
    };
    let count = (budget() / (size_of::<V>() + heap + 100)) as u64;
    let before = run(count, &|key| objects.insert(key, make()).unwrap());
    let after = run(4 * budget() as u64 / 1000, &|key| {
        bytes.insert(&key, &[0xb5; 1000]).unwrap();
        bytes.get(&(key - key.min(5000)));
        objects.get(&(key * SURVIVORS % (count - count % SURVIVORS)));
    });
    format!("{before:>16.2}{after:>16.2}")
}
