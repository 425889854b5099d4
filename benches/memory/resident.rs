//! This process's resident memory.

/// The bytes that are resident now.
pub fn current() -> usize {
    status_field("VmRSS:")
}

/// The most that have been resident. The kernel keeps this mark, so no spike falls between samples.
pub fn peak() -> usize {
    status_field("VmHWM:")
}

fn status_field(name: &str) -> usize {
    let status = std::fs::read_to_string("/proc/self/status").unwrap();
    let field = status.lines().find_map(|line| line.strip_prefix(name)).unwrap();
    field.trim_end_matches("kB").trim().parse::<usize>().unwrap() << 10
}
