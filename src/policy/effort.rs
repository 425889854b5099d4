//! How far one request for room goes. Each round reports a [`Sight`], and is told what comes [`Next`].
//!
//! ```text
//! Washing --8 washes--> Scraping
//!    |                     |
//!    +--pinned or nothing--+--> Borrowing --pins outlast the wait--> Unlinking
//!                                   |                                    |
//!                                   +--nothing--> give up <--pinned or nothing
//! ```

use crate::arena::BLOCK_SIZE;

/// The most blocks that a small insert washes.
const MOST_WASHES: u32 = 8;
/// The least share of its block that a wash frees, unless it only compacts.
const LEAST_YIELD: f32 = 0.25;
/// The same for a pinned block, whose rescues get only half of the headroom.
const LEAST_PINNED_YIELD: f32 = 0.6;
/// How many short waits a request spends on other threads, on pins and on listeners, without seeing progress.
const MOST_WAITS: u32 = 2000;
const MOST_PIN_WAITS: u32 = 128;
const MOST_LISTENER_WAITS: u32 = 8;
/// Blocks pass through other threads' hands, so it takes several looks to find nothing.
const LOOKS: u32 = 8;

/// Who wants the room.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Asker {
    /// An insert or a charge.
    Writer,
    /// The same, from inside a listener. It gets no headroom and waits for no pin.
    Listener,
    /// A limit has been lowered.
    Limit,
    /// Room is being got ready.
    Chore,
}

/// How much of the headroom a request may take.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    None,
    Quarter,
    All,
    /// A rescue opens no larger block than the one that it empties, so the headroom comes back. If
    /// that one is pinned, half is left for writers to live on until it is freed.
    Rescue {
        capacity: usize,
        is_pinned: bool,
    },
}

impl Access {
    pub fn leaves(self, headroom: usize) -> usize {
        match self {
            Self::None => headroom,
            Self::Quarter => headroom - headroom / 4,
            Self::Rescue { is_pinned: true, .. } => headroom / 2,
            Self::All | Self::Rescue { .. } => 0,
        }
    }

    /// Whether a request for `bytes` holds on to the room that it has from the start, so that small
    /// ones cannot starve it. A rescue washes nothing, and so has nothing to wait for.
    pub fn gathers(self, bytes: usize) -> bool {
        bytes > BLOCK_SIZE + BLOCK_SIZE / 4 && !matches!(self, Self::Rescue { .. })
    }

