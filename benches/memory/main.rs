//! Memory as the kernel counts it: the pool's peak against its budget, the cost of an entry, and
//! how costs change with the pool's size.
//!
//! Each case runs in a fresh process, since a peak never falls and an allocator keeps what an
//! earlier case freed. `cargo bench --bench memory -- overhead` runs a part. Linux only.

#[path = "../contenders/mod.rs"]
mod contenders;
#[path = "../load/mod.rs"]
mod load;
mod overhead;
mod resident;
mod scale;
mod shift;
mod swing;

use std::env;
use std::process::{Command, ExitCode};

use crate::contenders::{Blockwash, Foyer, Moka, QuickCache, Segcache};
use crate::swing::Order;

/// Set in a child process to the case that it is to run.
const CASE_VARIABLE: &str = "BLOCKWASH_MEMORY_CASE";

/// A name, and a function that returns the rest of the row.
type Case = (&'static str, fn() -> String);

const SWINGS: &[Case] = &[
    ("swing/phases/1-thread", || swing::measure(Order::Phases, 1)),
    ("swing/phases/4-threads", || swing::measure(Order::Phases, 4)),
    ("swing/mixed/1-thread", || swing::measure(Order::Mixed, 1)),
    ("swing/mixed/4-threads", || swing::measure(Order::Mixed, 4)),
];

const SHIFTS: &[Case] = &[
    ("shift/inline/1-thread", || shift::measure(1, 0, || [0xb5u8; 200])),
    ("shift/inline/16-threads", || shift::measure(16, 0, || [0xb5u8; 200])),
    ("shift/heap/1-thread", || shift::measure(1, 1000, || vec![0xb5u8; 1000])),
    ("shift/heap/16-threads", || shift::measure(16, 1000, || vec![0xb5u8; 1000])),
];

const OVERHEADS: &[Case] = &[
    ("overhead/blockwash", overhead::measure::<Blockwash>),
    ("overhead/quick_cache", overhead::measure::<QuickCache>),
    ("overhead/moka", overhead::measure::<Moka>),
    ("overhead/foyer", overhead::measure::<Foyer>),
    ("overhead/segcache", overhead::measure::<Segcache>),
];

const SCALES: &[Case] = &[
    ("scale/100B/145MiB", || scale::measure(145 << 20, 100)),
    ("scale/100B/1450MiB", || scale::measure(1450 << 20, 100)),
    ("scale/1000B/1GiB", || scale::measure(1 << 30, 1000)),
    ("scale/1000B/10GiB", || scale::measure(10 << 30, 1000)),
];

fn budget() -> usize {
    if load::is_measuring() { 256 << 20 } else { 48 << 20 }
}

fn main() -> ExitCode {
    if !cfg!(target_os = "linux") {
        println!("This benchmark reads /proc, so it runs on Linux only.");
        return ExitCode::SUCCESS;
    }
    let parts = [
        (swing::heading(), SWINGS),
        (shift::heading(), SHIFTS),
        (overhead::heading(), OVERHEADS),
        (scale::heading(), SCALES),
    ];
    if let Ok(wanted) = env::var(CASE_VARIABLE) {
        let mut cases = parts.iter().flat_map(|&(_, cases)| cases);
        let (name, measure) = cases.find(|(name, _)| *name == wanted).expect("a known case");
        println!("{name:<24}{}", measure());
        return ExitCode::SUCCESS;
    }

    let mut exit = ExitCode::SUCCESS;
    for (heading, cases) in parts {
        let selected: Vec<_> = cases.iter().filter(|(name, _)| load::is_selected(name)).collect();
        if !selected.is_empty() {
            let (title, columns) = heading;
            println!("\n{title}\n{:<24}{columns}", "");
        }
        for (name, _) in selected {
            let mut child = Command::new(env::current_exe().unwrap());
            let status =
                child.args(env::args_os().skip(1)).env(CASE_VARIABLE, name).status().unwrap();
            if !status.success() {
                println!("{name:<24}failed: {status}");
                exit = ExitCode::FAILURE;
            }
        }
    }
    exit
}
