//! The thread that keeps one table loaded and its read lease renewed.

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender, TryRecvError};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use pollster::block_on;

use crate::connection::Connection;
use crate::error::Cause;
use crate::loader::{Batch, Loader};
use crate::setup::Setup;
use crate::table::Records;
use crate::timed_row::TimedRow;
use crate::{Database, Error, standbys};

pub type Report = Box<dyn FnMut(Error) + Send>;

/// Ends the thread when it is dropped, and waits for that, so that the table's name is free again.
pub struct Upkeep(Option<(Sender<Infallible>, JoinHandle<()>)>);

pub struct Work {
    pub records: Records,
    pub row: Arc<TimedRow>,
    pub database: Database,
    pub setup: Setup,
    pub loader: Loader,
    pub report: Report,
}

impl Upkeep {
    /// Does the first round on the calling thread.
    pub fn start(mut work: Work) -> Result<Self, Error> {
        let (running, stop) = mpsc::channel();
        let mut pause = work.round(&stop);
        let thread = thread::Builder::new().name("blockwash-lease".into()).spawn(move || {
            while stop.recv_timeout(pause) == Err(RecvTimeoutError::Timeout) {
                pause = work.round(&stop);
            }
            // If this fails, the next writer waits for a node that has gone.
            _ = block_on(work.row.deregister());
        });
        Ok(Self(Some((running, thread.map_err(Error::System)?))))
    }
}

impl Work {
    /// Returns how long until the next is due.
    fn round(&mut self, stop: &Receiver<Infallible>) -> Duration {
        let is_stopped = || stop.try_recv() == Err(TryRecvError::Disconnected);
        // Loads are rare, so their connection lasts only as long as they do.
        let connection = Connection::new(&self.database);
        let maintained = self.records.maintain(|timestamp, from| match is_stopped() {
            true => Err(Cause::from("the table has been dropped")),
            false => Ok(block_on(self.batch(&connection, timestamp, from))?),
        });
        let confirmed = self.confirm();
        if let Some(error) =
            maintained.map_err(Error::from).and(confirmed).err().filter(|_| !is_stopped())
        {
            (self.report)(error);
        }
        let retry = self.row.term() / 16;
        let confirmation = self.row.confirmation_due_in().filter(|_| self.is_loaded());
        self.records
            .maintenance_due_in()
            .min(confirmation.map_or(Duration::MAX, |it| it.max(retry)))
    }

    async fn batch(
        &self,
        connection: &Connection,
        timestamp: Duration,
        from: Vec<u8>,
    ) -> Result<Batch, Error> {
        let is_repair = self.is_loaded();
        if !is_repair && from.is_empty() {
            self.row.register(self.setup.prepare_load(connection).await?, timestamp).await?;
            standbys::await_receipt(connection, &self.row.settled_at().await?).await?;
        }
        let batch = self.loader.batch(connection, from).await?;
        // Rows must be known to be the registration's before anyone can see them: a repair's at once,
        // even by a scan that began long ago, and a load's after its last batch.
        if is_repair || batch.is_empty() {
            self.row.check_unchanged().await?;
        }
        Ok(batch)
    }

    /// Keeps the data servable, or else drops it so that it is loaded again.
    fn confirm(&self) -> Result<(), Error> {
        if !self.is_loaded() {
            return Ok(());
        }
        let outcome = match self.row.confirmation_due_in() {
            Some(Duration::ZERO) => block_on(self.row.fetch()).map(drop),
            _ => Ok(()),
        };
        if self.row.read_timestamp().is_none() {
            self.records.unload();
        }
        outcome
    }

    fn is_loaded(&self) -> bool {
        self.records.cached_timestamps().is_some()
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
