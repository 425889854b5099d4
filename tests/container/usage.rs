//! What counts as usage, in a container of 1,000 MiB. A new pool takes 500, or what is free under 850.

use super::host::*;
use crate::workload::MIB;

type Counters<'a> = &'a [(&'a str, usize)];

fn stat(counters: Counters<'_>) -> String {
    counters.iter().map(|(name, size)| format!("{name} {}\n", size * MIB)).collect()
}

/// With 950 MiB charged to it.
fn v2(counters: Counters<'_>) -> Host {
    let host = Host::container(1000);
    host.write_size("sys/fs/cgroup/memory.current", 950);
    host.write("sys/fs/cgroup/memory.stat", stat(counters));
    host
}

/// The same in v1.
fn v1(counters: Counters<'_>) -> Host {
    let host = Host::new(&["4:memory:/"], &[V1_MOUNT]);
    // The counters without `total_` leave out the group's children.
    let own = [("active_file", 7), ("dirty", 3), ("hierarchical_memory_limit", 1000)];
    host.write("cg/memory/memory.stat", stat(&own) + &stat(counters));
    host.write_size("cg/memory/memory.usage_in_bytes", 950);
    host
}

#[test]
fn clean_file_pages_that_fill_the_container_never_shrink_the_pool() {
    for (inactive, active) in [(850, 0), (0, 850), (425, 425)] {
        for host in [
            v2(&[("inactive_file", inactive), ("active_file", active)]),
            v1(&[("total_inactive_file", inactive), ("total_active_file", active)]),
        ] {
            assert_eq!(host.budget_after(&host.pool(), 60), 500, "{inactive} {active}");
        }
    }
}

#[test]
fn file_pages_count_until_they_are_written() {
    for (dirty, writeback, budget) in [(400, 0, 350), (0, 400, 350), (300, 200, 250)] {
        let pages = |names: [&'static str; 4]| -> Vec<_> {
            names.into_iter().zip([800, 50, dirty, writeback]).collect()
        };
        let v2 = v2(&pages(["inactive_file", "active_file", "file_dirty", "file_writeback"]));
        let v1 = v1(&pages([
            "total_inactive_file",
            "total_active_file",
            "total_dirty",
            "total_writeback",
        ]));
        assert_eq!([v2.first_budget(), v1.first_budget()], [budget; 2], "{dirty} {writeback}");
    }
}

#[test]
fn shared_and_locked_pages_count_though_they_are_in_the_page_cache() {
    let v2 = v2(&[
        ("file", 850),
        ("shmem", 300),
        ("unevictable", 200),
        ("inactive_file", 50),
        ("active_file", 300),
    ]);
    let v1 = v1(&[
        ("total_cache", 850),
        ("total_shmem", 300),
        ("total_unevictable", 200),
        ("total_inactive_file", 50),
        ("total_active_file", 300),
    ]);
    assert_eq!([v2.first_budget(), v1.first_budget()], [250; 2]);
}

#[test]
fn only_the_slab_that_cannot_be_reclaimed_counts() {
    let slab = [("slab", 850), ("slab_reclaimable", 450), ("slab_unreclaimable", 400)];
    assert_eq!(v2(&[&slab[..], &[("inactive_file", 0)]].concat()).first_budget(), 350);
}

#[test]
fn v1_takes_kernel_memory_for_reclaimable_up_to_the_machines_reclaimable_slab() {
    for (machine_slab, budget) in [(2000, 500), (450, 350)] {
        let host = v1(&[("total_inactive_file", 0)]);
        host.write_size("cg/memory/memory.kmem.usage_in_bytes", 850);
        let [total, slab] = [MACHINE, machine_slab].map(|size| size * 1024);
        let info = format!("MemTotal: {total} kB\nMemAvailable: 0 kB\nSReclaimable: {slab} kB\n");
        host.write("proc/meminfo", info);
        assert_eq!(host.first_budget(), budget);
    }
}

#[test]
fn a_budget_that_dirty_pages_lowered_comes_back_when_they_are_clean() {
    let pages = |dirty| [("inactive_file", 0), ("active_file", 850), ("file_dirty", dirty)];
    let host = v2(&pages(600));
    let pool = host.pool();
    assert_eq!(host.budget_after(&pool, 0), 150);
    host.write("sys/fs/cgroup/memory.stat", stat(&pages(0)));
    assert_eq!(host.budget_after(&pool, 100), 500);
}
