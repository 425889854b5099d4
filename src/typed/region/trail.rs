//! Which peers of a region one request has tried, what they said, and whom it asks next.
//!
//! A request goes through the peers in rounds. It asks each once in a round, and waits between two.

use std::time::Duration;

use super::answer::{Remedy, Shown, Stay};
use super::budget::{Budget, Cause};
use super::entry::{Region, Replica};
use super::info::{Epoch, RegionInfo};
use super::standing::Term;
use super::target::{Role, Stop, Target};

/// A round goes on without a peer that the request has set out for so often and has not got to.
const MOST_STARTS: u8 = 5;

#[derive(Clone, Debug)]
pub struct Trail {
    pub epoch: Epoch,
    visits: Vec<Visit>,
    pub round: Round,
    pub waited: Duration,
    /// The peer that it has set out for.
    bound_for: Option<u64>,
    /// How often it got another, because other requests or a reload came between.
    diversions: u8,
}

#[derive(Clone, Debug)]
pub struct Round {
    /// The entry's when the round began.
    pub term: Term,
    /// The cause among its answers that asks for the longest wait.
    pub cause: Cause,
    /// The peer that was last said to lead.
    pub named: Option<u64>,
    /// Whether any peer was seen to be at work on the region.
    pub is_vouched_for: bool,
    /// What a leader has in place of the region, if that is older.
    pub older: Vec<RegionInfo>,
}

/// One peer, in one role.
#[derive(Clone, Copy, Debug, Default)]
struct Visit {
    peer: u64,
    role: Role,
    /// How often its store had moved when it last answered. `None` if it never has.
    heard_at: Option<u32>,
    has_stayed: bool,
    waited: Duration,
    /// These two are of the current round.
    said: Option<Shown>,
    starts: u8,
}

/// The order in which peers are tried.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Rank {
    First,
    Fallback,
    Unlikely,
    /// It should be of no use, by what the driver says. It is asked once the request is overdue.
    LastResort,
}

impl Round {
    fn new(term: Term) -> Self {
        Self { term, cause: Cause::Routing, named: None, is_vouched_for: false, older: Vec::new() }
    }
}

impl Trail {
    pub fn new(target: &Target) -> Self {
        Self {
            epoch: target.region.epoch(),
            visits: Vec::new(),
            round: Round::new(target.term),
            waited: Duration::ZERO,
            bound_for: None,
            diversions: 0,
        }
    }

    /// Notes an answer. Returns whether it is from the peer that the request had set out for.
    pub fn record(&mut self, target: &Target, remedy: &Remedy) -> bool {
        let visit = self.visit_mut(&target.region, target.stop);
        (visit.heard_at, visit.said) = (Some(target.address.moves), Some(remedy.shown));
        let round = &mut self.round;
        if remedy.cause.waits() >= round.cause.waits() {
            round.cause = remedy.cause;
        }
        round.is_vouched_for |= remedy.shown != Shown::Nothing;
        if let Shown::Follower(Some(place)) = remedy.shown {
            round.named = Some(target.region.replica(place).peer.id());
        }
        let is_diverted = self.bound_for.take().is_some_and(|peer| peer != target.peer().id());
        self.diversions = self.diversions.saturating_add(is_diverted.into());
        !is_diverted
    }

    /// Whether the peer that answered gets the next try too.
    pub fn stays(&mut self, target: &Target, stay: Stay, budget: &Budget) -> bool {
        let visit = self.visit_mut(&target.region, target.stop);
        match stay {
            // A read has other peers to go to.
            _ if target.wanted != Role::Leader || budget.is_spent() => false,
            Stay::No => false,
            Stay::Once => !std::mem::replace(&mut visit.has_stayed, true),
            Stay::AWhile => !budget.is_overdue(visit.waited),
        }
    }

    /// Counts a wait that the answer of `target` has caused.
    pub fn wait(&mut self, target: &Target, wait: Duration) {
        let visit = self.visit_mut(&target.region, target.stop);
        visit.waited = visit.waited.saturating_add(wait);
        self.waited = self.waited.saturating_add(wait);
    }

