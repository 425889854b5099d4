//! How one read uses the cache.

use std::ops::Range;

use blockwash::Hint;
use object_store::{Extensions, GetOptions};

use crate::object::Object;

/// How one read uses the cache.
///
/// A request names it in its extensions. For one that does not, the store's
/// [policy](crate::CachingStoreBuilder::policy) decides.
///
/// ```
/// use blockwash_object_store::Access;
/// use object_store::GetOptions;
///
/// let options = GetOptions::new().with_extensions(Access::Refresh.into());
/// assert_eq!(options.extensions.get(), Some(&Access::Refresh));
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Access {
    /// Use cached bytes once the wrapped store has confirmed that they are current. This is safe
    /// for objects that others overwrite. It saves transfers, but no round trips: a hit costs a
    /// `HEAD` request.
    #[default]
    Revalidate,
    /// Use cached bytes without asking. For objects that never change, or change only through
    /// this store. What a [disk](crate::CachingStoreBuilder::on_disk) has kept over a restart is
    /// checked once.
    Cache,
    /// Like `Cache`, for a pass over much data that will not be read again soon. See
    /// [`Hint::Scan`]. Its parts do not go to disk.
    Scan,
    /// Drop what is cached of the whole object, then read and cache it anew. For a retry after a
    /// failed checksum.
    Refresh,
    /// Send the request on unchanged, and neither use nor fill the cache.
    Bypass,
}

impl Access {
    pub(crate) fn can_use(self, object: &Object) -> bool {
        self != Self::Revalidate || object.can_be_checked()
    }

    pub(crate) fn hint(self) -> Hint {
        if self == Self::Scan { Hint::Scan } else { Hint::Normal }
    }
}

impl From<Access> for Extensions {
    fn from(access: Access) -> Self {
        let mut extensions = Self::new();
        extensions.insert(access);
        extensions
    }
}

/// Stores differ in how they judge conditions, so only the wrapped store can.
pub fn is_conditional(options: &GetOptions) -> bool {
    options.if_match.is_some()
        || options.if_none_match.is_some()
        || options.if_modified_since.is_some()
        || options.if_unmodified_since.is_some()
}

/// The offsets that a request asks for in an object of this size. `None` if its range cannot be
/// satisfied, or is one that stores disagree about.
pub fn resolve(options: &GetOptions, size: u64) -> Option<Range<u64>> {
    match &options.range {
        None => Some(0..size),
        Some(range) => range.as_range(size).ok().filter(|range| !range.is_empty()),
    }
}
