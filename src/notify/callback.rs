//! How deep listeners and destructors are nested on a thread, which keeps a chain of them off its stack.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::panic::{AssertUnwindSafe, catch_unwind};

use crate::sync::global;

/// Calls that would nest deeper wait until the outermost has returned.
const DEEPEST: u32 = 4;

type Postponed = Box<dyn FnOnce()>;

global!(thread DEPTH: Cell<u32> = Cell::new(0));

thread_local! {
    static POSTPONED: RefCell<VecDeque<Postponed>> = const { RefCell::new(VecDeque::new()) };
    /// Spares most threads the destructor of that.
    static HAS_POSTPONED: Cell<bool> = const { Cell::new(false) };
}

pub fn is_in_callback() -> bool {
    DEPTH.with(Cell::get) > 0
}

/// Counts as one more running listener or destructor until it is dropped.
pub struct Callback(());

impl Callback {
    pub fn enter() -> Self {
        DEPTH.with(|depth| depth.set(depth.get() + 1));
        Self(())
    }

    /// Runs user code, and swallows a panic in it.
    pub fn run(code: impl FnOnce()) {
        let _callback = Self::enter();
        let _ = catch_unwind(AssertUnwindSafe(code)).map_err(std::mem::forget);
    }

    /// If calls are nested too deep for one more, has the outermost run what `make` returns.
    pub fn postpone(make: impl FnOnce() -> Postponed) -> bool {
        let push = |calls: &RefCell<VecDeque<_>>| {
            calls.borrow_mut().push_back(make());
            HAS_POSTPONED.set(true);
        };
        DEPTH.with(Cell::get) >= DEEPEST && POSTPONED.try_with(push).is_ok()
    }
}

impl Drop for Callback {
    fn drop(&mut self) {
        if DEPTH.with(Cell::get) == 1 && HAS_POSTPONED.get() {
            let next = || POSTPONED.try_with(|it| it.borrow_mut().pop_front()).ok().flatten();
            std::iter::from_fn(next).for_each(Self::run);
            HAS_POSTPONED.set(false);
        }
        DEPTH.with(|depth| depth.set(depth.get() - 1));
    }
}
