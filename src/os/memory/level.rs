//! The limits of a cgroup and its ancestors, and what the kernel cannot reclaim under each.

use std::collections::HashSet;
use std::path::{Path, PathBuf};

use super::MemoryLevel;
use super::file::{File, Unreadable};
use super::group::{Group, Version};

/// For no limit, cgroup v1 shows the last multiple of the page size below 2^63.
const NO_LIMIT_FROM: u64 = 1 << 62;

/// The names in `memory.stat` of the two lists of file pages, and of the pages on them that cannot
/// go until they are written. Shared memory, tmpfs and locked pages are on other lists.
struct FilePages {
    inactive: &'static str,
    active: &'static str,
    dirty: &'static str,
    writeback: &'static str,
}

const V1_PAGES: FilePages = FilePages {
    inactive: "total_inactive_file",
    active: "total_active_file",
    dirty: "total_dirty",
    writeback: "total_writeback",
};

const V2_PAGES: FilePages = FilePages {
    inactive: "inactive_file",
    active: "active_file",
    dirty: "file_dirty",
    writeback: "file_writeback",
};

impl FilePages {
    fn clean(&self, stat: &File) -> Result<u64, Unreadable> {
        let listed = stat.field(self.inactive)?.saturating_add(stat.field_or_zero(self.active)?);
        let unwritten =
            stat.field_or_zero(self.dirty)?.saturating_add(stat.field_or_zero(self.writeback)?);
        Ok(listed.saturating_sub(unwritten))
    }
}

#[derive(Default)]
pub struct LevelReader {
    /// A sandbox such as gVisor has only some of a group's files. But no kernel takes one away from
    /// a group that stays, so the absence of these is a failure.
    seen: HashSet<PathBuf>,
}

impl LevelReader {
    /// The innermost first. A group that does not show both a limit and a usage has no level.
    ///
    /// `machine_slab` is the reclaimable slab of the whole machine, if that is known.
    pub fn read(
        &mut self,
        group: &Group,
        machine_slab: Option<u64>,
    ) -> Result<Vec<MemoryLevel>, Unreadable> {
        self.seen.retain(|path| group.folders().any(|folder| path.parent() == Some(folder)));
        let mut levels = Vec::new();
        for (height, folder) in group.folders().enumerate() {
            levels.extend(match group.version() {
                Version::V2 => self.v2_level(folder)?,
                Version::V1 if height > 0 && !self.v1_covers_children(folder)? => break,
                Version::V1 => self.v1_level(folder, machine_slab)?,
            });
        }
        Ok(levels)
    }

    fn v2_level(&mut self, folder: &Path) -> Result<Option<MemoryLevel>, Unreadable> {
        // The root has neither file, and nor has a group for which the controller is turned off.
        let has = |name| folder.join(name).try_exists().unwrap_or(true);
        if folder.is_dir() && !has("memory.max") && !has("memory.current") {
            return Ok(None);
        }
        let limit = self.limit(folder, "memory.max")?.min(self.limit(folder, "memory.high")?);
        if limit >= NO_LIMIT_FROM {
            return Ok(None);
        }
        let reclaimable = match self.file(folder, "memory.stat")? {
            Some(stat) => {
                V2_PAGES.clean(&stat)?.saturating_add(stat.field_or_zero("slab_reclaimable")?)
            }
            None => 0,
        };
        let usage = self.number(folder, "memory.current")?;
        Ok(usage.map(|usage| MemoryLevel { limit, usage: usage.saturating_sub(reclaimable) }))
    }

    fn v1_level(
        &mut self,
        folder: &Path,
        machine_slab: Option<u64>,
    ) -> Result<Option<MemoryLevel>, Unreadable> {
        let stat = self.file(folder, "memory.stat")?;
        let limit = match &stat {
            // It takes in the limits of ancestors that the mount does not show.
            Some(stat) => stat.field("hierarchical_memory_limit")?,
            None => self.limit(folder, "memory.limit_in_bytes")?,
        };
        if limit >= NO_LIMIT_FROM {
            return Ok(None);
        }
        let pages = stat.map_or(Ok(0), |stat| V1_PAGES.clean(&stat))?;
        // Version 1 has one figure for all kernel memory. The part of it that grows until the group
        // is full is the slab of dentries and inodes, of which it has no more than the machine.
        let kernel = self.number(folder, "memory.kmem.usage_in_bytes")?.unwrap_or(0);
        let reclaimable = pages.saturating_add(kernel.min(machine_slab.unwrap_or(kernel)));
        let usage = self.number(folder, "memory.usage_in_bytes")?;
        Ok(usage.map(|usage| MemoryLevel { limit, usage: usage.saturating_sub(reclaimable) }))
    }

    /// On older kernels a group can have a limit that is for its own processes alone.
    fn v1_covers_children(&mut self, folder: &Path) -> Result<bool, Unreadable> {
        Ok(self.number(folder, "memory.use_hierarchy")? != Some(0))
    }

    fn limit(&mut self, folder: &Path, name: &str) -> Result<u64, Unreadable> {
        self.file(folder, name)?.map_or(Ok(u64::MAX), |file| file.limit())
    }

    fn number(&mut self, folder: &Path, name: &str) -> Result<Option<u64>, Unreadable> {
        self.file(folder, name)?.map(|file| file.number()).transpose()
    }

    /// `None` if the group has never had it.
    fn file(&mut self, folder: &Path, name: &str) -> Result<Option<File>, Unreadable> {
        let path = folder.join(name);
        match File::read(&path) {
            Ok(file) => {
                self.seen.insert(path);
                Ok(Some(file))
            }
            Err(failure) if failure.is_missing() && !self.seen.contains(&path) => Ok(None),
            Err(failure) => Err(failure),
        }
    }
}
