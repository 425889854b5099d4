//! Finding the limit and the usage. A new pool takes half of the limit, or what is free under 85%.

use blockwash::{Pool, PoolBuilder};

use super::host::*;
use crate::workload::MIB;

#[test]
fn v2_takes_the_least_of_max_and_high_over_all_ancestors() {
    let folders = ["a", "a/b", "a/b/c"].map(|name| format!("{TOP}/{name}"));
    for least in &folders {
        for limits in [[Some(600), None], [None, Some(600)], [Some(600), Some(900)]] {
            let host = Host::new(&["0::/a/b/c"], &[V2_MOUNT]);
            folders.iter().for_each(|folder| host.v2(folder, [Some(2000), Some(1000)], 0));
            host.v2(least, limits, 0);
            assert_eq!(host.first_budget(), 300, "{least} {limits:?}");
        }
    }
}

#[test]
fn a_group_without_the_controller_goes_by_its_parent() {
    let host = Host::new(&["0::/a/b"], &[V2_MOUNT]);
    host.v2("sys/fs/cgroup/a", [Some(1000), None], 0);
    host.write("sys/fs/cgroup/a/b/cgroup.procs", "1\n");
    assert_eq!(host.first_budget(), 500);
}

#[test]
fn a_sibling_that_fills_a_larger_parent_counts() {
    let host = Host::new(&["0::/pod/us"], &[V2_MOUNT]);
    host.v2("sys/fs/cgroup/pod/us", [Some(1000), None], 10);
    host.v2("sys/fs/cgroup/pod", [Some(2000), None], 1600);
    assert_eq!(host.first_budget(), 100);

    let host = Host::new(&["4:memory:/pod/us"], &[V1_MOUNT]);
    host.v1("cg/memory/pod/us", Some(1000), 10);
    host.v1("cg/memory/pod", Some(2000), 1600);
    host.v1("cg/memory", None, 3900);
    assert_eq!(host.first_budget(), 100);
    host.write("cg/memory/pod/memory.use_hierarchy", "0\n");
    assert_eq!(host.first_budget(), 500);
}

#[test]
fn usage_leaves_out_inactive_file_pages_even_if_they_seem_to_exceed_it() {
    let host = Host::container(1000);
    host.v2(TOP, [Some(1000), None], 600);
    assert_eq!(host.first_budget(), 250);
    host.write("sys/fs/cgroup/memory.current", "4096\n");
    assert_eq!(host.first_budget(), 500);
}

#[test]
fn a_v1_memory_line_wins_on_a_hybrid_host() {
    let other = "32 1 0:28 / /cg/pids rw - cgroup memory rw,pids,name=memory";
    let (v1, v2, named) = ("4:cpu,memory:/a", "0::/a", "5:name=memory:/b");
    for groups in [[named, v1, v2], [v2, named, v1]] {
        let host = Host::new(&groups, &[V2_MOUNT, V1_MOUNT, other]);
        host.v2("sys/fs/cgroup/a", [Some(200), None], 0);
        host.v1("cg/pids/a", Some(400), 0);
        host.v1("cg/memory/a", Some(1000), 600);
        host.v1("cg/memory", None, 600);
        assert_eq!(host.first_budget(), 250);
    }
}

#[test]
fn without_a_limit_that_can_be_reached_it_goes_by_the_machine() {
    let [unlimited, vast, no_groups] = [(); 3].map(|()| Host::container(2 * MACHINE));
    unlimited.v2(TOP, [None, None], 0);
    no_groups.remove("proc/self/cgroup");
    let v1 = Host::new(&["4:memory:/"], &[V1_MOUNT]);
    v1.v1("cg/memory", None, 0);
    let unmounted = Host::new(&["4:memory:/a", "0::/"], &[V2_MOUNT]);
    for host in [unlimited, vast, no_groups, v1, unmounted] {
        assert_eq!(host.first_budget(), MACHINE / 2);
        host.machine(3000);
        assert_eq!(host.first_budget(), 400);
    }
}

#[test]
fn under_a_limit_the_machines_usage_does_not_matter() {
    // Some runtimes show the container's limit as the machine's memory.
    for limit in [1000, MACHINE] {
        let host = Host::container(limit);
        host.machine(MACHINE);
        assert_eq!(host.first_budget(), limit / 2);
        host.remove("proc/meminfo");
        assert_eq!(host.first_budget(), limit / 2);
    }
}

