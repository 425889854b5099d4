//! What the pool has mapped and what is alive on the heap, and whether that stays flat and within the
//! budget. Freed heap that the allocator keeps is not the pool's, and is only reported.

use std::alloc::{GlobalAlloc, Layout, System};
use std::fs::read_to_string;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use anyhow::{Context, Result, ensure};

use crate::host::MIB;

/// How much the peak may rise, and may exceed the budget, in percent of the budget.
const TOLERANCE: usize = 3;

static LIVE_HEAP: AtomicUsize = AtomicUsize::new(0);

struct Counting;

#[global_allocator]
static ALLOCATOR: Counting = Counting;

// SAFETY: both calls go to `System` unchanged, and counting neither allocates nor panics.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        LIVE_HEAP.fetch_add(layout.size(), Relaxed);
        // SAFETY: the caller's promises are those that `System` asks for.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, memory: *mut u8, layout: Layout) {
        LIVE_HEAP.fetch_sub(layout.size(), Relaxed);
        // SAFETY: `memory` came from `System`, with this layout.
        unsafe { System.dealloc(memory, layout) }
    }
}

/// Makes as much of this thread's stack resident as a request takes.
#[inline(never)]
pub fn touch_stack() {
    std::hint::black_box(&mut [1u8; 200 << 10]);
}

fn kibibytes(text: &str) -> Result<usize> {
    Ok(text.trim_end_matches("kB").trim().parse::<usize>()? << 10)
}

/// All that is resident but the program's own code, which is paged in as it runs.
pub fn process_bytes() -> Result<usize> {
    let status = read_to_string("/proc/self/status").context("the soak needs Linux")?;
    kibibytes(status.lines().find_map(|line| line.strip_prefix("RssAnon:")).context("no RssAnon")?)
}

/// The resident part of the pool's mappings, and the live heap. Thread stacks may be among those, since
/// the pool's are known by their advice on huge pages.
pub fn bytes() -> Result<usize> {
    let (mut others, mut last) = (0, 0);
    for line in read_to_string("/proc/self/smaps").context("the soak needs Linux")?.lines() {
        if let Some(size) = line.strip_prefix("Anonymous:") {
            last = kibibytes(size)?;
        } else if let Some(flags) = line.strip_prefix("VmFlags:") {
            others +=
                if flags.split(' ').any(|flag| flag == "hg" || flag == "nh") { 0 } else { last };
        }
    }
    // Blocks move between mappings during that walk, so theirs are read at one moment.
    Ok(process_bytes()?.saturating_sub(others) + LIVE_HEAP.load(Relaxed))
}

/// The most that was resident in each period.
pub struct Peaks {
    periods: Vec<usize>,
    /// What the soak's own tables and stacks took before any request.
    own: usize,
}

impl Peaks {
    pub fn above(own: usize) -> Self {
        Self { periods: Vec::new(), own }
    }

    pub fn push(&mut self, bytes: usize) {
        self.periods.push(bytes.saturating_sub(self.own));
    }

    /// Compares the last quarter of the run with the second. Each has had the full `budget`
    /// several times, and the first is left out as the warm-up.
    pub fn check(&self, budget: usize) -> Result<()> {
        let peak = |quarter| {
            self.periods.chunks(self.periods.len() / 4).nth(quarter)?.iter().max().copied()
        };
        let (early, late) = peak(1).zip(peak(3)).context("too few periods")?;
        let [from, to, of] = [early, late, budget].map(|bytes| bytes as f64 / MIB as f64);
        println!("resident: {from:.1} MiB early, {to:.1} MiB late, with a budget of {of} MiB");
        let most = self.periods.iter().max().copied().unwrap_or(0);
        println!(
            "at most {:.3} x the budget, beside {} MiB of tables and stacks",
            most as f64 / budget as f64,
            self.own / MIB
        );
        ensure!(most <= budget + budget * TOLERANCE / 100, "memory has exceeded the budget");
        ensure!(early.min(late) >= budget * 9 / 10, "the pool did not fill: run for longer");
        ensure!(late <= early + budget * TOLERANCE / 100, "resident memory has grown");
        Ok(())
    }
}
