//! The tier's two files, behind a trait that tests replace.

use std::fs::{self, File, TryLockError};
use std::io;
use std::path::{Path, PathBuf};

use crate::Error;
use crate::arena::Buffer;
use crate::os::file;

/// Reads and writes start and end at a multiple of this, in the file and in memory.
pub const PAGE: usize = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Part {
    Manifest,
    Data,
}

impl Part {
    fn name(self) -> &'static str {
        if self == Self::Manifest { "blockwash.manifest" } else { "blockwash.data" }
    }
}

pub trait Device: Send + Sync {
    fn read(&self, part: Part, offset: u64, bytes: &mut [u8]) -> io::Result<()>;
    fn write(&self, part: Part, offset: u64, bytes: &[u8]) -> io::Result<()>;
    /// Returns once all that has been written to it would outlast a loss of power.
    fn sync(&self, part: Part) -> io::Result<()>;
    fn size(&self, part: Part) -> io::Result<u64>;
    fn resize(&self, part: Part, len: u64) -> io::Result<()>;
    /// False if another pool has the files.
    fn try_lock(&self) -> io::Result<bool>;
    fn unlock(&self);
    /// Removes the files that were not there before an opening that has failed.
    fn abandon(&self) {}
}

/// Zeroes, in whole pages.
pub fn pages(len: usize) -> io::Result<Buffer> {
    Buffer::zeroed(len.next_multiple_of(PAGE), PAGE).ok_or(io::ErrorKind::OutOfMemory.into())
}

pub struct Folder {
    path: PathBuf,
    /// By [`Part`].
    files: [File; 2],
    /// Those that were not there before.
    created: Vec<PathBuf>,
}

impl Folder {
    /// Opens and locks the files, which are to have `size` bytes together. It changes none that exists.
    pub fn open(path: &Path, size: u64) -> Result<Self, Error> {
        let failed = |action| move |cause| Error::disk(action, path, cause);
        file::create_private_folder(path).map_err(failed("create the folder"))?;
        for entry in fs::read_dir(path).map_err(failed("list the folder"))? {
            let entry = entry.map_err(failed("list the folder"))?;
            let is_ours =
                [Part::Manifest, Part::Data].iter().any(|it| entry.file_name() == it.name())
                    && entry.file_type().is_ok_and(|it| it.is_file());
            // The root of a file system has that folder from the start.
            if !is_ours && entry.file_name() != "lost+found" {
                return Err(Error::ForeignFile { path: entry.path() });
            }
        }
        let paths = [Part::Manifest, Part::Data].map(|part| path.join(part.name()));
        let room = file::room_for(path, &paths[1]).map_err(failed("find the free space in"))?;
        let manifest_size = paths[0].metadata().map_or(0, |it| it.len());
        if let Some(available) = room.map(|it| it + manifest_size).filter(|&it| it < size) {
            return Err(Error::NotEnoughSpace { path: path.into(), size, available });
        }
        let created = paths.iter().filter(|it| !it.exists()).cloned().collect();
        let manifest = file::open_private_file(&paths[0], false).map_err(failed("write to"))?;
        if !try_lock(&manifest).map_err(failed("lock"))? {
            return Err(Error::FolderInUse { path: path.into() });
        }
        let data = file::open_private_file(&paths[1], true).map_err(failed("write to"))?;
        Ok(Self { path: path.into(), files: [manifest, data], created })
    }
}

fn try_lock(file: &File) -> io::Result<bool> {
    match file.try_lock() {
        Ok(()) => Ok(true),
        Err(TryLockError::WouldBlock) => Ok(false),
        Err(TryLockError::Error(cause)) => Err(cause),
    }
}

impl Device for Folder {
    fn read(&self, part: Part, offset: u64, bytes: &mut [u8]) -> io::Result<()> {
        file::read_at(&self.files[part as usize], offset, bytes)
    }

    fn write(&self, part: Part, offset: u64, bytes: &[u8]) -> io::Result<()> {
        file::write_at(&self.files[part as usize], offset, bytes)
    }

    fn sync(&self, part: Part) -> io::Result<()> {
        self.files[part as usize].sync_data()
    }

    fn size(&self, part: Part) -> io::Result<u64> {
        Ok(self.files[part as usize].metadata()?.len())
    }

    fn resize(&self, part: Part, len: u64) -> io::Result<()> {
        let (file, old) = (&self.files[part as usize], self.size(part)?);
        file::allocate(file, len).inspect_err(|_| _ = file.set_len(old))?;
        if cfg!(unix) && old == 0 {
            // A new file's name has to be durable too.
            File::open(&self.path)?.sync_all()?;
        }
        Ok(())
    }

    fn try_lock(&self) -> io::Result<bool> {
        try_lock(&self.files[0])
    }

    fn unlock(&self) {
        let _ = self.files[0].unlock();
    }

    fn abandon(&self) {
        self.created.iter().for_each(|path| _ = fs::remove_file(path));
    }
}
