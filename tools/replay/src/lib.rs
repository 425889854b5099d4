//! Replays cache traces through blockwash and its peers. The manual is `docs/replay.md`.
//!
//! The command line is this package's interface. What is public here serves that and the
//! repository's benchmarks, and may change in any release.

mod chart;
mod interleave;
mod options;
mod peers;
mod player;
mod progress;
mod report;
mod serve;
mod size;
mod survey;
mod sweep;
mod table;
mod tally;
mod timeline;
mod trace;
mod values;
mod workload;

use std::io::{self, Write};
use std::process::ExitCode;

use clap::Parser;

use crate::options::Options;
#[doc(hidden)]
pub use crate::trace::{hand_of, read_keys};

/// The parts of a chart, so that the benchmarks' charts look like this tool's.
#[doc(hidden)]
pub mod drawing {
    pub use crate::chart::{bars, sheet};
}

/// Runs the command with the process's arguments.
#[doc(hidden)]
pub fn main() -> ExitCode {
    match sweep::run(&Options::parse(), &mut io::stdout().lock(), &mut io::stderr()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) if reader_has_left(&error) => ExitCode::SUCCESS,
        Err(error) => {
            // Unlike `eprintln!`, this does not panic when standard error is closed too.
            let _ = writeln!(io::stderr(), "error: {error:#}");
            ExitCode::FAILURE
        }
    }
}

/// `replay ... | head` closes the pipe on purpose.
fn reader_has_left(error: &anyhow::Error) -> bool {
    error.downcast_ref::<io::Error>().is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe)
}
