//! Progress on standard error. indicatif draws only if that is a terminal.

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

/// A bar for a known number of requests.
pub fn bar(label: String, requests: u64) -> ProgressBar {
    styled(ProgressBar::new(requests), label, "{msg} {wide_bar} {percent:>3}%, {eta} left")
}

/// A running count, while the number of requests is still unknown.
pub fn counter(label: String) -> ProgressBar {
    styled(ProgressBar::no_length(), label, "{msg}: {human_pos} requests")
}

fn styled(bar: ProgressBar, label: String, template: &'static str) -> ProgressBar {
    bar.with_style(ProgressStyle::with_template(template).expect("the templates are constants"))
        .with_message(label)
        .with_finish(ProgressFinish::AndClear)
}
