//! foyer's `HybridCache`, with its defaults and direct I/O.

use std::path::Path;

use anyhow::Result;
use foyer::{BlockEngineConfig, DeviceBuilder, FsDeviceBuilder, HybridCache, HybridCacheBuilder};

pub type Hybrid = HybridCache<u64, Vec<u8>>;

pub async fn open(folder: &Path, memory: usize, disk: usize) -> Result<Hybrid> {
    let device = FsDeviceBuilder::new(folder).with_capacity(disk);
    #[cfg(target_os = "linux")]
    let device = device.with_direct(true);
    let weigh = |_: &u64, value: &Vec<u8>| value.len().next_multiple_of(4096);
    let builder = HybridCacheBuilder::new().memory(memory).with_weighter(weigh).storage();
    Ok(builder.with_engine_config(BlockEngineConfig::new(device.build()?)).build().await?)
}

/// Waits for the disk often enough that nothing is dropped.
pub async fn fill(cache: &Hybrid, count: usize, value: &[u8]) {
    for key in 0..count as u64 {
        cache.insert(key, value.to_vec());
        if key.is_multiple_of(2048) {
            cache.storage().wait().await;
        }
    }
}
