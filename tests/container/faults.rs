//! Files that cannot be read, or that make no sense.

use std::fs;

use super::host::*;
use crate::workload::MIB;

const FILES: [&str; 7] = [
    "proc/self/cgroup",
    "proc/self/mountinfo",
    "proc/meminfo",
    "sys/fs/cgroup/memory.max",
    "sys/fs/cgroup/memory.high",
    "sys/fs/cgroup/memory.current",
    "sys/fs/cgroup/memory.stat",
];

#[test]
fn a_bad_file_leaves_the_ceiling_until_it_is_mended() {
    let texts: [&[u8]; 8] = [
        b"\xff\xfe",
        b"-1\n",
        b"512M\n",
        b"1 2\n",
        b"18446744073709551616\n",
        b"0::relative\n",
        b"inactive_file\ninactive_file_x 1\n",
        b"MemTotal: 18446744073709551615 kB\nMemAvailable: 1 kB\n",
    ];
    for (file, text) in FILES.into_iter().flat_map(|file| texts.map(|text| (file, text))) {
        let host = Host::container(1000);
        let good = fs::read(host.path(file)).unwrap();
        host.write(file, text);
        let pool = host.pool();
        assert_eq!(host.budget_after(&pool, 2), CEILING, "{file}: {}", text.escape_ascii());
        host.write(file, good);
        assert_eq!(host.budget_after(&pool, 0), 500);
    }
}

#[test]
fn a_counter_without_a_number_is_not_taken_for_zero() {
    for line in ["file_dirty", "file_dirty 1M", "active_file -1", "slab_reclaimable many"] {
        let host = Host::container(1000);
        host.write("sys/fs/cgroup/memory.stat", format!("inactive_file 0\n{line}\n"));
        assert_eq!(host.first_budget(), CEILING, "{line}");
    }
}

#[test]
fn a_lowered_budget_neither_rises_nor_falls_while_a_file_is_empty_gone_or_unreadable() {
    let faults: [fn(&Host, &str); 3] = [
        |host, file| host.write(file, ""),
        |host, file| host.remove(file),
        |host, file| {
            host.remove(file);
            fs::create_dir(host.path(file)).unwrap();
        },
    ];
    for file in [FILES[0], FILES[3], FILES[5], FILES[6]] {
        for (fault, usage) in faults.into_iter().flat_map(|it| [(it, 0), (it, 990)]) {
            let host = Host::container(1000);
            host.v2(TOP, [Some(1000), None], 600);
            let pool = host.pool();
            host.v2(TOP, [Some(1000), None], usage);
            fault(&host, file);
            assert_eq!(host.budget_after(&pool, 40), 250, "{file}");
        }
    }
}

#[test]
fn a_group_that_goes_out_of_sight_is_not_taken_for_one_without_a_limit() {
    let host = Host::container(1000);
    let pool = host.pool();
    fs::remove_dir_all(host.path(TOP)).unwrap();
    assert_eq!(host.budget_after(&pool, 40), 500);
    host.write("proc/self/mountinfo", "1 1 8:1 / / rw - ext4 /dev/sda1 rw\n");
    assert_eq!(host.budget_after(&pool, 40), 500);

    host.write("proc/self/mountinfo", "30 1 0:26 / /elsewhere rw - cgroup2 none rw\n");
    host.v2("elsewhere", [Some(600), None], 0);
    assert_eq!(host.budget_after(&pool, 0), 300);
}

#[test]
fn where_there_is_nothing_to_read_the_budget_is_an_ordinary_one() {
    let host = Host::container(1000);
    let pool = host.builder().container_root(host.path("nowhere")).build().unwrap();
    assert_eq!(pool.budget(), CEILING * MIB);
    for budget in [100, 200] {
        pool.set_budget(budget * MIB).unwrap();
        assert_eq!(host.budget_after(&pool, 0), budget);
    }
}
