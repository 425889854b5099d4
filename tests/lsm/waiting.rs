//! Callers that wait for another's load.

use std::cell::Cell;
use std::convert::Infallible;
use std::future::poll_fn;
use std::pin::Pin;
use std::task::{Context, Poll, Waker};
use std::thread;
use std::time::Duration;

use blockwash::lsm::{BlockId, BlockIndexBuilder, MacroBlockId, Placement, Row, Suite};
use blockwash::{Hint, LoadError};
use futures::FutureExt;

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

/// A service whose every call takes one tick.
struct Service {
    tick: Cell<usize>,
    calls: Cell<usize>,
    /// Whether a call fails, by the tick in which it began.
    fails: fn(usize) -> bool,
}

type Caller<'a> = Pin<Box<dyn Future<Output = bool> + 'a>>;
/// One of many async calls for the same thing, which tells whether it succeeded.
type AsyncCall = for<'a> fn(&'a Suite, &'a Service) -> Caller<'a>;

impl Service {
    fn failing(fails: fn(usize) -> bool) -> Self {
        Self { tick: Cell::new(0), calls: Cell::new(0), fails }
    }

    async fn answer<T>(&self, value: T) -> Result<T, &'static str> {
        let began = self.tick.get();
        self.calls.set(self.calls.get() + 1);
        poll_fn(|_| if self.tick.get() > began { Poll::Ready(()) } else { Poll::Pending }).await;
        if (self.fails)(began) { Err("timed out") } else { Ok(value) }
    }

    /// Runs fifty callers to their ends, and returns how many succeeded.
    fn serve<'a>(&self, caller: impl FnMut(u64) -> Caller<'a>) -> usize {
        let (mut callers, mut served): (Vec<_>, _) = ((0..50).map(caller).collect(), 0);
        let mut context = Context::from_waker(Waker::noop());
        loop {
            // The second pass lets those go on who were woken by a caller behind them.
            for _ in 0..2 {
                callers.retain_mut(|caller| {
                    caller
                        .as_mut()
                        .poll(&mut context)
                        .map(|ok| served += usize::from(ok))
                        .is_pending()
                });
            }
            if callers.is_empty() {
                return served;
            }
            self.tick.set(self.tick.get() + 1);
        }
    }
}

const ASYNC_CALLS: [AsyncCall; 7] = [
    |caches, service| {
        let fill = async |_: &mut [u8]| service.answer(()).await;
        let block = caches.blocks().get_or_fill_async(BlockId::new(1, 0, 4), Hint::Normal, 4, fill);
        Box::pin(block.map(|it| it.is_ok()))
    },
    |caches, service| {
        let load = service.answer(BlockIndexBuilder::new());
        Box::pin(
            caches.indexes().get_or_load_async(MacroBlockId::new(1, 0), load).map(|it| it.is_ok()),
        )
    },
    |caches, service| {
        let load = service.answer(Row::Live("row"));
        Box::pin(caches.rows().get_or_load_async(1, b"key", load).map(|it| it.is_ok()))
    },
    |caches, service| {
        Box::pin(
            caches.schemas().get_or_load_async(1, 5, service.answer(vec![])).map(|it| it.is_ok()),
        )
    },
    |caches, service| {
        let load = service.answer((5..=9, vec![]));
        Box::pin(caches.schemas().get_or_load_at_async(1, 7, load).map(|it| it.is_ok()))
    },
    |caches, service| {
        let look_up = service.answer(Placement::new(1, [1]));
        Box::pin(caches.locations().get_or_load_async(1, look_up).map(|it| it.is_ok()))
    },
    |caches, service| {
        let log = caches.logs().stream(1).unwrap();
        let load = async |_, room: &mut [u8]| service.answer(room.len()).await;
        Box::pin(async move { log.read_async(0, &mut [0; 9], load).await.is_ok() })
    },
];

#[test]
fn fifty_callers_of_a_failing_service_sit_through_three_failures_besides_their_own() {
    for (number, call) in ASYNC_CALLS.into_iter().enumerate() {
        let (caches, service) = (Suite::new(&tenant(), "lsm").unwrap(), Service::failing(|_| true));
        let served = service.serve(|_| call(&caches, &service));
        assert_eq!((served, service.tick.get()), (0, 4), "call {number}");
    }
}

#[test]
fn one_failure_causes_one_more_load_and_only_it_counts_as_failed() {
    for (number, call) in ASYNC_CALLS.into_iter().enumerate() {
        let (tenant, service) = (tenant(), Service::failing(|tick| tick == 0));
        let caches = Suite::new(&tenant, "lsm").unwrap();
        let served = service.serve(|_| call(&caches, &service));
        assert_eq!((served, service.calls.get()), (49, 2), "call {number}");
        let stats = tenant.stats();
        assert_eq!((stats.loads(), stats.failed_loads()), (2, 1), "call {number}");
    }
}

#[test]
fn callers_that_each_want_another_version_do_not_queue_behind_a_flaky_catalog() {
    let (caches, service) =
        (Suite::new(&tenant(), "lsm").unwrap(), Service::failing(|tick| tick % 2 == 0));
    service.serve(|version| {
        let load = service.answer((version..=version, vec![]));
        Box::pin(caches.schemas().get_or_load_at_async(1, version, load).map(|it| it.is_ok()))
    });
    assert_eq!(service.tick.get(), 7, "three failures, three loads for others, and their own");
}
