//! This process's resident memory.

/// The bytes that are resident now.
pub fn current() -> usize {
    field("/proc/self/status", "VmRSS:")
}

/// The most that have been resident. The kernel keeps this mark, so no spike falls between samples.
pub fn peak() -> usize {
    field("/proc/self/status", "VmHWM:")
}

/// How many more the machine has room for.
pub fn available() -> usize {
    field("/proc/meminfo", "MemAvailable:")
}

fn field(file: &str, name: &str) -> usize {
    let text = std::fs::read_to_string(file).unwrap();
    let field = text.lines().find_map(|line| line.strip_prefix(name)).unwrap();
    field.trim_end_matches("kB").trim().parse::<usize>().unwrap() << 10
}
