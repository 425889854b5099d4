//! What the `tracing` feature reports.

use super::host::*;
use crate::subscriber::Events;
use crate::workload::MIB;

#[test]
fn each_change_and_each_spell_of_failures_is_one_event() {
    let events = Events::of_this_thread(|| ());
    let host = Host::container(1000);
    let pool = host.pool();
    let expect = |seconds, parts: &[&str]| {
        host.budget_after(&pool, seconds);
        events.expect(parts);
    };
    let [budget, limit] = [format!("budget={}", 500 * MIB), format!("limit={}", 1000 * MIB)];
    expect(100, &["INFO", "lowered", &budget, &limit, "usage=0"]);
    for _ in 0..2 {
        host.write("sys/fs/cgroup/memory.stat", "anon 1\n");
        expect(100, &["WARN", "cgroup/memory.stat", "`inactive_file`"]);
        host.v2(TOP, [Some(1000), None], 0);
        expect(100, &["INFO", "again"]);
    }
    host.v2(TOP, [Some(2000), None], 0);
    expect(1, &["DEBUG", "raised"]);
}
