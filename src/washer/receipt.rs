//! Room that is kept for a request while its own thread is elsewhere.

use std::sync::Arc;
use std::task::Wake;
use std::time::Instant;

use crate::budget::{Access, PartitionId, Request, Totals};
use crate::sync::{Mutex, lock};

/// Notifiers put in what they free for the request, and a task what it has gathered before it waits.
/// Waking it after its deadline closes it, so a task that is not polled keeps no room from others.
pub struct Receipt {
    totals: Arc<Totals>,
    /// `None` once it has been closed.
    kept: Mutex<Option<Kept>>,
}

struct Kept {
    credit: Request,
    deadline: Option<Instant>,
}

impl Receipt {
    pub fn new(totals: &Arc<Totals>) -> Arc<Self> {
        let credit = Request::for_bytes(PartitionId::COMMON, Access::Write, usize::MAX);
        let kept = Mutex::new(Some(Kept { credit, deadline: None }));
        Arc::new(Self { totals: Arc::clone(totals), kept })
    }

    /// Takes over the credit of `request`, unless it is closed.
    pub fn put(&self, request: &mut Request, deadline: Option<Instant>) {
        if let Some(kept) = &mut *lock(&self.kept) {
            self.totals.pay(&mut kept.credit, self.totals.withdraw(request));
            kept.deadline = deadline.or(kept.deadline);
        }
    }

    /// Passes it all to `request`, and ends the deadline. Returns how much, unless it is closed.
    pub fn take(&self, request: &mut Request) -> Option<usize> {
        let mut guard = lock(&self.kept);
        let kept = guard.as_mut()?;
        let bytes = self.totals.withdraw(&mut kept.credit);
        self.totals.pay(request, bytes);
        kept.deadline = None;
        Some(bytes)
    }

    pub fn close(&self) {
        self.close_if(|_| true);
    }

    fn close_if(&self, is_due: impl FnOnce(&mut Kept) -> bool) {
        if let Some(mut kept) = lock(&self.kept).take_if(is_due) {
            self.totals.release(&mut kept.credit);
        }
    }
}

impl Wake for Receipt {
    fn wake(self: Arc<Self>) {
        self.close_if(|kept| kept.deadline.is_some_and(|it| it <= Instant::now()));
    }
}
