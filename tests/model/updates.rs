//! The atomic updates. Other operations run inside their closures, as another thread's would.

use std::slice::Iter;

use blockwash::{Cause, Error};

use super::Model;
use super::operation::Operation;

impl Model {
    pub(super) fn compute(
        &mut self,
        at: usize,
        operation: Operation,
        rest: &mut Iter<'_, Operation>,
    ) {
        let (cache, key) = (self.shadows[at].cache.clone(), operation.key);
        let (mut seen, mut new) = (None, None);
        let outcome = cache.compute(operation, |old| {
            if seen.replace(old.map(<[u8]>::to_vec)).is_none() {
                self.check_hit(at, key, old);
                self.meanwhile(operation, rest);
            } else {
                // The last attempt may have washed the old value.
                self.check_invariants(operation);
            }
            new = (operation.amount >= 48).then(|| self.new_version(at, operation));
            new
        });
        let old = seen.expect("the update was not called");
        match outcome {
            Ok(value) => {
                match &old {
                    Some(old) => self.check_found(at, key, Some(old)),
                    // If the key has got a value meanwhile, making room must have washed that.
                    None => self.shadows[at].remove(key, Cause::Washed),
                }
                assert!(value.as_deref() == new.map(|new| new.bytes()).as_deref());
                match new {
                    Some(new) => self.store(at, key, new),
                    None => self.shadows[at].remove(key, Cause::Removed),
                }
            }
            Err(error) if old.is_some() => self.refuse_update(at, operation, &error),
            Err(error) => self.check_refused_write(at, operation, &error),
        }
    }

    pub(super) fn replace_if(&mut self, at: usize, operation: Operation) {
        let (new, key) = (self.new_version(at, operation), operation.key);
        let (cache, accepts, mut seen) = (&self.shadows[at].cache, operation.amount >= 64, None);
        let outcome = cache.replace_if(operation, new, |old| {
            seen = Some(old.to_vec());
            accepts
        });
        self.check_found(at, key, seen.as_deref());
        match outcome {
            Ok(true) => {
                assert!(accepts && seen.is_some(), "key {key} was replaced unasked");
                self.store(at, key, new);
            }
            // Making room for the new value may have washed the old one.
            Ok(false) => assert!(!accepts || !cache.contains(key), "key {key} was not replaced"),
            Err(error) => self.refuse_update(at, operation, &error),
        }
    }

    /// An update keeps the old entry pinned, and takes it away if it is refused.
    fn refuse_update(&mut self, at: usize, operation: Operation, error: &Error) {
        self.guards += 1;
        self.check_refused_write(at, operation, error);
        self.guards -= 1;
        self.shadows[at].remove(operation.key, Cause::Removed);
    }

    pub(super) fn remove_if(
        &mut self,
        at: usize,
        operation: Operation,
        rest: &mut Iter<'_, Operation>,
    ) {
        let (cache, key) = (self.shadows[at].cache.clone(), operation.key);
        let (accepts, mut seen) = (operation.amount >= 64, None);
        let was_removed = cache.remove_if(operation, |old| {
            self.check_found(at, key, Some(old));
            if seen.replace(old.to_vec()).is_none() {
                self.meanwhile(operation, rest);
            }
            accepts
        });
        if was_removed {
            assert!(accepts && seen.is_some(), "key {key} was removed unasked");
            self.check_found(at, key, seen.as_deref());
            self.shadows[at].remove(key, Cause::Removed);
        } else if accepts || seen.is_none() {
            self.check_found(at, key, None);
        }
    }
}
