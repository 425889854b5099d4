//! The thread that drives the connections and the timers, so that callers need no runtime.

use std::thread;
use std::time::Duration;

use futures_channel::oneshot;
use tokio::runtime::{Builder, Handle};

use crate::Error;

/// The thread ends when this is dropped.
pub struct Runtime {
    handle: Handle,
    _stop: oneshot::Sender<()>,
}

impl Runtime {
    pub fn start() -> Result<Self, Error> {
        let ((started, handle), (_stop, stopped)) = (oneshot::channel(), oneshot::channel());
        // Made and dropped on its own thread, since Tokio refuses to drop one inside another.
        let run = move || match Builder::new_current_thread().enable_all().build() {
            Ok(runtime) => {
                _ = started.send(Ok(runtime.handle().clone()));
                _ = runtime.block_on(stopped);
            }
            Err(error) => _ = started.send(Err(error)),
        };
        thread::Builder::new().name("blockwash-pg".into()).spawn(run).map_err(Error::System)?;
        let handle = pollster::block_on(handle).expect("the thread answers before it ends");
        Ok(Self { handle: handle.map_err(Error::System)?, _stop })
    }

    /// Runs `task` to its end, even if the caller stops waiting.
    pub async fn run<T: Send + 'static>(
        &self,
        task: impl Future<Output = T> + Send + 'static,
    ) -> T {
        let (sender, outcome) = oneshot::channel();
        self.handle.spawn(async { _ = sender.send(task.await) });
        outcome.await.expect("the clock or the TLS connector has panicked")
    }

    pub async fn sleep(&self, time: Duration) {
        self.run(async move { tokio::time::sleep(time).await }).await;
    }
}
