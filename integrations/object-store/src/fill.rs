//! Caches an object's bytes as they are written.
//!
//! They go to a generation that has no record, where no read can find them. The answer to a write has
//! neither the object's time nor its attributes, so the record takes a `HEAD`.

use std::sync::Arc;

use object_store::path::Path;
use object_store::{Extensions, GetOptions, ObjectMeta, PutPayload, PutResult, Result};

use crate::access::Access;
use crate::backoff::Tactic;
use crate::catalog::Published;
use crate::identity::Identity;
use crate::object::{Generation, Object};
use crate::shared::Shared;
use crate::watch::Watch;

/// Its parts are dropped unless they get their record.
pub struct Fill {
    shared: Arc<Shared>,
    path: Path,
    head: GetOptions,
    access: Access,
    generation: Generation,
    /// Of what has been inserted, and is still to be dropped.
    len: u64,
    /// The start of the next part.
    tail: Vec<u8>,
}

impl Fill {
    /// `None` unless the store fills on a write, and a read with the write's extensions would use it.
    pub fn begin(shared: &Arc<Shared>, path: &Path, extensions: &Extensions) -> Option<Self> {
        let options =
            shared.fills_on_put.then(|| GetOptions::new().with_extensions(extensions.clone()))?;
        let access = shared.access(path, &options);
        let allows = |tactic| shared.backoff.allows(tactic, path);
        let is_of_use = match access {
            Access::Bypass => false,
            Access::Revalidate => allows(Tactic::Fill),
            _ => true,
        };
        (is_of_use && allows(Tactic::Head)).then(|| Self {
            shared: Arc::clone(shared),
            path: path.clone(),
            head: options.with_head(true),
            access,
            generation: shared.catalog.new_generation(),
            len: 0,
            tail: Vec::new(),
        })
    }

    pub fn append(&mut self, payload: &PutPayload) {
        let size = self.shared.parts.size() as usize;
        for mut bytes in payload.iter().map(|chunk| &chunk[..]) {
            while !bytes.is_empty() {
                let (piece, rest) = bytes.split_at(bytes.len().min(size - self.tail.len()));
                self.tail.extend_from_slice(piece);
                if self.tail.len() == size {
                    self.insert_tail();
                }
                bytes = rest;
            }
        }
    }

    /// Runs `write`, which invalidates the path once, and then records the object. The result is the
    /// write's, whatever becomes of that.
    pub async fn finish(
        fill: Option<Self>,
        write: impl Future<Output = Result<PutResult>>,
    ) -> Result<PutResult> {
        let Some(fill) = fill else { return write.await };
        let rivals = fill.shared.watches.watch(&fill.path);
        let written = write.await?;
        // Another write through this store may have got the same ETag.
        let watch =
            fill.shared.watch_if_settled(&fill.path).filter(|_| rivals.invalidations() == 1);
        if let Some(watch) = watch.filter(|_| written.e_tag.is_some()) {
            fill.record(&written, &watch).await;
        }
        Ok(written)
    }

    async fn record(mut self, written: &PutResult, watch: &Watch) {
        if !self.tail.is_empty() {
            self.insert_tail();
        }
        let Shared { inner, backoff, catalog, pool, .. } = &*self.shared;
        let response = inner.get_opts(&self.path, self.head.clone()).await;
        backoff.note(Tactic::Head, &self.path, response.is_ok());
        let Ok(response) = response else { return };
        let ObjectMeta { e_tag, version, size, .. } = &response.meta;
        let is_ours = (e_tag, *size) == (&written.e_tag, self.len)
            && (written.version.is_none() || *version == written.version);
        let object =
            catalog.describe(&self.path, &response, Identity::of_written(&response, pool.now()));
        let object = Object { generation: self.generation, ..object };
        let is_usable = self.access.can_use(&object);
        if self.access == Access::Revalidate {
            backoff.note(Tactic::Fill, &self.path, is_usable);
        }
        if is_ours
            && is_usable
            && catalog.publish(&object, self.access.hint(), watch) == Published::Kept
        {
            self.len = 0;
        }
    }

    fn insert_tail(&mut self) {
        let parts = &self.shared.parts;
        parts.insert(self.generation, self.len / parts.size(), self.access.hint(), &self.tail);
        self.len += self.tail.len() as u64;
        self.tail.clear();
    }
}

impl Drop for Fill {
    fn drop(&mut self) {
        self.shared.parts.drop_all(self.generation, self.len);
    }
}
