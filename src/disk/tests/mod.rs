//! The tier on files in memory that fail, hang and lose power.

mod faults;
mod files;
mod power;
mod replay;

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use self::files::Files;
use super::device::Device;
use super::settings::disk_on;
use crate::{Cache, Disk, Pool, PoolBuilder, Quota, Restart};

const SIZE: usize = 4 << 20;
const AMPLE: Duration = Duration::from_secs(600);

type Pages = Cache<u64, [u64]>;

fn disk(files: &Arc<Files>) -> Disk {
    let files = Arc::clone(files);
    disk_on("files".into(), SIZE, Arc::new(move |_, _| Ok(Arc::clone(&files) as Arc<dyn Device>)))
        .read_timeout(AMPLE)
}

fn builder(files: &Arc<Files>) -> PoolBuilder {
    Pool::builder(Pool::MIN_BUDGET).background_washer(false).disk(disk(files))
}

/// Its tenant has little memory, so that most entries are on disk.
fn pages(pool: &Pool, tenant: &str, restart: Restart) -> Pages {
    let tenant = pool.add_tenant(tenant, Quota::new(0, 256 << 10)).unwrap();
    tenant.cache_builder("pages").on_disk(restart).create().unwrap()
}

fn fill(pages: &Pages, keys: Range<u64>, version: u64) {
    keys.for_each(|key| pages.insert(&key, [[key, version]; 256].as_flattened()).unwrap());
}

fn version_of(pages: &Pages, key: u64) -> Option<u64> {
    pages
        .fetch(&key)
        .inspect(|it| assert!(**it == *[[key, it[1]]; 256].as_flattened()))
        .map(|it| it[1])
}
