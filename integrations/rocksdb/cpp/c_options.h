// From the C API's options, which are what the `rocksdb` crate holds, to the C++ API's.

#pragma once

#include "rocksdb/c.h"
#include "rocksdb/options.h"
#include "rocksdb/table.h"

// RocksDB defines this, in the same way, in db/c.cc and in no header.
struct rocksdb_options_t {
  rocksdb::Options rep;
};

namespace blockwash {

// Null if the tables are of another format.
inline const rocksdb::BlockBasedTableOptions* TableOptions(const rocksdb_options_t& options) {
  const rocksdb::TableFactory* factory = options.rep.table_factory.get();
  return factory == nullptr ? nullptr : factory->GetOptions<rocksdb::BlockBasedTableOptions>();
}

}  // namespace blockwash
