use std::io::{self, Read};
use std::sync::RwLock;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use blockwash::lsm::{LogCache, LogStream};
use blockwash::{LoadError, Tenant};
use futures::executor::block_on;
use rand::rngs::SmallRng;
use rand::{Rng, RngExt, SeedableRng};

use super::fixture::{Calls, never, ok, race, take_all_room, tenant, tenant_with_clock};

const LINE: usize = 64 << 10;

fn stream(tenant: &Tenant) -> LogStream {
    LogCache::new(tenant, "logs").unwrap().stream(1).unwrap()
}

fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    SmallRng::seed_from_u64(seed).fill_bytes(&mut bytes);
    bytes
}

fn pread(file: &[u8], at: u64, room: &mut [u8]) -> io::Result<usize> {
    file.get(at as usize..).unwrap_or_default().read(room)
}

/// Checks a read against `file`, and returns where and how much it loaded.
fn check_read(log: &LogStream, file: &[u8], at: usize, len: usize) -> Vec<(usize, usize)> {
    let (mut bytes, mut loads) = (vec![0; len], Vec::new());
    let read = log.read(at as u64, &mut bytes, |at, room| {
        pread(file, at, room).inspect(|&len| loads.push((at as usize, len)))
    });
    let expected = &file[at.min(file.len())..(at + len).min(file.len())];
    assert!(bytes[..read.unwrap()] == *expected, "{len} bytes at {at} of {}", file.len());
    loads
}

#[test]
fn small_appends_are_read_back_across_lines_with_no_load_and_one_insert_for_each_line() {
    let (logs, file) = (LogCache::new(&tenant(), "logs").unwrap(), noise(1, 3 * LINE + 500));
    let log = logs.stream(1).unwrap();
    (0..).step_by(100).zip(file.chunks(100)).for_each(|(at, bytes)| log.append(at, bytes));
    assert_eq!(check_read(&log, &file, 10, file.len() - 10), []);
    assert_eq!(log.get(LINE as u64 - 3).unwrap()[..], file[LINE - 3..LINE]);
    assert_eq!(logs.stats().inserts(), 3);
}

#[test]
fn a_miss_loads_whole_lines_once() {
    let (log, file) = (stream(&tenant()), noise(1, 4 * LINE));
    assert_eq!(check_read(&log, &file, 2 * LINE - 5, 10), [(LINE, LINE), (2 * LINE, LINE)]);
    assert_eq!(check_read(&log, &file, LINE, 2 * LINE), []);
    let calls = Calls::default();
    race(8, |_| {
        let load = |at, room: &mut [u8]| {
            calls.note();
            pread(&file, at, room)
        };
        assert_eq!(log.read(7, &mut [0; 9], load).unwrap(), 9);
    });
    assert_eq!(calls.count(), 1);
}

#[test]
fn a_line_that_spans_two_files_of_the_log_is_cached_whole() {
    let (logs, file) = (LogCache::new(&tenant(), "logs").unwrap(), noise(1, LINE));
    let load = |at, room: &mut [u8]| pread(&file[..if at < 500 { 500 } else { LINE }], at, room);
    let [blocking, polled] = [1, 2].map(|id| logs.stream(id).unwrap());
    blocking.read(600, &mut [0; 9], load).unwrap();
    block_on(polled.read_async(600, &mut [0; 9], async |at, room| load(at, room))).unwrap();
    for log in [blocking, polled] {
        assert_eq!(check_read(&log, &file, 0, LINE), []);
    }
}

#[test]
fn a_line_that_ended_with_the_log_does_not_hide_what_is_written_later() {
    let (log, file) = (stream(&tenant()), noise(1, 300));
    check_read(&log, &file[..100], 0, 200);
    assert_eq!(check_read(&log, &file[..100], 100, 200), [(100, 0)]);
    check_read(&log, &file, 50, 200);
    check_read(&log, &file, 50, 200);
    assert_eq!(check_read(&log, &file, 0, 300), []);
}

#[test]
fn nothing_is_loaded_from_before_the_head() {
    let (log, file) = (stream(&tenant()), noise(1, LINE));
    log.set_head(1000);
    assert_eq!(check_read(&log, &file, 2000, 10), [(1000, LINE - 1000)]);
    assert!(log.get(1000).is_some() && log.get(999).is_none());
}

#[test]
fn a_new_head_frees_the_lines_before_it_and_no_other() {
    let (logs, file) = (LogCache::new(&tenant(), "logs").unwrap(), noise(1, 10 * LINE));
    let [log, other] = [1, 2].map(|id| logs.stream(id).unwrap());
    other.append(0, &file[..2 * LINE]);
    check_read(&log, &file, 0, 3 * LINE);
    log.append(3 * LINE as u64, &file[3 * LINE..]);
    let full = logs.stats().bytes();
    for (head, lines) in [(LINE - 1, 10), (LINE, 9), (6 * LINE + 5, 4)] {
        log.set_head(head as u64);
        assert_eq!(logs.stats().entries(), 2 + lines);
        assert_eq!(check_read(&log, &file, head, file.len() - head), []);
    }
    assert!(logs.stats().bytes() <= full - 6 * LINE && other.get(0).is_some());
}

