//! What a store's clones, streams and uploads have in common.

use std::sync::Arc;

use object_store::path::Path;
use object_store::{GetOptions, ObjectStore};

use crate::access::Access;
use crate::catalog::Catalog;
use crate::object::Object;
use crate::parts::Parts;
use crate::watch::Watches;

pub type Policy = dyn Fn(&Path, &GetOptions) -> Access + Send + Sync;

pub struct Shared {
    pub inner: Arc<dyn ObjectStore>,
    pub policy: Box<Policy>,
    pub catalog: Catalog,
    pub parts: Parts,
    pub watches: Watches,
    /// In bytes, and a whole number of parts.
    pub window: u64,
    pub coalesce_gap: u64,
}

impl Shared {
    pub fn access(&self, path: &Path, options: &GetOptions) -> Access {
        options.extensions.get().copied().unwrap_or_else(|| (self.policy)(path, options))
    }

    /// No read that starts after this uses anything that was asked for before it.
    pub fn invalidate(&self, path: &Path) {
        if let Some(object) = self.catalog.remove(path) {
            self.parts.drop_all(&object);
        }
    }

    /// Drops a version that has turned out to be stale, but not one that has replaced it.
    pub fn retire(&self, object: &Object) {
        if self.catalog.is_current(object) {
            self.invalidate(&object.meta.location);
        }
    }
}
