//! Finding the folder of this process's memory cgroup.
//!
//! `/proc/self/cgroup` names the group, and `/proc/self/mountinfo` says which group is at the top of
//! each mount. Both count from the root of the process's cgroup namespace, and use `..` for what
//! lies outside it.

use std::path::{Component, Path, PathBuf};

use super::file::{File, Unreadable, number};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Version {
    V1,
    V2,
}

/// The group that the process is in, as the kernel names it.
#[derive(PartialEq, Eq)]
pub struct Membership {
    version: Version,
    name: PathBuf,
}

/// Where a group's files are.
pub struct Group {
    version: Version,
    folder: PathBuf,
    /// How many of its ancestors the mount shows.
    ancestors: usize,
}

impl Group {
    pub fn version(&self) -> Version {
        self.version
    }

    /// Its own, and then those of its visible ancestors.
    pub fn folders(&self) -> impl Iterator<Item = &Path> {
        self.folder.ancestors().take(1 + self.ancestors)
    }
}

impl Membership {
    /// From lines of `id:controllers:name`. A controller is in one hierarchy only, so on a host that
    /// has both versions a v1 line for memory wins.
    pub fn parse(file: &File) -> Result<Option<Self>, Unreadable> {
        let mut unified = None;
        for line in file.lines() {
            let mut fields = line.splitn(3, |&byte| byte == b':');
            let (Some(id), Some(controllers), Some(name @ [b'/', ..])) =
                (fields.next().and_then(number), fields.next(), fields.next())
            else {
                return Err(file.malformed("has a line that is not `id:controllers:/group`"));
            };
            if lists_memory(controllers) {
                return Ok(Some(Self { version: Version::V1, name: path_of(name.into()) }));
            } else if id == 0 {
                unified = Some(Self { version: Version::V2, name: path_of(name.into()) });
            }
        }
        Ok(unified)
    }

    /// Takes the mount that shows most ancestors. `None` if the hierarchy is not mounted at all.
    pub fn locate(&self, root: &Path) -> Result<Option<Group>, Unreadable> {
        let file = File::read(&root.join("proc/self/mountinfo"))?;
        let mounts: Vec<_> = file.lines().filter_map(Mount::parse).collect();
        let ours: Vec<_> = mounts.iter().filter(|it| it.version == Some(self.version)).collect();
        let uncovered = ours.iter().filter(|mount| !mounts.iter().any(|it| it.covers(mount)));
        let groups = uncovered.filter_map(|mount| self.within(mount, root));
        match groups.max_by_key(|group| group.ancestors) {
            Some(group) => Ok(Some(group)),
            None if mounts.is_empty() || mounts.len() < file.lines().count() => {
                Err(file.malformed("is not a list of mounts"))
            }
            None if ours.is_empty() => Ok(None),
            None => Err(file.malformed(format!("has no mount that shows group {:?}", self.name))),
        }
    }

    fn within(&self, mount: &Mount<'_>, root: &Path) -> Option<Group> {
        let below = self.name.strip_prefix(unescape(mount.top)).ok()?;
        let mut folder = root.join(unescape(mount.point).strip_prefix("/").ok()?);
        folder.extend(below);
        let is_inside = below.components().all(|part| matches!(part, Component::Normal(_)));
        let ancestors = below.components().count();
        (is_inside && folder.is_dir()).then_some(Group { version: self.version, folder, ancestors })
    }
}

struct Mount<'a> {
    id: u64,
    parent: u64,
    /// What of its file system is at the mount point.
    top: &'a [u8],
    point: &'a [u8],
    /// `None` unless it can have the memory controller.
    version: Option<Version>,
}

impl<'a> Mount<'a> {
    /// From `id parent device top point options [tag...] - type source options`.
    fn parse(line: &'a [u8]) -> Option<Self> {
        // The source can be empty, so each space counts.
        let mut fields = line.trim_ascii().split(|&byte| byte == b' ');
        let (id, parent) = (number(fields.next()?)?, number(fields.next()?)?);
        let (top, point) = (fields.nth(1)?, fields.next()?);
        fields.find(|&field| field == b"-")?;
        let version = match (fields.next()?, fields.nth(1)?) {
            (b"cgroup2", _) => Some(Version::V2),
            (b"cgroup", options) if lists_memory(options) => Some(Version::V1),
            _ => None,
        };
        Some(Self { id, parent, top, point, version })
    }

    /// Whether it is mounted on top of `other`, which the list still has.
    fn covers(&self, other: &Self) -> bool {
        self.parent == other.id && self.id != other.id && self.point == other.point
    }
}

fn lists_memory(list: &[u8]) -> bool {
    list.split(|&byte| byte == b',').any(|item| item == b"memory")
}

/// In a mount's paths, a space, tab, newline or backslash is a backslash and three octal digits.
fn unescape(mut text: &[u8]) -> PathBuf {
    let mut bytes = Vec::with_capacity(text.len());
    loop {
        let byte;
        (byte, text) = match text {
            [b'\\', a @ b'0'..=b'3', b @ b'0'..=b'7', c @ b'0'..=b'7', rest @ ..] => {
                ((a - b'0') << 6 | (b - b'0') << 3 | (c - b'0'), rest)
            }
            [byte, rest @ ..] => (*byte, rest),
            [] => return path_of(bytes),
        };
        bytes.push(byte);
    }
}

fn path_of(bytes: Vec<u8>) -> PathBuf {
    #[cfg(unix)]
    return <std::ffi::OsString as std::os::unix::ffi::OsStringExt>::from_vec(bytes).into();
    #[cfg(not(unix))]
    return String::from_utf8_lossy(&bytes).into_owned().into();
}
