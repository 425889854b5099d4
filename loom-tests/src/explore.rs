//! Running a model: its bound, and its threads.

use ahash::random_state::{RandomSource, set_random_source};

use crate::sync;

/// In words. Loom's default is too small for a pool, or to print a backtrace on.
const STACK_SIZE: usize = 1 << 15;

/// Gives every hasher in the process the same keys, since loom replays each execution's start.
struct SameKeys;

impl RandomSource for SameKeys {
    fn gen_hasher_seed(&self) -> usize {
        0
    }
}

/// Runs `body` under every schedule with at most `preemptions` preemptions, and with every value
/// that each load may see. `LOOM_MAX_PREEMPTIONS` overrides the bound.
pub fn model(preemptions: usize, body: impl Fn() + Send + Sync + 'static) {
    // Only the first call in a process has any effect.
    let _ = set_random_source(SameKeys);
    let mut builder = loom::model::Builder::new();
    builder.preemption_bound.get_or_insert(preemptions);
    builder.max_branches = builder.max_branches.max(10_000);
    builder.check(move || {
        sync::prepare_fences();
        // On a thread of its own, for the larger stack.
        race(|| (), &body);
    });
}

/// Runs `here` on this thread and `there` on a new one, whose thread-local destructors have run by
/// the time this returns. Nest it for a third thread.
pub fn race<A, B: Send>(here: impl FnOnce() -> A, there: impl FnOnce() -> B + Send) -> (A, B) {
    let mut theirs = None;
    let work: Box<dyn FnOnce() + Send + '_> = Box::new(|| {
        theirs = Some(there());
        sync::end_thread();
    });
    // SAFETY: the thread is joined below. If `here` panics, loom never resumes it.
    let work: Box<dyn FnOnce() + Send> = unsafe { std::mem::transmute(work) };
    let thread = loom::thread::Builder::new().stack_size(STACK_SIZE).spawn(work).unwrap();
    let ours = here();
    thread.join().unwrap();
    (ours, theirs.unwrap())
}