#[test]
fn a_mount_of_part_of_the_tree_is_followed_from_its_own_top() {
    let mount = "31 1 0:27 /docker/f00 /cg/memory ro master:9 - cgroup cgroup rw,memory";
    let similar = "32 1 0:27 /docker/f0 /other ro - cgroup cgroup rw,memory";
    for (group, folder) in [("/docker/f00", "cg/memory"), ("/docker/f00/app", "cg/memory/app")] {
        let host = Host::new(&[&format!("4:memory:{group}")], &[mount, similar]);
        host.v1("cg", Some(100), 0);
        host.v1("other/0", Some(100), 0);
        host.v1("cg/memory", Some(2000), 0);
        host.v1(folder, Some(1000), 0);
        assert_eq!(host.first_budget(), 500);
    }
}

#[test]
fn the_mount_that_shows_most_ancestors_is_used_unless_another_covers_it() {
    let beside = "40 1 0:26 /a/b /own rw - cgroup2  rw";
    for mounts in [[V2_MOUNT, beside], [beside, V2_MOUNT]] {
        let host = Host::new(&["0::/a/b"], &mounts);
        ["own", "sys/fs/cgroup/a/b"].iter().for_each(|it| host.v2(it, [Some(1000), None], 0));
        host.v2("sys/fs/cgroup/a", [Some(600), None], 0);
        assert_eq!(host.first_budget(), 300);
    }
    let host = Host::new(&["0::/a"], &[V2_MOUNT, "40 30 0:26 /a /sys/fs/cgroup rw - cgroup2 x rw"]);
    host.v2(TOP, [Some(1000), None], 0);
    host.v2("sys/fs/cgroup/a", [Some(100), None], 0);
    assert_eq!(host.first_budget(), 500);
}

#[test]
fn names_are_unescaped_in_mounts_and_taken_as_they_are_in_the_group() {
    let mount = r"30 1 0:26 /x\134x2dy\040z /my\040cg\011\134040 rw - cgroup2 none rw";
    let host = Host::new(&[r"0::/x\x2dy z/a:b\040"], &["a line of some other kind", mount]);
    host.v2("my cg\t\\040/a:b\\040", [Some(1000), None], 0);
    assert_eq!(host.first_budget(), 500);
}

#[test]
#[cfg(target_os = "linux")]
fn names_need_not_be_utf8() {
    use std::os::unix::ffi::OsStrExt;

    let host = Host::new(&[], &[V2_MOUNT]);
    host.write("proc/self/cgroup", b"0::/caf\xe9\n");
    host.v2(std::ffi::OsStr::from_bytes(b"sys/fs/cgroup/caf\xe9"), [Some(1000), None], 0);
    assert_eq!(host.first_budget(), 500);
}

#[test]
fn lines_may_end_in_carriage_returns() {
    for end in ["\r\n", "\r"] {
        let host = Host::new(&["5:pids:/", "4:memory:/"], &[V1_MOUNT]);
        host.v1("cg/memory", Some(1000), 600);
        for file in ["proc/self/cgroup", "proc/self/mountinfo", "cg/memory/memory.stat"] {
            host.write(file, std::fs::read_to_string(host.path(file)).unwrap().replace('\n', end));
        }
        assert_eq!(host.first_budget(), 250);
    }
}

#[test]
fn a_group_outside_the_namespace_is_read_only_through_a_mount_that_shows_it() {
    let outer = "30 1 0:26 /.. /sys/fs/cgroup rw - cgroup2 none rw";
    let cases =
        [("0::/../b", outer, 500), ("0::/../b", V2_MOUNT, CEILING), ("0::/", outer, CEILING)];
    for (group, mount, budget) in cases {
        let host = Host::new(&[group], &[mount]);
        host.v2(TOP, [Some(2000), None], 0);
        host.v2("sys/fs/cgroup/b", [Some(1000), None], 0);
        host.v2("sys/fs/b", [Some(100), None], 0);
        assert_eq!(host.first_budget(), budget, "{group} {mount}");
    }
}

#[test]
fn a_process_that_is_moved_follows_its_new_group() {
    let host = Host::new(&["0::/a"], &[V2_MOUNT]);
    host.v2("sys/fs/cgroup/a", [Some(1000), None], 0);
    host.v2("sys/fs/cgroup/b", [Some(600), None], 0);
    let pool = host.pool();
    assert_eq!(pool.budget(), 500 * MIB);
    host.write("proc/self/cgroup", "0::/b\n");
    assert_eq!(host.budget_after(&pool, 0), 300);
}

#[test]
fn the_default_root_is_the_real_one() {
    let builder = || Pool::builder(Pool::MAX_BUDGET).follow_container(1);
    let is_followed = |builder: PoolBuilder| builder.build().unwrap().budget() < Pool::MAX_BUDGET;
    assert_eq!(is_followed(builder()), is_followed(builder().container_root("/")));
}
