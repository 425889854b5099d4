//! A log's lines: appends, overwrites, cuts, trims and reads against a plain vector, from any position.

#![no_main]

use blockwash::lsm::LogCache;
use blockwash_fuzz::{pattern, tenant};
use libfuzzer_sys::arbitrary::{self, Arbitrary};

/// A number of bytes: some quarters of a line, give or take a few.
#[derive(Arbitrary, Clone, Copy, Debug)]
struct Len(u8, i8);

impl Len {
    fn get(self) -> usize {
        (usize::from(self.0 % 12) << 14).saturating_add_signed(self.1.into())
    }
}

/// Each position is counted back from the end of the log.
#[derive(Arbitrary, Debug)]
enum Step {
    Append {
        overwritten: Option<Len>,
        len: Len,
    },
    /// As on a follower that does not tell its cache.
    AppendUntold(Len),
    Truncate(Len),
    /// The bytes before it can still be read, so any later step is valid.
    SetHead(Len),
    Get(Len),
    Read {
        from: Len,
        len: Len,
        loaded_at_once: u16,
    },
}

libfuzzer_sys::fuzz_target!(|input: (u64, Vec<Step>)| {
    let (head, steps) = input;
    let stream = LogCache::new(&tenant(), "cache").unwrap().stream(1).unwrap();
    stream.set_head(head);
    let mut log = Vec::new();
    for (serial, step) in steps.into_iter().take(32).enumerate() {
        let end = log.len();
        let back = |len: Len| end.saturating_sub(len.get());
        // Positions end with `u64::MAX`.
        let written = |at: usize, len: Len| {
            pattern(serial, (u64::MAX - head - at as u64).min(len.get() as u64) as usize)
        };
        match step {
            Step::Append { overwritten, len } => {
                let at = overwritten.map_or(end, back);
                let bytes = written(at, len);
                if !bytes.is_empty() {
                    log.splice(at.., bytes.iter().copied());
                }
                stream.append(head + at as u64, &bytes);
            }
            Step::AppendUntold(len) => log.extend(written(end, len)),
            Step::Truncate(len) => {
                stream.truncate(head + back(len) as u64, || log.truncate(back(len)))
            }
            Step::SetHead(from) => {
                let position = head + back(from) as u64;
                stream.set_head(position);
                let line_before = (position >> 16 << 16).checked_sub(1);
                assert!(line_before.is_none_or(|last| stream.get(last).is_none()));
            }
            Step::Get(from) => {
                let found = stream.get(head + back(from) as u64);
                assert!(
                    found.is_none_or(|it| !it.is_empty() && log[back(from)..].starts_with(&it))
                );
            }
            Step::Read { from, len, loaded_at_once } => {
                let mut buffer = vec![0; len.get()];
                let filled = stream.read(head + back(from) as u64, &mut buffer, |at, room| {
                    let rest = log.get((at - head) as usize..).unwrap_or_default();
                    let len = rest.len().min(room.len()).min(usize::from(loaded_at_once) + 100);
                    room[..len].copy_from_slice(&rest[..len]);
                    Ok::<_, ()>(len)
                });
                let expected = &log[back(from)..end.min(back(from) + len.get())];
                assert!(buffer[..filled.unwrap()] == *expected);
            }
        }
    }
});
