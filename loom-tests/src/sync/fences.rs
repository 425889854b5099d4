//! The asymmetric fences, as weak as they are with `membarrier`.
//!
//! A light fence is ordered with every heavy fence and with nothing else. Modelled as
//! `fence(SeqCst)`, it would stand in for nearly every acquire and release in the index, and no
//! model could tell if one were missing. What holds here also holds where both are real fences.

use std::sync::atomic::AtomicUsize;

use loom::sync::atomic::{AtomicBool, Ordering};

/// Where each thread meets the heavy fences.
struct Meetings {
    points: [AtomicBool; THREADS],
    /// Not a loom atomic, since it is no part of the model.
    taken: AtomicUsize,
}

const THREADS: usize = 3;

loom::lazy_static! {
    static ref MEETINGS: Meetings = Meetings { points: Default::default(), taken: 0.into() };
}

loom::thread_local! {
    static MINE: usize = MEETINGS.taken.fetch_add(1, Ordering::Relaxed);
}

pub fn prepare_fences() -> LightFence {
    let _: &Meetings = &MEETINGS;
    LightFence
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct LightFence;

impl LightFence {
    pub const USUAL: Self = Self;

    pub fn pass(self) {
        let point = MEETINGS.points.get(MINE.with(|&mine| mine)).expect("too many threads");
        point.swap(true, Ordering::AcqRel);
    }
}

pub fn heavy_fence() -> std::io::Result<()> {
    for point in &MEETINGS.points {
        point.swap(true, Ordering::AcqRel);
    }
    Ok(())
}
