//! Which peer gets a region's next request.

use super::entry::{Region, Replica};
use super::rotation::{Detour, Turn};
use super::target::{Role, Stop};

/// `limit` is the most requests that a store may have. `None` if no peer has that role.
pub fn choose(
    region: &Region,
    role: Role,
    lead: u8,
    limit: Option<usize>,
    now: u64,
) -> Option<Stop> {
    let leader = Stop { place: lead, role: Role::Leader };
    if role == Role::Leader {
        return Some(leader);
    }
    let has_room = |replica: &Replica| limit.is_none_or(|it| replica.store.has_room(it));
    let all = region.replicas().filter(|&(place, it)| place != lead && it.serves(role));
    let turn = match region.rotation(role).take() {
        Turn::Detour(Detour::Leader) => return Some(leader),
        Turn::Detour(Detour::Peer(place)) => {
            if all.clone().any(|(other, replica)| other == place && has_room(replica)) {
                return Some(Stop { place, role });
            }
            0
        }
        Turn::Next(turn) => turn,
    };
    let up = all.clone().filter(|(_, it)| !it.peer.is_down());
    let ready = up.clone().filter(|(_, it)| !it.store.is_shunned(now) && has_room(it));
    let place = match in_turn(ready, turn) {
        None if role == Role::Follower => return Some(leader),
        place => place.or_else(|| in_turn(up, turn)).or_else(|| in_turn(all, turn))?,
    };
    Some(Stop { place, role })
}

/// The peer to ask if the one at `failed` has no address. One that has comes first.
pub fn other_than(region: &Region, failed: u8, role: Role) -> Option<Stop> {
    let others = region.replicas().filter(|&(place, it)| place != failed && it.serves(role));
    let order = |it: &Replica| (!it.store.has_address(), !it.is_up(), !it.peer.is_voter());
    let (place, _) = others.min_by_key(|(_, it)| order(it))?;
    let leads = place == region.lead().place;
    Some(Stop { place, role: if leads { Role::Leader } else { role } })
}

/// The voter to ask if the store at `place` is dead. A request also wakes a peer that hibernates.
pub fn in_place_of_dead(region: &Region, place: u8) -> Option<Stop> {
    let next = region.replica(place).store.is_dead().then(|| region.voter_after(place))??;
    let store = &region.replica(next).store;
    (store.has_address() && !store.is_dead()).then_some(Stop { place: next, role: Role::Leader })
}

fn in_turn<T>(candidates: impl Iterator<Item = (u8, T)> + Clone, turn: usize) -> Option<u8> {
    let count = candidates.clone().count();
    // Cycling, since a candidate may drop out between the two passes.
    candidates.cycle().nth(turn.checked_rem(count)?).map(|(place, _)| place)
}