#[test]
fn a_head_past_the_unfinished_line_ends_its_charge() {
    let tenant = tenant();
    let log = stream(&tenant);
    let idle = tenant.stats().charged_bytes();
    log.append(0, b"put a");
    log.set_head(3);
    assert_eq!(log.get(3).unwrap()[..], *b" a");
    log.set_head(LINE as u64);
    assert_eq!((tenant.stats().charged_bytes(), log.get(3).is_none()), (idle, true));
}

#[test]
fn a_line_that_is_loaded_while_or_after_the_head_passes_it_is_freed_too() {
    let (logs, file) = (LogCache::new(&tenant(), "logs").unwrap(), noise(1, 2 * LINE));
    let log = logs.stream(1).unwrap();
    let overtaken = |at, room: &mut [u8]| {
        log.set_head(LINE as u64);
        pread(&file, at, room)
    };
    assert_eq!((log.read(0, &mut [0; 9], overtaken).unwrap(), logs.stats().entries()), (9, 0));
    check_read(&log, &file, 0, 9);
    log.set_head(LINE as u64 + 1);
    assert_eq!(logs.stats().entries(), 0);
}

#[test]
fn a_head_that_leaps_over_most_positions_frees_only_its_own_stream() {
    let (logs, line) = (LogCache::new(&tenant(), "logs").unwrap(), noise(1, LINE));
    let [log, other] = [1, 2].map(|id| logs.stream(id).unwrap());
    for position in [0, 1 << 40, 1 << 60] {
        [&log, &other].iter().for_each(|stream| stream.append(position, &line));
    }
    log.set_head(1 << 60);
    assert_eq!((logs.stats().entries(), log.get(1 << 60).is_some()), (4, true));
    log.set_head(u64::MAX);
    assert_eq!(logs.stats().entries(), 3);
}

#[test]
fn truncation_invalidates_the_tail_and_keeps_the_lines_before_it() {
    let (log, mut file) = (stream(&tenant()), noise(1, 4 * LINE + 9));
    log.append(0, &file);
    log.truncate(LINE as u64 + 7, || file.truncate(LINE + 7));
    assert!([LINE + 7, 2 * LINE, 4 * LINE].iter().all(|&at| log.get(at as u64).is_none()));
    assert_eq!(check_read(&log, &file, 0, LINE), []);
    file.extend(noise(2, 4 * LINE));
    check_read(&log, &file, 0, 6 * LINE);
}

#[test]
fn an_overwrite_that_nobody_announced_invalidates_the_tail_too() {
    let log = stream(&tenant());
    log.append(0, &vec![1; 3 * LINE]);
    log.append(10, &[2; 5]);
    assert_eq!(log.get(10).unwrap()[..], [2; 5]);
    assert!(log.get(15).is_none() && log.get(2 * LINE as u64).is_none());
}

#[test]
fn old_bytes_loaded_during_a_truncation_do_not_stay_even_if_it_panics() {
    let (log, file) = (stream(&tenant()), noise(1, LINE));
    let truncate = std::panic::AssertUnwindSafe(|| {
        log.truncate(0, || {
            check_read(&log, &file, 0, 10);
            panic!("half done")
        })
    });
    assert!(std::panic::catch_unwind::<_, ()>(truncate).is_err());
    assert!(log.get(0).is_none());
}

#[test]
fn a_read_that_a_truncation_overtakes_returns_and_caches_only_new_bytes() {
    let (log, mut bytes) = (stream(&tenant()), vec![0; 2 * LINE]);
    let mut byte = 1;
    let read = log.read(0, &mut bytes, |at, room| {
        room.fill(byte);
        if at > 0 && byte == 1 {
            log.truncate(0, || byte = 2);
        }
        ok(room.len())
    });
    assert!(read == Ok(2 * LINE) && bytes == vec![2; 2 * LINE]);
    assert_eq!(log.get(LINE as u64).unwrap()[0], 2);
}

#[test]
fn a_held_tail_does_not_change() {
    let log = stream(&tenant());
    log.append(0, b"old");
    let held = log.get(0).unwrap();
    log.append(1, b"ther");
    assert_eq!((&held[..], &log.get(0).unwrap()[..]), (&b"old"[..], &b"other"[..]));
}

