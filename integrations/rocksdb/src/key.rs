//! RocksDB's keys, and what their form says. Its `cache/cache_key.cc` has the plan.
//!
//! | first word | second word | made from |
//! |---|---|---|
//! | 0 | under 2^63 | `Cache::NewId`, for a reservation |
//! | 0 | 2^63 or more | a counter of the process |
//! | any other | any | the random id of a database's session, a file's number and an offset |

use smallvec::SmallVec;

/// The keys of RocksDB's blocks are 16 bytes, though its interface allows any.
pub type Key = SmallVec<[u8; 16]>;

fn words(key: &[u8]) -> Option<[u64; 2]> {
    let ([first, second], []) = key.as_chunks() else { return None };
    Some([*first, *second].map(u64::from_ne_bytes))
}

/// RocksDB never looks such a key up.
pub fn is_for_reservation(key: &[u8]) -> bool {
    words(key).is_some_and(|[first, second]| first == 0 && second >> 63 == 0)
}

/// Such a key means the same bytes in every process. Counters start again in each.
pub fn is_in_file(key: &[u8]) -> bool {
    words(key).is_some_and(|[first, _]| first != 0)
}
