//! foyer's `HybridCache`, with real values and real files. It pays for no overhead in memory, and is given
//! the time to write all that it evicts.

use anyhow::Result;
use foyer::{BlockEngineConfig, DeviceBuilder, FsDeviceBuilder, HybridCache, HybridCacheBuilder};
use tokio::runtime::{Handle, Runtime};

use super::caches::PeerCache;
use super::{Capacity, Key, Peer};
use crate::size::Size;
use crate::tally::Tally;
use crate::trace::KEY_BYTES;
use crate::workload::Plan;

const MIB: usize = 1 << 20;
/// It drops what does not fit its queue of 16 MiB, so it is waited for after so many bytes.
const BACKLOG: usize = 4 * MIB;

struct Hybrid {
    cache: HybridCache<u128, Vec<u8>>,
    runtime: Handle,
    backlog: usize,
}

/// Returns one tally for each workload, and the bytes that it has written.
pub fn play(plan: &Plan, memory: Size, Size(disk): Size) -> Result<(Vec<Tally>, u64)> {
    let (folder, runtime) = (tempfile::tempdir()?, Runtime::new()?);
    let device = FsDeviceBuilder::new(folder.path()).with_capacity(disk).build()?;
    // Its default of 16 MiB would leave much of a small disk unused.
    let engine =
        BlockEngineConfig::new(device).with_block_size((disk / 16 / MIB).clamp(1, 16) * MIB);
    let weigh = |_: &u128, value: &Vec<u8>| value.len() + KEY_BYTES as usize;
    let builder = HybridCacheBuilder::new()
        .with_flush_on_close(false)
        .memory(memory.0)
        .with_shards(1)
        .with_weighter(weigh);
    let cache = runtime.block_on(builder.storage().with_engine_config(engine).build())?;
    let hybrid = Hybrid { cache: cache.clone(), runtime: runtime.handle().clone(), backlog: 0 };
    let capacity = Capacity { in_bytes: true, weight: memory.0 as u64 };
    let _context = runtime.enter();
    let tallies = Peer::FoyerHybrid.play_with(Box::new(hybrid), capacity, (plan, memory))?;
    runtime.block_on(cache.close())?;
    Ok((tallies, cache.statistics().disk_write_bytes() as u64))
}

fn join((tenant, key): Key) -> u128 {
    (tenant as u128) << 64 | u128::from(key)
}

impl PeerCache for Hybrid {
    fn get(&mut self, key: Key) -> bool {
        self.runtime.block_on(self.cache.get(&join(key))).is_ok_and(|found| found.is_some())
    }

    fn insert(&mut self, key: Key, weight: u32) {
        self.cache.insert(join(key), vec![0xb5; weight as usize - KEY_BYTES as usize]);
        self.backlog += (weight as usize).next_multiple_of(4096);
        if self.backlog >= BACKLOG {
            self.runtime.block_on(self.cache.storage().wait());
            self.backlog = 0;
        }
    }

    fn remove(&mut self, key: Key) {
        self.cache.remove(&join(key));
    }
}