#[test]
fn a_removed_streams_handle_neither_sees_nor_disturbs_its_successor() {
    let logs = LogCache::new(&tenant(), "logs").unwrap();
    let old = logs.stream(1).unwrap();
    old.append(0, &vec![1; LINE + 5]);
    assert!(logs.remove_stream(1) && !logs.remove_stream(1));
    assert_eq!(logs.stats().entries(), 0);
    let new = logs.stream(1).unwrap();
    new.append(0, b"new");
    old.append(0, b"old");
    assert!(old.get(0).is_none() && new.get(0).unwrap()[..] == *b"new");
    assert_eq!(check_read(&old, b"file", 1, 2), [(1, 2)]);
}

#[test]
fn lines_and_tails_together_keep_within_a_fifth_of_the_tenant() {
    let tenant = tenant_with_clock(20 << 20).0;
    let (logs, bytes) = (LogCache::new(&tenant, "logs").unwrap(), noise(1, 3 * LINE + 100));
    let streams: Vec<_> = (0..100).map(|id| logs.stream(id).unwrap()).collect();
    let before = tenant.stats().bytes();
    streams.iter().for_each(|stream| stream.append(0, &bytes));
    assert!((2 << 20..=4 << 20).contains(&(tenant.stats().bytes() - before)));
}

#[test]
fn failed_and_absurd_loads_are_errors_and_the_last_position_is_the_end() {
    let log = stream(&tenant());
    assert_eq!(log.read(0, &mut [0; 9], |_, _| Err("no disk")), Err(LoadError::Loader("no disk")));
    assert_eq!(log.read(0, &mut [0; 9], |_, _| ok(usize::MAX)), Err(LoadError::InvalidValue));
    log.append(u64::MAX - 2, b"abcdef");
    assert_eq!(log.read(u64::MAX - 2, &mut [0; 9], |_, _| never()), Ok(2));
}

#[tokio::test]
async fn async_reads_and_truncations_work_with_and_without_room() {
    let tenant = tenant();
    let log = stream(&tenant);
    let task = tokio::spawn(async move {
        for (byte, is_full) in [(1, false), (2, true), (3, false)] {
            let _full = is_full.then(|| take_all_room(&tenant));
            log.truncate_async(0, async {}).await;
            let (file, mut bytes) = (vec![byte; LINE + 9], vec![0; 2 * LINE]);
            let load = async move |at, room: &mut [u8]| pread(&file, at, room);
            assert_eq!(log.read_async(0, &mut bytes, load).await.unwrap(), LINE + 9);
            assert_eq!((bytes[LINE + 8], log.get(0).is_none()), (byte, is_full));
        }
    });
    task.await.unwrap();
}

#[test]
fn random_appends_truncations_and_reads_agree_with_the_file() {
    for (seed, max) in [(1, 128 << 10), (2, 4 << 20), (3, 64 << 20)] {
        let (log, mut file) = (stream(&tenant_with_clock(max).0), Vec::new());
        let mut random = SmallRng::seed_from_u64(seed);
        for step in 0..3000 {
            let len = random.random_range(0..2 * LINE) >> random.random_range(0..12);
            let near_end = file.len().saturating_sub(len);
            match random.random_range(0..10) {
                0 => log.truncate(near_end as u64, || file.truncate(near_end)),
                1 => file.extend(noise(step, len)),
                2..5 => {
                    file.extend(noise(step, len));
                    log.append((file.len() - len) as u64, &file[file.len() - len..]);
                }
                5 => log.set_head(random.random_range(0..=file.len()) as u64),
                6..8 => drop(check_read(&log, &file, near_end, 2 * len)),
                _ => drop(check_read(&log, &file, random.random_range(0..=file.len()), len)),
            }
        }
    }
}

#[test]
fn readers_that_race_a_rewriting_leader_see_one_term_and_no_superseded_one() {
    let (log, file) = (stream(&tenant()), RwLock::new(Vec::new()));
    let (term, done) = (AtomicU64::new(0), AtomicBool::new(false));
    let write = || {
        for next in 1..=200 {
            log.truncate(0, || file.write().unwrap().clear());
            // Release pairs with the readers, whose reads then come after the truncation.
            term.store(next, Ordering::Release);
            for at in (0..3 * LINE as u64).step_by(20_000) {
                file.write().unwrap().extend([next as u8; 20_000]);
                log.append(at, &[next as u8; 20_000]);
            }
            std::thread::yield_now();
        }
        done.store(true, Ordering::Relaxed);
    };
    let read = || {
        let mut bytes = vec![0; 3 * LINE];
        while !done.load(Ordering::Relaxed) {
            let least = term.load(Ordering::Acquire) as u8;
            let len = log.read(9, &mut bytes, |at, room| pread(&file.read().unwrap(), at, room));
            let bytes = &bytes[..len.unwrap()];
            assert!(bytes.iter().all(|&byte| byte == bytes[0] && byte >= least));
        }
    };
    race(3, |thread| if thread == 0 { write() } else { read() });
}
