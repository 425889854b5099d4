//! Simulated time: tasks on one thread, and a clock that jumps to the next one that is due.

use std::collections::BTreeMap;
use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use blockwash::{Clock, ManualClock};
use futures::channel::oneshot;
use futures::executor::LocalPool;
use futures::task::LocalSpawnExt;

#[derive(Clone, Default)]
pub struct Time {
    clock: ManualClock,
    alarms: Arc<Mutex<BTreeMap<Duration, Vec<oneshot::Sender<()>>>>>,
}

impl Time {
    pub async fn sleep(&self, time: Duration) {
        let (ring, rung) = oneshot::channel();
        self.alarms.lock().unwrap().entry(self.now() + time).or_default().push(ring);
        rung.await.expect("an alarm is dropped only by ringing");
    }

    /// Runs `task` to its end. Panics if it waits for something that no alarm will bring.
    pub fn run<T: 'static>(&self, task: impl Future<Output = T> + 'static) -> T {
        let mut executor = LocalPool::new();
        let mut task = executor.spawner().spawn_local_with_handle(task).unwrap();
        loop {
            executor.run_until_stalled();
            if let Some(output) = futures::FutureExt::now_or_never(Pin::new(&mut task)) {
                return output;
            }
            let (due, alarms) = self.alarms.lock().unwrap().pop_first().expect("a task hangs");
            self.clock.advance(due - self.now());
            // A sleeper may have been cancelled.
            alarms.into_iter().for_each(|ring| _ = ring.send(()));
        }
    }
}

impl Clock for Time {
    fn now(&self) -> Duration {
        self.clock.now()
    }
}
