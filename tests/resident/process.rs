//! A process for one test, and what Linux says about it.

use std::process::Command;
use std::{env, fs, thread};

const IS_CHILD: &str = "BLOCKWASH_TEST_IS_CHILD";
/// Of each thread in the child: far more than anything else that a new pool maps.
pub const STACK_BYTES: usize = 256 << 20;

/// Runs the calling test again in a child process, and `test` only there.
pub fn in_own_process(test: impl FnOnce()) {
    if env::var_os(IS_CHILD).is_some() {
        return test();
    }
    let name = thread::current().name().expect("the harness names its threads").to_owned();
    let child = Command::new(env::current_exe().unwrap())
        .args([&name, "--exact", "--include-ignored", "--nocapture"])
        .env(IS_CHILD, "1")
        .env("RUST_MIN_STACK", STACK_BYTES.to_string())
        .output()
        .unwrap();
    let [report, errors] = [&child.stdout, &child.stderr].map(|text| String::from_utf8_lossy(text));
    assert!(child.status.success() && report.contains(" 1 passed"), "{}\n{errors}", child.status);
}

fn status_bytes(field: &str) -> usize {
    let status = fs::read_to_string("/proc/self/status").unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix(field)).unwrap();
    line.trim_end_matches("kB").trim().parse::<usize>().unwrap() * 1024
}

/// Leaves out the program's own code, which is paged in as it runs.
pub fn resident_bytes() -> usize {
    status_bytes("RssAnon:")
}

pub fn peak_resident_bytes() -> usize {
    status_bytes("VmHWM:") - status_bytes("RssFile:")
}

pub fn mapped_bytes() -> usize {
    status_bytes("VmSize:")
}

/// For each pool's thread, a text that changes whenever the thread runs.
pub fn washers() -> Vec<String> {
    let threads = fs::read_dir("/proc/self/task").unwrap().flatten();
    let statuses =
        threads.filter_map(|thread| fs::read_to_string(thread.path().join("status")).ok());
    let activity = |status: String| {
        assert!(status.contains("ctxt_switches"));
        // A thread that spins on a core of its own is never switched.
        let is_running = status.contains("(running)").then(std::time::Instant::now);
        let switches: String =
            status.lines().filter(|line| line.contains("ctxt_switches")).collect();
        format!("{is_running:?} {switches}")
    };
    statuses.filter(|status| status.starts_with("Name:\tblockwash\n")).map(activity).collect()
}

/// Runs `work` while this process can map only `spare` more bytes.
pub fn with_address_space<T>(spare: usize, work: impl FnOnce() -> T) -> T {
    let mut usual = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
    // SAFETY: the call writes to `usual` and to nothing else.
    assert_eq!(unsafe { libc::getrlimit(libc::RLIMIT_AS, &mut usual) }, 0);
    // SAFETY: the call only reads `limit`.
    let set = |limit| assert_eq!(unsafe { libc::setrlimit(libc::RLIMIT_AS, &limit) }, 0);
    set(libc::rlimit { rlim_cur: (mapped_bytes() + spare) as libc::rlim_t, ..usual });
    let outcome = work();
    set(usual);
    outcome
}

pub fn mappings() -> usize {
    fs::read_to_string("/proc/self/maps").unwrap().lines().count()
}

/// Runs `test` in a fork of this process, which has to end well within a minute.
pub fn in_forked_child(test: impl FnOnce()) {
    let mut status = -1;
    // SAFETY: the child runs only `test` and then ends, and the parent waits for it.
    unsafe {
        let child = libc::fork();
        if child == 0 {
            libc::alarm(60);
            libc::_exit(
                std::panic::catch_unwind(std::panic::AssertUnwindSafe(test)).is_err().into(),
            );
        }
        libc::waitpid(child, &mut status, 0);
    }
    assert_eq!(status, 0);
}