    /// The peer to ask after `target`, or `None` at the end of the round.
    pub fn next(
        &self,
        target: &Target,
        remedy: &Remedy,
        budget: &Budget,
        now: u64,
    ) -> Option<Stop> {
        let (region, is_overdue) = (&target.region, budget.is_overdue(self.waited));
        if let Shown::Follower(Some(place)) = remedy.shown
            && target.wanted != Role::Columnar
            && (is_overdue || !region.replica(place).store.is_dead())
        {
            let named = Stop { place, role: Role::Leader };
            let visit = self.visit(region, named);
            // One that did not lead a moment ago may have been elected since.
            let may_have_won = matches!(visit.said, Some(Shown::Follower(_)));
            if visit.is_open() || (may_have_won && budget.has_free_retry()) {
                return Some(named);
            }
        }
        let roles: &[Role] = match target.wanted {
            Role::Follower => &[Role::Follower, Role::Leader],
            _ => &[target.wanted],
        };
        let (after, before) = (
            region.replicas().filter(|&(place, _)| place > target.stop.place),
            region.replicas().filter(|&(place, _)| place <= target.stop.place),
        );
        let stops = (after.chain(before))
            .flat_map(|(place, _)| roles.iter().map(move |&role| Stop { place, role }));
        let open = stops.filter_map(|stop| {
            let (rank, visit) = (rank(target, remedy, stop, now)?, self.visit(region, stop));
            let is_due = visit.is_open() && (is_overdue || rank != Rank::LastResort);
            is_due.then_some(((rank, visit.starts), stop))
        });
        open.min_by_key(|&(order, _)| order).map(|(_, stop)| stop)
    }

    /// Notes that the request is on its way to `stop`. Returns how many reads have to be sent there
    /// for it to be among them, going by how often others have taken its place.
    pub fn set_out(&mut self, region: &Region, stop: Stop) -> u8 {
        let visit = self.visit_mut(region, stop);
        visit.starts = visit.starts.saturating_add(1);
        self.bound_for = Some(visit.peer);
        4_u8.saturating_pow(self.diversions.into())
    }

    pub fn has_heard(&self, region: &Region, stop: Stop) -> bool {
        self.visit(region, stop).heard_at.is_some()
    }

    /// Begins a new round, and returns what the last has shown.
    pub fn end_round(&mut self, region: &Region) -> Round {
        self.visits.iter_mut().for_each(|visit| (visit.said, visit.starts) = (None, 0));
        std::mem::replace(&mut self.round, Round::new(region.term()))
    }

    /// What was said at an address that the store has left does not count.
    fn visit(&self, region: &Region, stop: Stop) -> Visit {
        let Replica { peer, store } = region.replica(stop.place);
        let found = self.visits.iter().find(|it| (it.peer, it.role) == (peer.id(), stop.role));
        let visit = found.copied().unwrap_or_default();
        Visit { said: visit.said.filter(|_| visit.heard_at == Some(store.moves())), ..visit }
    }

    fn visit_mut(&mut self, region: &Region, Stop { place, role }: Stop) -> &mut Visit {
        let peer = region.replica(place).peer.id();
        let at = self.visits.iter().position(|it| (it.peer, it.role) == (peer, role));
        let at = at.unwrap_or_else(|| {
            self.visits.push(Visit { peer, role, ..Visit::default() });
            self.visits.len() - 1
        });
        &mut self.visits[at]
    }
}

impl Visit {
    fn is_open(&self) -> bool {
        self.said.is_none() && self.starts < MOST_STARTS
    }
}

/// `None` if the request cannot go there.
fn rank(target: &Target, remedy: &Remedy, stop: Stop, now: u64) -> Option<Rank> {
    let replica = target.region.replica(stop.place);
    let leads = stop.place == target.region.lead().place;
    let is_read = target.wanted == Role::Follower;
    if !replica.serves(stop.role) || (stop.role == Role::Follower && leads) {
        return None;
    }
    Some(match stop.role {
        _ if replica.store.is_dead() => Rank::LastResort,
        Role::Leader if is_read && leads && remedy.needs_leader => Rank::First,
        Role::Leader if is_read && leads => Rank::Fallback,
        Role::Leader if is_read || !replica.peer.is_voter() => Rank::LastResort,
        _ if replica.peer.is_down() => Rank::LastResort,
        Role::Follower if remedy.needs_leader => Rank::Unlikely,
        _ if replica.store.is_shunned(now) => Rank::Unlikely,
        _ => Rank::First,
    })
}
