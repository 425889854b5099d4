//! A real process, killed while it writes.

use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};

use blockwash::{Disk, Pool, Restart};

use super::rig::*;
use crate::workload::MIB;

const FOLDER: &str = "BLOCKWASH_TEST_FOLDER";

fn open(folder: impl Into<std::path::PathBuf>) -> [Pages; 3] {
    let pool = Pool::builder(MEMORY)
        .disk(Disk::new(folder, 32 * MIB).read_timeout(AMPLE))
        .build()
        .unwrap();
    let kinds = [
        ("kept", Restart::immutable("v1")),
        ("cleared", Restart::immutable("v1")),
        ("mutable", Restart::after_close("v1")),
    ];
    kinds.map(|(name, restart)| pages(&pool.add_tenant(name, ANY).unwrap(), restart))
}

#[test]
fn a_killed_process_leaves_immutable_caches_warm_and_nothing_wrong() {
    if let Some(folder) = std::env::var_os(FOLDER) {
        let [kept, cleared, mutable] = open(folder);
        [&kept, &cleared, &mutable].iter().for_each(|pages| fill(pages, 0..300));
        kept.tenant().pool().wash();
        cleared.clear();
        for key in 300..20_000 {
            [&kept, &mutable].iter().for_each(|pages| fill(pages, key..key + 1));
            println!("\nwritten");
        }
        return;
    }
    let rig = Rig::new(0);
    for steps in [1, 700, 3000] {
        let mut command = Command::new(std::env::current_exe().unwrap());
        command.args(["a_killed_process", "--nocapture"]).env(FOLDER, rig.folder.path());
        let mut child = command.stdout(Stdio::piped()).spawn().unwrap();
        let mut lines = BufReader::new(child.stdout.take().unwrap()).lines().map(Result::unwrap);
        assert_eq!(lines.by_ref().filter(|line| line == "written").take(steps).count(), steps);
        child.kill().unwrap();
        child.wait().unwrap();
        let [kept, cleared, mutable] = open(rig.folder.path());
        assert_eq!([&kept, &cleared, &mutable].map(|pages| count(pages, 0..300)), [300, 0, 0]);
        assert!(count(&kept, 0..20_000) >= 300 && count(&mutable, 0..20_000) == 0);
    }
}
