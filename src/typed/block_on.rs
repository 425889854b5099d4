//! Runs code that is written once, as futures, on a plain thread.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll, Wake, Waker};
use std::thread::{self, Thread};

struct Alarm {
    thread: Thread,
    /// User code in the future may park too, and so use up the thread's token.
    has_rung: AtomicBool,
}

impl Wake for Alarm {
    fn wake(self: Arc<Self>) {
        // Release pairs with `block_on`, whose next poll sees what the waker saw.
        self.has_rung.store(true, Ordering::Release);
        self.thread.unpark();
    }
}

/// Allocates nothing for a future that is ready at once.
pub fn block_on<T>(future: impl Future<Output = T>) -> T {
    let mut future = pin!(future);
    if let Poll::Ready(output) = future.as_mut().poll(&mut Context::from_waker(Waker::noop())) {
        return output;
    }
    let alarm = Arc::new(Alarm { thread: thread::current(), has_rung: AtomicBool::new(false) });
    let waker = Waker::from(Arc::clone(&alarm));
    loop {
        if let Poll::Ready(output) = future.as_mut().poll(&mut Context::from_waker(&waker)) {
            return output;
        }
        // Acquire pairs with `wake`.
        while !alarm.has_rung.swap(false, Ordering::Acquire) {
            thread::park();
        }
    }
}
