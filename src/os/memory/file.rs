//! The kernel's small text files, and the numbers in them.

use std::path::{Path, PathBuf};
use std::{fs, io};

/// A file that could not be read, or that does not say what the kernel would.
#[derive(Debug)]
pub struct Unreadable {
    pub path: PathBuf,
    pub cause: io::Error,
}

impl Unreadable {
    pub(super) fn malformed(path: &Path, fault: impl Into<String>) -> Self {
        Self { path: path.into(), cause: io::Error::new(io::ErrorKind::InvalidData, fault.into()) }
    }

    pub(super) fn is_missing(&self) -> bool {
        self.cause.kind() == io::ErrorKind::NotFound
    }
}

/// Kept as bytes, since the names of groups and mounts need not be UTF-8.
pub struct File {
    path: PathBuf,
    bytes: Vec<u8>,
}

impl File {
    pub fn read(path: &Path) -> Result<Self, Unreadable> {
        match fs::read(path) {
            Ok(bytes) => Ok(Self { path: path.into(), bytes }),
            Err(cause) => Err(Unreadable { path: path.into(), cause }),
        }
    }

    pub fn read_if_present(path: &Path) -> Result<Option<Self>, Unreadable> {
        match Self::read(path) {
            Err(failure) if failure.is_missing() => Ok(None),
            file => file.map(Some),
        }
    }

    pub fn malformed(&self, fault: impl Into<String>) -> Unreadable {
        Unreadable::malformed(&self.path, fault)
    }

    /// Those that are not blank. A file that an editor wrote may have carriage returns.
    pub fn lines(&self) -> impl Iterator<Item = &[u8]> {
        self.bytes.split(|byte| b"\r\n".contains(byte)).filter(|line| !line.trim_ascii().is_empty())
    }

    /// The number that is all the file holds.
    pub fn number(&self) -> Result<u64, Unreadable> {
        number(&self.bytes).ok_or_else(|| self.malformed("is not a whole number"))
    }

    /// That number, or the largest for `max`.
    pub fn limit(&self) -> Result<u64, Unreadable> {
        if self.bytes.trim_ascii() == b"max" { Ok(u64::MAX) } else { self.number() }
    }

    /// The number in a line such as `inactive_file 4096`.
    pub fn field(&self, name: &str) -> Result<u64, Unreadable> {
        self.parse_field(name, number)
    }

    /// The same for a counter that not every kernel has.
    pub fn field_or_zero(&self, name: &str) -> Result<u64, Unreadable> {
        self.value_of(name).map_or(Ok(0), |_| self.field(name))
    }

    /// The bytes in a line such as `MemTotal:  4 kB`.
    pub fn field_in_kib(&self, name: &str) -> Result<u64, Unreadable> {
        self.parse_field(name, |text| number(text.strip_suffix(b"kB")?)?.checked_mul(1024))
    }

    fn parse_field(
        &self,
        name: &str,
        parse: impl FnOnce(&[u8]) -> Option<u64>,
    ) -> Result<u64, Unreadable> {
        self.value_of(name)
            .and_then(parse)
            .ok_or_else(|| self.malformed(format!("has no number for `{name}`")))
    }

    fn value_of(&self, name: &str) -> Option<&[u8]> {
        let mut rests = self.lines().filter_map(|line| line.strip_prefix(name.as_bytes()));
        rests.find(|rest| rest.first().is_none_or(u8::is_ascii_whitespace)).map(<[u8]>::trim_ascii)
    }
}

pub fn number(text: &[u8]) -> Option<u64> {
    str::from_utf8(text.trim_ascii()).ok()?.parse().ok()
}
