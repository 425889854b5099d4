//! The limits on this process's memory, and how much of each is in use: those of its cgroup and
//! that group's ancestors, or else the machine's memory.

#![forbid(unsafe_code)]

mod file;
mod group;

use std::path::{Path, PathBuf};

use self::file::{File, Unreadable};
use self::group::{Group, Membership, Version};

/// For no limit, cgroup v1 shows the last multiple of the page size below 2^63.
const NO_LIMIT_FROM: u64 = 1 << 62;

/// One limit, and what counts against it, in bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MemoryLevel {
    pub limit: u64,
    /// Of all the processes under the limit. It leaves out inactive file pages, which the kernel
    /// takes back before anyone goes short.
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
}

impl MemoryReader {
    pub fn new(root: PathBuf) -> Self {
        Self { root, known: None, has_seen_group: false }
    }

    /// At least one level, the innermost first.
    pub fn read(&mut self) -> Result<Vec<MemoryLevel>, Unreadable> {
        let found = self.find_group()?;
        let mut levels = found.as_ref().map_or(Ok(Vec::new()), |(_, group)| levels_of(group))?;
        self.known = found;
        let machine = match machine(&self.root) {
            // A sandbox may show nothing of `/proc` but the processes.
            Err(failure) if failure.is_missing() && !levels.is_empty() => return Ok(levels),
            machine => machine?,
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

fn levels_of(group: &Group) -> Result<Vec<MemoryLevel>, Unreadable> {
    let mut levels = Vec::new();
    for folder in group.folders() {
        match group.version() {
            Version::V2 => levels.extend(v2_level(folder)?),
            Version::V1 if !levels.is_empty() && !v1_covers_children(folder)? => break,
            Version::V1 => match v1_level(folder)? {
                Some(level) => levels.push(level),
                // Its figure is the least of its ancestors', so they have no limit either.
                None => break,
            },
        }
    }
    Ok(levels)
}

fn v2_level(folder: &Path) -> Result<Option<MemoryLevel>, Unreadable> {
    let current = folder.join("memory.current");
    let max = match File::read(&folder.join("memory.max")) {
        // The root has neither file, and nor has a group for which the controller is off.
        Err(failure) if failure.is_missing() && !current.exists() && folder.is_dir() => {
            return Ok(None);
        }
        max => max?.limit()?,
    };
    let high = File::read_if_present(&folder.join("memory.high"))?;
    let limit = max.min(high.map_or(Ok(u64::MAX), |high| high.limit())?);
    if limit >= NO_LIMIT_FROM {
        return Ok(None);
    }
    let inactive = File::read(&folder.join("memory.stat"))?.field("inactive_file")?;
    Ok(Some(MemoryLevel { limit, usage: File::read(&current)?.number()?.saturating_sub(inactive) }))
}

fn v1_level(folder: &Path) -> Result<Option<MemoryLevel>, Unreadable> {
    let stat = File::read(&folder.join("memory.stat"))?;
    let limit = stat.field("hierarchical_memory_limit")?;
    if limit >= NO_LIMIT_FROM {
        return Ok(None);
    }
    let usage = File::read(&folder.join("memory.usage_in_bytes"))?.number()?;
    Ok(Some(MemoryLevel { limit, usage: usage.saturating_sub(stat.field("total_inactive_file")?) }))
}

/// On older kernels a group can have a limit that is for its own processes alone.
fn v1_covers_children(folder: &Path) -> Result<bool, Unreadable> {
    let flag = File::read_if_present(&folder.join("memory.use_hierarchy"))?;
    flag.map_or(Ok(true), |flag| Ok(flag.number()? != 0))
}

fn machine(root: &Path) -> Result<MemoryLevel, Unreadable> {
    let info = File::read(&root.join("proc/meminfo"))?;
    let limit = info.field_in_kib("MemTotal:")?;
    Ok(MemoryLevel { limit, usage: limit.saturating_sub(info.field_in_kib("MemAvailable:")?) })
}
