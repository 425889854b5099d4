//! A folder with the files that a Linux host would show. Sizes are in MiB.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use blockwash::{ManualClock, Pool, PoolBuilder};
use tempfile::TempDir;

use crate::workload::MIB;

pub const CEILING: usize = 3000;
pub const MACHINE: usize = 4000;
/// Where [`Host::container`] has its group, and where the others mount cgroup v2.
pub const TOP: &str = "sys/fs/cgroup";
pub const V2_MOUNT: &str = "30 1 0:26 / /sys/fs/cgroup rw shared:4 - cgroup2 cgroup2 rw,nsdelegate";
pub const V1_MOUNT: &str = "31 1 0:27 / /cg/memory rw - cgroup cgroup rw,cpu,memory";

pub struct Host {
    root: TempDir,
    clock: ManualClock,
}

impl Host {
    /// An idle machine, with these lines in `/proc/self/cgroup` and these mounts.
    pub fn new(groups: &[&str], mounts: &[&str]) -> Self {
        let host = Self { root: TempDir::new().unwrap(), clock: ManualClock::new() };
        host.write("proc/self/cgroup", groups.join("\n") + "\n");
        let mounts = mounts.join("\n");
        host.write(
            "proc/self/mountinfo",
            format!("1 1 8:1 / / rw - ext4 /dev/sda1 rw\n{mounts}\n"),
        );
        host.machine(0);
        host
    }

    /// An idle cgroup v2 container with a namespace of its own.
    pub fn container(limit: usize) -> Self {
        let host = Self::new(&["0::/"], &[V2_MOUNT]);
        host.v2(TOP, [Some(limit), None], 0);
        host
    }

    pub fn path(&self, file: impl AsRef<Path>) -> PathBuf {
        self.root.path().join(file)
    }

    /// In one step, as a pool's thread may be reading.
    pub fn write(&self, file: impl AsRef<Path>, text: impl AsRef<[u8]>) {
        let (draft, path) = (self.path("draft"), self.path(file));
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(&draft, text).unwrap();
        fs::rename(draft, path).unwrap();
    }

    /// A file that holds one size.
    pub fn write_size(&self, file: impl AsRef<Path>, size: usize) {
        self.write(file, format!("{}\n", size * MIB));
    }

    pub fn remove(&self, file: &str) {
        fs::remove_file(self.path(file)).unwrap();
    }

    pub fn machine(&self, usage: usize) {
        let (total, available) = (MACHINE * 1024, (MACHINE - usage) * 1024);
        let text =
            format!("MemTotal:  {total} kB\nMemFree:  8 kB\nMemAvailable:  {available} kB\n");
        self.write("proc/meminfo", text);
    }

    /// A group that has 700 MiB of inactive file pages beside `usage`.
    pub fn v2(&self, folder: impl AsRef<Path>, [max, high]: [Option<usize>; 2], usage: usize) {
        let write = |name, text: String| self.write(folder.as_ref().join(name), text + "\n");
        let limit = |limit: Option<usize>| limit.map_or("max".into(), |it| (it * MIB).to_string());
        write("memory.max", limit(max));
        write("memory.high", limit(high));
        write("memory.current", ((usage + 700) * MIB).to_string());
        write("memory.stat", format!("anon 1\ninactive_file {}\nactive_file 2", 700 * MIB));
    }

    /// The same in v1. `limit` is the least of its own and its ancestors'.
    pub fn v1(&self, folder: &str, limit: Option<usize>, usage: usize) {
        let write = |name, text: String| self.write(format!("{folder}/{name}"), text + "\n");
        let limit = limit.map_or(9_223_372_036_854_771_712, |it| (it * MIB) as u64);
        let own = format!("inactive_file 1\nhierarchical_memory_limit {limit}");
        write("memory.stat", format!("{own}\ntotal_inactive_file {}", 700 * MIB));
        write("memory.usage_in_bytes", ((usage + 700) * MIB).to_string());
    }

    /// For half of the limit.
    pub fn builder(&self) -> PoolBuilder {
        let builder = Pool::builder(CEILING * MIB).clock(self.clock.clone());
        builder.background_washer(false).follow_container(50).container_root(self.root.path())
    }

    pub fn pool(&self) -> Pool {
        self.builder().build().unwrap()
    }

    pub fn first_budget(&self) -> usize {
        self.pool().budget() / MIB
    }

    pub fn advance(&self, seconds: u64) {
        self.clock.advance(Duration::from_secs(seconds));
    }

    /// Washes now, and then after each of so many seconds.
    pub fn budget_after(&self, pool: &Pool, seconds: u64) -> usize {
        pool.wash();
        for _ in 0..seconds {
            self.advance(1);
            pool.wash();
        }
        pool.budget() / MIB
    }
}
