//! Calls to the metadata store, which may be slow or lost in either direction.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use blockwash::lease::{InProcessStore, Row, State, Store};
use futures::FutureExt;

use super::executor::{chance, millis, now, sleep, spawn};

const TIMEOUT: Duration = Duration::from_secs(1);
/// Nodes that start together all try for the first lease. Averages begin after that.
pub const WARM_UP: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Network {
    /// The share of messages that are slow, and again the share that are lost.
    pub faults: f64,
    pub write_attempts: AtomicUsize,
}

impl Network {
    /// A request that outlives the caller's patience, or the caller, still takes effect.
    pub async fn call<T: Send + 'static>(
        &self,
        serve: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T, &'static str> {
        let (there, back, reply) = (self.delay(), self.delay(), Arc::new(Mutex::new(None)));
        if let Some(there) = there {
            let reply = Arc::clone(&reply);
            spawn(None, async move {
                sleep(there).await;
                *reply.lock().unwrap() = Some(serve());
            });
        }
        let trip = there.zip(back).map(|(there, back)| there + back).filter(|&trip| trip < TIMEOUT);
        sleep(trip.unwrap_or(TIMEOUT)).await;
        trip.and_then(|_| reply.lock().unwrap().take()).ok_or("timed out")
    }

    pub fn count_write_attempt(&self) {
        self.write_attempts.fetch_add(usize::from(now() >= WARM_UP), Relaxed);
    }

    fn delay(&self) -> Option<Duration> {
        let range =
            if chance(self.faults) { 50..[900, 9000][usize::from(chance(0.2))] } else { 1..5 };
        (!chance(self.faults)).then(|| millis(range))
    }
}

pub struct RemoteStore {
    pub network: Network,
    pub rows: InProcessStore,
}

impl Store for RemoteStore {
    type Error = &'static str;

    async fn read(&self, table: &str) -> Result<Row, Self::Error> {
        let (rows, table) = (self.rows.clone(), table.to_owned());
        self.network.call(move || rows.read(&table).now_or_never().unwrap().unwrap()).await
    }

    async fn compare_and_swap(&self, table: &str, old: Row, new: Row) -> Result<bool, Self::Error> {
        check_transition(old, new);
        self.network.count_write_attempt();
        let (rows, table) = (self.rows.clone(), table.to_owned());
        let swap = move || rows.compare_and_swap(&table, old, new).now_or_never().unwrap().unwrap();
        self.network.call(swap).await
    }
}

fn check_transition(old: Row, new: Row) {
    assert!(new.until() >= old.until() && new != old, "{old:?} shrinks to {new:?}");
    let continues = new.since() == old.since();
    let allowed = match [old, new].map(|row| row.state_at(Duration::ZERO)) {
        [State::Read, State::Intend] => new.since() == old.until(),
        [State::Read, State::Read] | [State::Intend | State::Write, State::Write] if continues => {
            true
        }
        [_, State::Read | State::Write] => new.since() >= old.until(),
        _ => false,
    };
    assert!(allowed, "{old:?} must not become {new:?}");
}
