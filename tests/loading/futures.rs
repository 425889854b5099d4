//! Async loads. Most are polled by hand, which shows that they need no runtime and no task.

use std::convert::Infallible;
use std::future::pending;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::task::{Context, Poll, Wake, Waker};
use std::thread;

use blockwash::{Claim, LoadError};
use futures::channel::oneshot;
use futures::executor::block_on;

use crate::workload::*;
use crate::{lead, loaded, never};

type Outcome<E> = Result<Vec<u8>, LoadError<E>>;

#[derive(Default)]
struct Wakes(AtomicUsize);

impl Wake for Wakes {
    fn wake(self: Arc<Self>) {
        self.0.fetch_add(1, Relaxed);
    }
}

/// A load of key 1.
struct Task<'a, E> {
    future: Pin<Box<dyn Future<Output = Outcome<E>> + Send + 'a>>,
    wakes: Arc<Wakes>,
}

impl<'a, E: Send> Task<'a, E> {
    /// Polls it once, which must not finish it.
    #[track_caller]
    fn start(
        cache: &'a Rows,
        loader: impl Future<Output = Result<Vec<u8>, E>> + Send + 'a,
    ) -> Self {
        let future = async { cache.get_or_load_async(&1, loader).await.map(|got| got.to_vec()) };
        let mut task = Self { future: Box::pin(future), wakes: Arc::default() };
        assert!(task.poll().is_pending());
        task
    }

    fn poll(&mut self) -> Poll<Outcome<E>> {
        self.future.as_mut().poll(&mut Context::from_waker(&Waker::from(Arc::clone(&self.wakes))))
    }

    #[track_caller]
    fn finish(mut self) -> Outcome<E> {
        assert!(self.wakes.0.load(Relaxed) > 0, "the task was never woken");
        let Poll::Ready(outcome) = self.poll() else { panic!("the task is still waiting") };
        outcome
    }
}

#[test]
fn waiting_tasks_get_the_leaders_value_and_never_poll_their_own_loaders() {
    let (cache, (disk, read)) = (lone_rows(4 * MIB), oneshot::channel());
    let leader = Task::start(&cache, read);
    let waiters = [(); 5].map(|()| Task::start(&cache, async { never() }));
    disk.send(b"rows".to_vec()).unwrap();
    assert_eq!(leader.finish().unwrap(), b"rows");
    waiters.into_iter().for_each(|waiter| assert_eq!(waiter.finish().unwrap(), b"rows"));
    assert!(cache.contains(&1));
}

#[test]
fn a_thread_waits_for_a_task() {
    let (cache, (disk, read)) = (lone_rows(4 * MIB), oneshot::channel());
    let leader = Task::start(&cache, read);
    thread::scope(|scope| {
        scope.spawn(|| assert_eq!(*cache.get_or_load(&1, never).unwrap(), *b"rows"));
        wait_until(|| cache.stats().misses() == 2);
        disk.send(b"rows".to_vec()).unwrap();
        leader.finish().unwrap();
    });
}

#[test]
fn a_task_waits_for_a_blocking_loader() {
    let (cache, mut waiter) = (lone_rows(4 * MIB), None);
    let load = || {
        let start = || Task::start(&cache, async { never() });
        waiter = Some(thread::scope(|scope| scope.spawn(start).join().unwrap()));
        loaded(b"rows")
    };
    cache.get_or_load(&1, load).unwrap();
    assert_eq!(waiter.unwrap().finish().unwrap(), b"rows");
}

#[test]
fn a_waiter_takes_over_from_a_cancelled_leader() {
    let cache = lone_rows(4 * MIB);
    let leader = Task::<Infallible>::start(&cache, pending());
    let waiter = Task::start(&cache, async { loaded(b"second") });
    drop(leader);
    assert!(!cache.contains(&1));
    assert_eq!(waiter.finish().unwrap(), b"second");
    assert!(cache.contains(&1));
}

#[test]
fn the_duty_is_not_lost_with_a_waiter_that_is_cancelled_as_it_takes_over() {
    let cache = lone_rows(4 * MIB);
    let leader = Task::<Infallible>::start(&cache, pending());
    let heir = Task::start(&cache, async { never() });
    let last = Task::start(&cache, async { loaded(b"third") });
    drop((leader, heir));
    assert_eq!(last.finish().unwrap(), b"third");
}

#[test]
fn a_waiter_takes_over_from_a_failed_leader_and_never_sees_its_error() {
    let (cache, (disk, read)) = (lone_rows(4 * MIB), oneshot::channel());
    let leader = Task::start(&cache, read);
    let waiter = Task::start(&cache, async { loaded(b"second") });
    drop(disk);
    assert_eq!(leader.finish(), Err(LoadError::Loader(oneshot::Canceled)));
    assert_eq!(waiter.finish().unwrap(), b"second");
}

#[test]
fn a_waiter_takes_over_from_a_panicked_leader_even_before_its_future_is_dropped() {
    let (cache, (disk, read)) = (lone_rows(4 * MIB), oneshot::channel::<()>());
    let mut leader =
        Task::start(&cache, async { read.await.map_or_else(|_| never(), |()| never()) });
    let waiter = Task::start(&cache, async { loaded(b"second") });
    drop(disk);
    assert!(catch_unwind(AssertUnwindSafe(|| leader.poll())).is_err());
    assert_eq!(waiter.finish().unwrap(), b"second");
}

