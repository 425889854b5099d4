//! Writes against the copying of an entry to disk, and against its promotion.

use std::io;
use std::sync::{Arc, Mutex};

use loom_tests::disk::Restart;
use loom_tests::disk::device::{Device, Part};
use loom_tests::disk::settings::disk_on;
use loom_tests::{Cache, Pool, Quota, model};

use crate::pool::{LEN, narrow_race};
use crate::rig::{KEY, OLD};

const GROUP: u64 = 1;

/// The data file. Nothing here is opened twice, so the manifest is not kept.
#[derive(Default)]
struct File(Mutex<Vec<u8>>);

impl Device for File {
    fn read(&self, _: Part, offset: u64, bytes: &mut [u8]) -> io::Result<()> {
        bytes.copy_from_slice(&self.0.lock().unwrap()[offset as usize..][..bytes.len()]);
        Ok(())
    }

    fn write(&self, part: Part, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let (mut file, end) = (self.0.lock().unwrap(), offset as usize + bytes.len());
        if part == Part::Data {
            let len = end.max(file.len());
            file.resize(len, 0);
            file[offset as usize..end].copy_from_slice(bytes);
        }
        Ok(())
    }

    fn sync(&self, _: Part) -> io::Result<()> {
        Ok(())
    }

    fn size(&self, _: Part) -> io::Result<u64> {
        Ok(0)
    }

    fn resize(&self, _: Part, _: u64) -> io::Result<()> {
        Ok(())
    }

    fn try_lock(&self) -> io::Result<bool> {
        Ok(true)
    }

    fn unlock(&self) {}
}

/// A cache with one entry, which is in memory only.
fn cache() -> Cache<u8, [u8; LEN]> {
    let disk = disk_on("file".into(), 4 << 20, Arc::new(|_, _| Ok(Arc::new(File::default()))));
    let pool = Pool::builder(Pool::MIN_BUDGET).background_washer(false).disk(disk).build().unwrap();
    let tenant = pool.add_tenant("tenant", Quota::new(0, Quota::SMALLEST_MAX)).unwrap();
    let cache = tenant.cache_builder("cache").on_disk(Restart::cold()).create().unwrap();
    cache.entry(&KEY).group(GROUP).insert(&[OLD; LEN]).unwrap();
    cache
}

/// Washes its block, by charging for all the room that the tenant has.
fn evict(cache: &Cache<u8, [u8; LEN]>) {
    let tenant = cache.tenant();
    drop(tenant.charge(Quota::SMALLEST_MAX - tenant.stats().bytes() + 1));
}

fn ends_during(is_on_disk: bool, end: fn(&Cache<u8, [u8; LEN]>)) {
    model(1, move || {
        let cache = cache();
        if is_on_disk {
            evict(&cache);
            assert!(!cache.contains(&KEY) && cache.stats().disk().entries() == 1);
        }
        narrow_race(
            || if is_on_disk { drop(cache.fetch(&KEY)) } else { evict(&cache) },
            || end(&cache),
        );
        assert!(cache.fetch(&KEY).is_none());
    });
}

#[test]
fn copy_to_disk_does_not_undo_a_remove() {
    ends_during(false, |cache| _ = cache.remove(&KEY));
}

#[test]
fn copy_to_disk_does_not_undo_the_drop_of_its_group() {
    ends_during(false, |cache| cache.drop_group(GROUP));
}

#[test]
fn promotion_does_not_undo_a_remove() {
    ends_during(true, |cache| _ = cache.remove(&KEY));
}

#[test]
fn promotion_does_not_undo_the_drop_of_its_group() {
    ends_during(true, |cache| cache.drop_group(GROUP));
}
