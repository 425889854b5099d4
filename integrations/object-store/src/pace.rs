//! Holds a response's inserts to the speed of the disk.
//!
//! A response can be larger than the disk's queue, and its parts come all at once. Each eviction that finds the
//! queue full costs a later request, which takes far longer than the write would have.

use std::time::{Duration, Instant};

use blockwash::Hint;
use object_store::path::Path;

use crate::backoff::Tactic;
use crate::shared::Shared;

/// What one response waits for the disk in all, and how much longer for each MiB of it.
const PATIENCE: Duration = Duration::from_millis(10);
const PATIENCE_PER_MIB: Duration = Duration::from_millis(2);

pub struct Pace {
    /// `None` once it waits no more.
    patience: Option<Duration>,
    has_waited: bool,
}

impl Pace {
    pub fn new(shared: &Shared, hint: Hint) -> Self {
        let patience = (shared.is_on_disk && hint != Hint::Scan).then_some(PATIENCE);
        Self { patience, has_waited: false }
    }

    /// For before each part is inserted. Returns whether it may have waited.
    pub async fn before_part(&mut self, shared: &Shared, path: &Path) -> bool {
        let (Some(patience), tenant) = (&mut self.patience, shared.parts.tenant()) else {
            return false;
        };
        *patience += PATIENCE_PER_MIB.mul_f64(shared.parts.size() as f64 / f64::from(1 << 20));
        if tenant.await_disk(Duration::ZERO).await {
            return false;
        }
        // A disk that is too slow for the traffic must not slow every read down.
        if !std::mem::replace(&mut self.has_waited, true)
            && !shared.backoff.allows(Tactic::Pace, path)
        {
            self.patience = None;
            return false;
        }
        let (start, limit) = (Instant::now(), *patience);
        let has_caught_up = tenant.await_disk(limit).await;
        shared.backoff.note(Tactic::Pace, path, has_caught_up);
        self.patience = has_caught_up.then(|| limit.saturating_sub(start.elapsed()));
        true
    }
}
