//! Caches of objects, through the public API.

mod objects {
    mod budget;
    mod drops;
    mod handles;
    mod keys;
    mod loading;
    mod rig;
    mod slabs;
}
