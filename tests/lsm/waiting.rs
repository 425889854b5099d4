//! Callers that wait for another's load.

use std::cell::Cell;
use std::convert::Infallible;
use std::thread;
use std::time::Duration;

use blockwash::lsm::{BlockId, BlockIndexBuilder, MacroBlockId, Placement, Row, Suite};
use blockwash::{Hint, LoadError};

use super::fixture::{ok, tenant};

type Outcome = Result<(), LoadError<Infallible>>;
/// One blocking call with a limit, whose loader runs the closure.
type Call = fn(&Suite, Duration, &dyn Fn()) -> Outcome;

fn after<T>(work: &dyn Fn(), value: T) -> Result<T, Infallible> {
    work();
    ok(value)
}

const CALLS: [Call; 8] = [
    |caches, limit, work| {
        let blocks = caches.blocks().wait_at_most(limit);
        blocks.get_or_fill(BlockId::new(1, 0, 4), Hint::Normal, 4, |_| after(work, ())).map(drop)
    },
    |caches, limit, work| {
        let load = || after(work, BlockIndexBuilder::new());
        caches.indexes().wait_at_most(limit).get_or_load(MacroBlockId::new(1, 0), load).map(drop)
    },
    |caches, limit, work| {
        let load = || after(work, Row::Live("row"));
        caches.rows().wait_at_most(limit).get_or_load(1, b"key", load).map(drop)
    },
    |caches, limit, work| {
        caches.schemas().wait_at_most(limit).get_or_load(1, 5, || after(work, vec![])).map(drop)
    },
    |caches, limit, work| {
        let load = || after(work, (5..=9, vec![]));
        caches.schemas().wait_at_most(limit).get_or_load_at(1, 7, load).map(drop)
    },
    |caches, limit, work| {
        let look_up = || after(work, Placement::new(1, [1]));
        caches.locations().wait_at_most(limit).get_or_load(1, look_up).map(drop)
    },
    |caches, limit, work| {
        let locations = caches.locations();
        if locations.get(1).is_none() {
            locations.update(1, Placement::new(1, [1]));
        }
        let look_up = || after(work, Placement::new(2, [2]));
        locations.wait_at_most(limit).refresh_if_older_than(1, Duration::ZERO, look_up).map(drop)
    },
    |caches, limit, work| {
        let log = caches.logs().stream(1).unwrap();
        log.wait_at_most(limit).read(0, &mut [0; 9], |_, room| after(work, room.len())).map(drop)
    },
];

#[test]
fn every_shared_load_can_be_given_up_on_and_goes_on_undisturbed() {
    for (number, call) in CALLS.into_iter().enumerate() {
        let (caches, waiter) = (Suite::new(&tenant(), "lsm").unwrap(), Cell::new(None));
        let impatient = || call(&caches, Duration::from_millis(2), &|| panic!("loaded twice"));
        let stall = || waiter.set(thread::scope(|scope| scope.spawn(impatient).join().ok()));
        assert_eq!(call(&caches, Duration::ZERO, &stall), Ok(()), "call {number}");
        assert_eq!(waiter.take(), Some(Err(LoadError::TimedOut)), "call {number}");
        assert_eq!(impatient(), Ok(()), "call {number}");
    }
}
