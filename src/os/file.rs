//! Files that only their owner can read, with their space reserved, and reads and writes at an offset.

use std::fs::{DirBuilder, File, OpenOptions};
use std::io;
use std::path::Path;

pub fn create_private_folder(path: &Path) -> io::Result<()> {
    let mut builder = DirBuilder::new();
    #[cfg(unix)]
    std::os::unix::fs::DirBuilderExt::mode(&mut builder, 0o700);
    builder.recursive(true).create(path)
}

/// A direct one bypasses the page cache where the file system can, and takes only whole, aligned pages.
pub fn open_private_file(path: &Path, is_direct: bool) -> io::Result<File> {
    let mut options = OpenOptions::new();
    options.read(true).write(true).create(true).truncate(false);
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    #[cfg(target_os = "linux")]
    if is_direct {
        use std::os::unix::fs::OpenOptionsExt;
        match options.clone().custom_flags(libc::O_DIRECT).open(path) {
            Err(refusal) if refusal.raw_os_error() == Some(libc::EINVAL) => {}
            opened => return opened,
        }
    }
    #[cfg(not(target_os = "linux"))]
    let _ = is_direct;
    options.open(path)
}

/// Gives the file this length, and on Linux the space for it.
pub fn allocate(file: &File, len: u64) -> io::Result<()> {
    #[cfg(target_os = "linux")]
    {
        use std::os::fd::AsRawFd;
        let len = len.try_into().map_err(|_| io::ErrorKind::FileTooLarge)?;
        // SAFETY: the descriptor is open, and the call touches no memory of ours.
        if len > 0 && unsafe { libc::fallocate(file.as_raw_fd(), 0, 0, len) } != 0 {
            let refusal = io::Error::last_os_error();
            if refusal.raw_os_error() != Some(libc::EOPNOTSUPP) {
                return Err(refusal);
            }
        }
    }
    file.set_len(len)
}

/// The bytes that `file` could come to have in `folder`, if the system says.
pub fn room_for(folder: &Path, file: &Path) -> io::Result<Option<u64>> {
    #[cfg(unix)]
    {
        use std::os::unix::{ffi::OsStrExt, fs::MetadataExt};
        let name = std::ffi::CString::new(folder.as_os_str().as_bytes())?;
        let mut figures = std::mem::MaybeUninit::<libc::statvfs>::uninit();
        // SAFETY: the name ends in a zero, and the call fills all of `figures` if it succeeds.
        let figures = unsafe {
            if libc::statvfs(name.as_ptr(), figures.as_mut_ptr()) != 0 {
                return Err(io::Error::last_os_error());
            }
            figures.assume_init()
        };
        #[allow(clippy::useless_conversion, reason = "their widths differ between systems")]
        let free = u64::from(figures.f_bavail).saturating_mul(figures.f_frsize.into());
        Ok(Some(free.saturating_add(file.metadata().map_or(0, |it| it.blocks() * 512))))
    }
    #[cfg(not(unix))]
    Ok((folder, file, None).2)
}

#[cfg(unix)]
pub fn read_at(file: &File, offset: u64, bytes: &mut [u8]) -> io::Result<()> {
    std::os::unix::fs::FileExt::read_exact_at(file, bytes, offset)
}

#[cfg(unix)]
pub fn write_at(file: &File, offset: u64, bytes: &[u8]) -> io::Result<()> {
    std::os::unix::fs::FileExt::write_all_at(file, bytes, offset)
}

#[cfg(windows)]
pub fn read_at(file: &File, offset: u64, bytes: &mut [u8]) -> io::Result<()> {
    let len = std::os::windows::fs::FileExt::seek_read(file, bytes, offset)?;
    if len == bytes.len() { Ok(()) } else { Err(io::ErrorKind::UnexpectedEof.into()) }
}

#[cfg(windows)]
pub fn write_at(file: &File, offset: u64, bytes: &[u8]) -> io::Result<()> {
    let len = std::os::windows::fs::FileExt::seek_write(file, bytes, offset)?;
    if len == bytes.len() { Ok(()) } else { Err(io::ErrorKind::WriteZero.into()) }
}
