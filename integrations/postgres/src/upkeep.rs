//! The thread that keeps one table loaded and its read lease renewed.

use std::convert::Infallible;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender, TryRecvError};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use crate::connection::Connection;
use crate::loader::Loader;
use crate::table::Records;
use crate::{Database, Error};

type Cause = Box<dyn std::error::Error + Send + Sync>;
pub type Report = Box<dyn FnMut(Error) + Send>;

/// Ends the thread when it is dropped, and waits for that, so that the table's name is free again.
pub struct Upkeep(Option<(Sender<Infallible>, JoinHandle<()>)>);

struct Work {
    records: Records,
    database: Database,
    loader: Loader,
    report: Report,
    stop: Receiver<Infallible>,
}

impl Upkeep {
    /// Does the first round on the calling thread.
    pub fn start(
        records: Records,
        database: Database,
        loader: Loader,
        report: Report,
    ) -> Result<Self, Error> {
        let (running, stop) = mpsc::channel();
        let mut work = Work { records, database, loader, report, stop };
        let mut pause = work.round();
        let thread = thread::Builder::new().name("blockwash-lease".into()).spawn(move || {
            while work.stop.recv_timeout(pause) == Err(RecvTimeoutError::Timeout) {
                pause = work.round();
            }
        });
        Ok(Self(Some((running, thread.map_err(Error::System)?))))
    }
}

impl Work {
    /// Returns how long until the next is due.
    fn round(&mut self) -> Duration {
        // Loads are rare, so their connection lasts only as long as they do.
        let connection = Connection::new(&self.database);
        let outcome = self.records.maintain(|_, from| match self.is_stopped() {
            true => Err(Cause::from("the table has been dropped")),
            false => Ok(pollster::block_on(self.loader.batch(&connection, from))?),
        });
        if let Some(error) = outcome.err().filter(|_| !self.is_stopped()) {
            (self.report)(error.into());
        }
        self.records.maintenance_due_in()
    }

    fn is_stopped(&self) -> bool {
        self.stop.try_recv() == Err(TryRecvError::Disconnected)
    }
}

impl Drop for Upkeep {
    fn drop(&mut self) {
        let Some((running, thread)) = self.0.take() else { return };
        drop(running);
        // A callback may drop the last clone. If one has panicked, the panic hook has said so.
        if thread.thread().id() != thread::current().id() {
            _ = thread.join();
        }
    }
}
