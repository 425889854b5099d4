//! SlateDB's own cache with a disk: foyer's, with direct I/O as blockwash has.

use std::path::Path;
use std::sync::Arc;

use anyhow::Result;
use foyer::{BlockEngineConfig, DeviceBuilder, FsDeviceBuilder, HybridCacheBuilder};
use slatedb::db_cache::foyer_hybrid::FoyerHybridCache;
use slatedb::db_cache::{CachedEntry, DbCache};

/// Its default of 16 MiB would leave much of a small disk unused.
const BLOCK_SIZE: usize = 2 << 20;

pub async fn open(folder: &Path, memory: usize, disk: usize) -> Result<Arc<dyn DbCache>> {
    let device = FsDeviceBuilder::new(folder).with_capacity(disk);
    #[cfg(target_os = "linux")]
    let device = device.with_direct(true);
    let engine = BlockEngineConfig::new(device.build()?).with_block_size(BLOCK_SIZE);
    let in_memory = HybridCacheBuilder::new().memory(memory).with_shards(1);
    let builder = in_memory.with_weighter(|_, entry: &CachedEntry| entry.size()).storage();
    let cache = builder.with_engine_config(engine).build().await?;
    Ok(Arc::new(FoyerHybridCache::new_with_cache(cache)))
}
