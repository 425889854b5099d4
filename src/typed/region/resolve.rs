//! Asking the driver where a store is, and whether it is alive.

use std::time::Duration;

use super::call::Call;
use super::client::{Need, Outcome};
use super::driver::{Driver, Liveness};
use super::store::{Address, Store, Whereabouts};
use super::turn::{Errand, Queue};

/// A check of liveness that takes longer has found nothing.
const CHECK_LIMIT: Duration = Duration::from_secs(3);

pub(super) async fn address_of<D: Driver>(
    call: &Call<'_, D>,
    store: u64,
) -> Outcome<Option<String>, D> {
    Ok(match resolve(call, &call.routes.store(store), Need::Essential).await? {
        Whereabouts::At(address) => Some(address.text.to_string()),
        Whereabouts::Removed => None,
    })
}

/// `need` holds for a store that has no address yet. One that has can do without the driver.
pub(super) async fn resolve<D: Driver>(
    call: &Call<'_, D>,
    store: &Store,
    need: Need,
) -> Outcome<Whereabouts, D> {
    let mut queue = Queue::until(call.deadline);
    loop {
        if let Some(whereabouts) = store.whereabouts() {
            return Ok(whereabouts);
        }
        match queue
            .take_turn(call.routes, Errand::Resolve(store.id()), ask_address(call, store, need))
            .await
        {
            Ok(Some(whereabouts)) => return Ok(whereabouts),
            Ok(None) => {}
            Err(error) => return store.keep_address().ok_or(error),
        }
    }
}

async fn ask_address<D: Driver>(
    call: &Call<'_, D>,
    store: &Store,
    need: Need,
) -> Outcome<Whereabouts, D> {
    if let Some(whereabouts) = store.whereabouts() {
        return Ok(whereabouts);
    }
    let need = if store.has_address() { Need::Optional } else { need };
    let answer = call.client.ask(need, |driver| driver.store_address(store.id())).await;
    answer.map(|it| store.resolve(it)).or_else(|error| store.keep_address().ok_or(error))
}

/// For a store whose check this caller has claimed.
pub(super) async fn check<D: Driver>(call: &Call<'_, D>, store: &Store, address: &Address) {
    let epoch = store.epoch();
    let check = call.client.driver().check_liveness(store.id(), &address.text);
    let liveness = call.client.within(CHECK_LIMIT, check).await.unwrap_or(Liveness::Unknown);
    if store.has_moved_from(address) {
        return;
    }
    if liveness == Liveness::Dead && !store.is_dead() {
        call.routes.end_epoch(store, epoch);
    }
    store.judge(liveness, address, call.routes.now());
}
