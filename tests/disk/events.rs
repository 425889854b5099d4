//! What the `tracing` feature says of a disk.

use std::fs::File;
use std::time::Duration;

use blockwash::Restart;

use super::rig::*;
use crate::subscriber::Events;
use crate::workload::MIB;

#[test]
fn a_disk_that_fails_is_reported_once_and_so_is_the_next_try() {
    let (rig, events) = (Rig::new(16 * MIB), Events::of_this_thread(|| ()));
    let pool = rig.pool();
    events.expect(&["INFO", "disk opened", "kept 0 entries"]);
    let pages = pages(&pool.add_tenant("t", ANY).unwrap(), Restart::cold());
    events.expect(&["added"]);
    fill(&pages, 0..4000);
    pool.wash();

    let data = File::options().write(true).open(rig.folder.path().join("blockwash.data"));
    data.unwrap().set_len(0).unwrap();
    assert!((0..4000).filter(|key| !pages.contains(key)).all(|key| pages.fetch(&key).is_none()));
    pool.wash();
    events.expect(&["ERROR", "the disk has failed", "cause=", "seconds=1"]);
    rig.clock.advance(Duration::from_secs(1));
    pool.wash();
    events.expect(&["INFO", "tried again"]);
}
