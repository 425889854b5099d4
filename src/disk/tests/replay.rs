//! Journals and manifests that have the right checksums, and say anything.

use rand::prelude::*;

use super::*;
use crate::disk::codec::{checksum, derive};
use crate::disk::manifest::{Found, Manifest};

fn scramble(bytes: &mut [u8], random: &mut SmallRng) {
    for _ in 0..random.random_range(1..6) {
        // The stores and blocks come before the slots.
        let at = random.random_range(0..bytes.len()) >> random.random_range(0..5);
        let width = (1 << random.random_range(0..4)).min(bytes.len() - at);
        bytes[at..at + width].fill(*[0, 1, 0x7f, 0xff, random.random()].choose(random).unwrap());
    }
}

#[test]
fn no_number_in_the_files_is_trusted() {
    let files = Files::empty();
    let pool = builder(&files).build().unwrap();
    let pages = pages(&pool, "t", Restart::immutable("v1"));
    (0..100).for_each(|key| {
        pages.entry(&key).group(key % 3).insert([[key, 1]; 256].as_flattened()).unwrap()
    });
    pool.close(AMPLE).unwrap();
    let Ok(Found::Manifest(Manifest { journal, .. })) = Manifest::read(&*files) else { panic!() };
    let (frame, mut found) = (journal.runs.end() as usize - journal.runs.bytes(), 0);
    for seed in 0..std::env::var("BLOCKWASH_SEEDS").map_or(300, |it| it.parse().unwrap()) {
        let ([mut manifest, mut data], random) =
            (files.state().contents.clone(), &mut SmallRng::seed_from_u64(seed));
        manifest.truncate(32 << 10);
        // Both have a checksum, a length, and then their bytes.
        let (sealed, salt) = if seed % 4 == 0 {
            (&mut manifest[16..], 0)
        } else {
            (&mut data[frame..], derive(journal.salt, 0))
        };
        let end = 12 + u32::from_le_bytes(sealed[8..12].try_into().unwrap()) as usize;
        scramble(&mut sealed[12..end], random);
        let sum = checksum(salt, &sealed[12..end]);
        sealed[..8].copy_from_slice(&sum.to_le_bytes());
        let pool = builder(&Files::new([manifest, data])).build().unwrap();
        let pages = super::pages(&pool, "t", Restart::immutable("v1"));
        found += (0..100).step_by(3).filter(|&key| version_of(&pages, key).is_some()).count();
        pages.drop_group(1);
        pages.tenant().set_quota(pages.tenant().quota().with_disk(0, 128 << 10)).unwrap();
        pool.close(AMPLE).unwrap();
        assert!(pool.stats().bytes() <= pool.budget(), "seed {seed}");
    }
    assert!(found > 1000, "{found}");
}
