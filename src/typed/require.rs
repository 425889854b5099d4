//! Refuses a setting that makes no sense.

use crate::Error;

pub fn require(holds: bool, setting: &'static str, expected: &'static str) -> Result<(), Error> {
    if holds { Ok(()) } else { Err(Error::invalid_setting(setting, expected)) }
}