    /// The largest block to open with `room` to spare.
    pub fn largest_block(self, room: usize) -> usize {
        match self {
            Self::None => usize::MAX,
            Self::Quarter => room - room / 8,
            Self::All => room / 4,
            Self::Rescue { capacity, .. } => (room - room / 32).min(capacity),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Stage {
    Washing,
    /// It has washed its fill, and makes do with a smaller block if that is enough.
    Scraping,
    /// Washing gives nothing for now, so it tries the headroom, and then waits.
    Borrowing,
    /// It will fail, but first unlinks all that it needs, for the next request to find freed.
    Unlinking,
}

/// What a round did or found.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Sight {
    /// It washed a block of so many bytes, and kept that share of them.
    Washed {
        bytes: usize,
        kept: f32,
    },
    /// It freed or sealed blocks.
    Progress,
    /// Other threads are washing enough, or writing the only entries that could go.
    Busy,
    /// Room will come when listeners return, on other threads.
    Notifying,
    /// Room will come when pins end. So many blocks have outlasted an earlier wait.
    Pinned {
        stuck: u32,
    },
    Nothing,
}

impl Sight {
    pub fn freed_bytes(self) -> usize {
        match self {
            Self::Washed { bytes, kept } => (bytes as f32 * (1.0 - kept)) as usize,
            _ => 0,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Next {
    Retry,
    Yield,
    Wait,
    /// Retry, and no longer count on the blocks that are retired now.
    WriteOffPins,
    /// Retry, and leave the tenants whose listeners are late alone.
    WriteOffListeners,
    GiveUp,
}

/// What to do if all the coldest blocks are pinned.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pinning {
    /// Wash one. It is freed when its pins end, since no new one can reach it.
    Unlink,
    /// Wait for those that have been unlinked.
    Await,
    /// Too much is held for long, so wash something else.
    Avoid,
}

pub struct Effort {
    pub asker: Asker,
    stage: Stage,
    washes: u32,
    /// The shares of their blocks that those freed, summed.
    freed: f32,
    washed_bytes: u64,
    /// Rounds since the last wash or change of stage that saw others busy, pins, nothing, and listeners.
    idle_rounds: [u32; 4],
    least_deficit: usize,
}

impl Effort {
    pub fn new(asker: Asker) -> Self {
        Self {
            asker,
            stage: Stage::Washing,
            washes: 0,
            freed: 0.0,
            washed_bytes: 0,
            idle_rounds: [0; 4],
            least_deficit: usize::MAX,
        }
    }

    /// A cut waits for as long as others' washes bring it closer, however many those are.
    pub fn note_deficit(&mut self, deficit: usize) {
        if self.asker == Asker::Limit && deficit < self.least_deficit {
            (self.least_deficit, self.idle_rounds[0]) = (deficit, 0);
        }
    }

    pub fn after(&mut self, sight: Sight) -> Next {
        // Held objects can make washes fruitless without end.
        let is_hopeless = self.washes as f32 > 64.0 * (self.freed + 16.0);
        let sight = match sight {
            Sight::Washed { kept: 1.0.., .. } if is_hopeless => Sight::Nothing,
            _ => sight,
        };
        let mut count = |kind: usize| {
            self.idle_rounds[kind] += 1;
            self.idle_rounds[kind] - 1
        };
        let rounds = match sight {
            Sight::Washed { .. } | Sight::Progress => 0,
            Sight::Busy => count(0),
            Sight::Pinned { .. } => count(1),
            Sight::Nothing => count(2),
            Sight::Notifying => count(3),
        };
        match (self.stage, sight) {
            (_, Sight::Progress) => Next::Retry,
            (stage, Sight::Washed { bytes, kept }) => {
                (self.washes, self.freed) = (self.washes + 1, self.freed + 1.0 - kept);
                self.washed_bytes += bytes as u64;
                // Writers may take the room as fast as it is made. They then wash for themselves.
                if self.asker == Asker::Chore && self.washes >= 32 * MOST_WASHES {
                    return Next::GiveUp;
                }
                let is_spent = self.is_writer() && self.washes >= MOST_WASHES;
                self.enter(if is_spent { stage.max(Stage::Scraping) } else { stage }, Next::Retry)
            }
            _ if self.asker == Asker::Chore => Next::GiveUp,
            (_, Sight::Busy) if rounds < MOST_WAITS => Next::Wait,
            (_, Sight::Notifying)
                if rounds < MOST_LISTENER_WAITS && self.asker != Asker::Listener =>
            {
                Next::Wait
            }
            (_, Sight::Notifying) => Next::WriteOffListeners,
            _ if self.asker == Asker::Listener => Next::GiveUp,
            (Stage::Washing | Stage::Scraping, _) => self.enter(Stage::Borrowing, Next::Retry),
            (Stage::Borrowing, Sight::Pinned { stuck }) => {
                let is_patient = rounds < MOST_PIN_WAITS >> stuck.min(31);
                if is_patient {
                    Next::Wait
                } else {
                    self.enter(Stage::Unlinking, Next::WriteOffPins)
                }
            }
            (_, Sight::Nothing) if rounds < LOOKS => Next::Yield,
            _ => Next::GiveUp,
        }
    }

    fn enter(&mut self, stage: Stage, next: Next) -> Next {
        (self.stage, self.idle_rounds) = (stage, [0; 4]);
        next
    }

    pub fn is_writer(&self) -> bool {
        matches!(self.asker, Asker::Writer | Asker::Listener)
    }

    /// For a request that last needed `bytes`.
    pub fn access(&self, bytes: usize) -> Access {
        match (self.asker, self.stage) {
            (Asker::Writer, Stage::Scraping) if bytes <= 4 * BLOCK_SIZE => Access::Quarter,
            (Asker::Writer, Stage::Borrowing | Stage::Unlinking) => Access::All,
            _ => Access::None,
        }
    }

    /// Whether it is past its usual work. It then frees each block at once, however small, and holds
    /// on to the room, so that others cannot starve it.
    pub fn is_pressed(&self) -> bool {
        self.stage > Stage::Washing
    }

    /// Whether a writer has time left for chores before it asks for room.
    pub fn may_tidy(&self) -> bool {
        self.asker == Asker::Writer
            && self.washes < MOST_WASHES / 2
            && self.idle_rounds[0] < 2 * MOST_WASHES
    }

    /// Whether there is time for a wash that takes only dead entries, and so may free little. Two of
    /// a writer's washes are kept for evicting, and no request goes on for ever without gain.
    pub fn may_compact(&self) -> bool {
        let is_last = self.is_writer() && (MOST_WASHES - 2..MOST_WASHES).contains(&self.washes);
        let is_fruitless = self.washes as f32 > 32.0 * (self.freed + 8.0);
        !(is_last && self.freed < 1.0 || is_fruitless)
    }

    /// The least share of its block that the next wash frees. A writer's add up to a whole block.
    pub fn least_yield(&self, is_pinned: bool) -> f32 {
        let left = MOST_WASHES.saturating_sub(self.washes).max(1) as f32;
        let owed = if self.is_writer() { (1.25 - self.freed) / left } else { 0.0 };
        owed.max(if is_pinned { LEAST_PINNED_YIELD } else { LEAST_YIELD })
    }

    /// `retired` bytes under `limit` wait for pins to end, and `coming` of those are still counted on.
    pub fn pinning(&self, deficit: usize, limit: usize, retired: usize, coming: usize) -> Pinning {
        let enough = if self.stage == Stage::Unlinking { deficit } else { 1 };
        match (coming >= enough, retired >= deficit.saturating_add(limit / 8)) {
            (true, _) => Pinning::Await,
            (false, true) => Pinning::Avoid,
            (false, false) => Pinning::Unlink,
        }
    }

    /// Whether listeners seem to be putting back all that is washed for a request of `bytes`.
    pub fn is_starved(&self, bytes: usize) -> bool {
        self.washes > 2 * MOST_WASHES && self.washed_bytes > 8 * bytes as u64
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cut_waits_for_others_only_while_its_deficit_falls() {
        let mut effort = Effort::new(Asker::Limit);
        let mut waits = |deficit| {
            effort.note_deficit(deficit);
            effort.after(Sight::Busy) == Next::Wait
        };
        assert!((1..10 * MOST_WAITS as usize).rev().all(&mut waits));
        assert!(!(0..MOST_WAITS).all(|_| waits(1)));
    }
}
