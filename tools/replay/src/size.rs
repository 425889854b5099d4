//! Byte counts as people write them.

use std::fmt;
use std::str::FromStr;

use anyhow::{Context, Error, Result, bail, ensure};

const BINARY_UNITS: [&str; 5] = ["B", "KiB", "MiB", "GiB", "TiB"];

/// A number of bytes. `MiB` and a bare `M` are powers of 1024; `MB` is a power of 1000.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Size(pub usize);

impl Size {
    /// One word, which no other size has: `1536MiB` where `Display` rounds to `1.5 GiB`.
    pub fn exact(self) -> String {
        let power = (self.0.trailing_zeros() as usize / 10).min(BINARY_UNITS.len() - 1);
        format!("{}{}", self.0 as u64 >> (10 * power), BINARY_UNITS[power])
    }
}

impl FromStr for Size {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let text = text.trim();
        let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
        let number = (number.trim().replace('_', "").parse::<f64>().ok())
            .filter(|number| *number >= 0.0)
            .with_context(|| format!("`{text}` is not a size such as 4096, 16KiB or 1.5GiB"))?;
        let scale = unit_bytes(unit)?;
        ensure!(scale > 1.0 || number.fract() == 0.0, "`{text}` is not a whole number of bytes");
        ensure!(number * scale < isize::MAX as f64, "`{text}` is too large");
        Ok(Self((number * scale).round() as usize))
    }
}

fn unit_bytes(unit: &str) -> Result<f64> {
    let lower = unit.to_lowercase();
    if lower.is_empty() || lower == "b" {
        return Ok(1.0);
    }
    for (prefix, power) in ['k', 'm', 'g', 't'].into_iter().zip(1..) {
        match lower.strip_prefix(prefix) {
            Some("" | "i" | "ib") => return Ok(1024f64.powi(power)),
            Some("b") => return Ok(1000f64.powi(power)),
            _ => {}
        }
    }
    bail!("`{unit}` is not a unit; use B, KiB, MiB, GiB, TiB, or kB, MB, GB, TB")
}

impl fmt::Display for Size {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let power = (self.0.max(1).ilog2() as usize / 10).min(BINARY_UNITS.len() - 1);
        let number = self.0 as f64 / 1024f64.powi(power as i32);
        let places = usize::from(number.fract() != 0.0);
        write!(f, "{number:.places$} {}", BINARY_UNITS[power])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn binary_and_decimal_units_differ() {
        for (text, bytes) in [
            ("4096", 4096),
            ("1_000 B", 1000),
            ("512MiB", 512 << 20),
            ("512 mib", 512 << 20),
            ("16k", 16 << 10),
            ("1.5GiB", 3 << 29),
            ("2MB", 2_000_000),
        ] {
            assert_eq!(text.parse::<Size>().unwrap(), Size(bytes), "{text}");
        }
    }

    #[test]
    fn nonsense_is_refused() {
        for text in ["", "MiB", "-1", "1.5", "1,5G", "12XB", "1e9", "inf", "99999999T"] {
            assert!(text.parse::<Size>().is_err(), "{text}");
        }
    }

    #[test]
    fn exact_form_does_not_round() {
        let printed = [1 << 30, 3 << 29, 100_000_000].map(|bytes| Size(bytes).exact());
        assert_eq!(printed, ["1GiB", "1536MiB", "100000000B"]);
    }

    #[test]
    fn prints_in_the_largest_unit_that_fits() {
        let printed = [0, 1023, 1536, 256 << 20].map(|bytes| Size(bytes).to_string());
        assert_eq!(printed, ["0 B", "1023 B", "1.5 KiB", "256 MiB"]);
    }
}
