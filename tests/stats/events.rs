//! The `tracing` feature.

use std::fmt::Debug;
use std::panic::resume_unwind;
use std::sync::mpsc::{Sender, channel};
use std::thread::{self, ThreadId};

use blockwash::{Pool, Quota};
use tracing::field::Field;
use tracing::span::{Attributes, Id, Record};
use tracing::{Event, Metadata, Subscriber};

use crate::workload::*;

/// Sends each event of one thread as a line, in which text is quoted and numbers are not.
struct Lines {
    thread: ThreadId,
    pool: Pool,
    lines: Sender<String>,
}

impl Subscriber for Lines {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        metadata.target() == "blockwash"
    }

    fn event(&self, event: &Event<'_>) {
        if thread::current().id() != self.thread {
            return;
        }
        // This would never return if the event were sent under one of the pool's locks.
        self.pool.stats();
        let mut line = event.metadata().level().to_string();
        event
            .record(&mut |field: &Field, value: &dyn Debug| line += &format!(" {field}={value:?}"));
        self.lines.send(line).unwrap();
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
fn rare_things_are_events_with_names_as_text_and_ordinary_traffic_is_silent() {
    let (pool, (lines, heard)) = (threadless(4 * MIB), channel());
    // For the whole process, or other tests' threads could mark the call sites as unwanted.
    let subscriber = Lines { thread: thread::current().id(), pool: pool.clone(), lines };
    tracing::subscriber::set_global_default(subscriber).unwrap();
    let expect = |parts: &[&str]| {
        let lines: Vec<_> = heard.try_iter().collect();
        assert!(lines.len() == 1 && parts.iter().all(|part| lines[0].contains(part)), "{lines:?}");
    };

    let cache = rows(&pool, "007", UNLIMITED);
    expect(&["INFO", "added", r#"tenant="007""#]);
    read_through(&cache, (0..10_000).flat_map(|key| [key, key]), KIB);
    cache.tenant().set_quota(Quota::new(0, 2_000_000)).unwrap();
    expect(&["quota", r#"tenant="007""#, "max=2000000"]);
    pool.set_budget(5_000_000).unwrap();
    expect(&["budget=5000000"]);

    let panics = |_: &u64, _: &[u8], _| resume_unwind(Box::new(()));
    let broken = cache.tenant().cache_builder("1e3").on_evict(panics).create().unwrap();
    fill(&broken, 0..1, 10);
    broken.remove(&0);
    expect(&["ERROR", "panicked", r#"cache="1e3""#]);
    pool.remove_tenant("007");
    expect(&["removed", r#"tenant="007""#]);
}
