//! Systems that this one is not: other page sizes, and a kernel that refuses.
//!
//! This binary has its own `syscall`, `sysconf` and `madvise`, which pass each call on unless a test
//! says otherwise. They show the library's accounting on such a system, not that system's behaviour.

#![cfg(all(target_os = "linux", target_arch = "x86_64", target_env = "gnu"))]

#[allow(dead_code, reason = "only its processes are used here")]
#[path = "resident/process.rs"]
mod process;
mod workload;

use std::sync::atomic::{AtomicBool, AtomicI64, AtomicUsize, Ordering::Relaxed};

use blockwash::{Error, Pool, Quota};
use libc::{c_int, c_long};

use process::in_own_process;
use workload::*;

static FENCES: AtomicUsize = AtomicUsize::new(0);
/// How many of the next calls of `membarrier` fail.
static REFUSED_FENCES: AtomicUsize = AtomicUsize::new(0);
static KEEPS_PAGES: AtomicBool = AtomicBool::new(false);
static PAGE: AtomicI64 = AtomicI64::new(4096);

fn refuse() -> c_long {
    // SAFETY: this is the calling thread's own.
    unsafe { *libc::__errno_location() = libc::EPERM };
    -1
}

#[unsafe(no_mangle)]
unsafe extern "C" fn syscall(
    number: c_long,
    a: usize,
    b: usize,
    c: usize,
    d: usize,
    e: usize,
    f: usize,
) -> c_long {
    if number == libc::SYS_membarrier {
        FENCES.fetch_add(1, Relaxed);
        if REFUSED_FENCES.try_update(Relaxed, Relaxed, |left| left.checked_sub(1)).is_ok() {
            return refuse();
        }
    }
    let result: c_long;
    // SAFETY: the caller vouches for the call, which is made as the C library would make it.
    unsafe {
        std::arch::asm!("syscall", inlateout("rax") number => result, in("rdi") a, in("rsi") b,
            in("rdx") c, in("r10") d, in("r8") e, in("r9") f, out("rcx") _, out("r11") _);
        if (-4095..0).contains(&result) {
            *libc::__errno_location() = -result as c_int;
            return -1;
        }
    }
    result
}

#[unsafe(no_mangle)]
unsafe extern "C" fn madvise(start: usize, len: usize, advice: c_int) -> c_int {
    if KEEPS_PAGES.load(Relaxed) {
        return refuse() as c_int;
    }
    // SAFETY: the caller vouches for the call.
    unsafe { syscall(libc::SYS_madvise, start, len, advice as usize, 0, 0, 0) as c_int }
}

#[unsafe(no_mangle)]
extern "C" fn sysconf(name: c_int) -> c_long {
    unsafe extern "C" {
        safe fn __sysconf(name: c_int) -> c_long;
    }
    if name == libc::_SC_PAGESIZE { PAGE.load(Relaxed) } else { __sysconf(name) }
}

#[test]
fn a_tenant_at_a_small_maximum_shares_each_fence_among_many_blocks() {
    in_own_process(|| {
        for pool in without_and_with_thread(64 * MIB) {
            let (cache, before) = (rows(&pool, "acme", Quota::new(0, MIB)), FENCES.load(Relaxed));
            fill(&cache, 0..5000, 4 * KIB);
            let (fences, blocks) =
                (FENCES.load(Relaxed) - before, pool.stats().washer().blocks_freed());
            assert!(fences > 0 && 8 * fences < blocks as usize, "{fences} for {blocks}");
        }
    });
}

#[test]
fn a_refused_fence_is_tried_again_and_then_named_in_the_error() {
    in_own_process(|| {
        let cache = lone_rows(4 * MIB);
        REFUSED_FENCES.store(1, Relaxed);
        flood(&cache, 8 * MIB);
        assert_eq!(REFUSED_FENCES.swap(usize::MAX, Relaxed), 0);
        let error = (0..10_000).find_map(|key| cache.insert(&key, &[0; KIB]).err()).unwrap();
        assert!(matches!(error, Error::System { .. }) && error.to_string().contains("membarrier"));
        assert!(cache.stats().entries() > 3000, "it was emptied in vain");
        REFUSED_FENCES.store(0, Relaxed);
        flood(&cache, 8 * MIB);
        cache.tenant().pool().validate();
    });
}

#[test]
fn pages_that_the_system_does_not_take_back_stay_counted_and_are_used_again() {
    in_own_process(|| {
        let (pool, before) = (threadless(32 * MIB), process::resident_bytes());
        let cache = rows(&pool, "acme", UNLIMITED);
        KEEPS_PAGES.store(true, Relaxed);
        for is_kept in [true, true, false] {
            flood(&cache, 24 * MIB);
            assert!(process::resident_bytes() < before + 32 * MIB);
            KEEPS_PAGES.store(is_kept, Relaxed);
            cache.clear();
            pool.wash();
            assert_eq!(pool.stats().bytes() > 24 * MIB, is_kept);
        }
    });
}

#[test]
fn larger_pages_leave_a_small_tenant_its_room_and_its_hot_entries() {
    in_own_process(|| {
        // memmap2 remembers the first answer, which has to be the true one.
        drop(Pool::new(4 * MIB));
        for page in [16 * KIB, 64 * KIB] {
            PAGE.store(page as i64, Relaxed);
            let pool = threadless(8 * MIB);
            let [large, small] =
                ["large", "small"].map(|name| rows(&pool, name, Quota::new(0, MIB)));
            fill(&large, 0..1000, 4 * KIB);
            assert!(large.stats().entries() > 170 && large.tenant().stats().bytes() <= MIB);
            let step = |step: u64| {
                (fill(&small, step + 500..step + 501, 200), read_through(&small, [step % 500], 200))
                    .1
            };
            assert!((0..50_000).map(step).sum::<f64>() > 48_500.0);
            fill(&rows(&pool, "least", Quota::new(0, Quota::SMALLEST_MAX)), 0..2000, 200);
            pool.validate();
        }
    });
}
