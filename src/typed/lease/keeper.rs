//! What one node knows of the read lease, and what it should do when. Plain data: the time and the
//! store's replies are passed in.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use super::delays::Delays;
use super::row::{Row, State};
use super::snapshot::{Footprint, Snapshot};

/// The pause after failures of the store grows to about one lease.
const STORE_DOUBLINGS: u32 = 4;
/// Loads cost far more, so theirs grows to about sixteen.
const LOAD_DOUBLINGS: u32 = 8;

/// What readers may serve.
pub struct Served {
    pub timestamps: Range<Duration>,
    pub snapshot: Arc<Snapshot>,
}

/// A read lease that this node has held without a break. Its data ends with it.
pub struct Tenure {
    id: u64,
    since: Duration,
    until: Duration,
    loaded: Option<(Arc<Snapshot>, Footprint)>,
}

/// Work on the table's data, for the tenure that has this id.
pub struct Fetch {
    pub tenure: u64,
    pub kind: FetchKind,
}

pub enum FetchKind {
    /// The whole table, as the load of this number.
    Load(u64),
    /// The washed pages that readers have missed.
    Repair(Arc<Snapshot>),
}

pub struct Keeper {
    term: Duration,
    pub delays: Delays,
    tenure: Option<Tenure>,
    /// Ended, and waiting to be dropped outside the lock.
    pub ended: Option<Tenure>,
    /// Numbers tenures and loads.
    last_id: u64,
    /// How much of the lease is left when the next renewal is due.
    margin: Duration,
    /// No renewal begins earlier, whatever else is true. That is what rules out bursts.
    renew_after: Duration,
    repair_after: Duration,
    store_failures: u32,
    load_failures: u32,
    pub renewing: bool,
    pub fetching: bool,
}

impl Keeper {
    pub fn new(term: Duration, delays: Delays) -> Self {
        Self {
            term,
            delays,
            tenure: None,
            ended: None,
            last_id: 0,
            margin: term / 4,
            renew_after: Duration::ZERO,
            repair_after: Duration::ZERO,
            store_failures: 0,
            load_failures: 0,
            renewing: false,
            fetching: false,
        }
    }

    pub fn served(&self) -> Option<Served> {
        let tenure = self.tenure.as_ref()?;
        let snapshot = Arc::clone(&tenure.loaded.as_ref()?.0);
        Some(Served { timestamps: snapshot.timestamp..tenure.until, snapshot })
    }

    pub fn holds(&self, tenure: u64, now: Duration) -> bool {
        self.live(now).is_some_and(|live| live.id == tenure)
    }

    pub fn due_in(&self, now: Duration) -> Duration {
        let renewal = if self.renewing {
            // Another caller is at it. A zero would make this one spin.
            now.saturating_add(self.term / 16)
        } else {
            self.renewal_at(Duration::ZERO)
        };
        let load = self.live(now).filter(|tenure| tenure.loaded.is_none() && !self.fetching);
        load.map_or(renewal, |tenure| renewal.min(tenure.since)).saturating_sub(now)
    }

    /// Starts a renewal if one is due within `lead` and none is in flight. Returns how little has
    /// to be left of the stored lease for this node to write.
    pub fn begin_renewal(&mut self, now: Duration, lead: Duration) -> Option<Duration> {
        if self.renewing || now < self.renewal_at(lead) {
            return None;
        }
        self.renewing = true;
        // In case the renewal is cancelled.
        self.pause(now, self.store_failures);
        Some(self.margin.saturating_add(lead))
    }

    /// Ends a renewal with the row that it read or wrote, which may be out of date by `now`.
    pub fn renewed(&mut self, row: Row, now: Duration) {
        self.store_failures = 0;
        self.margin = self.delays.margin(self.term);
        self.end_if_lapsed(now);
        match row.state_at(now) {
            State::Read => {
                self.adopt(row);
                self.pause(now, 0);
            }
            State::Intend | State::Write => {
                let free = row.until().saturating_add(self.delays.turn(self.term));
                self.renew_after = self.renew_after.max(free);
            }
            State::None => self.pause(now, 0),
        }
    }

    pub fn renewal_failed(&mut self, now: Duration) {
        self.end_if_lapsed(now);
        self.pause(now, self.store_failures);
        self.store_failures = (self.store_failures + 1).min(STORE_DOUBLINGS);
    }

    /// Starts a load or a repair at the timestamp `now`, if the lease covers that.
    pub fn begin_fetch(&mut self, now: Duration) -> Option<Fetch> {
        let tenure = self.live(now).filter(|tenure| tenure.since <= now && !self.fetching)?;
        let (tenure, loaded) = (tenure.id, tenure.loaded.as_ref());
        let kind = match loaded {
            None => FetchKind::Load(self.next_id()),
            Some(_) if now < self.repair_after => return None,
            Some((snapshot, _)) => FetchKind::Repair(Arc::clone(snapshot)),
        };
        self.repair_after = now.saturating_add(self.term / 4);
        self.fetching = true;
        Some(Fetch { tenure, kind })
    }

    /// Takes a finished load, unless the tenure that it was for has ended.
    pub fn loaded(&mut self, tenure: u64, load: &mut Option<(Arc<Snapshot>, Footprint)>) {
        if let Some(tenure) = self.tenure.as_mut().filter(|current| current.id == tenure) {
            tenure.loaded = load.take();
            self.load_failures = 0;
        }
    }

    /// Gives the lease up for a while: without data it would only delay writers.
    pub fn load_failed(&mut self, now: Duration, will_fail_again: bool) {
        self.end_tenure();
        let doublings = if will_fail_again { LOAD_DOUBLINGS } else { self.load_failures };
        self.pause(now, doublings);
        self.load_failures = (doublings + 1).min(LOAD_DOUBLINGS);
    }

    pub fn end_tenure(&mut self) {
        self.ended = self.tenure.take();
    }

    /// Data is kept only under a lease that is still live here and has the same start in the
    /// store. The first test alone would trust this node's clock; the second does not.
    fn adopt(&mut self, row: Row) {
        if let Some(tenure) = self.tenure.as_mut().filter(|own| own.since == row.since()) {
            tenure.until = tenure.until.max(row.until());
            return;
        }
        let id = self.next_id();
        let fresh = Tenure { id, since: row.since(), until: row.until(), loaded: None };
        if let Some(old) = self.tenure.replace(fresh) {
            self.ended = Some(old);
        }
    }

    fn end_if_lapsed(&mut self, now: Duration) {
        self.ended = self.tenure.take_if(|tenure| tenure.until <= now);
    }

    fn live(&self, now: Duration) -> Option<&Tenure> {
        self.tenure.as_ref().filter(|tenure| now < tenure.until)
    }

    fn renewal_at(&self, lead: Duration) -> Duration {
        let until = self.tenure.as_ref().map_or(Duration::ZERO, |tenure| tenure.until);
        until.saturating_sub(self.margin.saturating_add(lead)).max(self.renew_after)
    }

    fn pause(&mut self, now: Duration, doublings: u32) {
        let pause = self.delays.pause(self.term, doublings);
        self.renew_after = self.renew_after.max(now.saturating_add(pause));
    }

    fn next_id(&mut self) -> u64 {
        self.last_id += 1;
        self.last_id
    }
}
