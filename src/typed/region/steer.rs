//! Takes a request that has failed to its next try: to which peer, and when.
//!
//! The choice is the request's own, by its trail. It is then left on the region, where the next
//! call for a target finds it. So the search for a leader serves all requests at once.

use super::answer::{Pace, Remedy, Shown};
use super::budget::{Budget, Cause};
use super::info::RegionInfo;
use super::map::Authority;
use super::repair::Action;
use super::rotation::Detour;
use super::routes::Routes;
use super::standing::Trust;
use super::target::{Role, Stop, Target};
use super::trail::Trail;

pub struct Steering<'a> {
    pub routes: &'a Routes,
    pub target: &'a Target,
    pub remedy: Remedy,
    pub trail: &'a mut Trail,
    pub budget: &'a mut Budget,
    pub abandoned: &'a mut Option<Box<RegionInfo>>,
}

impl Steering<'_> {
    pub fn decide(mut self) -> Action {
        let (target, region) = (self.target, &self.target.region);
        // A reload may be what has diverted the request, and another would do so again.
        let may_reload = self.trail.record(target, &self.remedy);
        let (action, has_come_round) = if region.trust() == Trust::Void {
            (self.pace(self.remedy.moving).or_else(|| self.last_try()), false)
        } else if self.trail.stays(target, self.remedy.stay, self.budget) {
            (self.pace(self.remedy.staying), false)
        } else if let Some(stop) = self.next_stop() {
            let has_come_round = self.head_for(stop);
            (self.pace(self.remedy.moving).or_else(|| self.last_try()), has_come_round)
        } else {
            self.end_round()
        };
        if may_reload && (self.remedy.reloads || has_come_round) {
            region.distrust(target.term, Trust::Doubted);
        }
        action.unwrap_or(Action::Fail)
    }

    /// With the budget spent, a step that calls for a wait is taken only to a peer not yet heard.
    fn next_stop(&self) -> Option<Stop> {
        let stop = self.trail.next(self.target, &self.remedy, self.budget, self.routes.now())?;
        let is_too_soon = self.budget.is_spent()
            && matches!(self.remedy.moving, Pace::Wait(_))
            && self.trail.has_heard(&self.target.region, stop);
        (!is_too_soon).then_some(stop)
    }

    /// Returns whether the region's search for a leader is back where it began.
    fn head_for(&mut self, stop: Stop) -> bool {
        let (target, region) = (self.target, &self.target.region);
        let reads = self.trail.set_out(region, stop);
        if target.wanted != Role::Leader {
            let is_peer = stop.role != Role::Leader;
            let detour = if is_peer { Detour::Peer(stop.place) } else { Detour::Leader };
            region.rotation(target.wanted).divert(detour, reads);
        }
        let is_named = self.remedy.shown == Shown::Follower(Some(stop.place));
        let moves_lead = stop.role == Role::Leader
            && (stop.place != target.lead || region.replica(stop.place).store.is_dead());
        moves_lead && region.move_lead(target.lead, stop.place, is_named)
    }

    /// Nobody has served. The next round begins at the peer that was said to lead.
    fn end_round(&mut self) -> (Option<Action>, bool) {
        let (target, region) = (self.target, &self.target.region);
        let round = self.trail.end_round(region);
        let named = round.named.and_then(|peer| region.place_of_leader(peer));
        let onward = || region.voter_after(target.lead).filter(|_| target.role() == Role::Leader);
        let is_passed_over = |&place: &u8| region.replica(place).store.is_dead();
        let has_come_round = match named.filter(|place| !is_passed_over(place)) {
            Some(place) => region.move_lead(target.lead, place, true),
            // A read has not been searching, unless it has moved the lead itself.
            None if target.wanted != Role::Leader && region.lead().is_named => false,
            None => onward().is_some_and(|place| region.move_lead(target.lead, place, false)),
        };
        let action = self.pace(Pace::Wait(round.cause));
        let waited = self.trail.waited;
        if self.budget.is_overdue(waited) {
            region.distrust(round.term, Trust::Doubted);
            let is_disputed = !round.is_vouched_for || !round.older.is_empty();
            if is_disputed || self.budget.is_long_overdue(waited) {
                self.give_up(round.older);
            }
        }
        (action, has_come_round)
    }

    /// Stops holding the region's epoch against older ones, since it may be ahead for good.
    fn give_up(&mut self, leaders_own: Vec<RegionInfo>) {
        let region = &self.target.region;
        region.distrust(region.term(), Trust::GivenUp);
        // If the region is itself one that was taken in this way, the newer gets its turn again.
        let newer = (self.abandoned.replace(Box::new(region.info())))
            .filter(|it| it.supersedes(region.id(), region.range(), region.epoch()));
        let others = newer.map_or(leaders_own, |newer| vec![*newer]);
        if !others.is_empty() {
            let kept = self.routes.install(&others, Authority::Overruling);
            kept.iter().for_each(|kept| self.routes.shelter(kept));
        }
    }

    /// `None` if the budget does not allow it.
    fn pace(&mut self, pace: Pace) -> Option<Action> {
        let cause = match pace {
            Pace::Now(action) if self.budget.take_free_retry() => return Some(action),
            Pace::Now(_) => Cause::Routing,
            Pace::Wait(cause) => cause,
        };
        let wait = self.budget.wait(cause)?;
        self.trail.wait(self.target, wait);
        Some(Action::Backoff(wait))
    }

    fn last_try(&mut self) -> Option<Action> {
        self.budget.take_last_try().then_some(Action::Retry)
    }
}
