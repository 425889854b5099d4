//! Stores that can do less than `InMemory`.

use object_store::path::Path;
use object_store::{Error, GetOptions, GetRange, GetResult, ObjectStore, Result};

/// What a real store may be without, and how it says so.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lack {
    /// `HttpStore` on a plain file server.
    Ranges,
    /// The same on a server that answers 200 if the range is the whole file.
    WholeRange,
    /// A range may not end past the object.
    Clipping,
    /// The answer to a range is the whole object, and says so.
    Slicing,
    /// The answer to a range is right, but says that it is the whole object.
    RangeHeader,
    /// It says that `If-Match` is not supported.
    IfMatch,
    /// It fails like any bad request.
    IfMatchParser,
    /// No ETag ever matches, as behind a proxy that rewrites them.
    MatchingTags,
    /// A URL that is signed for `GET`.
    HeadPermission,
    /// `HttpStore` reports status 405 as `NotFound`.
    HeadMethod,
    /// The answer to a `HEAD` has no ETag.
    HeadTag,
}

impl Lack {
    pub const ALL: [Self; 11] = {
        use Lack::*;
        [
            Ranges,
            WholeRange,
            Clipping,
            Slicing,
            RangeHeader,
            IfMatch,
            IfMatchParser,
            MatchingTags,
            HeadPermission,
            HeadMethod,
            HeadTag,
        ]
    };

    pub async fn get(
        self,
        store: &dyn ObjectStore,
        path: &Path,
        get: GetOptions,
    ) -> Result<GetResult> {
        let range = get.range.clone().filter(|_| self != Self::Slicing);
        let mut response = store.get_opts(path, get.clone().with_range(range)).await?;
        let (all, has_tag) = (0..response.meta.size, get.if_match.is_some());
        let overshoots = matches!(&get.range, Some(GetRange::Bounded(it)) if it.end > all.end);
        let (path, source) = (path.to_string(), format!("{self:?}").into());
        match self {
            Self::Ranges if get.range.is_some() => return Err(Error::NotSupported { source }),
            Self::WholeRange if get.range.is_some() && response.range == all => {
                return Err(Error::NotSupported { source });
            }
            Self::Clipping if overshoots => return Err(Error::Generic { store: "Remote", source }),
            Self::RangeHeader => response.range = all,
            Self::IfMatch if has_tag => return Err(Error::NotSupported { source }),
            Self::IfMatchParser if has_tag => {
                return Err(Error::Generic { store: "Remote", source });
            }
            Self::MatchingTags if has_tag => return Err(Error::Precondition { path, source }),
            Self::HeadPermission if get.head => {
                return Err(Error::PermissionDenied { path, source });
            }
            Self::HeadMethod if get.head => return Err(Error::NotFound { path, source }),
            Self::HeadTag if get.head => response.meta.e_tag = None,
            _ => {}
        }
        Ok(response)
    }
}
