//! The limits on this process's memory, and how much of each is in use: those of its cgroup and
//! that group's ancestors, or else the machine's memory.

#![forbid(unsafe_code)]

mod file;
mod group;
mod level;

use std::path::PathBuf;

use self::file::{File, Unreadable};
use self::group::{Group, Membership};
use self::level::LevelReader;

/// One limit, and what counts against it, in bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MemoryLevel {
    pub limit: u64,
    /// Of all the processes under the limit. It leaves out clean file pages and reclaimable slab,
    /// which the kernel takes back before anyone goes short.
    pub usage: u64,
}

pub struct MemoryReader {
    /// The folder that stands for `/`.
    root: PathBuf,
    /// Where the last reading found the group. The list of mounts can be long, so it is read again
    /// only when the process has moved or a reading has failed.
    known: Option<(Membership, Group)>,
    /// A group that goes out of sight still has its limit, so from then on its absence is a failure.
    has_seen_group: bool,
    levels: LevelReader,
}

impl MemoryReader {
    pub fn new(root: PathBuf) -> Self {
        Self { root, known: None, has_seen_group: false, levels: LevelReader::default() }
    }

    /// At least one level, the innermost first.
    pub fn read(&mut self) -> Result<Vec<MemoryLevel>, Unreadable> {
        let found = self.find_group()?;
        let info = File::read(&self.root.join("proc/meminfo"));
        let slab = info.as_ref().ok().and_then(|info| info.field_in_kib("SReclaimable:").ok());
        let mut levels = match &found {
            Some((_, group)) => self.levels.read(group, slab)?,
            None => Vec::new(),
        };
        self.known = found;
        let machine = match info {
            // A sandbox may show nothing of `/proc` but the processes.
            Err(failure) if failure.is_missing() && !levels.is_empty() => return Ok(levels),
            info => machine(&info?)?,
        };
        // The machine would run out before such a limit was reached.
        levels.retain(|level| level.limit <= machine.limit);
        Ok(if levels.is_empty() { vec![machine] } else { levels })
    }

    fn find_group(&mut self) -> Result<Option<(Membership, Group)>, Unreadable> {
        let (known, path) = (self.known.take(), self.root.join("proc/self/cgroup"));
        let membership = File::read_if_present(&path)?.map(|file| Membership::parse(&file));
        let found = match (membership.transpose()?.flatten(), known) {
            (Some(membership), Some(known)) if membership == known.0 => Some(known),
            (Some(membership), _) => membership.locate(&self.root)?.map(|it| (membership, it)),
            (None, _) => None,
        };
        if found.is_none() && self.has_seen_group {
            return Err(Unreadable::malformed(&path, "no longer names a group that is mounted"));
        }
        self.has_seen_group = found.is_some();
        Ok(found)
    }
}

fn machine(info: &File) -> Result<MemoryLevel, Unreadable> {
    let limit = info.field_in_kib("MemTotal:")?;
    Ok(MemoryLevel { limit, usage: limit.saturating_sub(info.field_in_kib("MemAvailable:")?) })
}
