//! Folders that cannot be used, and files that are damaged.

use std::collections::BTreeMap;
use std::fs;
use std::path::PathBuf;

use blockwash::{Disk, Error, Pool, Restart};
use rand::prelude::*;

use super::rig::*;
use crate::workload::MIB;

fn contents(rig: &Rig) -> BTreeMap<PathBuf, Vec<u8>> {
    let paths = rig.folder.path().read_dir().unwrap().map(|it| it.unwrap().path());
    paths.map(|path| (path.clone(), fs::read(path).unwrap())).collect()
}

/// The error of an opening, which must have touched nothing.
fn refusal(rig: &Rig) -> Error {
    let (before, error) = (contents(rig), rig.builder().build().unwrap_err());
    assert!(before == contents(rig));
    error
}

fn closed() -> Rig {
    let rig = Rig::new(8 * MIB);
    let pages = rig.pages(Restart::after_close("v1"));
    fill(&pages, 0..1000);
    close(pages);
    rig
}

fn change(rig: &Rig, file: &str, change: impl FnOnce(&mut Vec<u8>)) {
    let path = rig.folder.path().join(file);
    let mut bytes = fs::read(&path).unwrap();
    change(&mut bytes);
    fs::write(path, bytes).unwrap();
}

#[test]
fn a_folder_is_one_pools_until_that_is_closed_or_dropped() {
    let rig = Rig::new(4 * MIB);
    let first = rig.pool();
    assert!(matches!(refusal(&rig), Error::FolderInUse { .. }));
    first.close(AMPLE).unwrap();
    let second = rig.builder().background_washer(true).build().unwrap();
    drop(first);
    assert!(matches!(rig.builder().build(), Err(Error::FolderInUse { .. })));
    drop(second);
    assert!(rig.builder().build().is_ok());
}

#[test]
fn a_folder_with_other_files_or_too_little_space_is_refused() {
    let mut rig = Rig::new(60 << 40);
    assert!(matches!(refusal(&rig), Error::NotEnoughSpace { .. }));
    rig.size = 4 * MIB;
    fs::write(rig.folder.path().join("notes.txt"), "mine").unwrap();
    assert!(refusal(&rig).to_string().contains("notes.txt"));
    let below_a_file = Disk::new(rig.folder.path().join("notes.txt/cache"), 4 * MIB);
    assert!(matches!(Pool::builder(MEMORY).disk(below_a_file).build(), Err(Error::Disk { .. })));
}

#[test]
fn settings_that_make_no_sense_are_refused() {
    let rig = Rig::new(4 * MIB);
    let small = Disk::new(rig.folder.path(), MIB);
    for disk in [
        small,
        Disk::new("", 4 * MIB),
        rig.disk().write_budget(0),
        rig.disk().read_timeout(Default::default()),
    ] {
        assert!(matches!(
            Pool::builder(MEMORY).disk(disk).build(),
            Err(Error::InvalidSetting { .. })
        ));
    }
    let tenant = rig.pool().add_tenant("t", ANY).unwrap();
    let long = tenant.cache_builder::<u8, u8>("c").on_disk(Restart::immutable("v".repeat(20_000)));
    assert!(matches!(long.create(), Err(Error::InvalidSetting { .. })));
}

#[test]
fn a_newer_format_is_refused() {
    let rig = closed();
    change(&rig, "blockwash.manifest", |bytes| {
        bytes[8..16].copy_from_slice([2u32, !2].map(u32::to_le_bytes).as_flattened())
    });
    assert!(matches!(refusal(&rig), Error::NewerFormat { version: 2, known: 1, .. }));
}

#[cfg(unix)]
#[test]
fn the_files_are_their_owners_alone_and_have_their_space() {
    use std::os::unix::fs::MetadataExt;
    let rig = closed();
    for file in rig.folder.path().read_dir().unwrap().map(|it| it.unwrap().metadata().unwrap()) {
        assert!(
            file.mode() & 0o077 == 0
                && (!cfg!(target_os = "linux") || file.blocks() * 512 >= file.len())
        );
    }
}

#[test]
fn damaged_records_are_misses_and_are_counted() {
    let (rig, mut random) = (closed(), SmallRng::seed_from_u64(1));
    change(&rig, "blockwash.data", |bytes| {
        (0..50).for_each(|_| bytes[random.random_range(0..MIB)] ^= 1)
    });
    let pages = rig.pages(Restart::after_close("v1"));
    let found = count(&pages, 0..1000);
    assert!((950..1000).contains(&found) && pages.stats().disk().errors() == 1000 - found as u64);
}

#[test]
fn one_copy_of_the_manifest_is_enough() {
    for (damaged, kept) in
        [(&[40][..], 1000), (&[(32 << 10) + 40], 1000), (&[40, (32 << 10) + 40], 0)]
    {
        let rig = closed();
        change(&rig, "blockwash.manifest", |bytes| damaged.iter().for_each(|&at| bytes[at] ^= 1));
        let pages = rig.pages(Restart::after_close("v1"));
        let is_reported = pages.tenant().pool().recovery().unwrap().damaged_bytes() > 0;
        assert_eq!((count(&pages, 0..1000), is_reported), (kept, kept == 0));
    }
}

#[test]
fn a_data_file_that_is_cut_short_or_is_an_earlier_pools_gives_nothing_wrong() {
    let (rig, other) = (closed(), closed());
    let earlier = fs::read(other.folder.path().join("blockwash.data")).unwrap();
    change(&rig, "blockwash.data", |bytes| *bytes = earlier);
    change(&other, "blockwash.data", |bytes| bytes.truncate(100_001));
    for rig in [rig, other] {
        let pages = rig.pages(Restart::after_close("v1"));
        assert!(
            pages.tenant().pool().recovery().unwrap().damaged_bytes() > 0
                && count(&pages, 0..1000) == 0
        );
        fill(&pages, 0..3000);
        assert_eq!(count(&pages, 0..3000), 3000);
    }
}

#[cfg(target_os = "linux")]
#[test]
fn a_disk_of_any_size_takes_two_descriptors_and_bypasses_the_page_cache() {
    use std::os::unix::fs::OpenOptionsExt;
    for size in [4 * MIB, 1024 * MIB] {
        let rig = Rig::new(size);
        let pages = rig.pages(Restart::immutable("v1"));
        fill(&pages, 0..3000);
        let folder = rig.folder.path().canonicalize().unwrap();
        let is_direct = |descriptor: fs::DirEntry| {
            fs::read_link(descriptor.path()).ok().filter(|it| it.starts_with(&folder))?;
            let about =
                fs::read_to_string(PathBuf::from("/proc/self/fdinfo").join(descriptor.file_name()))
                    .unwrap();
            let flags = about.lines().find_map(|line| line.strip_prefix("flags:")).unwrap();
            Some(i32::from_str_radix(flags.trim(), 8).unwrap() & libc::O_DIRECT != 0)
        };
        let files =
            Vec::from_iter(fs::read_dir("/proc/self/fd").unwrap().flatten().filter_map(is_direct));
        let direct = fs::File::options()
            .read(true)
            .custom_flags(libc::O_DIRECT)
            .open(folder.join("blockwash.data"));
        assert_eq!((files.len(), files.contains(&true)), (2, direct.is_ok()));
    }
}
