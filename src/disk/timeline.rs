//! The time that deadlines on disk go by. A pool's own starts again with each pool, and this runs on.

use std::time::SystemTime;

use super::manifest::Moment;
use crate::clock::{PoolTime, nanos};

/// What passes where it is not known how much has: ten years, which ends all that expires.
const UNKNOWN: u64 = 10 * 365 * 86_400 * 1_000_000_000;

#[derive(Clone, Copy)]
pub struct Timeline {
    /// One moment, in the disk's time and in the pool's.
    disk: u64,
    pool: u64,
}

/// What the pool's clocks say. Reading them may run user code.
#[derive(Clone, Copy)]
pub struct Reading {
    pub pool: u64,
    wall: u64,
    users: Option<u64>,
}

impl Reading {
    pub fn of(time: &PoolTime) -> Self {
        let wall = SystemTime::now().duration_since(SystemTime::UNIX_EPOCH).map_or(0, nanos);
        Self { pool: time.now(), wall, users: time.is_users().then(|| nanos(time.reading())) }
    }
}

impl Timeline {
    /// Goes on from the `last` moment that a pool has written down. It errs towards too much having passed.
    pub fn resume(last: Moment, was_closed: bool, now: Reading) -> Self {
        let by_users = match (last.users, now.users) {
            // A user's clock may have run ahead of the wall since that was written.
            (Some(_), _) if !was_closed => UNKNOWN,
            (Some(then), Some(now)) => now.saturating_sub(then),
            _ => 0,
        };
        let passed = now.wall.checked_sub(last.wall).unwrap_or(UNKNOWN).max(by_users);
        Self { disk: last.disk.saturating_add(passed), pool: now.pool }
    }

    pub fn start(now: Reading) -> Self {
        Self { disk: 0, pool: now.pool }
    }

    /// Whether so much has passed that deadlines would soon not fit.
    pub fn is_exhausted(self) -> bool {
        self.disk > u64::MAX / 2
    }

    pub fn to_disks(self, time: u64) -> u64 {
        time.saturating_sub(self.pool).saturating_add(self.disk)
    }

    /// Zero for a time before the pool's start.
    pub fn to_pools(self, time: u64) -> u64 {
        time.checked_sub(self.disk)
            .filter(|&it| it > 0)
            .map_or(0, |it| it.saturating_add(self.pool))
    }

    pub fn moment(self, now: Reading) -> Moment {
        Moment { disk: self.to_disks(now.pool), wall: now.wall, users: now.users }
    }
}
