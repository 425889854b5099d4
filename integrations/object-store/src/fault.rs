//! Why a read could not be answered the way that was tried.

use object_store::Error;
use object_store::path::Path;

use crate::backoff::Tactic;

/// A tactic that is named here is only a suspect. It is to blame if the caller's own request then
/// finds the object readable and unchanged.
pub enum Fault {
    /// The cached version is gone, and the read has to start over.
    Changed(Option<Tactic>),
    /// A request of the adapter's making has failed or is paused. The caller's own may work.
    Refused(Option<Tactic>),
    /// The caller would have had this from the wrapped store too.
    Failed(Error),
}

pub fn changed(path: &Path) -> Error {
    let source = "the object changed while it was being read".into();
    Error::Precondition { path: path.to_string(), source }
}

pub fn malformed(message: String) -> Error {
    Error::Generic { store: "CachingStore", source: message.into() }
}

/// Whether the error is a store's judgement of a request's conditions.
pub fn is_verdict(error: &Error) -> bool {
    matches!(error, Error::Precondition { .. } | Error::NotModified { .. })
}
