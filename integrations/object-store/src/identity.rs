//! Whether what a response says of an object is sure to change when its bytes do.
//!
//! A file is known by its inode, size and time. Inodes are reused and the time moves in ticks, so a
//! file that is replaced within the tick in which it was written can keep all three. Once that tick
//! is over, any change brings a later time.

use std::time::SystemTime;

use chrono::{DateTime, TimeDelta, Utc};
use object_store::{GetResult, GetResultPayload};

/// File times follow a clock that ticks every 1 to 16 ms, and that can fall behind under load.
const FINE_TICK: TimeDelta = TimeDelta::milliseconds(100);
/// Some file systems and all HTTP servers give whole seconds, and FAT only every other one.
const COARSE_TICK: TimeDelta = TimeDelta::milliseconds(2100);

/// For the response to a request that was sent at `sent` or later.
pub fn is_trustworthy(response: &GetResult, sent: SystemTime) -> bool {
    let (modified, e_tag) = (response.meta.last_modified, response.meta.e_tag.as_deref());
    let is_stream = matches!(response.payload, GetResultPayload::Stream(_));
    let goes_by_time = !is_stream || e_tag.is_some_and(|e_tag| is_made_from(e_tag, modified));
    !goes_by_time || is_tick_over(modified, sent)
}

/// Whether the time is one of the ETag's fields, as in those of `LocalFileSystem`, nginx and Apache.
/// That tells a file behind a server or another adapter from an object that has a digest.
fn is_made_from(e_tag: &str, modified: DateTime<Utc>) -> bool {
    let fields = e_tag.split(|letter: char| !letter.is_ascii_hexdigit());
    let mut numbers = fields.flat_map(|it| [16, 10].map(|radix| i64::from_str_radix(it, radix)));
    let is_time = |number: i64| {
        [1, 1_000, 1_000_000, 1_000_000_000].iter().any(|it| number / it == modified.timestamp())
    };
    numbers.any(|number| number.is_ok_and(is_time))
}

fn is_tick_over(modified: DateTime<Utc>, now: SystemTime) -> bool {
    let tick = if modified.timestamp_subsec_nanos() == 0 { COARSE_TICK } else { FINE_TICK };
    let now = now.duration_since(SystemTime::UNIX_EPOCH).ok();
    let now = now.and_then(|now| TimeDelta::from_std(now).ok()).unwrap_or_default();
    now.checked_sub(&tick).is_some_and(|earlier| modified - DateTime::UNIX_EPOCH < earlier)
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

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
    fn an_etag_with_the_time_in_it_is_told_from_a_digest_or_a_counter() {
        let modified = DateTime::from_timestamp(SECONDS, 0).unwrap();
        let micros = SECONDS * 1_000_000 + 123_456;
        let files =
            [format!("1f-{micros:x}-a"), format!("{SECONDS:x}-a"), format!("{SECONDS}000:10")];
        assert!(files.iter().all(|e_tag| is_made_from(&format!("\"{e_tag}\""), modified)));
        let others = ["\"9b2cf535f27731c974343645a3985328-12\"", "0x8DBE5B0F7A3C2D1", "7", ""];
        assert!(!others.iter().any(|e_tag| is_made_from(e_tag, modified)));
    }
}
