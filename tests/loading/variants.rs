//! Loaders that cannot fail or may find nothing, and errors that are not `std::error::Error`.

use std::error::Error;
use std::io;
use std::pin::pin;
use std::time::Duration;

use blockwash::LoadError;
use futures::channel::oneshot;
use futures::executor::block_on;
use futures::poll;

use crate::lead;
use crate::workload::*;

#[test]
fn nothing_found_is_shared_with_those_who_can_take_it_and_is_not_cached() {
    let rows = lone_rows(8 * MIB);
    block_on(async {
        let (give, given) = oneshot::channel::<Option<Vec<u8>>>();
        let mut leader = pin!(rows.entry(&1).get_or_load_optional_async(given));
        let mut optional =
            pin!(rows.entry(&1).get_or_load_optional_async(async { Err::<Option<&[u8]>, _>(()) }));
        let mut certain = pin!(rows.entry(&1).get_or_insert_with_async(async { *b"made" }));
        assert!(poll!(&mut leader).is_pending());
        assert!(poll!(&mut optional).is_pending() && poll!(&mut certain).is_pending());
        give.send(None).unwrap();
        assert_eq!((leader.await, optional.await), (Ok(None), Ok(None)));
        assert!(!rows.contains(&1));
        assert_eq!(certain.await, b"made");
    });
    assert_eq!(
        rows.get_or_load_optional(&2, || Ok::<_, ()>(Some(*b"two"))).unwrap().unwrap(),
        b"two"
    );
    assert_eq!(
        (rows.stats().loads(), rows.stats().failed_loads(), rows.stats().entries()),
        (3, 0, 2)
    );
}

#[test]
fn a_loader_that_cannot_fail_runs_by_itself_where_it_cannot_wait() {
    let rows = lone_rows(8 * MIB);
    let outer = rows.get_or_insert_with(&1, || [rows.get_or_insert_with(&1, || [1])[0] + 1]);
    assert!(outer == [2] && rows.get(&1).unwrap() == [2]);
    let _stuck = lead(rows.entry(&2));
    assert_eq!(rows.entry(&2).wait_at_most(Duration::ZERO).get_or_insert_with(|| [3]), [3]);
}

#[test]
fn flatten_gives_the_loaders_own_error_or_converts_the_caches() {
    let rows = lone_rows(8 * MIB);
    let fail = || Err::<Vec<u8>, Box<dyn Error>>(Box::new(std::fmt::Error));
    assert!(
        rows.get_or_load(&1, fail).map_err(LoadError::flatten).unwrap_err().is::<std::fmt::Error>()
    );
    let _stuck = lead(rows.entry(&2));
    let impatient = || rows.entry(&2).wait_at_most(Duration::ZERO);
    let error = impatient().get_or_load(|| anyhow::Ok([0])).unwrap_err().flatten();
    assert_eq!(error.to_string(), LoadError::<()>::TimedOut.to_string());
    let error = impatient().get_or_load(|| io::Result::Ok([0])).unwrap_err().flatten();
    assert_eq!(error.kind(), io::ErrorKind::TimedOut);
}
