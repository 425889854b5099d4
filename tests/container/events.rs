//! What the `tracing` feature reports.

use std::cell::RefCell;
use std::fmt::Debug;

use tracing::field::Field;
use tracing::span::{Attributes, Id, Record};
use tracing::{Event, Metadata, Subscriber};

use super::host::*;
use crate::workload::MIB;

thread_local!(static LINES: RefCell<Vec<String>> = const { RefCell::new(Vec::new()) });

struct Lines;

impl Subscriber for Lines {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        metadata.target() == "blockwash"
    }

    fn event(&self, event: &Event<'_>) {
        let mut line = event.metadata().level().to_string();
        event
            .record(&mut |field: &Field, value: &dyn Debug| line += &format!(" {field}={value:?}"));
        LINES.with_borrow_mut(|lines| lines.push(line));
    }

    fn new_span(&self, _: &Attributes<'_>) -> Id {
        Id::from_u64(1)
    }

    fn record(&self, _: &Id, _: &Record<'_>) {}
    fn record_follows_from(&self, _: &Id, _: &Id) {}
    fn enter(&self, _: &Id) {}
    fn exit(&self, _: &Id) {}
}

#[test]
fn each_change_and_each_spell_of_failures_is_one_event() {
    // For the whole process, or other tests' threads could mark the call sites as unwanted.
    tracing::subscriber::set_global_default(Lines).unwrap();
    let host = Host::container(1000);
    let pool = host.pool();
    let expect = |seconds, parts: &[&str]| {
        host.budget_after(&pool, seconds);
        let lines = LINES.take();
        assert!(lines.len() == 1 && parts.iter().all(|part| lines[0].contains(part)), "{lines:?}");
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