#[test]
fn a_task_that_gives_up_is_not_kept_alive_by_the_stuck_load() {
    let cache = lone_rows(4 * MIB);
    let stuck = lead(cache.entry(&1));
    let waiter = Task::start(&cache, async { never() });
    let waker = Arc::downgrade(&waiter.wakes);
    drop(waiter);
    assert_eq!(waker.strong_count(), 0);
    stuck.finish(b"late").unwrap();
    assert!(cache.contains(&1));
}

#[test]
fn a_waiter_that_moves_to_another_task_is_woken_there() {
    let cache = lone_rows(4 * MIB);
    let load = lead(cache.entry(&1));
    let mut waiter = Task::start(&cache, async { never() });
    waiter.wakes = Arc::default();
    assert!(waiter.poll().is_pending());
    load.finish(b"rows").unwrap();
    assert_eq!(waiter.finish().unwrap(), b"rows");
}

#[test]
fn a_waker_may_use_the_key_that_woke_it() {
    struct Remover(Rows);
    impl Wake for Remover {
        fn wake(self: Arc<Self>) {
            assert!(self.0.remove(&1));
        }
    }
    let cache = lone_rows(4 * MIB);
    let waker = Waker::from(Arc::new(Remover(cache.clone())));
    for overtake in [false, true] {
        let load = lead(cache.entry(&1));
        let mut waiter = Task::start(&cache, async { never() });
        assert!(waiter.future.as_mut().poll(&mut Context::from_waker(&waker)).is_pending());
        if overtake {
            cache.insert(&1, b"newer").unwrap();
        }
        load.finish(b"rows").unwrap();
        assert!(!cache.contains(&1));
    }
}

#[test]
fn an_async_loader_may_ask_for_other_keys_but_not_for_its_own() {
    let cache = lone_rows(4 * MIB);
    let got = block_on(cache.get_or_load_async(&1, async {
        let own = cache.get_or_load_async(&1, async { never() }).await;
        assert_eq!(own.unwrap_err(), LoadError::Recursive);
        assert_eq!(cache.get_or_load(&1, never).unwrap_err(), LoadError::Recursive);
        loaded(&cache.get_or_load_async(&2, async { loaded(b"rows") }).await.unwrap())
    }));
    assert_eq!(*got.unwrap(), *b"rows");
    assert_eq!(kept(&cache, 1..3), 2);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn tasks_on_a_work_stealing_runtime_load_each_key_once_and_hold_values_across_awaits() {
    let (cache, loads) = (lone_rows(4 * MIB), Arc::new(AtomicUsize::new(0)));
    let reader = |_| {
        let (cache, loads) = (cache.clone(), Arc::clone(&loads));
        tokio::spawn(async move {
            for key in 0..200 {
                let load = async {
                    loads.fetch_add(1, Relaxed);
                    tokio::task::yield_now().await;
                    loaded(&value(key, 100))
                };
                let got = cache.get_or_load_async(&key, load).await.unwrap().to_handle();
                tokio::task::yield_now().await;
                assert_eq!(*got, *value(key, 100));
            }
        })
    };
    futures::future::try_join_all((0..16).map(reader)).await.unwrap();
    assert_eq!(loads.load(Relaxed), 200);
}

#[test]
fn a_waker_that_panics_does_not_strand_the_other_waiters() {
    struct Sleeper(Option<AtomicUsize>);
    impl Wake for Sleeper {
        fn wake(self: Arc<Self>) {
            let wakes = self.0.as_ref().unwrap_or_else(|| std::panic::resume_unwind(Box::new(())));
            wakes.fetch_add(1, Relaxed);
        }
    }
    let cache = lone_rows(4 * MIB);
    let Claim::Load(load) = cache.entry(&1).claim() else { panic!("the key is vacant") };
    let sleepers = [None, Some(AtomicUsize::new(0))].map(|wakes| Arc::new(Sleeper(wakes)));
    let _waits = sleepers.each_ref().map(|sleeper| {
        let Claim::Wait(mut wait) = cache.entry(&1).claim() else { panic!("a load is under way") };
        let waker = Waker::from(Arc::clone(sleeper));
        assert!(Pin::new(&mut wait).poll(&mut Context::from_waker(&waker)).is_pending());
        wait
    });
    assert!(catch_unwind(AssertUnwindSafe(|| drop(load.finish(b"row")))).is_err());
    assert_eq!(sleepers[1].0.as_ref().unwrap().load(Relaxed), 1);
}

#[test]
fn an_async_fill_writes_in_place_and_runs_once() {
    let cache = lone_rows(4 * MIB);
    let fill = |byte| {
        cache.entry(&1).get_or_fill_async(3, async move |room: &mut [u8]| {
            room.fill(byte);
            Ok::<_, Infallible>(())
        })
    };
    assert_eq!(*block_on(fill(7)).unwrap(), [7; 3]);
    assert_eq!(*block_on(fill(8)).unwrap(), [7; 3]);
}
