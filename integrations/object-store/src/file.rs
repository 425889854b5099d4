//! What the operating system says of the file in a response.

use chrono::{DateTime, Utc};
use object_store::GetResult;

/// When the file last changed in any way. Unlike its time of modification, this cannot be set.
#[cfg(unix)]
pub fn change_time(response: &GetResult) -> Option<DateTime<Utc>> {
    use std::os::unix::fs::MetadataExt;

    let object_store::GetResultPayload::File(file, _) = &response.payload else { return None };
    let status = file.metadata().ok()?;
    DateTime::from_timestamp(status.ctime(), status.ctime_nsec().try_into().ok()?)
}

#[cfg(not(unix))]
pub fn change_time(_: &GetResult) -> Option<DateTime<Utc>> {
    None
}

/// The earliest time that a change of the file could be given now. `None` unless its times are known
/// to come from this machine's clock, which a file server's do not.
#[cfg(target_os = "linux")]
pub fn present(response: &GetResult) -> Option<DateTime<Utc>> {
    use rustix::time::{ClockId, clock_gettime};

    /// The magic numbers of ext4, XFS, Btrfs, tmpfs, F2FS, ZFS and overlayfs.
    const LOCAL: [u32; 7] =
        [0xef53, 0x5846_5342, 0x9123_683e, 0x0102_1994, 0xf2f5_2010, 0x2fc1_2fc1, 0x794c_7630];

    let object_store::GetResultPayload::File(file, _) = &response.payload else { return None };
    LOCAL.contains(&(rustix::fs::fstatfs(file).ok()?.f_type as u32)).then_some(())?;
    let now = clock_gettime(ClockId::RealtimeCoarse);
    DateTime::from_timestamp(now.tv_sec, now.tv_nsec.try_into().ok()?)
}

#[cfg(not(target_os = "linux"))]
pub fn present(_: &GetResult) -> Option<DateTime<Utc>> {
    None
}
