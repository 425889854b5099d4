//! Any items in a journal that has the right checksums open without a panic, and leave a cache that works.

#![no_main]

use std::time::Duration;

use blockwash::{Disk, Pool, Quota, Restart};
use twox_hash::XxHash3_64;

const SIZE: usize = 4 << 20;
const SALT: u64 = 1;
const STORE: u64 = 2;

fn sealed(seed: u64, bytes: &[u8]) -> Vec<u8> {
    let sum = XxHash3_64::oneshot_with_seed(seed, bytes).to_le_bytes();
    [&sum[..], &(bytes.len() as u32).to_le_bytes(), bytes].concat()
}

/// Of a close, with the journal in the first extent.
fn manifest() -> Vec<u8> {
    let mut body =
        [&[0; 16][..], &[1], &[0; 25], &SALT.to_le_bytes(), &4096u64.to_le_bytes()].concat();
    body.extend([1, 0, 0, 0, 0, 0, 1, 0, 0, 0, 0, 0]);
    [&b"blockwsh"[..], &1u32.to_le_bytes(), &(!1u32).to_le_bytes(), &sealed(0, &body)].concat()
}

/// A frame that introduces the cache, and goes on with `items`.
fn journal(items: &[u8]) -> Vec<u8> {
    let mut all = [&[1][..], &STORE.to_le_bytes(), &[0, 0], &[2, 1]].concat();
    for text in ["t", "c", "", &format!("u8 -> u8; {0} {0}", u64::MAX)] {
        all.extend((text.len() as u16).to_le_bytes().iter().chain(text.as_bytes()));
    }
    all.extend(items);
    sealed(XxHash3_64::oneshot_with_seed(SALT, &0u64.to_le_bytes()), &all)
}

libfuzzer_sys::fuzz_target!(|items: &[u8]| {
    let (folder, items) = (tempfile::tempdir().unwrap(), &items[..items.len().min(40_000)]);
    let data = folder.path().join("blockwash.data");
    std::fs::write(folder.path().join("blockwash.manifest"), manifest()).unwrap();
    std::fs::write(&data, journal(items)).unwrap();
    std::fs::File::options().write(true).open(data).unwrap().set_len(SIZE as u64).unwrap();
    let open = || {
        let pool = Pool::builder(SIZE)
            .background_washer(false)
            .disk(Disk::new(folder.path(), SIZE))
            .build()
            .unwrap();
        let tenant = pool.add_tenant("t", Quota::new(0, SIZE)).unwrap();
        tenant.cache_builder::<u8, u8>("c").on_disk(Restart::immutable("")).create().unwrap()
    };
    let cache = open();
    let recovery = cache.tenant().pool().recovery().unwrap();
    assert!(recovery.was_closed() && recovery.damaged_bytes() == 0);
    assert!((0..=u8::MAX).all(|key| cache.fetch(&key).is_none()));
    cache.drop_group(0);
    cache.insert(&7, &8).unwrap();
    cache.tenant().pool().close(Duration::from_secs(600)).unwrap();
    assert!(open().fetch(&7).is_none_or(|value| *value == 8));
});
