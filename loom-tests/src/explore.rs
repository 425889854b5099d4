//! Running a model: its bound, and its threads.

use crate::sync;

/// In words. Loom's default is too small to print a backtrace on.
const STACK_SIZE: usize = 1 << 15;

/// Runs `body` under every schedule with at most `preemptions` preemptions, and with every value
/// that each load may see. `LOOM_MAX_PREEMPTIONS` overrides the bound.
pub fn model(preemptions: usize, body: impl Fn() + Send + Sync + 'static) {
    let mut builder = loom::model::Builder::new();
    builder.preemption_bound.get_or_insert(preemptions);
    builder.max_branches = builder.max_branches.max(10_000);
    builder.check(move || {
        sync::prepare_fences();
        body();
        sync::end_thread();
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
