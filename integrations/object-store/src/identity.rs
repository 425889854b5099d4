//! Whether what a response says of an object is sure to change when its bytes do.
//!
//! A file's ETag is its inode, size and time of modification. Inodes are reused, and that time can be
//! set back, so the ETag shows nothing for sure. The file's change time cannot be set, but moves in
//! ticks. Once its tick is over, any change brings a later one. That is never judged by comparing
//! two machines' clocks.

use std::time::{Duration, SystemTime};

use chrono::{DateTime, TimeDelta, Utc};
use object_store::{GetResult, GetResultPayload};

use crate::file;

/// File times follow a clock that ticks every 1 to 16 ms, and that can fall behind under load.
const FINE_TICK: Duration = Duration::from_millis(100);
/// Some file systems and all HTTP servers give whole seconds, and FAT only every other one.
const COARSE_TICK: Duration = Duration::from_millis(2100);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Identity {
    /// No other bytes have it, or will.
    Unique,
    /// Another writer could change the bytes and keep it. It was first `seen` then, by the pool's clock.
    Ambiguous { seen: Duration },
}

impl Identity {
    /// For a response whose body is still unread, at `now` by the pool's clock.
    pub fn of(response: &GetResult, now: Duration) -> Self {
        let is_tick_over = |(changed, present): (DateTime<Utc>, DateTime<Utc>)| match changed
            .timestamp_subsec_nanos()
        {
            0 => (present - changed).to_std().is_ok_and(|age| age > COARSE_TICK),
            _ => changed < present,
        };
        match file::change_time(response).zip(file::present(response)).is_some_and(is_tick_over) {
            true => Self::Unique,
            false => Self::of_written(response, now),
        }
    }

    /// The same, for bytes that were written before the request, and so perhaps within their tick.
    pub fn of_written(response: &GetResult, now: Duration) -> Self {
        if goes_by_time(response) { Self::Ambiguous { seen: now } } else { Self::Unique }
    }

    /// Whether a request that is sent `now`, and finds the file's change time the same, makes an
    /// ambiguous identity unique. A tick after it was seen, its tick is over on any clock.
    pub fn has_settled(self, changed: Option<DateTime<Utc>>, now: Duration) -> bool {
        let (Self::Ambiguous { seen }, Some(changed)) = (self, changed) else { return false };
        now.saturating_sub(seen) > tick(changed)
    }
}

/// Whether a file may have been written to when the request was `sent`. One write can outlast a tick,
/// and takes its time at the start.
pub fn is_young(response: &GetResult, sent: SystemTime) -> bool {
    goes_by_time(response) && !is_tick_over(response.meta.last_modified, sent)
}

fn goes_by_time(response: &GetResult) -> bool {
    let (modified, e_tag) = (response.meta.last_modified, response.meta.e_tag.as_deref());
    let is_stream = matches!(response.payload, GetResultPayload::Stream(_));
    !is_stream || e_tag.is_some_and(|e_tag| is_made_from(e_tag, modified))
}

/// Whether the time is one of the ETag's fields, as in those of `LocalFileSystem`, nginx and Apache.
/// That tells a file behind a server or another adapter from an object that has a digest.
fn is_made_from(e_tag: &str, modified: DateTime<Utc>) -> bool {
    let fields = e_tag.split(|letter: char| !letter.is_ascii_hexdigit());
    let mut numbers = fields.flat_map(|it| [16, 10].map(|radix| i64::from_str_radix(it, radix)));
    // A response without a time is dated 1970, and any small number is no seconds in a finer unit.
    let units: &[i64] =
        if modified.timestamp() == 0 { &[1] } else { &[1, 1_000, 1_000_000, 1_000_000_000] };
    let is_time = |number: i64| units.iter().any(|unit| number / unit == modified.timestamp());
    numbers.any(|number| number.is_ok_and(is_time))
}

fn tick(time: DateTime<Utc>) -> Duration {
    if time.timestamp_subsec_nanos() == 0 { COARSE_TICK } else { FINE_TICK }
}

fn is_tick_over(modified: DateTime<Utc>, now: SystemTime) -> bool {
    let now = now.duration_since(SystemTime::UNIX_EPOCH).ok();
    let earlier = now.and_then(|now| TimeDelta::from_std(now.checked_sub(tick(modified))?).ok());
    earlier.is_some_and(|earlier| modified - DateTime::UNIX_EPOCH < earlier)
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECONDS: i64 = 1_700_000_000;

    #[test]
    fn a_time_in_whole_seconds_has_a_longer_tick() {
        let is_over = |millis: u32, now: u64| {
            let modified = DateTime::from_timestamp(SECONDS, millis * 1_000_000).unwrap();
            let now = Duration::from_millis(SECONDS as u64 * 1000 + now);
            is_tick_over(modified, SystemTime::UNIX_EPOCH + now)
        };
        assert_eq!([0, 500, 516, 601].map(|now| is_over(500, now)), [false, false, false, true]);
        assert_eq!([0, 601, 2000, 2101].map(|now| is_over(0, now)), [false, false, false, true]);
    }

    #[test]
    fn a_file_on_another_machine_settles_a_tick_after_it_was_seen_whatever_its_time() {
        let identity = Identity::Ambiguous { seen: Duration::from_secs(5) };
        let settled = |changed| {
            [0, 5100, 5101, 7101]
                .map(|now| identity.has_settled(changed, Duration::from_millis(now)))
        };
        for seconds in [0, SECONDS, 2 * SECONDS] {
            assert_eq!(settled(DateTime::from_timestamp(seconds, 1)), [false, false, true, true]);
            assert_eq!(settled(DateTime::from_timestamp(seconds, 0)), [false, false, false, true]);
        }
        assert_eq!(settled(None), [false; 4]);
    }

    #[test]
    fn an_etag_with_the_time_in_it_is_told_from_a_digest_or_a_counter() {
        let modified = DateTime::from_timestamp(SECONDS, 0).unwrap();
        let micros = SECONDS * 1_000_000 + 123_456;
        let files =
            [format!("1f-{micros:x}-a"), format!("{SECONDS:x}-a"), format!("{SECONDS}000:10")];
        assert!(files.iter().all(|e_tag| is_made_from(&format!("\"{e_tag}\""), modified)));
        let others = ["\"9b2cf535f27731c974343645a3985328-12\"", "0x8DBE5B0F7A3C2D1", "7", ""];
        assert!(!others.iter().any(|e_tag| is_made_from(e_tag, modified)));
        assert!(
            is_made_from("1f-0-a", DateTime::UNIX_EPOCH)
                && !is_made_from("7", DateTime::UNIX_EPOCH)
        );
    }
}
