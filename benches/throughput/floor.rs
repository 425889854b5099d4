//! The same memory traffic with no cache around it: no hashing, no index and no eviction.

use std::hint::black_box;
use std::sync::Arc;

use memmap2::MmapMut;

use crate::contenders::{KEY_BYTES, Key, key, touch};
use crate::crew::{BATCH, Crew};
use crate::workload::{Mix, Workload, unused_keys};

pub const NAME: &str = "floor";

/// Misses and overwrites have no floor: without an index there is nothing to measure.
pub fn for_workload(workload: &Workload) -> Option<fn(&Workload) -> Crew> {
    match workload.mix {
        Mix::Gets | Mix::BatchedGets | Mix::HotKey => Some(array_reads),
        Mix::EvictingInserts => Some(ring_writes),
        Mix::Misses | Mix::Overwrites { .. } => None,
    }
}

/// Finds each entry by its id, compares its key and touches its value.
fn array_reads(workload: &Workload) -> Crew {
    let stride = KEY_BYTES + workload.value_bytes;
    let mut array = touched_memory(workload.entries() * stride);
    for (entry, id) in array.chunks_exact_mut(stride).zip(0..) {
        entry[..KEY_BYTES].copy_from_slice(&key(id));
    }
    let array = Arc::new(array);
    workload.gets(move |keys| {
        let read = |key: &&Key| {
            let id = u128::from_le_bytes(**key) as u64 as usize;
            let (stored_key, value) = array[id * stride..][..stride].split_at(KEY_BYTES);
            touch(value);
            stored_key == &key[..]
        };
        keys.iter().filter(read).count()
    })
}

/// Copies each entry over the oldest one in the thread's own share of the memory. A cache can beat
/// this by keeping its old entries and recycling a small part that stays in the CPU's caches.
fn ring_writes(workload: &Workload) -> Crew {
    let stride = KEY_BYTES + workload.value_bytes;
    let slots = workload.entries() / workload.threads();
    Crew::new(workload.threads(), |thread| {
        let (mut ring, value) = (touched_memory(slots * stride), workload.value());
        let (mut keys, mut order) = (unused_keys(thread), (0..slots).cycle());
        move || {
            for slot in order.by_ref().take(BATCH) {
                let entry = &mut ring[slot * stride..][..stride];
                entry[..KEY_BYTES].copy_from_slice(&keys());
                entry[KEY_BYTES..].copy_from_slice(&value);
                black_box(entry);
            }
            0
        }
    })
}

/// On huge pages where there are any, or the pool could beat its own floor.
fn touched_memory(bytes: usize) -> MmapMut {
    let mut memory = MmapMut::map_anon(bytes).unwrap();
    #[cfg(target_os = "linux")]
    let _ = memory.advise(memmap2::Advice::HugePage);
    memory.fill(0xb5);
    memory
}
