//! The files, with the threads that read them and the record of their health.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use super::Disk;
use super::device::Device;
use super::health::Health;
use super::readers::Readers;
use crate::Error;

pub struct Drive {
    path: PathBuf,
    /// Of both files.
    pub size: usize,
    pub device: Arc<dyn Device>,
    pub readers: Arc<Readers>,
    pub health: Health,
}

impl Drive {
    pub fn new(disk: &Disk, device: &Arc<dyn Device>) -> Self {
        Self {
            path: disk.path.clone(),
            size: disk.size,
            device: Arc::clone(device),
            readers: Readers::new(device, disk.read_timeout),
            health: Health::default(),
        }
    }

    pub fn error(&self, action: &'static str, cause: io::Error) -> Error {
        Error::disk(action, &self.path, cause)
    }
}
