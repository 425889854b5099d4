//! Amounts and times, as programs and spreadsheets write them.

use chrono::{DateTime, NaiveDateTime};
use clap::ValueEnum;

use crate::trace::keys::number;

/// Data frames write `512.0` and `1e+05`. `1.000` is refused: it is one or a thousand, by country.
pub fn whole(field: &[u8]) -> Option<u64> {
    if let Some(plain) = number(field) {
        return Some(plain);
    }
    if field.iter().any(|byte| matches!(byte, b'e' | b'E')) {
        let number: f64 = str::from_utf8(field).ok()?.parse().ok()?;
        return (number >= 0.0 && number.fract() == 0.0).then_some(number as u64);
    }
    let zeros: [&[u8]; 4] = [b".0", b".00", b",0", b",00"];
    number(zeros.iter().find_map(|zeros| field.strip_suffix(*zeros))?)
}

/// How logs say that a value does not apply or is not known.
pub fn is_absent(field: &[u8]) -> bool {
    let words = ["", "-", "na", "n/a", "nan", "none", "null", "\\n"];
    words.iter().any(|word| word.as_bytes().eq_ignore_ascii_case(field))
        || field.strip_prefix(b"-").and_then(whole) == Some(1)
}

pub fn boolean(field: &[u8]) -> Option<bool> {
    let is =
        |words: [&str; 2]| words.iter().any(|word| word.as_bytes().eq_ignore_ascii_case(field));
    match whole(field) {
        Some(digit @ (0 | 1)) => Some(digit == 1),
        _ if is(["true", "yes"]) => Some(true),
        _ => is(["false", "no"]).then_some(false),
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum TimeUnit {
    #[value(name = "d")]
    Days,
    S,
    Ms,
    Us,
    Ns,
}

impl TimeUnit {
    /// The unit with which a column's name ends, as in `time_ms` or `TTL (seconds)`.
    pub fn in_name(name: &[u8]) -> Option<Self> {
        let name = String::from_utf8_lossy(name);
        let name = name.trim_end_matches(|c: char| !c.is_alphanumeric());
        let is_camel_case = name.ends_with(char::is_lowercase);
        let last =
            name.rfind(|c: char| !c.is_alphanumeric() || is_camel_case && c.is_uppercase())?;
        match &*name[last..].trim_start_matches(|c: char| !c.is_alphanumeric()).to_lowercase() {
            "days" => Some(Self::Days),
            "s" | "sec" | "secs" | "seconds" => Some(Self::S),
            "ms" | "msec" | "millis" | "milliseconds" => Some(Self::Ms),
            "us" | "usec" | "micros" | "microseconds" => Some(Self::Us),
            "ns" | "nsec" | "nanos" | "nanoseconds" => Some(Self::Ns),
            _ => None,
        }
    }

    pub fn plural(self) -> &'static str {
        ["days", "seconds", "milliseconds", "microseconds", "nanoseconds"][self as usize]
    }

    /// A number of this unit in nanoseconds. A fraction is exact, so that an entry expires at
    /// the very row at which it should.
    pub fn nanos(self, field: &[u8]) -> Option<i128> {
        let unit = [86_400_000_000_000, 1_000_000_000, 1_000_000, 1_000, 1][self as usize];
        if let Some(units) = whole(field) {
            return Some(i128::from(units) * unit);
        }
        let text = str::from_utf8(field).ok()?;
        if text.contains(['e', 'E']) {
            let nanos = text.parse::<f64>().ok()? * unit as f64;
            return (0.0..1e30).contains(&nanos).then_some(nanos.round() as i128);
        }
        let (units, fraction) = text.split_once(['.', ','])?;
        let may_be_thousands = text.contains(',') && fraction.len() == 3;
        if may_be_thousands || !fraction.bytes().all(|byte| byte.is_ascii_digit()) {
            return None;
        }
        let fraction = &fraction[..fraction.len().min(15)];
        let part = fraction.parse::<i128>().ok()? * unit / 10i128.pow(fraction.len() as u32);
        Some(i128::from(units.parse::<u64>().ok()?) * unit + part)
    }
}

/// Whether it is a number of seconds since 1970, from about 2001 to about 2096.
pub fn is_unix_time(time: &[u8]) -> bool {
    let seconds = TimeUnit::S.nanos(time).map(|nanos| nanos / 1_000_000_000);
    seconds.is_some_and(|seconds| (1_000_000_000..4_000_000_000).contains(&seconds))
}

/// Whether it is a spreadsheet's number of days in those years, with a time of day.
pub fn is_spreadsheet_date(time: &[u8]) -> bool {
    let (days, fraction) = time.split_at(time.len().min(5));
    number(days).is_some_and(|days| (37_000..72_000).contains(&days))
        && matches!(fraction, [b'.' | b',', digits @ ..] if digits.len() >= 5)
}

/// An ISO 8601 date and time, in nanoseconds since 1970. One without a zone is taken for UTC.
pub fn date(field: &[u8]) -> Option<i128> {
    let text = str::from_utf8(field).ok()?;
    let unzoned = |form| NaiveDateTime::parse_from_str(text, form).ok().map(|time| time.and_utc());
    let time = (text.parse::<DateTime<chrono::FixedOffset>>().ok().map(|time| time.to_utc()))
        .or_else(|| unzoned("%Y-%m-%dT%H:%M:%S%.f"))
        .or_else(|| unzoned("%Y-%m-%d %H:%M:%S%.f"))
        .or_else(|| unzoned("%Y/%m/%d %H:%M:%S%.f"))?;
    time.timestamp_nanos_opt().map(i128::from)
}
