//! The column families to open a database with, so that none gets a cache of its own.

use std::path::Path;

use rocksdb::{ColumnFamilyDescriptor, DEFAULT_COLUMN_FAMILY_NAME, Options};

use crate::{Error, ffi};

pub fn descriptors(
    options: &Options,
    path: &Path,
    own: &[(&str, Options)],
) -> Result<Vec<ColumnFamilyDescriptor>, Error> {
    ffi::check_tenant_cache(options)?;
    if let Some(&(name, _)) = own.iter().find(|(name, _)| name.contains('\0')) {
        return Err(Error::NulInName(name.to_owned()));
    }
    // There may be no database yet. Opening one reads the same files, and reports any other fault.
    let found = ffi::list_families(options, path);
    let found = found.unwrap_or_else(|| vec![DEFAULT_COLUMN_FAMILY_NAME.to_owned()]);
    let others = found.into_iter().filter(|name| own.iter().all(|(other, _)| other != name));
    let mut all =
        Vec::from_iter(others.map(|name| ColumnFamilyDescriptor::new(name, options.clone())));
    for (name, family) in own {
        let mut family = family.clone();
        ffi::share_cache(&mut family, options)?;
        all.push(ColumnFamilyDescriptor::new(*name, family));
    }
    Ok(all)
}
