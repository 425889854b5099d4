//! The process's resident memory, and whether it stays flat and within the budget.

use std::env;
use std::process::Command;

use anyhow::{Context, Result, ensure};

use crate::host::MIB;

/// How much the peak may rise, and may exceed the budget, in percent of the budget.
const TOLERANCE: usize = 3;
/// In a smaller budget, the soak's own buffers alone are more than that.
const CHECKED_FROM: usize = 448 * MIB;

/// glibc keeps up to 240 KiB of freed buffers for each thread, and large ones for each arena. Those
/// would be the soak's own values, so it starts itself again with both turned off.
pub fn stop_malloc_from_hoarding() -> Result<()> {
    const VARIABLE: &str = "GLIBC_TUNABLES";
    if env::var_os(VARIABLE).is_some() {
        return Ok(());
    }
    let settings = "glibc.malloc.tcache_count=0:glibc.malloc.mmap_threshold=131072";
    let mut again = Command::new(env::current_exe()?);
    again.args(env::args_os().skip(1)).env(VARIABLE, settings);
    #[cfg(unix)]
    return Err(std::os::unix::process::CommandExt::exec(&mut again).into());
    #[cfg(not(unix))]
    anyhow::bail!("the soak needs Linux");
}

/// Makes as much of this thread's stack resident as a request takes.
#[inline(never)]
pub fn touch_stack() {
    std::hint::black_box(&mut [1u8; 56 << 10]);
}

/// Leaves out the program's own code, which is paged in as it runs.
pub fn bytes() -> Result<usize> {
    let status = std::fs::read_to_string("/proc/self/status").context("the soak needs Linux")?;
    let line = status.lines().find_map(|line| line.strip_prefix("RssAnon:"));
    Ok(line.context("no RssAnon")?.trim_end_matches("kB").trim().parse::<usize>()? << 10)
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
        ensure!(
            budget < CHECKED_FROM || most <= budget + budget * TOLERANCE / 100,
            "resident memory has exceeded the budget"
        );
        ensure!(early.min(late) >= budget * 9 / 10, "the pool did not fill: run for longer");
        ensure!(late <= early + budget * TOLERANCE / 100, "resident memory has grown");
        Ok(())
    }
}
