//! The rule of each LSM cache, with its races.

mod lsm {
    mod announcements;
    mod block;
    mod bloom;
    #[cfg(feature = "disk")]
    mod disk;
    mod fixture;
    mod fuse;
    mod index;
    mod location;
    mod log;
    mod row;
    mod schema;
    mod suite;
    mod waiting;
}
