//! Listens to what the `tracing` feature reports.

use std::fmt::Debug;
use std::sync::mpsc::{Receiver, Sender, channel};
use std::thread::{self, ThreadId};

use tracing::field::Field;
use tracing::span::{Attributes, Id, Record};
use tracing::{Event, Metadata, Subscriber};

/// The events of one thread, each as a line in which text is quoted and numbers are not.
pub struct Events(Receiver<String>);

impl Events {
    /// `on_event` runs inside each of them. A process can call this only once.
    pub fn of_this_thread(on_event: impl Fn() + Send + Sync + 'static) -> Self {
        let (lines, heard) = channel();
        let subscriber = Lines { thread: thread::current().id(), on_event, lines };
        // For the whole process, or other tests' threads could mark the call sites as unwanted.
        tracing::subscriber::set_global_default(subscriber).unwrap();
        Self(heard)
    }

    /// Asserts that there has been one event since the last call, and that it has all these parts.
    #[track_caller]
    pub fn expect(&self, parts: &[&str]) {
        let lines: Vec<_> = self.0.try_iter().collect();
        assert!(lines.len() == 1 && parts.iter().all(|part| lines[0].contains(part)), "{lines:?}");
    }
}

struct Lines<F> {
    thread: ThreadId,
    on_event: F,
    lines: Sender<String>,
}

impl<F: Fn() + 'static> Subscriber for Lines<F> {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        metadata.target() == "blockwash"
    }

    fn event(&self, event: &Event<'_>) {
        if thread::current().id() != self.thread {
            return;
        }
        (self.on_event)();
        let mut line = event.metadata().level().to_string();
        event
            .record(&mut |field: &Field, value: &dyn Debug| line += &format!(" {field}={value:?}"));
        // The thread can have events after it has stopped listening.
        let _ = self.lines.send(line);
    }

    fn new_span(&self, _: &Attributes<'_>) -> Id {
        Id::from_u64(1)
    }

    fn record(&self, _: &Id, _: &Record<'_>) {}
    fn record_follows_from(&self, _: &Id, _: &Id) {}
    fn enter(&self, _: &Id) {}
    fn exit(&self, _: &Id) {}
}
