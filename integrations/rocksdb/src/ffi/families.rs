//! The names of a database's column families. `DB::list_cf` leaks its list when there is no database.

use std::ffi::{CStr, CString};
use std::path::Path;
use std::ptr;

use librocksdb_sys::{
    rocksdb_free, rocksdb_list_column_families, rocksdb_list_column_families_destroy,
};
use rocksdb::{AsRawPtr, Options};

/// `None` if they cannot be read.
pub fn list_families(options: &Options, path: &Path) -> Option<Vec<String>> {
    let path = CString::new(path.as_os_str().as_encoded_bytes()).ok()?;
    let (mut len, mut error) = (0, ptr::null_mut());
    // SAFETY: the arguments outlive the call. With or without an error it returns `len` C strings,
    // and both they and the error are ours to free.
    unsafe {
        let list =
            rocksdb_list_column_families(options.as_raw_ptr(), path.as_ptr(), &mut len, &mut error);
        let name = |at| CStr::from_ptr(*list.add(at)).to_string_lossy().into_owned();
        let names = error.is_null().then(|| (0..len).map(name).collect());
        rocksdb_list_column_families_destroy(list, len);
        rocksdb_free(error.cast());
        names
    }
}
