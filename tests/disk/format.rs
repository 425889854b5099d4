//! Files that a release has written have to open in every later one.

use std::time::Duration;

use blockwash::Restart;

use super::rig::*;
use crate::workload::MIB;

const MANIFEST_BYTES: usize = 64 << 10;

/// `version-1.zst` is a manifest and a data file, end to end, after a close. Keys below 200 of `pages` were
/// stored in the group of their last digit, those below 100 for 200 years, and group 9 was dropped.
#[test]
fn files_of_version_1_open_whole() {
    let rig = Rig::new(4 * MIB);
    let bytes = zstd::decode_all(&include_bytes!("version-1.zst")[..]).unwrap();
    std::fs::write(rig.folder.path().join("blockwash.manifest"), &bytes[..MANIFEST_BYTES]).unwrap();
    std::fs::write(rig.folder.path().join("blockwash.data"), &bytes[MANIFEST_BYTES..]).unwrap();
    let pages = rig.pages(Restart::immutable("v1"));
    let objects = objects(pages.tenant(), Restart::after_close("v1"));
    let found = || {
        (0..200)
            .filter(|key| {
                pages
                    .fetch(key)
                    .inspect(|it| assert_eq!(**it, *format!("page {key}").as_bytes()))
                    .is_some()
            })
            .count()
    };
    assert_eq!((found(), &objects.fetch(&7).unwrap()[..]), (180, &b"seven"[..]));
    pages.drop_group(0);
    rig.clock.advance(Duration::from_secs(200 * 365 * 86_400));
    assert_eq!(found(), 80);
}
