//! Which peer and address a request gets.

use blockwash::region::{Error, Peer, Role, StoreError};

use super::rig::{MINUTE, Rig, halves, whole};

fn mixed() -> Rig {
    let rows =
        [Peer::voter(1, 1), Peer::voter(2, 2), Peer::learner(3, 3), Peer::voter(4, 4).down()];
    Rig::new(vec![whole(1, &[&rows[..], &[Peer::columnar(5, 5), Peer::columnar(6, 6)]].concat())])
}

fn four_peers(rig: &Rig, role: Role) -> [u64; 4] {
    [(); 4].map(|()| rig.route("a", role).peer().id())
}

#[test]
fn followers_and_columnar_learners_have_a_rotation_each() {
    let rig = mixed();
    let roles = [Role::Follower, Role::Columnar, Role::Leader];
    let rounds = [(); 3].map(|()| roles.map(|role| rig.route("a", role).peer().id()));
    assert_eq!(rounds, [[2, 5, 1], [3, 6, 1], [2, 5, 1]]);
}

#[test]
fn reads_avoid_an_unreachable_store_for_a_while_and_fall_back_on_the_leader() {
    let rig = mixed();
    for (role, rest) in [(Role::Columnar, 6), (Role::Follower, 3), (Role::Follower, 1)] {
        let _ = rig.report(rig.route("a", role), StoreError::Unreachable);
        assert_eq!(four_peers(&rig, role), [rest; 4]);
    }
    rig.clock.advance(MINUTE);
    assert_eq!(four_peers(&rig, Role::Follower).iter().sum::<u64>(), 2 + 3 + 2 + 3);
    assert_eq!(rig.region_calls(), 1);
}

#[test]
fn a_region_without_a_columnar_learner_says_so_and_is_loaded_again() {
    let rig = Rig::new(halves());
    let refused = rig.target(&rig.locate("a").unwrap(), Role::Columnar);
    assert!(matches!(refused, Err(Error::NoPeer { region: 1, .. })));
    assert_eq!(rig.cached("a"), None);
}

#[test]
fn peers_on_removed_stores_are_left_out() {
    let rig = Rig::new(halves());
    rig.script().addresses.insert(1, None);
    let region = rig.locate("a").unwrap();
    assert!(region.peers().map(Peer::store).eq([2, 3]));
    assert_eq!((region.leader(), rig.leader_of("a").address()), (None, "store2"));
    assert_eq!(rig.store_address(1), Ok(None));
    assert_eq!(rig.script().address_calls, 3);
}

#[test]
fn a_store_removed_later_leaves_the_regions_already_cached() {
    let rig = Rig::new(halves());
    let other = rig.locate("z").unwrap();
    let follower = rig.route("a", Role::Follower);
    let removed = follower.peer().store();
    rig.script().addresses.insert(removed, None);
    let _ = rig.report(follower, StoreError::StoreNotMatch);
    assert_eq!(four_peers(&rig, Role::Follower), [15 - removed; 4]);
    assert!(other.peers().all(|peer| peer.store() != removed));
}

#[test]
fn a_region_with_every_store_removed_is_an_error() {
    let rig = Rig::new(halves());
    rig.script().addresses.extend([(1, None), (2, None), (3, None)]);
    assert!(matches!(rig.locate("a"), Err(Error::NoPeer { .. })));
}

#[test]
fn a_store_takes_no_more_requests_than_its_limit() {
    let rig = Rig::with(halves(), |builder| builder.store_limit(2));
    let (first, second) = (rig.leader_of("a"), rig.leader_of("z"));
    let third = || rig.target(&rig.locate("a").unwrap(), Role::Leader);
    assert!(matches!(third(), Err(Error::StoreAtLimit { store: 1, .. })));
    assert_ne!(rig.route("a", Role::Follower).peer().store(), 1);

    drop(first);
    let _ = rig.report(second, StoreError::ServerIsBusy);
    assert!(matches!([third(), third(), third()], [Ok(Some(_)), Ok(Some(_)), Err(_)]));
}
